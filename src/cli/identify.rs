//! `cmfs identify`, and finding a device by label or UUID, since blkid does not know cmfs.

use crate::device::file::FileDevice;
use crate::format::superblock::Superblock;
use crate::show::{show_name, show_path};
use anyhow::{Context, Result, bail};
use std::path::{Path, PathBuf};
use uuid::Uuid;

#[derive(clap::Args)]
pub struct Args {
    /// A block device, an image file, LABEL=TEXT or UUID=ID
    device: PathBuf,
    /// Print the properties that udev expects
    #[arg(long)]
    udev: bool,
}

pub fn superblock_of(path: &Path) -> Result<Superblock> {
    let device =
        FileDevice::peek(path).with_context(|| format!("cannot open {}", show_path(path)))?;
    Ok(Superblock::find(&device).with_context(|| show_path(path))?.superblock)
}

/// Only the first block counts: distant copies may belong to a volume that is long gone.
fn first_superblock(path: &Path) -> Option<Superblock> {
    use crate::device::{BLOCK, Device};
    Superblock::decode(&FileDevice::peek(path).ok()?.read_at(0, BLOCK).ok()?).ok()
}

/// The device that `LABEL=` or `UUID=` names. Any other path is returned as it is.
pub fn resolve(spec: &Path) -> Result<PathBuf> {
    let Some((key @ ("LABEL" | "UUID"), value)) =
        spec.to_str().and_then(|text| text.split_once('='))
    else {
        return Ok(spec.into());
    };
    let value = value.trim_matches('"');
    let matches = |superblock: Superblock| match key {
        "LABEL" => superblock.label == value.as_bytes(),
        _ => Uuid::parse_str(value) == Ok(Uuid::from_bytes(superblock.uuid)),
    };
    // A member of an array shows the same bytes as the array that holds it.
    let is_free = |entry: &std::fs::DirEntry| {
        entry.path().join("holders").read_dir().is_ok_and(|mut h| h.next().is_none())
    };
    let devices = std::fs::read_dir("/sys/class/block")?
        .flatten()
        .filter(is_free)
        .map(|entry| Path::new("/dev").join(entry.file_name()));
    match &devices.filter(|path| first_superblock(path).is_some_and(matches)).collect::<Vec<_>>()[..]
    {
        [only] => Ok(only.clone()),
        [] => bail!("no device holds a cmfs volume with {}", show_path(spec)),
        [first, second, ..] => {
            bail!("{} and {} both have {}", show_path(first), show_path(second), show_path(spec))
        }
    }
}

pub fn run(args: &Args) -> Result<()> {
    let path = resolve(&args.device)?;
    let superblock = if args.udev {
        first_superblock(&path).context("not a cmfs volume")?
    } else {
        superblock_of(&path)?
    };
    let uuid = Uuid::from_bytes(superblock.uuid);
    if !args.udev {
        say!(
            "{}: TYPE=\"cmfs\" UUID=\"{uuid}\" LABEL=\"{}\"",
            show_path(&path),
            show_name(&superblock.label)
        );
        return Ok(());
    }
    // The encoding of libblkid, which mount(8) uses to look under /dev/disk/by-label.
    let encode = |c: char| match c {
        _ if c.is_ascii_alphanumeric() || "#+-.:=@_".contains(c) || !c.is_ascii() => c.to_string(),
        _ => format!("\\x{:02x}", c as u32),
    };
    let label: String = String::from_utf8_lossy(&superblock.label).chars().map(encode).collect();
    say!("ID_FS_TYPE=cmfs\nID_FS_USAGE=filesystem\nID_FS_UUID={uuid}\nID_FS_UUID_ENC={uuid}");
    if !label.is_empty() {
        say!("ID_FS_LABEL={label}\nID_FS_LABEL_ENC={label}");
    }
    Ok(())
}
