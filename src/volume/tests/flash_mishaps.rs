//! Seeded volumes whose files are overwritten, cut, evicted and moved, while the power fails and flash dies.
//!
//! Every read is compared with a model. Only what was recorded to one flash device may be lost with it.

use super::bay::*;
use super::harness::*;
use super::recordings::to_flash;
use super::soak;
use crate::api::control::{PolicyChange, Setting};
use crate::base::{DiskAddress, Error, KIB, MIB};
use crate::device::BLOCK;
use crate::format::{Ino, Policy, ROOT, Striping};
use crate::pool_map::{MemberId, Presence, Role};
use crate::volume::names::RenameMode;
use crate::volume::{Options, attrs::Changes};

struct File {
    ino: Ino,
    dir: Ino,
    bytes: Vec<u8>,
    /// What it held at the last sync, if it has been overwritten since.
    synced: Option<Vec<u8>>,
}

struct Case {
    rng: fastrand::Rng,
    harness: Harness,
    /// The second records to flash.
    dirs: [Ino; 2],
    files: Vec<File>,
    /// What the flash has served in earlier mounts.
    hit_bytes: u64,
}

/// So little memory that nearly every read comes from a device.
fn tight() -> Options {
    Options { buffer_bytes: Some(16 * MIB), ..bay_options() }
}

impl Case {
    fn new(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (disks, flash) =
            (vec![tiny(192, 3e7); rng.usize(1..3)], vec![flash(32); rng.usize(1..3)]);
        let policy = Policy::new(rng.u8(1..=disks.len() as u8), Striping::Whole);
        let mut harness =
            Harness::mount_disks(formatted_with_flash(&disks, &flash, policy), tight()).unwrap();
        harness
            .change_policy(
                ROOT,
                PolicyChange {
                    head_ms: Some(Setting::Given(rng.u32(1..300))),
                    ..Default::default()
                },
            )
            .unwrap();
        let cameras = harness.make(ROOT, "cameras", libc::S_IFDIR).unwrap();
        if rng.bool() {
            harness
                .change_policy(cameras, PolicyChange { copies: Some(1), ..to_flash(Some(3600)) })
                .unwrap();
        }
        let mut case =
            Self { rng, harness, dirs: [ROOT, cameras], files: Vec::new(), hit_bytes: 0 };
        (0..6).for_each(|_| case.create());
        case
    }

    fn sync(&mut self) {
        self.harness.sync_all().unwrap();
        self.files.iter_mut().for_each(|file| file.synced = None);
    }

    fn create(&mut self) {
        let len = if self.rng.u8(..4) == 0 {
            self.rng.u64(20 * KIB..60 * KIB)
        } else {
            self.rng.u64(MIB..12 * MIB)
        };
        let (dir, bytes) = (self.dirs[self.rng.usize(..2)], noise(self.rng.u64(..), len));
        let ino = self.harness.put(dir, "new", &bytes).unwrap();
        self.harness
            .rename_as((dir, b"new"), (dir, ino.to_string().as_bytes()), RenameMode::Replace)
            .unwrap();
        self.files.push(File { ino, dir, bytes, synced: None });
        self.sync();
    }

    fn delete(&mut self, index: usize) {
        let File { ino, dir, .. } = self.files.swap_remove(index);
        self.harness.unlink(dir, &ino.to_string()).unwrap();
    }

    fn check(&mut self, index: usize) {
        let file = &self.files[index];
        assert!(self.harness.contents(file.ino).unwrap() == file.bytes, "inode {}", file.ino);
    }

    fn overwrite(&mut self, index: usize) {
        if self.files[index].synced.is_some() {
            self.sync();
        }
        let file = &mut self.files[index];
        let offset = self.rng.usize(..file.bytes.len());
        let bytes = noise(
            self.rng.u64(..),
            self.rng.usize(1..=(file.bytes.len() - offset).min(700_000)) as u64,
        );
        file.synced = Some(file.bytes.clone());
        file.bytes[offset..][..bytes.len()].copy_from_slice(&bytes);
        let handle = self.harness.open(file.ino, true);
        self.harness.write(handle, offset as u64, &bytes).unwrap();
        self.harness.close(handle);
    }

    fn cut(&mut self, index: usize) {
        let file = &mut self.files[index];
        let (offset, len) =
            (self.rng.usize(..file.bytes.len() / 2), self.rng.usize(1..file.bytes.len() / 4));
        let handle = self.harness.open(file.ino, true);
        if self.rng.bool() {
            self.harness.cut(handle, [(offset as u64, len as u64)].into_iter()).unwrap();
            file.bytes.drain(offset..offset + len);
        } else {
            file.bytes.truncate(file.bytes.len() - len);
            self.harness.truncate(file.ino, file.bytes.len() as u64).unwrap();
        }
        self.harness.close(handle);
        self.sync();
    }

    fn rename(&mut self, index: usize) {
        let (file, to) = (&mut self.files[index], self.dirs[self.rng.usize(..2)]);
        let name = file.ino.to_string();
        self.harness
            .rename_as((file.dir, name.as_bytes()), (to, name.as_bytes()), RenameMode::Replace)
            .unwrap();
        file.dir = to;
        self.sync();
    }

    fn cut_power(&mut self) {
        self.hit_bytes += self.harness.volume.devices().flash.map_or(0, |flash| flash.hit_bytes);
        self.harness =
            Harness::mount_disks(self.harness.cut_power(&mut self.rng), tight()).unwrap();
        for file in &mut self.files {
            let Some(synced) = file.synced.take() else { continue };
            let found = self.harness.contents(file.ino).unwrap();
            let sectors = found.chunks(512).zip(synced.chunks(512).zip(file.bytes.chunks(512)));
            assert!(
                found.len() == synced.len() && { sectors }
                    .all(|(found, (old, new))| found == old || found == new)
            );
            file.bytes = found;
        }
    }

    fn any_flash(&mut self) -> Option<MemberId> {
        let flash = self.harness.volume.pool_map().flash();
        let sound = flash.filter(|(_, member)| member.works() && member.role == Role::Staying);
        self.rng.choice(Vec::from_iter(sound.map(|(id, _)| id)))
    }

    /// What may depend on it is deleted if it is lost. Then another takes its place.
    fn kill_flash(&mut self, id: MemberId) {
        self.harness.await_whole();
        self.harness.await_rest();
        self.sync();
        self.harness.disk(id).die();
        if self.rng.bool() {
            self.cut_power();
        }
        let lost = self.harness.scrub();
        self.harness.pass(3.0);
        let lost = Vec::from_iter(lost.into_iter().chain(self.harness.scrub()));
        for index in (0..self.files.len()).rev() {
            let File { ino, .. } = self.files[index];
            match lost.contains(&ino) {
                true if self.harness.volume.policy(ino).unwrap().tier == "flash" => {
                    self.delete(index)
                }
                _ => self.check(index),
            }
        }
        self.create();
        assert_eq!(self.harness.volume.pool_map().presence(id), Presence::Missing);
        self.harness.plug_as(&flash(32), true, Some(id)).unwrap();
        self.harness.await_whole();
    }

    fn rot_a_copy(&mut self) {
        let pieces = self.harness.volume.engine.pool.flash().index.pieces();
        if let Some((id, bytes)) =
            self.rng.choice(Vec::from_iter(pieces.map(|piece| (piece.member, piece.bytes()))))
        {
            flip(
                &self.harness.disk(id).faulty.live,
                DiskAddress(self.rng.u64(bytes) / BLOCK * BLOCK),
            );
        }
    }

    fn act(&mut self) {
        while self.files.len() < 5 {
            self.create();
        }
        let (index, kind) = (self.rng.usize(..self.files.len()), self.rng.u8(..32));
        println!("at {:.1} s, step {kind} on inode {}", self.harness.now.0, self.files[index].ino);
        match kind {
            0..=7 => self.overwrite(index),
            8..=10 if self.files[index].bytes.len() > 4096 => self.cut(index),
            11..=12 => {
                self.delete(index);
                self.create();
            }
            13..=14 => self.rename(index),
            15..=16 => {
                let (ino, old) =
                    (self.files[index].ino, Changes { mtime: Some(0), ..Changes::default() });
                self.harness.run(|volume| volume.change(ino, old)).unwrap();
            }
            17..=19 => self.cut_power(),
            20 => self.any_flash().into_iter().for_each(|id| self.kill_flash(id)),
            21 => self.rot_a_copy(),
            22 => {
                if let Some(id) = self.any_flash() {
                    let result = self.harness.plug_as(&flash(32), true, Some(id)).map(drop);
                    assert!(matches!(result, Ok(()) | Err(Error::InUse(_))), "{result:?}");
                }
            }
            _ => (0..self.rng.u8(1..4)).for_each(|_| self.check(index)),
        }
        let pause = self.rng.f64().powi(3) * 4.0;
        self.harness.pass(pause);
    }

    fn run(mut self) -> u64 {
        (0..50).for_each(|_| self.act());
        (0..self.files.len()).for_each(|index| self.check(index));
        self.harness.await_whole();
        assert_eq!(self.harness.scrub(), [].into());
        self.hit_bytes + self.harness.flash().hit_bytes
    }
}

#[test]
fn no_stale_byte_is_ever_read_and_dead_flash_loses_only_what_was_recorded_to_it() {
    let chosen = std::env::var("CMFS_SEED").ok().map(|seed| seed.parse().unwrap());
    let seeds = chosen.map_or(soak(20), |seed: u64| seed..seed + 1);
    let results = Vec::from_iter(
        seeds.map(|seed| (seed, std::panic::catch_unwind(|| Case::new(seed).run()).ok())),
    );
    let failed =
        Vec::from_iter(results.iter().filter(|result| result.1.is_none()).map(|result| result.0));
    assert_eq!(failed, [0; 0], "run one with CMFS_SEED");
    assert!(results.iter().all(|result| result.1 > Some(0)), "flash has served reads");
}
