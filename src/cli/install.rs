//! `cmfs install`: what Cargo cannot install.

use crate::base::show::show_path;
use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// An fstab type of `fuse.cmfs` makes util-linux look for the longer names, and so does a remount,
/// which may take the type from the kernel.
const HELPERS: [&str; 6] = [
    "mkfs.cmfs",
    "fsck.cmfs",
    "mount.cmfs",
    "fsck.fuse.cmfs",
    "mount.fuse.cmfs",
    "mount.fuseblk.cmfs",
];

#[derive(clap::Args)]
pub struct Args {
    /// Where the program, man pages, completions and header go. The helpers go to /sbin, since
    /// mount(8) looks nowhere else
    #[arg(long, default_value = "/usr/local")]
    prefix: PathBuf,
    /// Put everything under this directory, for packaging
    #[arg(long, value_name = "DIR", default_value = "/")]
    root: PathBuf,
    /// Remove it all again
    #[arg(long)]
    uninstall: bool,
}

enum Content {
    File(Vec<u8>, u32),
    Link(PathBuf),
}

fn contents(prefix: &Path) -> Result<Vec<(PathBuf, Content)>> {
    let (program, mut command) =
        (prefix.join("bin/cmfs"), super::Cli::command().disable_help_subcommand(true));
    let text = |bytes: Vec<u8>| Content::File(bytes, 0o644);
    let with_program =
        |source: &str| text(source.replace("@CMFS@", &program.to_string_lossy()).into());
    let units = Path::new(if prefix == Path::new("/usr") {
        "/usr/lib/systemd/system"
    } else {
        "/usr/local/lib/systemd/system"
    });
    let rules_dir =
        if prefix == Path::new("/usr") { "/usr/lib/udev/rules.d" } else { "/etc/udev/rules.d" };
    let mut all = vec![
        (program.clone(), Content::File(fs::read("/proc/self/exe")?, 0o755)),
        (prefix.join("include/cmfs.h"), text(include_bytes!("../../include/cmfs.h").into())),
        (
            Path::new(rules_dir).join("61-cmfs.rules"),
            with_program(include_str!("../../packaging/61-cmfs.rules")),
        ),
        (
            units.join("cmfs-scrub.service"),
            with_program(include_str!("../../packaging/cmfs-scrub.service")),
        ),
        (
            units.join("cmfs-scrub.timer"),
            text(include_bytes!("../../packaging/cmfs-scrub.timer").into()),
        ),
        (
            units.join("timers.target.wants/cmfs-scrub.timer"),
            Content::Link("../cmfs-scrub.timer".into()),
        ),
    ];
    for (shell, path) in [
        (Shell::Bash, "share/bash-completion/completions/cmfs"),
        (Shell::Zsh, "share/zsh/site-functions/_cmfs"),
        (Shell::Fish, "share/fish/vendor_completions.d/cmfs.fish"),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, "cmfs", &mut script);
        all.push((prefix.join(path), text(script)));
    }
    command.build();
    for page in command
        .get_subcommands()
        .chain([&command])
        .map(|page| clap_mangen::Man::new(page.clone()).section("8"))
    {
        let mut roff = Vec::new();
        page.render(&mut roff)?;
        all.push((prefix.join("share/man/man8").join(page.get_filename()), text(roff)));
    }
    for helper in HELPERS {
        let page = format!("cmfs-{}.8", helper.split('.').next().unwrap_or(helper));
        all.push((Path::new("/sbin").join(helper), Content::Link(program.clone())));
        all.push((prefix.join(format!("share/man/man8/{helper}.8")), Content::Link(page.into())));
    }
    Ok(all)
}

/// Replaces by renaming, since the old program may be running.
fn put(path: &Path, content: &Content) -> std::io::Result<()> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    let draft = path.with_added_extension("new");
    let _ = fs::remove_file(&draft);
    match content {
        Content::Link(target) => std::os::unix::fs::symlink(target, &draft)?,
        Content::File(bytes, mode) => {
            fs::write(&draft, bytes)?;
            fs::set_permissions(&draft, fs::Permissions::from_mode(*mode))?;
        }
    }
    fs::rename(draft, path)
}

pub fn run(args: &Args) -> Result<()> {
    let prefix = std::path::absolute(&args.prefix)?;
    for (path, content) in contents(&prefix)? {
        let path = args.root.join(path.strip_prefix("/")?);
        let result = match args.uninstall {
            true if path.symlink_metadata().is_err() => Ok(()),
            true => fs::remove_file(&path),
            false => put(&path, &content),
        };
        result.with_context(|| format!("cannot change {}; this needs root", show_path(&path)))?;
    }
    say!(
        "{} cmfs under {}, and its helpers in /sbin.",
        if args.uninstall { "Removed" } else { "Installed" },
        show_path(&prefix)
    );
    Ok(())
}
