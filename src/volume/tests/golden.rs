//! A volume of each format, kept as it was written. Every later version must open them whole.
//!
//! A file holds the image's blocks that are not zero, each after its 8-byte address. To write the
//! image for a new format, run this test with `CMFS_WRITE_GOLDEN=path`.

use super::bookings::once;
use super::edits::splice;
use super::harness::*;
use super::rot::address_of;
use super::standing::{reserve, terms};
use crate::api::control::{HoldChange, RetentionChange, ScrubOrder};
use crate::base::{DiskAddress, Error, FileOffset, MIB, SECOND_NS};
use crate::device::{BLOCK, Device, memory::MemoryDevice};
use crate::edit::splice::Replacement;
use crate::format::booking::Booking;
use crate::format::retention::{Downtime, Retention};
use crate::format::{
    Kind, Policy, ROOT, RateProfile, Record, Standing, Striping, Superblock, framing, log_block,
};
use crate::fsck::Checked;
use crate::host::Caller;
use crate::model::DiskProfile;
use crate::volume::{attrs::Changes, names::NewNode};
use std::collections::BTreeSet;
use std::sync::Arc;

pub const FORMAT_1: &[u8] = include_bytes!("../../../tests/golden/format1.blocks");
const FORMAT_2: &[u8] = include_bytes!("../../../tests/golden/format2.blocks");
const FORMAT_3: &[u8] = include_bytes!("../../../tests/golden/format3.blocks");
const PROFILE: RateProfile =
    RateProfile { rate: 1, burst_bytes: 2, mean_rate: 3, rate_deviation: 4, peak_rate: 5 };
const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
/// `u::rw-,u:9:r--,g::---,m::r--,o::---`
const ACL: &[u8] =
    b"\x02\0\0\0\x01\0\x06\0\xff\xff\xff\xff\x02\0\x04\0\x09\0\0\0\x04\0\0\0\xff\xff\xff\xff\
    \x10\0\x04\0\xff\xff\xff\xff\x20\0\0\0\xff\xff\xff\xff";
/// A block that no file of the image has.
const WORN: DiskAddress = DiskAddress(20 * MIB);

const RETENTION: Retention =
    Retention { max_bytes: Some(20 * MIB), min_bytes: MIB, recycles: Some(true), keep_s: Some(0) };
const DOWNTIME: Downtime = Downtime { at: 5, span: 6 };

fn standing() -> Standing {
    Standing { cushion_ms: 1500, tolerance_ppm: 20, user: Some(7), ..terms(2) }
}

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8 + 1).collect()
}

/// Enough names that a checkpoint takes two commits.
fn many_names() -> impl Iterator<Item = Vec<u8>> {
    (0..200).map(|number| format!("{number:0200}").into_bytes())
}

fn recording() -> Standing {
    Standing { probed: true, owner: 12, ..terms(1) }
}

/// The second mount removes what the first one set, inserts into a file, and begins a checkpoint.
fn write_again(device: Arc<MemoryDevice>) {
    let mut harness = Harness::mount(device.clone(), options(16));
    write_troubles(&mut harness, &device);
    write_limits(&mut harness);
    let (grown, handle) = harness.create("grown");
    harness.write(handle, 0, b"ad").and(harness.fsync(grown)).unwrap();
    let film = harness.volume.lookup(ROOT, b"hard").unwrap();
    let source = harness.open(film, false);
    let source = harness.volume.token(source).unwrap();
    splice(
        &mut harness,
        handle,
        Replacement { offset: FileOffset(1), source, length: 2, ..Replacement::default() },
    )
    .unwrap();
    let mtime = harness.volume.stat(grown).unwrap().attrs.mtime;
    harness.run(|volume| volume.set_profile(grown, PROFILE, mtime, ROOT_USER)).unwrap();
    harness.write(handle, 4, b"e").unwrap();
    for value in [Some(&b"x"[..]), None] {
        harness
            .run(|volume| volume.set_xattr(grown, b"user.gone", value, None, ROOT_USER))
            .unwrap();
    }
    harness.run(|volume| volume.set_xattr(grown, ACCESS_ACL, Some(ACL), None, ROOT_USER)).unwrap();
    reserve(&mut harness, grown, false, terms(1), ROOT_USER).unwrap();
    harness.run(|volume| volume.remove_reservations(handle, &[false], ROOT_USER)).unwrap();
    let owner = Caller { uid: 12, ..ROOT_USER };
    reserve(&mut harness, film, true, recording(), owner).unwrap();
    let (_, orphan) = harness.create("orphan");
    harness
        .write(orphan, 0, b"orphan")
        .and(harness.unlink(ROOT, "orphan"))
        .and(harness.sync_all())
        .unwrap();
    while !harness.volume.catalog().journal().is_advancing_checkpoint() {
        (0..50)
            .for_each(|_| harness.run(|volume| volume.change(ROOT, Changes::default())).unwrap());
        harness.sync_all().unwrap();
    }
}

/// Leaves the volume as a crash would: within a checkpoint, with a file that is open and unlinked.
fn write_volume() -> Arc<MemoryDevice> {
    let device = formatted(&disk("7200rpm", 32 * MIB));
    let mut harness = Harness::mount(device.clone(), options(16));
    let dir = harness.make(ROOT, "dir", libc::S_IFDIR).unwrap();
    let film = harness.put(dir, "film", &pattern(70_001)).unwrap();
    while harness.volume.catalog().journal().checkpoints() == 0 {
        harness.run(|volume| volume.change(ROOT, Changes::default())).unwrap();
    }
    harness.make(ROOT, "link", libc::S_IFLNK).unwrap();
    let node = NewNode { mode: libc::S_IFCHR | 0o600, rdev: 0x0103, ..NewNode::default() };
    harness.run(|volume| volume.make(ROOT, Some(b"\xffnull"), &node, ROOT_USER)).unwrap();
    harness.link(film, ROOT, b"hard").unwrap();
    let (source, (_, edited)) = (harness.open(film, false), harness.create("edited"));
    harness
        .run(|volume| {
            volume.clone_range(
                (source, FileOffset::START),
                (edited, FileOffset::START),
                u64::MAX,
                ROOT_USER,
            )
        })
        .unwrap();
    splice(
        &mut harness,
        edited,
        Replacement { offset: FileOffset(40_001), remove: 777, ..Replacement::default() },
    )
    .unwrap();
    let (sparse, handle) = harness.create("sparse");
    harness.preallocate(handle, 100_000).and(harness.write(handle, 200_000, b"tail")).unwrap();
    harness
        .run(|volume| volume.set_xattr(sparse, b"user.note", Some(b"value"), None, ROOT_USER))
        .unwrap();
    let changes = Changes {
        mode: Some(0o4751),
        uid: Some(12),
        gid: Some(34),
        mtime: Some(-5),
        ..Changes::default()
    };
    harness
        .run(|volume| {
            volume
                .change(film, changes)
                .and_then(|()| volume.set_profile(film, PROFILE, -5, ROOT_USER))
        })
        .unwrap();
    reserve(&mut harness, dir, false, standing(), ROOT_USER).unwrap();
    harness.set_policy(dir, Policy::new(1, Striping::Stripe(1))).unwrap();
    harness.put(ROOT, "gone", b"gone").and_then(|_| harness.unlink(ROOT, "gone")).unwrap();
    let many = harness.make(ROOT, "many", libc::S_IFDIR).unwrap();
    many_names().for_each(|name| harness.link(sparse, many, &name).unwrap());
    harness.unmount().unwrap();
    write_again(device.clone());
    device
}

/// The first byte of a record says its kind.
fn record_kinds(device: &MemoryDevice) -> BTreeSet<u8> {
    let superblock = Superblock::find(device).unwrap().superblock;
    let blocks: Vec<_> = device
        .find(log_block::MARK)
        .into_iter()
        .map(|address| device.read_at(address, BLOCK).unwrap())
        .collect();
    let mut kinds = BTreeSet::new();
    for block in blocks.iter().filter_map(|bytes| superblock.log_block(bytes)) {
        let is_live = block.header.position.sequence >= superblock.log_start.sequence;
        let mut rest = block
            .payload
            .get(usize::from(block.header.first_record)..)
            .filter(|_| is_live)
            .unwrap_or_default();
        while let Some((_, len)) = framing::decode(rest, superblock.version) {
            kinds.insert(rest[0]);
            rest = &rest[len..];
        }
    }
    kinds
}

/// It repeats, so it is never over.
fn booking() -> Booking {
    Booking {
        every_days: 7,
        zone: "Europe/Berlin".into(),
        offset_s: 3600,
        ..once(false, 1, 1_700_000_000, 1)
    }
}

/// What format 2 has added: sums, a scrub, a damaged file, a lost range, a retired block and a booking.
fn write_troubles(harness: &mut Harness, device: &MemoryDevice) {
    let ino = harness.put(ROOT, "troubled", &pattern(9000)).unwrap();
    harness.sync_all().unwrap();
    flip(device, address_of(harness, ino, 5));
    assert_eq!(harness.scrub(), [ino].into());
    let catalog = &mut harness.volume.engine.catalog;
    catalog.record_loss(ino, 12_288..13_000);
    catalog.retire(WORN.span(BLOCK));
    harness.book(ROOT, &booking()).unwrap();
    harness
        .run(|volume| volume.scrub(ScrubOrder::Start).and(volume.scrub(ScrubOrder::Pause)))
        .unwrap();
}

/// What format 3 has added: limits, a hold, the steady time, and a downtime.
fn write_limits(harness: &mut Harness) {
    let [dir, troubled] =
        [&b"dir"[..], b"troubled"].map(|name| harness.volume.lookup(ROOT, name).unwrap());
    let Retention { max_bytes, min_bytes, recycles, keep_s } = RETENTION;
    let change = RetentionChange {
        max_bytes,
        min_bytes: Some(min_bytes),
        recycles,
        keep_s,
        ..Default::default()
    };
    harness.set_policy(ROOT, Policy::default()).unwrap();
    harness.limit(ROOT, change).unwrap();
    harness.hold(troubled, HoldChange::Until(Some(i64::MAX))).unwrap();
    harness
        .run(|volume| volume.change(dir, Changes { mtime: Some(7), ..Changes::default() }))
        .unwrap();
    harness.volume.engine.commit(Record::Downtimes { downtimes: vec![DOWNTIME] }.into()).unwrap();
}

fn assert_limits(harness: &mut Harness) {
    let [dir, troubled] =
        [&b"dir"[..], b"troubled"].map(|name| harness.volume.lookup(ROOT, name).unwrap());
    assert_eq!(harness.truncate(troubled, 0), Err(Error::Held));
    let meta = harness.volume.catalog().meta();
    assert_eq!((meta.retention[&ROOT], meta.downtimes[0]), (RETENTION, DOWNTIME));
    assert!(
        meta.get(dir).unwrap().attrs.stamp != 0
            && meta.clock.unwrap().origin > 1_700_000_000 * SECOND_NS
    );
    assert_eq!(meta.policies[&ROOT].values.layout, Striping::Auto(0));
    assert_eq!(harness.volume.usage(ROOT).total_bytes, 20 * MIB);
}

fn assert_troubles(harness: &mut Harness) {
    let ino = harness.volume.lookup(ROOT, b"troubled").unwrap();
    assert_eq!(harness.info(ino).unwrap().damaged, [(0, 9000), (12_288, 712)]);
    assert!(harness.volume.catalog().space().is_retired(&WORN.span(BLOCK)));
    let report = harness.volume.scrub_report(ROOT_USER);
    assert_eq!((&report.state[..], report.last.unwrap().damaged_files), ("paused", 1));
    assert!(report.covered_bytes > 70_000);
    assert_eq!(harness.volume.catalog().meta().bookings[&(ROOT, 1)], booking());
    assert_eq!(harness.scrub(), [ino].into());
}

fn assert_whole(device: Arc<MemoryDevice>, format: u32, kinds: u8) {
    assert_eq!(record_kinds(&device), (0..kinds).collect());
    assert_clean(&*device);
    let Checked { superblock, replay, .. } = crate::fsck::check(&*device, &mut |_| {}).unwrap();
    assert!(
        replay.checkpoint.is_some_and(|(_, cursor)| cursor.cookie > 0),
        "it stops within a directory"
    );
    assert_eq!(
        (&superblock.label[..], superblock.epoch, superblock.clean),
        (&b"test"[..], 3, false)
    );
    assert_eq!(superblock.version, format);
    assert_eq!(superblock.timing, DiskProfile::of(&disk("7200rpm", 32 * MIB)).to_timing());
    let mut harness = Harness::mount(device.clone(), options(16));
    assert!(harness.volume.catalog().journal().is_advancing_checkpoint());
    assert_contents(&mut harness);
    harness.unmount().unwrap();
    assert_clean(&*device);
    // The checkpoint has been finished from its stored cursor, and is now all that is left.
    let mut harness = Harness::mount(device, options(16));
    assert_contents(&mut harness);
    if format > 1 {
        assert_troubles(&mut harness);
    }
    if format > 2 {
        assert_limits(&mut harness);
    }
}

pub fn assert_contents(harness: &mut Harness) {
    let [grown, many] =
        [&b"grown"[..], b"many"].map(|name| harness.volume.lookup(ROOT, name).unwrap());
    let [dir, link, null, hard, edited, sparse] =
        [&b"dir"[..], b"link", b"\xffnull", b"hard", b"edited", b"sparse"]
            .map(|name| harness.volume.lookup(ROOT, name).unwrap());
    let (volume, film) = (&harness.volume, harness.volume.stat(hard).unwrap().attrs);
    assert_eq!(
        (volume.usage(ROOT).files, volume.catalog().meta().child(dir, b"film")),
        (9 + volume.catalog().meta().lost.len() as u64, Some(hard))
    );
    assert_eq!(
        (film.mode, film.uid, film.gid, film.nlink, film.mtime, film.media),
        (0o104_751, 12, 34, 2, -5, true)
    );
    assert_eq!(
        (volume.read_link(link), volume.xattr(sparse, b"user.note")),
        (Ok(&b"link"[..]), Ok(&b"value"[..]))
    );
    assert_eq!(
        volume.stat(null).map(|stat| (stat.attrs.kind(), stat.attrs.rdev)),
        Ok((Kind::CharDevice, 0x0103))
    );
    assert_eq!(
        (
            volume.inspect(&mut Default::default(), hard).unwrap().profile,
            volume.catalog().meta().standing[&(dir, false)]
        ),
        (Some(PROFILE), standing())
    );
    assert!(
        volume.inspect(&mut Default::default(), edited).unwrap().shared_bytes > 0
            && !volume.inspect(&mut Default::default(), sparse).unwrap().extents[0].written
    );
    assert_eq!(
        volume.list(dir, 2).unwrap().next().unwrap().0,
        2_376_465_766_454_149_888,
        "a checkpoint's cursor depends on this hash"
    );
    let meta = &volume.catalog().meta();
    assert!(many_names().all(|name| meta.child(many, &name) == Some(sparse)));
    assert_eq!((meta.standing.len(), meta.standing[&(hard, true)]), (2, recording()));
    assert_eq!((meta.profiles.len(), meta.xattrs[&grown].len()), (1, 1));
    assert_eq!(meta.xattr(grown, ACCESS_ACL), Some(ACL));
    assert_eq!(harness.contents(grown).unwrap(), b"a\x01\x02de");
    let whole = pattern(70_001);
    assert!(harness.contents(hard).unwrap() == whole);
    assert!(harness.contents(edited).unwrap() == [&whole[..40_001], &whole[40_778..]].concat());
    assert!(harness.contents(sparse).unwrap() == [&[0; 200_000][..], b"tail"].concat());
}

pub fn image(blocks: &[u8]) -> Arc<MemoryDevice> {
    let device = MemoryDevice::new(32 * MIB);
    for (address, block) in
        blocks.chunks(8 + BLOCK as usize).map(|entry| entry.split_first_chunk().unwrap())
    {
        device.patch(DiskAddress(u64::from_le_bytes(*address)), block);
    }
    device
}

#[test]
fn the_golden_image_of_format_1_opens_whole() {
    assert_whole(image(FORMAT_1), 1, 11);
}

#[test]
fn the_golden_image_of_format_2_opens_whole() {
    assert_whole(image(FORMAT_2), 2, 17);
}

#[test]
fn the_golden_image_of_format_3_opens_whole() {
    assert_whole(image(FORMAT_3), 3, 21);
}

#[test]
fn a_volume_written_today_holds_the_same() {
    let device = write_volume();
    if let Some(path) = std::env::var_os("CMFS_WRITE_GOLDEN") {
        let entry = |DiskAddress(address)| {
            [&address.to_le_bytes()[..], &device.read_at(DiskAddress(address), BLOCK).unwrap()]
                .concat()
        };
        std::fs::write(path, device.find(b"").into_iter().flat_map(entry).collect::<Vec<u8>>())
            .unwrap();
    }
    assert_whole(device, crate::format::VERSION, framing::KINDS);
}
