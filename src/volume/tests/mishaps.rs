//! Seeded volumes of several disks, on which streams run while disks fail, come, go and lose power.
//!
//! Never do more disks fail at once than the copies allow. So no synced byte may be lost, every copy
//! must come to show the same bytes, and no stream may wait.

use super::actors::{Stage, Step, TICK, Tally};
use super::bay::*;
use super::harness::*;
use super::soak;
use crate::base::{Error, FileOffset, KIB, Seconds};
use crate::device::{BLOCK, Mechanics};
use crate::engine::sync::Sync;
use crate::format::{Ino, Policy, ROOT, Striping};
use crate::handles::{HandleId, OpenMode};
use crate::pool_map::{MemberId, label::Label};
use crate::streams::Ask;
use crate::volume::{Options, Volume, read::Read, write::Write};
use std::{cell::RefCell, collections::BTreeMap, rc::Rc};

const FILM_BYTES: u64 = 5 << 20;
const NOTE_BYTES: u64 = 96 * KIB;
const MOST_STREAMS: usize = 24;

/// What a file held at its last sync, and each version since.
#[derive(Default)]
struct History(Vec<Rc<Vec<u8>>>);

type Files = Rc<RefCell<BTreeMap<Ino, History>>>;

struct Case {
    rng: fastrand::Rng,
    harness: Harness,
    stage: Stage,
    streams: Vec<Rc<Tally>>,
    handles: Vec<HandleId>,
    policy: Policy,
    films: Vec<Ino>,
    notes: Vec<Ino>,
    files: Files,
    takes: u32,
}

fn any_disk(rng: &mut fastrand::Rng) -> Mechanics {
    let disk = tiny(rng.u64(96..192), rng.f64() * 5e6 + 3e6);
    match rng.u8(..8) {
        0 => Mechanics {
            bytes: disk.bytes,
            outer_bytes_s: 2e7,
            inner_bytes_s: 2e7,
            ..Mechanics::named("ssd").unwrap()
        },
        1 => Mechanics { rotation: 60.0 / 5400.0, ..disk },
        _ => disk,
    }
}

fn checking_player(handle: HandleId, film: Rc<Vec<u8>>, mut offset: u64, rate: u64) -> Step {
    let mut read = Read::new(handle, FileOffset(offset), rate / 10);
    Box::new(move |volume| {
        let data = volume.read(&mut read)?;
        assert!(*data == film[offset as usize..][..data.len()], "wrong bytes at {offset}");
        offset += data.len() as u64;
        read = Read::new(handle, FileOffset(offset), rate / 10);
        Ok(TICK)
    })
}

fn take(ino: Ino, len: u64) -> Vec<u8> {
    noise(ino, len)
}

pub fn checked_recorder(handle: HandleId, bytes: Vec<u8>, rate: u64) -> Step {
    let (mut offset, mut write) = (0, Write::new(handle, FileOffset::START));
    Box::new(move |volume| {
        let chunk = &bytes[offset..bytes.len().min(offset + rate as usize / 10)];
        volume.write(&mut write, chunk)?;
        offset += chunk.len();
        write = Write::new(handle, FileOffset(offset as u64));
        Ok(TICK)
    })
}

/// Overwrites some blocks of a note in place, and mostly syncs it.
fn editor(notes: Vec<(Ino, HandleId)>, files: Files, mut rng: fastrand::Rng) -> Step {
    let mut edit: Option<(Ino, Write, Vec<u8>)> = None;
    Box::new(move |volume: &mut Volume| {
        let (ino, write, bytes) = edit.get_or_insert_with(|| {
            let (ino, handle) = rng.choice(&notes).copied().unwrap();
            let (offset, bytes) = (
                rng.u64(..NOTE_BYTES / BLOCK - 4) * BLOCK,
                noise(rng.u64(..), rng.u64(1..4) * BLOCK),
            );
            let mut files = files.borrow_mut();
            let History(versions) = files.get_mut(&ino).unwrap();
            let mut new = versions.last().unwrap().to_vec();
            new[offset as usize..][..bytes.len()].copy_from_slice(&bytes);
            versions.push(new.into());
            let mut write = Write::new(handle, FileOffset(offset));
            write.sync = (rng.u8(..4) > 0).then(Sync::default);
            (ino, write, bytes)
        });
        volume.write(write, bytes)?;
        if write.sync.is_some() {
            files
                .borrow_mut()
                .entry(*ino)
                .and_modify(|History(versions)| drop(versions.drain(..versions.len() - 1)));
        }
        edit = None;
        Ok(rng.f64() * 0.5)
    })
}

impl Case {
    fn new(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let copies = if rng.u8(..5) == 0 { 3 } else { 2 };
        let disks: Vec<Mechanics> = (0..rng.u8(copies..6)).map(|_| any_disk(&mut rng)).collect();
        let layout = if rng.bool() {
            Striping::Whole
        } else {
            Striping::Stripe(rng.u8(1..=disks.len() as u8))
        };
        let (policy, files) = (Policy::new(copies, layout), Files::default());
        let mut harness = Harness::of_disks(&disks, policy);
        let mut put = |name: String, len: u64| {
            let bytes = noise(rng.u64(..), len);
            let ino = harness.put(ROOT, &name, &bytes).unwrap();
            files.borrow_mut().insert(ino, History(vec![bytes.into()]));
            ino
        };
        let films = (0..3).map(|number| put(format!("film{number}"), FILM_BYTES)).collect();
        let notes = (0..3).map(|number| put(format!("note{number}"), NOTE_BYTES)).collect();
        harness.sync_all().unwrap();
        let (stage, streams, handles, takes) = Default::default();
        Self { rng, harness, stage, streams, handles, policy, films, notes, files, takes }
    }

    fn open(&mut self, ino: Ino, writes: bool) -> HandleId {
        let mode = OpenMode { reads: true, writes, appends: false };
        self.handles.push(self.harness.volume.open_file(ino, mode, ROOT_USER).unwrap());
        self.handles[self.handles.len() - 1]
    }

    /// Starts streams until one is refused, or for half of the cases a few.
    fn start_programs(&mut self) {
        let notes = self.notes.clone().into_iter().map(|ino| (ino, self.open(ino, true))).collect();
        let most = if self.rng.bool() { MOST_STREAMS } else { self.rng.usize(1..6) };
        let mut admitted = Vec::new();
        for number in 0..most {
            let (rate, writes) = (self.rng.u64(10..40) * 10_000, number < 2 && self.rng.bool());
            let (film, offset) =
                (*self.rng.choice(&self.films).unwrap(), self.rng.u64(..FILM_BYTES / 8));
            self.takes += 1;
            let ino = if writes {
                self.harness.make(ROOT, &format!("take{}", self.takes), libc::S_IFREG).unwrap()
            } else {
                film
            };
            let handle = self.open(ino, writes);
            let ask = Ask {
                rate: Some(rate),
                writes,
                offset: FileOffset(if writes { 0 } else { offset }),
                ..Ask::default()
            };
            match self.stage.reserve(&mut self.harness, handle, ask) {
                Ok(()) if writes => {
                    admitted.push(checked_recorder(handle, take(ino, 10 * rate), rate))
                }
                Ok(()) => admitted.push(checking_player(
                    handle,
                    self.files.borrow()[&ino].0[0].clone(),
                    offset,
                    rate,
                )),
                Err(Error::Refused(_)) if number > 0 => break,
                Err(error) => panic!("{error}"),
            }
        }
        self.streams = admitted.into_iter().map(|step| self.stage.add(step)).collect();
        self.stage.add(editor(notes, self.files.clone(), self.rng.fork()));
    }

    fn pass(&mut self, most: Seconds) {
        self.stage.run(&mut self.harness, self.rng.f64() * most + 0.1);
    }

    fn stop_programs(&mut self) {
        let waits: u64 = self.streams.iter().map(|tally| tally.waits.get()).sum();
        assert_eq!((waits, self.harness.volume.status(ROOT_USER).missed_deadlines), (0, 0));
        assert!(self.streams.iter().all(|tally| tally.calls.get() > 0));
        self.stage = Stage::default();
    }

    fn any_member(&mut self) -> MemberId {
        *self.rng.choice(self.harness.volume.pool_map().members().keys()).unwrap()
    }

    fn spoil(&mut self, victim: MemberId, is_unreadable: bool) {
        let disk = self.harness.disk(victim);
        disk.recovery.set(self.rng.f64() * 7.0);
        for _ in 0..12 {
            let copies = self
                .harness
                .copies_of(*self.rng.choice(&self.films).unwrap(), self.rng.u64(..FILM_BYTES));
            for (_, block) in copies.into_iter().filter(|copy| copy.0 == victim) {
                if is_unreadable {
                    disk.faulty.spoil(block)
                } else {
                    flip(&disk.faulty.live, block + self.rng.u64(..BLOCK))
                }
            }
        }
    }

    fn may_lose_one(&self) -> bool {
        self.harness.volume.pool_map().staying() > self.policy.least_disks()
    }

    /// Something happens to the disks while the programs run. It returns once a repair can end.
    fn mishap(&mut self) {
        let (victim, new) = (self.any_member(), any_disk(&mut self.rng));
        let disk = self.harness.disk(victim);
        let new = Mechanics { bytes: new.bytes.max(disk.mechanics.bytes), ..new };
        let kind = self.rng.u8(..10);
        println!(
            "at {:.1} s, mishap {kind} on disk {victim} of {}",
            self.harness.now.0, self.policy
        );
        match kind {
            0 => disk.silent_until.set(self.harness.now + self.rng.f64() * 90.0),
            1 => self.spoil(victim, true),
            2 => self.spoil(victim, false),
            3 => {
                disk.die();
                disk.faulty.lose_cache();
                self.pass(8.0);
                disk.faulty.set_outage(None);
            }
            4 => {
                disk.faulty.set_outage(Some(libc::ENODEV));
                self.pass(8.0);
                while self.harness.report(victim).unwrap().state != "failed" {
                    self.pass(0.5);
                }
                let back = disk.twin();
                let label = Label::read(&*back.faulty).unwrap();
                self.harness.volume.take_back(&label, back.timed.clone(), b"back").unwrap();
                self.harness.disks.push(back);
            }
            5 => {
                disk.die();
                self.pass(4.0);
                // The new disk must carry what the old one did.
                self.harness
                    .plug(&Mechanics { bytes: new.bytes, ..disk.mechanics.clone() }, Some(victim))
                    .unwrap();
            }
            6 => drop(self.harness.plug(&new, Some(victim))),
            7 => drop(self.harness.plug(&new, None).unwrap()),
            8 => drop(self.harness.volume.remove_member(victim)),
            _ => {
                disk.die();
                self.pass(4.0);
                if !self.may_lose_one() || self.harness.volume.remove_member(victim).is_err() {
                    disk.faulty.set_outage(None);
                }
            }
        }
    }

    /// All disks lose their power. Those that were out stay so.
    fn cut_power(&mut self) {
        println!("at {:.1} s, a power cut", self.harness.now.0);
        let disks = self.harness.cut_power(&mut self.rng);
        self.harness = Harness::mount_disks(disks, bay_options()).unwrap();
        self.handles.clear();
        let missing: Vec<MemberId> = self.harness.volume.pool_map().missing().collect();
        for id in missing {
            let known = &self.harness.volume.pool_map().members()[&id];
            if known.role == crate::pool_map::Role::Staying {
                self.harness.plug(&tiny(192, 8e6), Some(id)).unwrap();
            }
        }
    }

    /// Each block of a file is one that it has had since its last sync. From then on that is its content.
    fn check_files(&mut self) {
        for (&ino, History(versions)) in self.files.borrow_mut().iter_mut() {
            let found = self.harness.contents(ino).unwrap();
            assert_eq!(found.len(), versions[0].len());
            for (number, sector) in found.chunks(512).enumerate() {
                let is_known =
                    versions.iter().any(|version| version[number * 512..][..512] == *sector);
                assert!(is_known, "sector {number} of inode {ino}");
            }
            *versions = vec![found.into()];
        }
        for number in 1..=self.takes {
            if let Some(ino) =
                self.harness.volume.catalog().meta().child(ROOT, format!("take{number}").as_bytes())
            {
                let found = self.harness.contents(ino).unwrap();
                assert!(
                    found.len() < 8
                        || found[..found.len() / 8 * 8] == take(ino, found.len() as u64 / 8 * 8),
                    "take {number}"
                );
                self.harness.unlink(ROOT, &format!("take{number}")).unwrap();
            }
        }
    }

    fn run(mut self) {
        for _ in 0..2 {
            self.start_programs();
            self.pass(3.0);
            self.mishap();
            self.pass(12.0);
            self.stop_programs();
            if self.rng.u8(..3) == 0 {
                self.cut_power();
            }
            self.handles.drain(..).for_each(|handle| self.harness.close(handle));
            self.harness.sync_all().unwrap();
            self.check_files();
            self.harness.await_whole();
            assert_eq!(self.harness.scrub(), [].into());
            self.harness.await_that(|volume| {
                volume.engine.pool.members().values().all(|m| m.suspect.is_empty())
            });
            self.harness.await_whole();
            assert!(self.harness.redundancy().failures_tolerated >= self.policy.copies - 1);
        }
        let members = self.harness.volume.engine.pool.devices();
        self.harness.disks.retain(|disk| {
            members.values().any(|device| std::sync::Arc::ptr_eq(device, &disk.timed))
        });
        let mut disks = self.harness.into_disks();
        assert_clean(&joined(&disks).unwrap());
        self.rng.shuffle(&mut disks);
        disks.truncate(disks.len() + 1 - usize::from(self.policy.copies));
        self.harness =
            Harness::mount_disks(disks, Options { read_only: true, ..bay_options() }).unwrap();
        self.takes = 0;
        self.check_files();
    }
}

#[test]
fn nothing_that_the_copies_allow_loses_a_byte_or_makes_a_stream_wait() {
    let chosen = std::env::var("CMFS_SEED").ok().map(|seed| seed.parse().unwrap());
    let seeds = chosen.map_or(soak(100), |seed: u64| seed..seed + 1);
    let failed: Vec<u64> =
        seeds.filter(|&seed| std::panic::catch_unwind(|| Case::new(seed).run()).is_err()).collect();
    assert_eq!(failed, [0; 0], "run one with CMFS_SEED");
}
