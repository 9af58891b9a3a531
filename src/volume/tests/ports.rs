//! A session's calls that do not wait for the volume's lock, and those that did.

use super::actors::*;
use super::harness::*;
use crate::base::FileOffset;
use crate::format::ROOT;
use crate::volume::{Request, read::Read};

#[test]
fn a_session_reads_and_writes_while_the_volume_is_not_called() {
    let (mut harness, data) = (Harness::fresh(&slow_disk(), options(128)), noise(1, 20 * RATE));
    let film = harness.put(ROOT, "film", &data).unwrap();
    let (played, (take, recorded)) = (harness.open(film, false), harness.create("take"));
    harness.reserve(played, RATE, false).and(harness.reserve(recorded, RATE, true)).unwrap();
    harness.write(recorded, 0, &data[..1000]).unwrap();

    let ports = harness.volume.ports().clone();
    for start in (1000..300_000).step_by(29_900) {
        let bytes = &data[start as usize..][..29_900];
        let parts = ports.read(played, start..start + 29_900).unwrap();
        assert!(parts.iter().flat_map(|part| part.iter()).eq(bytes));
        ports.write(recorded, FileOffset(start), bytes).unwrap();
    }
    assert!(ports.read(played, 19 * RATE..20 * RATE).is_none(), "that is not in the buffer");
    assert!(ports.write(recorded, FileOffset(5), b"elsewhere").is_none());

    harness.fsync(take).unwrap();
    assert!(harness.contents(take).unwrap() == data[..300_000]);
    assert_eq!(harness.volume.query(played, ROOT_USER).unwrap().moved_bytes, 300_000);
    harness.close(recorded);
    assert!(ports.write(recorded, FileOffset(300_000), b"closed").is_none());
}

#[test]
fn a_port_never_shows_bytes_that_were_overwritten() {
    let mut harness = Harness::fresh(&slow_disk(), options(128));
    let film = harness.put(ROOT, "film", &noise(1, 20 * RATE)).unwrap();
    let (played, written) = (harness.open(film, false), harness.open(film, true));
    harness.reserve(played, RATE, false).unwrap();
    harness.write(written, 10, b"new").unwrap();
    for _ in 0..2 {
        assert!(
            harness.volume.ports().read(played, 10..13).is_none_or(|parts| *parts[0] == *b"new")
        );
        assert_eq!(harness.read(played, 10, 3).unwrap(), b"new");
        harness.fsync(film).unwrap();
    }
}

#[test]
fn a_port_never_shows_less_than_another_has_taken() {
    let mut harness = Harness::fresh(&slow_disk(), options(128));
    let (ino, take) = harness.create("take");
    let follower = harness.open(ino, false);
    harness.reserve(take, RATE, true).and(harness.reserve(follower, RATE, false)).unwrap();
    harness.write(take, 0, b"old").and(harness.fsync(ino)).unwrap();
    let ports = harness.volume.ports().clone();
    ports.write(take, FileOffset(3), b"new").unwrap();
    assert!(ports.read(follower, 3..6).is_none());
    harness.fsync(ino).unwrap();
    assert!(ports.read(follower, 3..6).is_some_and(|parts| *parts[0] == *b"new"));
}

#[test]
fn a_read_that_waited_for_the_lock_is_late_from_its_arrival() {
    let (mut harness, films) = cinema(&slow_disk(), 1, 128);
    let handle = harness.open(films[0], false);
    harness.reserve(handle, RATE, false).unwrap();
    let (request, mut read) = (
        Request { arrived: harness.now, must_be_quick: false },
        Read::new(handle, FileOffset::START, 1000),
    );
    harness.pass(0.3);
    harness.volume.attempt_as(request, &mut |volume| volume.read(&mut read)).unwrap();
    let session = harness.volume.query(handle, ROOT_USER).unwrap();
    assert!(session.missed_deadlines == 1 && session.worst_delay_s > 0.29, "{session:?}");
}
