//! The bytes that docs/format.md specifies, with another value in every field.

use super::FlashPolicy;
use super::booking::Booking;
use super::codec;
use super::framing::{self, Framed};
use super::inventory::InventoryHeader;
use super::label::{self, StoredLabel, StoredMember, StoredRegion, StoredSpare};
use super::log_block::{Header, Position, Segment};
use super::policy::{OwnPolicy, Settings};
use super::policy::{Policy, Striping};
use super::record::{Attrs, Cursor, Extent, RateProfile, Record};
use super::standing::Standing;
use super::sums::{Flag, Run, ScrubProgress, ScrubResult, ScrubState, StoredRun, block_sums};
use super::superblock::{Extension, Superblock, Timing};
use crate::base::{DiskAddress, FileOffset};

/// `8:5` is the number 5 in eight bytes, and `3*8:5` is 5, 6 and 7 in eight bytes each.
fn bytes(fields: &str) -> Vec<u8> {
    let field = |text: &str| {
        let (count, text) = text.split_once('*').unwrap_or(("1", text));
        let (width, first) = text.split_once(':').unwrap();
        let (width, first) = (width.parse().unwrap(), first.parse::<u64>().unwrap());
        (0..count.parse().unwrap())
            .flat_map(move |step: u64| (first + step).to_le_bytes().into_iter().take(width))
    };
    fields.split_whitespace().flat_map(field).collect()
}

fn encoded(value: &impl bincode::Encode) -> Vec<u8> {
    let mut bytes = Vec::new();
    codec::encode(value, &mut bytes);
    bytes
}

const POSITION: Position = Position {
    segment: Segment { copies: [DiskAddress(101), DiskAddress(102)], blocks: 103 },
    index: 104,
    sequence: 105,
    chain: 106,
};
const POSITION_FIELDS: &str = "2*8:101 2*4:103 8:105 4:106";

fn timing() -> Timing {
    Timing {
        seek_least_ns: 41,
        seek_root_ns: 42,
        seek_linear_ns: 43,
        rotation_ns: 44,
        flush_ns: 45,
        stall_ns: 46,
        write_permille: 47,
        band_bytes_s: std::array::from_fn(|zone| 50 + zone as u64),
    }
}

#[test]
fn the_superblock_has_the_specified_bytes() {
    let host = std::array::from_fn(|at| 80 + at as u8);
    let tenant =
        crate::host::tenant::Tenant { machine: 73, processes: 74, pid: 75, started: 76, host };
    let superblock = Superblock {
        version: 3,
        compatible: 3,
        incompatible: 4,
        uuid: std::array::from_fn(|at| 10 + at as u8),
        generation: 30,
        volume_bytes: 31,
        cluster_bytes: 32,
        epoch: 33,
        clean: true,
        log_start: POSITION,
        log_reaches: 39,
        data_bytes: 40,
        timing: timing(),
        label: b"ab".to_vec(),
        extension: Extension { read_only: 70, salt: 71, upgraded_at: 72, tenant },
    };
    let fields = |compatible| {
        bytes(&format!(
            "4:3 8:{compatible} 8:4 16*1:10 3*8:30 4:33 1:1 {POSITION_FIELDS} 8*8:39 4:47 16*8:50 8:2 2*1:97"
        ))
    };
    assert!(encoded(&superblock).starts_with(&fields(3)));
    let mut expected = fields(0);
    expected.resize(377 - 8, 0);
    expected.extend(bytes("8:70 4:71 3*8:72 2*4:75 16*1:80"));
    expected.resize(446 - 8, 0);
    expected.extend(b"\0\0\x02\0\xeecmf\x01\0\0\0\xff\xff\xff\xff");
    expected.resize(510 - 8, 0);
    expected.extend([0x55, 0xaa]);
    expected.resize(4096 - 8, 0);
    assert_eq!(superblock.encode()[8..], expected, "unknown features are dropped");
}

#[test]
fn a_label_has_the_specified_bytes() {
    let uuid = std::array::from_fn(|at| 10 + at as u8);
    let member = StoredMember {
        id: 9,
        uuid,
        bytes: 40,
        timing: timing(),
        path: b"ab".to_vec(),
        role: label::Role::ReplacedBy(3),
        is_away: false,
        is_in_step: true,
        generation: 300,
        stale: vec![(2, 3)],
        worn: vec![(4, 5)],
        index_bytes: 6,
        spin_up_ms: 7,
        distant_label: 8,
        inventories: [(9, 10), (11, 12)],
    };
    let region = StoredRegion {
        gap: 2,
        leg_blocks: 3,
        chunk_blocks: 4,
        copies: 5,
        holds_log: false,
        tier: label::Tier::Flash,
        columns: vec![vec![(6, 7)]],
    };
    let label = StoredLabel {
        head: label::Head { holder: 9, volume: uuid, generation: 26, mount: 27, copies: 28 },
        members: vec![member],
        regions: vec![region],
        spares: vec![StoredSpare { region: 2, column: 3, leg: (4, 5) }],
        past: vec![label::Stamp { mount: 2, generation: 3 }],
        anchor: Some(label::Anchor { generation: 99, epoch: 100, log_start: POSITION }),
    };
    let sections = [
        "20*1:9",
        "17*1:9 8*1:40 16*1:50 1:2 2*1:97 2*1:2 2*1:0 1:251 2:300 3*1:1 1:1 9*1:4",
        "5*1:1 1:0 1:2 1:1 1:1 2*1:6",
        "5*1:1",
        "3*1:1",
        "8*1:99",
    ];
    let frame = |(kind, fields): (u8, &str)| {
        [vec![kind, bytes(fields).len() as u8, 0, 0], bytes(fields)].concat()
    };
    let body: Vec<u8> = (0..).zip(sections).flat_map(frame).collect();
    assert_eq!(label::body_of(&label.encode().unwrap(), b"CMFL"), Some(&body[..]));
}

#[test]
fn an_inventory_header_has_the_specified_bytes() {
    let header = InventoryHeader {
        serial: 2,
        sequence: 3,
        is_exact: false,
        has_late_copies: true,
        bytes: 4,
        checksum: 5,
    };
    assert_eq!(encoded(&header), bytes("2*8:2 2*1:0 8:4 4:5"));
}

#[test]
fn a_log_header_has_the_specified_bytes() {
    let header = Header {
        position: POSITION,
        next: Segment { copies: [DiskAddress(2), DiskAddress(3)], blocks: 4 },
        epoch: 5,
        commit_start: 6,
        ends_commit: true,
        payload_bytes: 7,
        first_record: 8,
    };
    assert_eq!(encoded(&header), bytes(&format!("{POSITION_FIELDS} 2*8:2 2*4:4 8:6 1:1 2*2:7")));
}

#[test]
fn every_record_has_the_specified_bytes() {
    let (ino, ab) = (20, || b"ab".to_vec());
    let attrs = Attrs {
        mode: 2,
        media: true,
        uid: 3,
        gid: 4,
        nlink: 5,
        rdev: 6,
        size: 7,
        atime: 8,
        mtime: 9,
        ctime: 10,
        btime: 11,
        stamp: 0,
    };
    let extents = vec![
        Extent::new(FileOffset(2), 3, DiskAddress(4)),
        Extent::new(FileOffset(5), 6, DiskAddress(7)).unwritten(),
    ];
    let profile =
        RateProfile { rate: 2, burst_bytes: 3, mean_rate: 4, rate_deviation: 5, peak_rate: 6 };
    let standing = Standing {
        rate: 2,
        streams: 3,
        cushion_ms: 4,
        tolerance_ppm: 5,
        probed: true,
        owner: 6,
        user: Some(7),
    };
    let cursor = Cursor { ino: 2, cookie: 3, last: 4 };
    let checkpoint = format!("4:10 {POSITION_FIELDS} 3*8:2");
    let records = [
        (Record::Inode { ino, attrs }, "4:0 8:20 2:2 1:1 4*4:3 5*8:7"),
        (Record::Drop { ino }, "4:1 8:20"),
        (Record::Link { dir: 19, ino, name: ab() }, "4:2 2*8:19 8:2 2*1:97"),
        (Record::Unlink { dir: 19, name: ab() }, "4:3 8:19 8:2 2*1:97"),
        (
            Record::Map { ino, start: 21, end: 22, fresh: true, extents },
            "4:4 3*8:20 1:1 8:2 5*8:2 7:7 1:128",
        ),
        (Record::Shift { ino, from: 21, to: 22 }, "4:5 3*8:20"),
        (Record::Target { ino, target: ab() }, "4:6 8:20 8:2 2*1:97"),
        (
            Record::Xattr { ino, name: ab(), value: Some(vec![9]) },
            "4:7 8:20 8:2 2*1:97 1:1 8:1 1:9",
        ),
        (Record::Xattr { ino, name: ab(), value: None }, "4:7 8:20 8:2 2*1:97 1:0"),
        (Record::Profile { ino, profile: Some(profile) }, "4:8 8:20 1:1 5*8:2"),
        (Record::Profile { ino, profile: None }, "4:8 8:20 1:0"),
        (
            Record::Standing { ino, write: false, standing: Some(standing) },
            "4:9 8:20 1:0 1:1 8:2 3*4:3 1:1 4:6 1:1 4:7",
        ),
        (Record::Standing { ino, write: true, standing: None }, "4:9 8:20 1:1 1:0"),
        (Record::Checkpoint { start: POSITION, cursor }, &checkpoint),
    ];
    for (record, fields) in records {
        assert_eq!(
            framing::decode(&bytes(fields), 1),
            Some((Framed::Known(record.clone()), bytes(fields).len()))
        );
        assert_framed(record, fields);
    }
}

/// `fields` have the kind in four bytes, of which format 2 uses three for the length.
fn assert_framed(record: Record, fields: &str) {
    let (mut expected, mut found) = (bytes(fields), Vec::new());
    expected[1] = expected.len() as u8 - 4;
    framing::encode(&record, &mut found);
    assert_eq!(found, expected, "{record:?}");
    assert_eq!(framing::decode(&found, 2), Some((Framed::Known(record), found.len())));
}

#[test]
fn the_records_of_format_3_have_the_specified_bytes() {
    use super::retention::{ClockReading, Downtime, Hold, Retention, Term};
    let attrs = Attrs {
        mode: 2,
        media: true,
        size: 7,
        atime: 8,
        mtime: 9,
        ctime: 10,
        btime: 11,
        stamp: 12,
        ..Attrs::default()
    };
    let retention =
        Retention { max_bytes: Some(2), min_bytes: 3, recycles: Some(false), keep_s: Some(4) };
    let reading = ClockReading { steady: 2, wall: 3, offset: 4, doubt_since: 5, origin: 6 };
    let (ino, term) = (20, Some(Term { until: 2, set_at: 3, span: 4 }));
    let records = [
        (Record::Inode { ino, attrs }, "4:0 8:20 2:2 1:1 8:0 8:0 6*8:7"),
        (
            Record::Retention { ino, retention: Some(retention) },
            "4:17 8:20 1:1 1:1 2*8:2 1:1 1:0 1:1 4:4",
        ),
        (Record::Retention { ino, retention: None }, "4:17 8:20 1:0"),
        (Record::Hold { ino, hold: Some(Hold { term }) }, "4:18 8:20 1:1 1:1 3*8:2"),
        (Record::Hold { ino, hold: Some(Hold { term: None }) }, "4:18 8:20 1:1 1:0"),
        (Record::Clock { reading }, "4:19 5*8:2"),
        (Record::Downtimes { downtimes: vec![Downtime { at: 2, span: 3 }] }, "4:20 3*8:1"),
    ];
    records.into_iter().for_each(|(record, fields)| assert_framed(record, fields));
}

#[test]
fn the_records_of_format_2_have_the_specified_bytes() {
    let (start, end) = (DiskAddress(20), DiskAddress(21));
    let current = Some(ScrubProgress { reached: start, checked_bytes: 21, paused: true });
    let last = Some(ScrubResult { ended: 22, checked_bytes: 23, damaged_files: 24 });
    let runs = vec![StoredRun { first: 2, blocks: 3, sum: 4 }];
    let records = [
        (Record::Sums { start, end, runs }, "4:11 2*8:20 8:1 2:2 1:3 4:4"),
        (Record::flag(start..end, Flag::Changing, true), "4:12 2*8:20 4:0 1:1"),
        (Record::flag(start..end, Flag::Damaged, false), "4:12 2*8:20 4:1 1:0"),
        (Record::flag(start..end, Flag::Unreadable, true), "4:12 2*8:20 4:2 1:1"),
        (Record::flag(start..end, Flag::Retired, true), "4:12 2*8:20 4:3 1:1"),
        (Record::Lost { ino: 19, start: 20, end: 21, lost: true }, "4:13 3*8:19 1:1"),
        (Record::Scrub { state: ScrubState { current, last } }, "4:14 1:1 2*8:20 1:1 1:1 3*8:22"),
        (Record::Policy { ino: 19, policy: None }, "4:15 8:19 1:0"),
        (Record::Booking { ino: 19, id: 20, booking: None }, "4:16 2*8:19 1:0"),
        (
            Record::Booking {
                ino: 19,
                id: 20,
                booking: Some(Booking {
                    writes: true,
                    terms: Standing::new(2, 3),
                    start_s: 4,
                    duration_s: 5,
                    every_days: 7,
                    zone: "A".into(),
                    offset_s: 6,
                }),
            },
            "4:16 2*8:19 1:1 1:1 8:2 4:3 4:0 4:0 1:0 4:0 1:0 8:4 4:5 1:7 8:1 1:65 4:6",
        ),
        (
            Record::Policy {
                ino: 19,
                policy: Some(OwnPolicy {
                    values: Policy::new(1, Striping::Whole),
                    given: Settings(21),
                    setter: 22,
                }),
            },
            "4:15 8:19 1:1 1:1 4:0 1:0 1:0 1:0 1:21 4:22",
        ),
        (
            Record::Policy {
                ino: 19,
                policy: Some(OwnPolicy::of_all(Policy::new(2, Striping::Auto(3)))),
            },
            "4:15 8:19 1:1 1:2 4:2 1:3 1:0 1:0 1:0 1:31 4:0",
        ),
        (
            Record::Policy {
                ino: 19,
                policy: Some(OwnPolicy::of_all(Policy {
                    copies: 2,
                    layout: Striping::Stripe(3),
                    flash: FlashPolicy { head_ms: Some(4), records: true, age_s: Some(5) },
                })),
            },
            "4:15 8:19 1:1 1:2 4:1 1:3 1:1 4:4 1:1 1:1 4:5 1:31 4:0",
        ),
    ];
    for (record, fields) in records {
        assert_eq!(framing::decode(&bytes(fields), 1), None);
        assert_framed(record, fields);
    }
}

#[test]
fn unknown_kinds_and_further_fields_are_skipped() {
    assert_eq!(framing::decode(&bytes("1:200 3:2 2:7 8:9"), 2), Some((Framed::Unknown, 6)));
    let longer = framing::decode(&bytes("1:1 3:10 8:20 2:7 8:9"), 2);
    assert_eq!(longer, Some((Framed::Known(Record::Drop { ino: 20 }), 14)));
    assert_eq!(framing::decode(&bytes("1:1 3:7 8:20"), 2), None);
}

#[test]
fn a_sum_can_be_continued() {
    let data: Vec<u8> = (0..3 * 4096).map(|at| (at % 251) as u8).collect();
    let (sums, start) = (block_sums([&data[..]]), DiskAddress::START);
    assert_eq!(Run::of(start, &sums[..1]).followed_by(&sums[1..]), Run::of(start, &sums));
    assert_ne!(Run::of(start, &[sums[1], sums[0], sums[2]]), Run::of(start, &sums));
}
