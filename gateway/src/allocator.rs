//! The allocator, and the watch that keeps what it hoards within the memory budget.
//!
//! Transfers allocate and free large buffers on different threads. Giving those back at once costs page faults,
//! which nearly halve the speed of a GET. mimalloc keeps freed memory for reuse, but knows of no budget.
#![allow(unsafe_code)]

use std::{ffi::c_long, fs, thread, time::Duration};

use libmimalloc_sys::{mi_collect, mi_option_set, mi_option_t};
use tokio_util::task::TaskTracker;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay`, which the bindings leave out: the milliseconds for which freed memory is kept.
const PURGE_DELAY: mi_option_t = 15;
const KEEP_MS: c_long = 2000;
const TICK: Duration = Duration::from_millis(25);

/// From now on, freed memory goes back to the system at once whenever the process has more than a part of its `budget`:
/// from three eighths to five, since more `connections` have more buffers to reuse.
pub fn keep_within(budget: u64, connections: TaskTracker) {
    thread::spawn(move || {
        while let Some(resident) = resident_bytes() {
            let is_tight = resident > budget / 32 * (12 + 2 * connections.len().saturating_sub(1).min(4) as u64);
            // SAFETY: neither call takes a pointer, and an option is one word that other threads only read.
            unsafe {
                // With a delay of 0, what was put off before would never be purged.
                mi_option_set(PURGE_DELAY, KEEP_MS);
                mi_collect(is_tight);
                mi_option_set(PURGE_DELAY, if is_tight { 0 } else { KEEP_MS });
            }
            thread::sleep(TICK);
        }
    });
}

/// `None` outside Linux.
fn resident_bytes() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?.split_whitespace().next()?;
    Some(kib.parse::<u64>().ok()? * 1024)
}
