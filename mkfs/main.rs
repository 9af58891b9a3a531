//! `cmfs mkfs`, as a program of its own. Install it as `mkfs.cmfs`.

fn main() -> std::process::ExitCode {
    cmfs::cli::main(Some("mkfs"))
}
