//! The `strew` binary.

// Uploads allocate and free large buffers on different threads, which the system allocator answers with page faults.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    strew::main()
}
