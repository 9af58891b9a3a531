//! The members of a volume as one device, for the work that is done with no scheduler: replay,
//! mkfs, fsck and extract.
//!
//! Its superblocks are those of all members, and its label is the pool map as it is now.

use super::assembly::Devices;
use super::label::{LABEL_BYTES, Label, PLACES};
use super::{Anchor, Leg, MemberId, PoolMap, Presence, Source};
use crate::base::{DiskAddress, MIB, common};
use crate::device::{Aligned, BLOCK, Device};
use crate::format::{Superblock, Timing, VOLUME_BYTES, superblock};
use parking_lot::Mutex;
use rangemap::RangeSet;
use std::io::{self, IoSlice, IoSliceMut};
use std::{ops::Range, os::unix::ffi::OsStrExt, path::Path, sync::Arc};

const COMPARED_BYTES: u64 = 8 * MIB;

struct State {
    pool_map: PoolMap,
    /// The change that the members' labels show, once this mount has written them.
    durable: Option<u64>,
    /// What was written since the last flush.
    unflushed: RangeSet<DiskAddress>,
}

pub struct Joined {
    state: Mutex<State>,
    devices: Devices,
}

pub fn is_superblock(blocks: &Range<DiskAddress>) -> bool {
    superblock::copies(u64::MAX).any(|at| *blocks == at.span(BLOCK))
}

fn absent() -> io::Error {
    io::Error::other("no disk that is here has a copy")
}

impl Joined {
    pub fn new(pool_map: PoolMap, devices: Devices) -> Self {
        Self {
            state: Mutex::new(State { pool_map, durable: None, unflushed: RangeSet::new() }),
            devices,
        }
    }

    /// A volume whose one device has no labels. If it has no superblock either, any use of it says so.
    pub fn of_device(device: Arc<dyn Device>, path: &Path) -> Self {
        let found = Superblock::find(&*device).map(|it| it.superblock);
        let (bytes, timing) =
            found.map_or((BLOCK, Default::default()), |it| (it.volume_bytes, it.timing));
        let mut pool_map = PoolMap::of_device(bytes, timing);
        pool_map.set_path(0, path.as_os_str().as_bytes());
        Self::new(pool_map, [(0, device)].into())
    }

    /// The device whose addresses are the volume's.
    pub fn device(&self) -> &dyn Device {
        let only = self.devices.get(&0).filter(|_| !self.state.lock().pool_map.has_labels);
        only.map_or(self, |only| &**only)
    }

    pub fn pool_map(&self) -> PoolMap {
        self.state.lock().pool_map.clone()
    }

    pub fn devices(&self) -> &Devices {
        &self.devices
    }

    /// Which member the device is.
    pub fn number_of(&self, device: &dyn Device) -> Option<MemberId> {
        if self.pool_map().has_labels { Some(Label::read(device)?.holder) } else { Some(0) }
    }

    /// Writes a member's new timing: to the labels, or to the superblock of a volume that has none.
    pub fn store_timing(
        &self,
        id: MemberId,
        timing: Timing,
        superblock: &mut Superblock,
    ) -> io::Result<()> {
        if superblock.has_members() {
            let pool_map = &mut self.state.lock().pool_map;
            pool_map.set_measure(id, pool_map.members[&id].bytes, timing);
            // The labels are written in today's format, which an older cmfs must be told of.
            superblock.upgrade(superblock.log_reaches);
        } else {
            superblock.timing = timing;
        }
        superblock.write(self.device())
    }

    /// The same members, with no stale marks. Only what proves itself may be read from this.
    pub fn credulous(&self) -> Self {
        let mut pool_map = self.pool_map();
        pool_map.members.values_mut().for_each(|member| member.stale.clear());
        Self::new(pool_map, self.devices.clone())
    }

    fn newest_superblock(&self, pool_map: &PoolMap, address: DiskAddress) -> io::Result<Aligned> {
        let read = |(id, device): (&MemberId, &Arc<dyn Device>)| {
            let is_reached = address.0 < pool_map.members.get(id)?.bytes;
            let block = device
                .read_at(if is_reached { address } else { DiskAddress::START }, BLOCK)
                .ok()?;
            let found =
                Superblock::decode(&block).ok().filter(|found| found.uuid == pool_map.volume);
            let age = found.as_ref().map(|found| (found.generation, found.epoch));
            let updated =
                found.zip(pool_map.anchor).and_then(|(found, anchor)| anchor.update(found));
            Some((age, updated.map_or(block, |updated| updated.encode())))
        };
        let newest = self.devices.iter().filter_map(read).max_by_key(|found| found.0);
        newest.map(|found| found.1).ok_or_else(absent)
    }

    /// Reads each part from its `copy`, or from the next one that can be read.
    fn read_from(&self, copy: usize, address: DiskAddress, len: u64) -> io::Result<Aligned> {
        let pool_map = &self.state.lock().pool_map;
        if is_superblock(&address.span(len)) {
            return self.newest_superblock(pool_map, address);
        }
        let (mut bytes, mut left) = (Aligned::zeroed(len as usize), len);
        if PLACES.contains(&address) && len == LABEL_BYTES {
            let label =
                self.devices.keys().find_map(|&id| pool_map.label(id)).ok_or_else(absent)?;
            bytes[..label.bytes().len()].copy_from_slice(label.bytes());
            return Ok(bytes);
        }
        for span in pool_map.even_spans(address.span(len)) {
            let mut legs: Vec<_> = pool_map.current(&span).collect();
            let first = copy % legs.len().max(1);
            legs.rotate_left(first);
            let into =
                &mut bytes[(span.blocks.start - address) as usize..][..span.bytes() as usize];
            legs.iter()
                .try_fold(absent(), |error, leg| {
                    let Some(device) = self.devices.get(&leg.member) else { return Some(error) };
                    device.read(DiskAddress(span.on(leg).start), &mut [IoSliceMut::new(into)]).err()
                })
                .map_or(Ok(()), Err)?;
            left -= span.bytes();
        }
        if left == 0 { Ok(bytes) } else { Err(io::Error::other("no region has that address")) }
    }

    /// Does that on every working member. One on which it fails is missing from then on, unless all are.
    fn on_working(
        &self,
        pool_map: &mut PoolMap,
        work: impl Fn(&mut PoolMap, MemberId, &dyn Device) -> io::Result<()>,
    ) -> io::Result<()> {
        let (mut failed, mut has_worked) = (Vec::new(), false);
        for (&id, device) in &self.devices {
            if pool_map.presence(id) == Presence::Working {
                match work(pool_map, id, &**device) {
                    Ok(()) => has_worked = true,
                    Err(error) => failed
                        .push((id, io::Error::other(format!("{}: {error}", pool_map.name(id))))),
                }
            }
        }
        if !has_worked {
            return Err(failed.pop().map_or_else(absent, |failure| failure.1));
        }
        for (id, error) in failed {
            tracing::error!("{error}; the volume goes on without it");
            pool_map.set_presence(id, Presence::Missing);
        }
        Ok(())
    }

    fn write_labels(&self, state: &mut State) -> io::Result<()> {
        let working = |pool_map: &PoolMap| {
            let ids = self.devices.keys().copied();
            Vec::from_iter(ids.filter(|&id| pool_map.presence(id) == Presence::Working))
        };
        // The first time twice, so that the labels know that each has arrived.
        let (pool_map, mut rounds) =
            (&mut state.pool_map, if state.durable.is_none() { 2 } else { 1 });
        let newest = superblock::copies(u64::MAX)
            .filter_map(|at| Superblock::decode(&self.newest_superblock(pool_map, at).ok()?).ok());
        let newest =
            newest.filter(|found| found.uuid == pool_map.volume).max_by_key(|it| it.generation);
        while rounds > 0 {
            pool_map.advance_generation(&working(pool_map), newest.as_ref().map(Anchor::of));
            self.on_working(pool_map, |pool_map, id, device| {
                pool_map
                    .label(id)
                    .ok_or_else(|| io::Error::other("its label is too long"))?
                    .write(device)
            })?;
            working(pool_map).into_iter().for_each(|id| pool_map.note_labelled(id));
            rounds -= u8::from(pool_map.end_round());
        }
        state.durable = Some(state.pool_map.changes);
        Ok(())
    }
}

impl Device for Joined {
    fn size(&self) -> io::Result<u64> {
        Ok(*VOLUME_BYTES.end())
    }

    fn read(&self, address: DiskAddress, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        let bytes = self.read_from(0, address, into.iter().map(|part| part.len() as u64).sum())?;
        io::Read::read_vectored(&mut &bytes[..], into).map(drop)
    }

    fn write(&self, address: DiskAddress, from: &[IoSlice<'_>]) -> io::Result<()> {
        let bytes = Aligned::padded(&from.iter().map(|part| &**part).collect::<Vec<_>>().concat());
        let (blocks, state) = (address.span(bytes.len() as u64), &mut *self.state.lock());
        if state.durable.is_none() {
            self.write_labels(state)?;
        }
        let pool_map = &mut state.pool_map;
        let working = |pool_map: &PoolMap, id: MemberId| {
            self.devices.get(&id).filter(|_| pool_map.presence(id) == Presence::Working)
        };
        if is_superblock(&blocks) {
            let reached = self.devices.iter().filter(|&(&id, _)| {
                address.0 < pool_map.members[&id].bytes && working(pool_map, id).is_some()
            });
            let results = reached.map(|(_, device)| device.write_at(address, &bytes));
            return results.reduce(Result::or).unwrap_or(Ok(()));
        }
        state.unflushed.insert(blocks.clone());
        let mut written = Vec::new();
        for span in pool_map.regions.spans(blocks) {
            let part = &bytes[(span.blocks.start - address) as usize..][..span.bytes() as usize];
            let (mut reached, mut error) = (Vec::new(), absent());
            for (leg, device) in
                span.legs.iter().filter_map(|leg| Some((leg, working(pool_map, leg.member)?)))
            {
                match device.write(DiskAddress(span.on(leg).start), &[IoSlice::new(part)]) {
                    Ok(()) => reached.push(leg.member),
                    Err(cause) => error = cause,
                }
            }
            written.push((span.blocks, reached, error));
        }
        written.into_iter().try_for_each(|(blocks, reached, error)| {
            if pool_map.note_write(blocks, &reached) { Ok(()) } else { Err(error) }
        })
    }

    fn flush(&self) -> io::Result<()> {
        let state = &mut *self.state.lock();
        let layout = state.pool_map.layout();
        self.on_working(&mut state.pool_map, |_, _, device| device.flush())?;
        let (pool_map, unflushed) = (&mut state.pool_map, std::mem::take(&mut state.unflushed));
        let working = Vec::from_iter(
            self.devices.keys().copied().filter(|&id| pool_map.presence(id) == Presence::Working),
        );
        if pool_map.layout() != layout
            && !unflushed.into_iter().all(|blocks| pool_map.note_write(blocks, &working))
        {
            return Err(absent());
        }
        match state.durable {
            Some(durable) if durable >= state.pool_map.bound => Ok(()),
            _ => self.write_labels(state),
        }
    }

    fn areas(&self) -> Vec<Range<DiskAddress>> {
        self.state.lock().pool_map.regions.iter().map(|region| region.blocks()).collect()
    }

    fn copies(&self) -> usize {
        let pool_map = &self.state.lock().pool_map;
        pool_map.regions.iter().flat_map(|region| &region.columns).map(Vec::len).max().unwrap_or(1)
    }

    fn read_copy(&self, copy: usize, address: DiskAddress, len: u64) -> io::Result<Aligned> {
        self.read_from(copy, address, len)
    }

    fn absent_within(&self, blocks: Range<DiskAddress>) -> Vec<Range<DiskAddress>> {
        let pool_map = &self.state.lock().pool_map;
        let is_here = |leg: &Leg| self.devices.contains_key(&leg.member);
        let spans = pool_map.regions.spans(blocks);
        let absent = spans.filter(|span| !span.legs.iter().chain(span.spares()).any(is_here));
        absent.map(|span| span.blocks).collect()
    }

    fn read_doubtful(&self, blocks: Range<DiskAddress>) -> Vec<Aligned> {
        let read = |sources: Vec<Source>| {
            let mut bytes = Aligned::zeroed((blocks.end - blocks.start) as usize);
            for (part, member, at) in sources {
                let within =
                    (part.start - blocks.start) as usize..(part.end - blocks.start) as usize;
                let into = &mut [IoSliceMut::new(&mut bytes[within])];
                self.devices.get(&member)?.read(DiskAddress(at), into).ok()?;
            }
            Some(bytes)
        };
        let ways = self.state.lock().pool_map.doubtful_sources(blocks.clone());
        ways.into_iter().filter_map(read).collect()
    }

    fn reconcile(&self, blocks: Range<DiskAddress>) -> io::Result<()> {
        let pool_map = self.pool_map();
        for span in pool_map.even_spans(blocks).iter().filter(|span| span.legs.len() > 1) {
            let legs: Vec<_> = pool_map.current(span).collect();
            let is_complete = legs.iter().all(|leg| self.devices.contains_key(&leg.member));
            for start in
                span.blocks.start.every(COMPARED_BYTES).take_while(|&at| at < span.blocks.end)
            {
                let len = common(&start.span(COMPARED_BYTES), &span.blocks).end - start;
                let Ok(first) = self.read_from(0, start, len) else { continue };
                let agrees =
                    |copy| self.read_from(copy, start, len).is_ok_and(|other| *other == *first);
                if !is_complete || !(1..legs.len()).all(agrees) {
                    self.write_at(start, &first)?;
                }
            }
        }
        Ok(())
    }
}
