//! Warns of an fstab line that makes systemd run e2fsck on a volume.
//!
//! systemd calls `fsck DEVICE` with no type. fsck(8) matches `LABEL=` and `UUID=` lines through
//! blkid, which does not know cmfs, and then takes the device for ext2.

use crate::base::show::show_path;
use crate::host::mounts::unescape;
use std::path::Path;

pub fn warn_of_tags(dir: &Path) {
    let path = std::env::var_os("LIBMOUNT_FSTAB").unwrap_or("/etc/fstab".into());
    for line in String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).lines() {
        if let [source, point, "cmfs" | "fuse.cmfs", _, _, pass] =
            line.split_whitespace().collect::<Vec<_>>()[..]
            && let Some((tag @ ("LABEL" | "UUID" | "PARTLABEL" | "PARTUUID"), value)) =
                source.split_once('=')
            && pass != "0"
            && unescape(point.as_bytes()) == dir
        {
            tracing::warn!(
                "with {source} in fstab, boot runs e2fsck on the volume for {}; write \
                 /dev/disk/by-{}/{} there instead",
                show_path(dir),
                tag.to_lowercase(),
                value.trim_matches('"')
            );
        }
    }
}
