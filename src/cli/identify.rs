//! `cmfs identify`, and finding a device by label or UUID, since blkid does not know cmfs.

use crate::base::DiskAddress;
use crate::base::show::{show_name, show_path};
use crate::device::file::FileDevice;
use crate::device::signature::known_to_blkid;
use crate::format::superblock::Superblock;
use anyhow::{Context, Result, bail};
use std::io;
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
    Superblock::decode(&FileDevice::peek(path).ok()?.read_at(DiskAddress::START, BLOCK).ok()?).ok()
}

/// The encoding of libblkid, by which the links under /dev/disk/by-label are named.
fn encode_label(label: &[u8]) -> String {
    let encode = |c: char| match c {
        _ if c.is_ascii_alphanumeric() || "#+-.:=@_".contains(c) || !c.is_ascii() => c.to_string(),
        _ => format!("\\x{:02x}", c as u32),
    };
    String::from_utf8_lossy(label).chars().map(encode).collect()
}

/// The ways to name a volume and not its device.
enum Tag<'a> {
    Label(&'a str),
    EncodedLabel(&'a str),
    Uuid(&'a str),
}

impl<'a> Tag<'a> {
    /// Without udev there are no links under /dev/disk, so their paths count as tags too.
    fn of(spec: &'a Path) -> Option<Self> {
        let text = spec.to_str()?;
        let value = |key: &str| text.strip_prefix(key).map(|value| value.trim_matches('"'));
        let link = |dir: &str| text.strip_prefix(dir).filter(|_| !spec.exists());
        (value("LABEL=").map(Self::Label))
            .or_else(|| value("UUID=").map(Self::Uuid))
            .or_else(|| link("/dev/disk/by-label/").map(Self::EncodedLabel))
            .or_else(|| link("/dev/disk/by-uuid/").map(Self::Uuid))
    }

    fn matches(&self, superblock: &Superblock) -> bool {
        match *self {
            Self::Label(label) => superblock.label == label.as_bytes(),
            Self::EncodedLabel(label) => encode_label(&superblock.label) == label,
            Self::Uuid(id) => Uuid::parse_str(id) == Ok(Uuid::from_bytes(superblock.uuid)),
        }
    }
}

/// The device that a path, `LABEL=` or `UUID=` names, if it is there.
pub fn find(spec: &Path) -> Result<Option<PathBuf>> {
    let Some(tag) = Tag::of(spec) else {
        let is_missing = |error: io::Error| {
            matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
        };
        return Ok((!spec.metadata().is_err_and(is_missing)).then(|| spec.into()));
    };
    // A member of an array shows the same bytes as the array, and a suspended device never answers.
    let is_free = |entry: &std::fs::DirEntry| {
        !entry.path().join("holders").read_dir().is_ok_and(|mut h| h.next().is_some())
            && !std::fs::read(entry.path().join("dm/suspended")).is_ok_and(|is| is == b"1\n")
    };
    let is_member = |path: &Path| known_to_blkid(path).is_some_and(|is| is.ends_with("_member"));
    let devices = std::fs::read_dir("/sys/class/block")?
        .flatten()
        .filter(is_free)
        .map(|entry| Path::new("/dev").join(entry.file_name().to_string_lossy().replace('!', "/")))
        .filter(|path| first_superblock(path).is_some_and(|superblock| tag.matches(&superblock)));
    match &devices.filter(|path| !is_member(path)).collect::<Vec<_>>()[..] {
        [first, second, ..] => {
            bail!("{} and {} both have {}", show_path(first), show_path(second), show_path(spec))
        }
        found => Ok(found.first().cloned()),
    }
}

/// Like [`find`], but a missing volume is an error, and a missing path is returned as it is.
pub fn resolve(spec: &Path) -> Result<PathBuf> {
    find(spec)?
        .or_else(|| Tag::of(spec).is_none().then(|| spec.into()))
        .with_context(|| format!("no device holds a cmfs volume with {}", show_path(spec)))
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
    let label = encode_label(&superblock.label);
    say!("ID_FS_TYPE=cmfs\nID_FS_USAGE=filesystem\nID_FS_UUID={uuid}\nID_FS_UUID_ENC={uuid}");
    if !label.is_empty() {
        say!("ID_FS_LABEL={label}\nID_FS_LABEL_ENC={label}");
    }
    Ok(())
}
