//! The global allocator.
//!
//! Transfers allocate and free large buffers on different threads. mimalloc keeps freed memory for
//! a second and reuses it, which saves the page faults of asking the system for each buffer. Without
//! that, large transfers are about 30% slower. So what it keeps is given back only when the process
//! comes close to its budget.

use std::{fs::File, io, os::unix::fs::FileExt, sync::Once, thread, time::Duration};

// A fuzz target brings its own allocator, which has a limit.
#[cfg(not(fuzzing))]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// From this part of the budget on, freed memory is given back.
const THRESHOLD: f64 = 0.75;
/// The process is taken to grow by no more bytes a second than this. That says how soon to look
/// again.
const GROWTH: f64 = 2e9;
const LEAST_PAUSE: Duration = Duration::from_millis(2);

/// Keeps freed memory from taking the process beyond `budget` bytes. It needs Linux's `/proc`, and
/// only the first call counts.
pub fn keep_within(budget: u64) {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        let trimmer = thread::Builder::new().name("strew-trim".into());
        if let Err(error) = trimmer.spawn(move || trim_forever(budget as f64 * THRESHOLD)) {
            tracing::warn!("freed memory may exceed the budget: {error}");
        }
    });
}

fn trim_forever(threshold: f64) -> io::Result<()> {
    let statistics = File::open("/proc/self/statm")?;
    let mut after_last_trim = 0.0;
    loop {
        let mut resident = resident_bytes(&statistics)?;
        // If all of it was in use last time, there is nothing to give back until it changes.
        if resident > threshold && resident != after_last_trim {
            give_back_freed_memory();
            resident = resident_bytes(&statistics)?;
            after_last_trim = resident;
        }
        let seconds = ((threshold - resident) / GROWTH).clamp(0.0, 1.0);
        thread::sleep(Duration::from_secs_f64(seconds).max(LEAST_PAUSE));
    }
}

fn resident_bytes(statistics: &File) -> io::Result<f64> {
    let mut line = [0; 128];
    let length = statistics.read_at(&mut line, 0)?;
    let text = str::from_utf8(&line[..length]).unwrap_or_default();
    let pages = text.split(' ').nth(1).and_then(|it| it.parse::<f64>().ok());
    Ok(pages.ok_or(io::ErrorKind::InvalidData)? * rustix::param::page_size() as f64)
}

#[expect(unsafe_code, reason = "no crate wraps this function of mimalloc")]
fn give_back_freed_memory() {
    // SAFETY: `mi_collect` takes no pointer, touches only memory that is free, and may be called on
    // any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
