//! The `rackfs` command.

fn main() -> std::process::ExitCode {
    rackfs::cli::main()
}
