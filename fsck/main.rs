//! `cmfs fsck`, as a program of its own. Install it as `fsck.cmfs`.

fn main() -> std::process::ExitCode {
    cmfs::cli::main(Some("fsck"))
}
