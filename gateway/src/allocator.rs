//! The global allocator.
//!
//! Transfers allocate and free large buffers on different threads. mimalloc keeps freed memory for
//! a short time and reuses it, which saves the page faults of asking the system for each buffer.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
