//! What other file systems leave on a disk, and what cmfs leaves for them.

use crate::support::*;
use std::os::unix::fs::{FileExt, MetadataExt};

const MKFS: &str = "cmfs mkfs -q -f --simulate ssd";

/// The addresses of all sectors in `img` that have `mark` at `offset`.
fn marked_sectors(scratch: &Scratch, offset: usize, mark: &[u8]) -> Vec<u64> {
    use nix::unistd::{Whence, lseek};
    let (image, mut found, mut next) = (scratch.open("img"), Vec::new(), 0);
    while let Ok(start) = lseek(&image, next, Whence::SeekData) {
        next = lseek(&image, start, Whence::SeekHole).unwrap().min(start + (1 << 20));
        let mut bytes = vec![0; (next - start) as usize];
        image.read_exact_at(&mut bytes, start as u64).unwrap();
        let sectors = (start as u64..).step_by(512).zip(bytes.chunks_exact(512));
        found.extend(sectors.filter(|(_, s)| s[offset..].starts_with(mark)).map(|(at, _)| at));
    }
    found
}

fn ext_superblocks(scratch: &Scratch) -> Vec<u64> {
    let has_label = marked_sectors(scratch, 120, b"former\0");
    marked_sectors(scratch, 56, b"\x53\xef")
        .into_iter()
        .filter(|at| has_label.contains(at))
        .collect()
}

/// Through a loop device, where the holes of the image cannot be seen.
fn make_volume(scratch: &mut Scratch, options: &str) {
    let device = scratch.attach_loop();
    scratch.sh(&format!("{MKFS} {options} {device} && losetup -d {device}"));
    scratch.loop_device = None;
    wait_until("it is detached", || scratch.sh("losetup -j img").is_empty());
}

const WIPEFS: &str = "wipefs -qa img";
const ZERO_START: &str = "dd if=/dev/zero of=img bs=1M count=10 conv=notrunc status=none";

#[test]
fn mkfs_leaves_no_superblock_of_ext4() {
    for (size, options, then) in [
        ("4G", "", "true"),
        ("4G", "", ZERO_START),
        ("400M", "-b 1024", ZERO_START),
        ("1G", "-b 2048", "truncate -s 3G img"),
        ("8G", "-F -b 65536", ZERO_START),
        ("2G", "-b 4096 -g 20000", WIPEFS),
        ("2G", "-O ^sparse_super,^resize_inode", ZERO_START),
        ("2G", "-O sparse_super2", ZERO_START),
        ("8G", "-O bigalloc", "true"),
    ] {
        let mut scratch = Scratch::empty();
        scratch.sh(&format!(
            "truncate -s {size} img && mkfs.ext4 -q -L former {options} img && {then}"
        ));
        assert!(!ext_superblocks(&scratch).is_empty(), "{size} {options}");
        make_volume(&mut scratch, "");
        assert_eq!(ext_superblocks(&scratch), [0_u64; 0], "{size} {options}; {then}");
        scratch.fails("e2fsck -y img", 8, "Bad magic number");
        scratch.sh("cmfs fsck -n -f img");
    }
}

#[test]
fn mkfs_leaves_no_superblock_of_xfs() {
    for (size, options, then, scan) in [
        ("1G", "", "true", ""),
        ("1999M", "-d agcount=7", WIPEFS, ""),
        ("1999M", "", ZERO_START, ""),
        ("1999M", "-b size=1024", ZERO_START, ""),
        ("9001M", "-d su=512k,sw=3", ZERO_START, ""),
        ("3G", "", &format!("{ZERO_START} && truncate -s 7G img"), ""),
        ("15T", "-l size=64m", ZERO_START, ""),
        ("900M", "-d agsize=333m", ZERO_START, "--scan"),
    ] {
        let mut scratch = Scratch::empty();
        scratch.sh(&format!("truncate -s {size} img && mkfs.xfs -q {options} img && {then}"));
        assert!(!marked_sectors(&scratch, 0, b"XFSB").is_empty());
        make_volume(&mut scratch, scan);
        assert_eq!(marked_sectors(&scratch, 0, b"XFSB"), [0_u64; 0], "{size} {options}; {then}");
    }
}

#[test]
fn xfs_repair_finds_nothing_in_a_former_xfs_image_of_any_shape() {
    let scratch = Scratch::empty();
    scratch.sh(&format!(
        "truncate -s 700M img && mkfs.xfs -q -d agsize=301m img && {ZERO_START} && {MKFS} img"
    ));
    scratch.fails("xfs_repair -f img", 1, "could not find valid secondary superblock");
    scratch.sh("cmfs fsck -n -f img");
}

#[test]
fn mkfs_leaves_no_mark_of_btrfs_ntfs_gpt_md_lvm_or_zfs() {
    // The last sectors do not make a whole block.
    const BYTES: u64 = (300 << 30) + 3 * 512;
    for (make, offset, mark) in [
        ("mkfs.btrfs -q img", 64, &b"_BHRfS_M"[..]),
        ("mkntfs -q -F -Q img", 3, b"NTFS    "),
        ("echo label:gpt | sfdisk -q img", 0, b"EFI PART"),
    ] {
        let mut scratch = Scratch::empty();
        scratch.sh(&format!("truncate -s {BYTES} img && {make}"));
        assert!(marked_sectors(&scratch, offset, mark).len() > 1, "{make}");
        make_volume(&mut scratch, "");
        assert_eq!(marked_sectors(&scratch, offset, mark), [0_u64; 0], "{make}");
        assert_eq!(scratch.sh("wipefs --noheadings --output TYPE img"), "PMBR\n");
    }
    // These tools need drivers that a test machine may lack, so their places are marked here.
    let zfs_end = BYTES & !0x3ffff;
    let places = [
        ("md 0.90", (BYTES & !0xffff) - 0x10000),
        ("md 1.0", (BYTES - 0x2000) & !0xfff),
        ("md 1.1", 0),
        ("md 1.2 and LVM's metadata", 4096),
        ("LVM's label", 512),
        ("LVM's second metadata", (BYTES & !0xfffff) - 0x100000),
        ("ZFS 1", 384 << 10),
        ("ZFS 2", zfs_end - (384 << 10)),
        ("ZFS 3", zfs_end - (128 << 10)),
        ("DDF", BYTES - 512),
        ("LUKS2's second header", 4 << 20),
    ];
    let scratch = Scratch::empty();
    let image = scratch.open("img");
    image.set_len(BYTES).unwrap();
    places.iter().for_each(|(_, at)| image.write_all_at(b"a former mark", *at).unwrap());
    scratch.sh(&format!("{MKFS} img"));
    assert_eq!(marked_sectors(&scratch, 0, b"a former mark"), [0_u64; 0], "{places:?}");
}

#[test]
fn mkfs_of_a_huge_image_is_quick_and_leaves_it_sparse() {
    let scratch = Scratch::empty();
    let said = scratch.sh(&format!("TIMEFORMAT='%U %S'; time {MKFS} --size 15T img"));
    let seconds: f64 = said.split_whitespace().map(|time| time.parse::<f64>().unwrap()).sum();
    assert!(seconds < 2.0, "{said}");
    assert!(scratch.path("img").metadata().unwrap().blocks() * 512 < 4 << 20);
}

/// The superblocks of a volume that the first release made over ext4.
fn volume_over_ext4(scratch: &mut Scratch) {
    scratch.sh(&format!("truncate -s 1G img && {MKFS} img"));
    scratch.mount("");
    scratch.sh("head -c 20M /dev/urandom | tee film > mnt/film");
    scratch.unmount();
    scratch.sh("truncate -s 1G former && mkfs.ext4 -q -L former former
                for group in 1 3 5 7; do
                    dd if=former of=img bs=4k skip=$((group * 32768)) seek=$((group * 32768)) count=2 conv=notrunc
                done");
    assert_eq!(ext_superblocks(scratch).len(), 4);
}

#[test]
fn a_mount_erases_the_ext4_backups_that_an_earlier_mkfs_left() {
    let mut scratch = Scratch::empty();
    volume_over_ext4(&mut scratch);
    scratch.mount("");
    scratch.unmount();
    assert_eq!(ext_superblocks(&scratch), [0_u64; 0]);
    scratch.fails("e2fsck -y img", 8, "Bad magic number");

    // A file that holds the same bytes in the same place is no leftover.
    scratch.mount("");
    scratch.sh("dd if=former of=many bs=4k skip=32768 count=1
                for _ in {1..15}; do cat many many > more; mv more many; done; cp many mnt/");
    scratch.remount("");
    assert!(ext_superblocks(&scratch).contains(&(128 << 20)));
    scratch.sh("cmp film mnt/film && cmp many mnt/many");
}

#[test]
fn extract_can_look_past_a_foreign_signature() {
    let mut scratch = Scratch::empty();
    volume_over_ext4(&mut scratch);
    scratch.sh("dd if=former of=img bs=4k count=1 conv=notrunc");
    scratch.fails("cmfs extract img out", 1, "`cmfs extract --force`");
    scratch.fails("cmfs fsck -y img", 8, "`cmfs extract --force`");
    scratch.fails("cmfs erase --force img", 1, "it holds an ext2");
    scratch.fails("cmfs extract --force img out", 1, "may have overwritten");
    scratch.sh("cmp film out/film");
    scratch.fails("cmfs extract --force former other", 1, "not a cmfs volume");
}

#[test]
fn erase_removes_every_superblock_but_only_when_told_to() {
    let mut scratch = Scratch::mounted("300G", "");
    scratch.fails("cmfs erase --force img", 1, "is mounted on");
    scratch.unmount();
    scratch.fails("cmfs erase img", 1, "give --force");
    scratch.fails("echo n | script -qec 'cmfs erase img' /dev/null", 1, "[y/N]");
    assert_eq!(marked_sectors(&scratch, 0, b"CMFS").len(), 4);
    scratch.sh("echo y | script -qec 'cmfs erase img' /dev/null");
    assert_eq!(marked_sectors(&scratch, 0, b"CMFS"), [0_u64; 0]);
    scratch.fails("cmfs mount img mnt", 32, "not a cmfs volume");
    scratch.fails("cmfs erase --force img", 1, "not a cmfs volume");
    let device = scratch.attach_loop();
    scratch.sh(&format!("cmfs mkfs -q --simulate ssd {device} && cmfs erase -f {device}"));
}
