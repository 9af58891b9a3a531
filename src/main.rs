//! The `cmfs` command.

fn main() -> std::process::ExitCode {
    cmfs::cli::main(None)
}
