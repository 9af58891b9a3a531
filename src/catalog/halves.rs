//! Tells the owner what each half of a volume holds, when they were written to without each other.

use super::survivors::recover;
use crate::base::{show_path, show_size};
use crate::format::{Ino, Kind, Superblock};
use crate::meta::{Inode, Meta};
use crate::pool_map::{assembly::Half, joined::Joined, search::Parted};
use itertools::Itertools;

fn files_of(half: &Half) -> Option<Meta> {
    let members = Joined::new(half.pool_map.clone(), half.devices.clone());
    Some(recover(&members, &Superblock::find(&members).ok()?.superblock)?.meta)
}

/// Such as `2 files (30 MiB) that the other lacks or has older, of which the newest is /new`.
fn own_files(meta: &Meta, others: &[&Meta]) -> String {
    let is_own = |&(ino, inode): &(Ino, &Inode)| {
        let has_it = |other: &&Meta| {
            other.get(ino).is_some_and(|theirs| {
                theirs.attrs.btime == inode.attrs.btime && theirs.attrs.mtime >= inode.attrs.mtime
            })
        };
        inode.attrs.kind() == Kind::File && inode.attrs.nlink > 0 && !others.iter().all(has_it)
    };
    let files = meta.inodes.iter().filter(is_own).collect_vec();
    let bytes = files.iter().map(|(_, inode)| inode.attrs.size).fold(0, u64::saturating_add);
    match files.iter().max_by_key(|(_, inode)| inode.attrs.mtime) {
        None => "no file that the other lacks".into(),
        Some(&(last, _)) => format!(
            "{} {} ({}) that the other lacks or has older, of which the newest is {}",
            files.len(),
            if files.len() == 1 { "file" } else { "files" },
            show_size(bytes),
            meta.path(last)
        ),
    }
}

/// Any other error stays as it is.
pub fn explain(error: anyhow::Error) -> anyhow::Error {
    let Some(Parted(halves)) = error.downcast_ref() else { return error };
    let metas = halves.iter().map(files_of).collect_vec();
    let describe = |(index, half): (usize, &Half)| {
        let others = metas.iter().enumerate().filter(|other| other.0 != index);
        let others = others.filter_map(|other| other.1.as_ref()).collect_vec();
        let files = metas[index].as_ref().map(|meta| own_files(meta, &others));
        format!(
            "  The half on {} has {}.",
            half.paths.iter().map(|path| show_path(path)).join(", "),
            files.unwrap_or("files that cannot be listed".into())
        )
    };
    anyhow::anyhow!(
        "{error}. Nothing was changed.\n{}\n\
         Choose the half that is to stay. With KEEP for a disk of it, and OTHER for each disk of the other:\n  \
         cmfs extract OTHER OUTDIR                     saves the other half's files\n  \
         cmfs mount -o degraded,force KEEP DIR         mounts the half that stays\n  \
         cmfs device replace --force DIR OTHER OTHER   drops the other half's changes, and takes its disk back",
        halves.iter().enumerate().map(describe).join("\n")
    )
}
