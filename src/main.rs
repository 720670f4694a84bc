//! The `dmuss` command: arguments in, output out.

mod cli;

fn main() -> std::process::ExitCode {
    cli::main()
}
