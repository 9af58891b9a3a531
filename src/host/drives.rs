//! Tells whether two block devices lie on one drive, which would fail and seek as one.

use std::collections::BTreeSet;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

/// They make drives with two actuators, each of which is a unit of one SCSI target.
const DUAL_ACTUATOR_VENDORS: [&str; 2] = ["SEAGATE", "WDC"];

/// The names of the drives under a device's directory in sysfs. One drive may have several.
fn drives_under(listing: &Path) -> BTreeSet<PathBuf> {
    let Ok(listing) = listing.canonicalize() else { return BTreeSet::new() };
    let text =
        |name: &str| Some(std::fs::read_to_string(listing.join(name)).ok()?.trim().to_owned());
    if text("partition").is_some() {
        return drives_under(&listing.join(".."));
    }
    let slaves = listing.join("slaves").read_dir().into_iter().flatten().flatten();
    let mut drives: BTreeSet<PathBuf> =
        slaves.flat_map(|slave| drives_under(&slave.path())).collect();
    if !drives.is_empty() {
        return drives;
    }
    // An enclosure on USB often gives all its drives one name, and one target.
    if !listing.iter().any(|part| part.as_encoded_bytes().starts_with(b"usb")) {
        drives.extend(text("device/wwid").filter(|id| id.starts_with("naa.")).map(PathBuf::from));
        let has_actuators =
            text("device/vendor").is_some_and(|it| DUAL_ACTUATOR_VENDORS.contains(&&*it));
        drives.extend(listing.join("device/..").canonicalize().ok().filter(|_| has_actuators));
    }
    drives.insert(listing);
    drives
}

/// Image files lie on no drive, since they are for trying things out.
fn drives_of(device: &Path) -> BTreeSet<PathBuf> {
    let metadata = device.metadata().ok().filter(|it| it.file_type().is_block_device());
    let listing =
        |number: u64| format!("/sys/dev/block/{}:{}", libc::major(number), libc::minor(number));
    metadata.map_or(BTreeSet::new(), |it| drives_under(Path::new(&listing(it.rdev()))))
}

pub fn share_a_drive(first: &Path, second: &Path) -> bool {
    !drives_of(first).is_disjoint(&drives_of(second))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn actuators_paths_partitions_and_logical_volumes_lead_to_their_drive() {
        let sys = tempfile::tempdir().unwrap();
        let disk = |unit: &str, vendor: &str, wwid: &str| {
            let (unit, listing) = (sys.path().join(unit), sys.path().join(unit).join("block/sd"));
            std::fs::create_dir_all(listing.join("part")).unwrap();
            std::fs::write(listing.join("part/partition"), "1\n").unwrap();
            std::fs::write(unit.join("vendor"), vendor).unwrap();
            std::fs::write(unit.join("wwid"), wwid).unwrap();
            std::os::unix::fs::symlink(&unit, listing.join("device")).unwrap();
            listing
        };
        let share = |a: &Path, b: &Path| !drives_under(a).is_disjoint(&drives_under(b));
        let (lower, upper) =
            (disk("t0/0", "SEAGATE \n", "naa.1"), disk("t0/1", "SEAGATE \n", "naa.2"));
        let (other, second_path) =
            (disk("t1/0", "SEAGATE \n", "naa.3"), disk("t2/0", "ATA", "naa.3"));
        assert!(share(&lower, &upper) && share(&other, &second_path) && !share(&lower, &other));
        assert!(!share(&disk("t3/0", "HP", "naa.4"), &disk("t3/1", "HP", "naa.5")), "two arrays");
        assert!(!share(&disk("usb1/t/0", "WDC", "naa.6"), &disk("usb1/t/1", "WDC", "naa.6")));

        let volume = sys.path().join("dm-0");
        std::fs::create_dir_all(volume.join("slaves")).unwrap();
        std::os::unix::fs::symlink(other.join("part"), volume.join("slaves/part")).unwrap();
        assert!(share(&volume, &other) && !share(&volume, &lower));
    }
}
