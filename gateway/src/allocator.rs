//! The global allocator.
//!
//! Transfers allocate and free large buffers on different threads. mimalloc keeps freed memory for
//! a short time and reuses it, which saves the page faults of asking the system for each buffer.
//! The memory that it keeps is outside the budget. Its version 2 gives memory back sooner, and
//! makes large transfers about 30% slower.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
