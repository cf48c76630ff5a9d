//! What the fuzz targets share: a limit on memory.
//!
//! libFuzzer's `-malloc_limit_mb` needs a sanitizer, which stable Rust lacks, and `-rss_limit_mb`
//! misses memory that is reserved but never touched. So the allocator itself has a limit.

use std::alloc::System;

use cap::Cap;

/// How much the heap may grow during one input.
const BYTES_PER_INPUT: usize = 32 << 20;

// In a build that is not for fuzzing, the gateway sets the allocator.
#[cfg_attr(fuzzing, global_allocator)]
static HEAP: Cap<System> = Cap::new(System, usize::MAX);

/// Runs `check` on `input`. The process aborts if that takes more than [`BYTES_PER_INPUT`].
pub fn run(check: fn(&[u8]), input: &[u8]) {
    HEAP.set_limit(HEAP.allocated() + BYTES_PER_INPUT)
        .expect("the limit is above what is allocated");
    check(input);
}
