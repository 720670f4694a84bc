//! The `dmuss` command: arguments in, output out.

mod cli;

// The C library's allocator gives each large buffer back to the kernel, and faults it in again.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}
