//! The `strew` binary.

fn main() -> std::process::ExitCode {
    strew::main()
}
