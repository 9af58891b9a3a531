//! `cmfs mount`, as a program of its own. Install it as `mount.cmfs`.

fn main() -> std::process::ExitCode {
    cmfs::cli::main(Some("mount"))
}
