//! The members of a volume as one device, for the work that is done with no scheduler: replay,
//! mkfs, fsck and extract.
//!
//! Its superblocks are those of all members, and its label is the roster as it is now.

use super::assembly::Devices;
use super::label::{LABEL_BYTES, Label, PLACES};
use super::{MemberId, Roster};
use crate::base::{DiskAddress, MIB, common};
use crate::device::{Aligned, BLOCK, Device};
use crate::format::{Superblock, VOLUME_BYTES, superblock};
use parking_lot::Mutex;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;

const COMPARED_BYTES: u64 = 8 * MIB;

pub struct Joined {
    /// With the change that the members' labels show, once this mount has written them.
    roster: Mutex<(Roster, Option<u64>)>,
    devices: Devices,
}

pub fn is_superblock(blocks: &Range<DiskAddress>) -> bool {
    superblock::copies(u64::MAX).any(|at| *blocks == at.span(BLOCK))
}

fn absent() -> io::Error {
    io::Error::other("no disk that is here has a copy")
}

impl Joined {
    pub fn new(roster: Roster, devices: Devices) -> Self {
        Self { roster: Mutex::new((roster, None)), devices }
    }

    pub fn roster(&self) -> Roster {
        self.roster.lock().0.clone()
    }

    pub fn devices(&self) -> &Devices {
        &self.devices
    }

    fn newest_superblock(&self, roster: &Roster, address: DiskAddress) -> io::Result<Aligned> {
        let read = |(id, device): (&MemberId, &std::sync::Arc<dyn Device>)| {
            let is_reached = address.0 < roster.members.get(id)?.bytes;
            let block = device
                .read_at(if is_reached { address } else { DiskAddress::START }, BLOCK)
                .ok()?;
            let found = Superblock::decode(&block).ok().filter(|found| found.uuid == roster.volume);
            Some((found.map(|found| (found.generation, found.epoch)), block))
        };
        let newest = self.devices.iter().filter_map(read).max_by_key(|found| found.0);
        newest.map(|found| found.1).ok_or_else(absent)
    }

    /// Reads each part from its `copy`, or from the next one that can be read.
    fn read_from(&self, copy: usize, address: DiskAddress, len: u64) -> io::Result<Aligned> {
        let roster = &self.roster.lock().0;
        if is_superblock(&address.span(len)) {
            return self.newest_superblock(roster, address);
        }
        let (mut bytes, mut left) = (Aligned::zeroed(len as usize), len);
        if PLACES.contains(&address) && len == LABEL_BYTES {
            let label = self.devices.keys().find_map(|&id| roster.label(id)).ok_or_else(absent)?;
            bytes[..label.len()].copy_from_slice(&label);
            return Ok(bytes);
        }
        for span in roster.even_spans(address.span(len)) {
            let mut legs: Vec<_> = roster.current(&span).collect();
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

    fn write_labels(&self, (roster, durable): &mut (Roster, Option<u64>)) -> io::Result<()> {
        roster.advance_generation();
        for (&id, device) in &self.devices {
            let label =
                roster.label(id).ok_or_else(|| io::Error::other("the label is too long"))?;
            let name = roster.name(id);
            Label::write(&**device, &label)
                .map_err(|error| io::Error::other(format!("{name}: {error}")))?;
            roster.note_labelled(id);
        }
        *durable = Some(roster.changes);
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
        let (blocks, state) = (address.span(bytes.len() as u64), &mut *self.roster.lock());
        if state.1.is_none() {
            self.write_labels(state)?;
        }
        let roster = &mut state.0;
        if is_superblock(&blocks) {
            let reached =
                self.devices.iter().filter(|(id, _)| address.0 < roster.members[id].bytes);
            let results = reached.map(|(_, device)| device.write_at(address, &bytes));
            return results.reduce(Result::or).unwrap_or(Ok(()));
        }
        let mut written = Vec::new();
        for span in roster.regions.spans(blocks) {
            let part = &bytes[(span.blocks.start - address) as usize..][..span.bytes() as usize];
            let (mut reached, mut error) = (Vec::new(), absent());
            for (leg, device) in
                span.legs.iter().filter_map(|leg| Some((leg, self.devices.get(&leg.member)?)))
            {
                match device.write(DiskAddress(span.on(leg).start), &[IoSlice::new(part)]) {
                    Ok(()) => reached.push(leg.member),
                    Err(cause) => error = cause,
                }
            }
            written.push((span.blocks, reached, error));
        }
        written.into_iter().try_for_each(|(blocks, reached, error)| {
            if roster.note_write(blocks, &reached) { Ok(()) } else { Err(error) }
        })
    }

    fn flush(&self) -> io::Result<()> {
        let state = &mut *self.roster.lock();
        self.devices.values().try_for_each(|device| device.flush())?;
        match state.1 {
            Some(durable) if durable >= state.0.bound => Ok(()),
            _ => self.write_labels(state),
        }
    }

    fn areas(&self) -> Vec<Range<DiskAddress>> {
        self.roster.lock().0.regions.iter().map(|region| region.blocks()).collect()
    }

    fn copies(&self) -> usize {
        let roster = &self.roster.lock().0;
        roster.regions.iter().flat_map(|region| &region.columns).map(Vec::len).max().unwrap_or(1)
    }

    fn read_copy(&self, copy: usize, address: DiskAddress, len: u64) -> io::Result<Aligned> {
        self.read_from(copy, address, len)
    }

    fn reconcile(&self, blocks: Range<DiskAddress>) -> io::Result<()> {
        let roster = self.roster();
        for span in roster.even_spans(blocks).iter().filter(|span| span.legs.len() > 1) {
            let legs: Vec<_> = roster.current(span).collect();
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
