//! `cmfs identify`, and finding a device by label or UUID, since blkid does not know cmfs.

use crate::base::show::{show_name, show_path};
use crate::device::file::FileDevice;
use crate::format::superblock::Superblock;
use crate::pool_map::label::Label;
use crate::pool_map::search::{first_superblock, scan};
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
    /// Without udev there are no links under /dev/disk, so their paths count as tags too. One that leads to
    /// a member does as well, since that may have left its volume.
    fn of(spec: &'a Path) -> Option<Self> {
        let text = spec.to_str()?;
        let value = |key: &str| text.strip_prefix(key).map(|value| value.trim_matches('"'));
        let link = |dir: &str| {
            text.strip_prefix(dir).filter(|_| !spec.exists() || member_label(spec).is_some())
        };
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
    let found = scan(|superblock| tag.matches(superblock))?;
    // Any member stands for its volume, unless it has left.
    let mut holders: Vec<(Option<Label>, PathBuf)> =
        found.into_iter().map(|path| (member_label(&path), path)).collect();
    holders.sort_by_key(|(label, _)| {
        std::cmp::Reverse(label.as_ref().map(|label| label.pool_map.generation()))
    });
    let volume = |label: &Option<Label>| label.as_ref().map(|label| label.pool_map.volume);
    let Some((label, first)) = holders.first() else { return Ok(None) };
    match holders[1..].iter().find(|(other, _)| label.is_none() || volume(other) != volume(label)) {
        Some((_, second)) => {
            bail!("{} and {} both have {}", show_path(first), show_path(second), show_path(spec))
        }
        None => Ok(Some(first.clone())),
    }
}

pub fn member_label(path: &Path) -> Option<Label> {
    first_superblock(path)
        .filter(Superblock::has_members)
        .and_then(|_| Label::read(&FileDevice::peek(path).ok()?))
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
    let member = member_label(&path).map(|label| {
        (label.holder, label.pool_map.members().len(), Uuid::from_bytes(label.member().uuid))
    });
    if !args.udev {
        say!(
            "{}: TYPE=\"cmfs\" UUID=\"{uuid}\" LABEL=\"{}\"{}",
            show_path(&path),
            show_name(&superblock.label),
            member.map_or(String::new(), |(number, count, _)| format!(
                " DISK=\"{number}\" DISKS=\"{count}\""
            ))
        );
        return Ok(());
    }
    let label = encode_label(&superblock.label);
    say!("ID_FS_TYPE=cmfs\nID_FS_USAGE=filesystem\nID_FS_UUID={uuid}\nID_FS_UUID_ENC={uuid}");
    if let Some((number, count, uuid)) = member {
        say!(
            "ID_FS_UUID_SUB={uuid}\nID_FS_UUID_SUB_ENC={uuid}\nCMFS_DISK={number}\nCMFS_DISKS={count}"
        );
    }
    if !label.is_empty() {
        say!("ID_FS_LABEL={label}\nID_FS_LABEL_ENC={label}");
    }
    Ok(())
}
