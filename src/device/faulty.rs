//! A device that fails on demand, and can show what a power cut would have left at any moment.

use super::memory::{MemoryDevice, ZEROS};
use super::{Access, Device};
use crate::base::DiskAddress;
use parking_lot::Mutex;
use std::io::{self, IoSlice, IoSliceMut};
use std::{ops::Range, sync::Arc};

const SECTOR: usize = 512;

enum Event {
    Write(DiskAddress, Vec<u8>),
    /// Moves of space that was never written are many, and must take no memory.
    Zeros(DiskAddress, usize),
    Flush,
}

impl Event {
    fn place(&self) -> Option<(DiskAddress, usize)> {
        match *self {
            Self::Write(address, ref bytes) => Some((address, bytes.len())),
            Self::Zeros(address, len) => Some((address, len)),
            Self::Flush => None,
        }
    }
}

pub struct FaultyDevice {
    start: Arc<MemoryDevice>,
    pub live: Arc<MemoryDevice>,
    history: Mutex<Vec<Event>>,
    faults: Mutex<Vec<(Access, Range<DiskAddress>)>>,
    /// The error of every operation.
    outage: Mutex<Option<i32>>,
    refusals: Mutex<u64>,
    /// Blocks that cannot be read until they are written.
    spoiled: Mutex<Vec<DiskAddress>>,
}

impl FaultyDevice {
    pub fn over(image: &MemoryDevice) -> Arc<Self> {
        let (start, live) = (image.fork(), image.fork());
        Arc::new(Self {
            start,
            live,
            history: Mutex::default(),
            faults: Mutex::default(),
            outage: Mutex::default(),
            refusals: Mutex::default(),
            spoiled: Mutex::default(),
        })
    }

    pub fn fail(&self, access: Access, addresses: Range<DiskAddress>) {
        self.faults.lock().push((access, addresses));
    }

    /// The block cannot be read until it is written.
    pub fn spoil(&self, block: DiskAddress) {
        self.spoiled.lock().push(block);
    }

    pub fn is_out(&self) -> bool {
        self.outage.lock().is_some()
    }

    pub fn heal(&self) {
        self.faults.lock().clear();
    }

    pub fn heal_reads(&self) {
        self.faults.lock().retain(|(access, _)| *access != Access::Read);
    }

    /// `ENODEV` is a device that was removed.
    pub fn set_outage(&self, errno: Option<i32>) {
        *self.outage.lock() = errno;
    }

    /// Forgets the writes since the last flush, as a drive does that loses its power for a moment.
    pub fn lose_cache(&self) {
        let (mut history, durable) = (self.history.lock(), self.start.fork());
        let flushed = history.iter().rposition(|event| matches!(event, Event::Flush));
        let lost = history.split_off(flushed.unwrap_or(0));
        history.iter().for_each(|event| land(&durable, event, 1.0, &mut fastrand::Rng::new()));
        for event in lost {
            let Some((address, len)) = event.place() else { continue };
            let old = durable.read_at(address, len as u64).unwrap();
            self.live.write_at(address, &old).unwrap();
        }
    }

    /// Operations that have failed so far.
    pub fn refusals(&self) -> u64 {
        *self.refusals.lock()
    }

    /// Writes and flushes so far.
    pub fn events(&self) -> usize {
        self.history.lock().len()
    }

    /// Calls `visit` with the disk as a cut after each of the ascending `moments` could leave it:
    /// every write since the last flush is lost, whole or torn, in any order.
    pub fn power_cuts(
        &self,
        moments: impl IntoIterator<Item = usize>,
        rng: &mut fastrand::Rng,
        mut visit: impl FnMut(usize, Arc<MemoryDevice>),
    ) {
        let (history, durable, mut settled) = (self.history.lock(), self.start.fork(), 0);
        for moment in moments {
            let flushed = history[..moment].iter().rposition(|e| matches!(e, Event::Flush));
            for event in &history[settled..flushed.unwrap_or(0)] {
                land(&durable, event, 1.0, rng);
            }
            settled = flushed.unwrap_or(0);
            let image = durable.fork();
            let mut unsettled: Vec<&Event> = history[settled..moment].iter().collect();
            rng.shuffle(&mut unsettled);
            for event in unsettled {
                let survival = [0.0, 0.0, 0.5, 0.95, 1.0, 1.0][rng.usize(..6)];
                land(&image, event, survival, rng);
            }
            visit(moment, image);
        }
    }

    fn check(&self, access: Access, address: DiskAddress, len: usize) -> io::Result<()> {
        let hit = |(kind, range): &(Access, Range<DiskAddress>)| {
            *kind == access && range.start < address + len as u64 && address < range.end
        };
        let is_spoiled = access == Access::Read
            && self.spoiled.lock().iter().any(|block| address.span(len as u64).contains(block));
        let errno = self
            .outage
            .lock()
            .or((is_spoiled || self.faults.lock().iter().any(hit)).then_some(libc::EIO));
        *self.refusals.lock() += u64::from(errno.is_some());
        errno.map_or(Ok(()), |errno| Err(io::Error::from_raw_os_error(errno)))
    }
}

fn land(image: &MemoryDevice, event: &Event, survival: f64, rng: &mut fastrand::Rng) {
    let Some((address, len)) = event.place() else { return };
    let step = if survival < 1.0 && len < 128 * SECTOR { SECTOR } else { 8 * SECTOR };
    for (at, offset) in address.every(step as u64).zip((0..len).step_by(step)) {
        let sector = match event {
            Event::Write(_, bytes) => &bytes[offset..][..step],
            _ => &ZEROS[..step],
        };
        if rng.f64() < survival {
            image.patch(at, sector);
        }
    }
}

impl Device for FaultyDevice {
    fn size(&self) -> io::Result<u64> {
        self.live.size()
    }

    fn read(&self, address: DiskAddress, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.check(Access::Read, address, into.iter().map(|part| part.len()).sum())?;
        self.live.read(address, into)
    }

    fn write(&self, address: DiskAddress, from: &[IoSlice<'_>]) -> io::Result<()> {
        let parts = Vec::from_iter(from.iter().map(|part| &**part));
        let len = parts.iter().map(|part| part.len()).sum();
        self.check(Access::Write, address, len)?;
        self.spoiled.lock().retain(|block| !address.span(len as u64).contains(block));
        let is_blank = parts.iter().flat_map(|it| it.chunks(ZEROS.len())).all(|it| it == ZEROS);
        let event = if is_blank {
            Event::Zeros(address, len)
        } else {
            Event::Write(address, parts.concat())
        };
        self.history.lock().push(event);
        self.live.write(address, from)
    }

    fn flush(&self) -> io::Result<()> {
        self.check(Access::Flush, DiskAddress::START, 1)?;
        self.history.lock().push(Event::Flush);
        Ok(())
    }

    fn is_gone(&self) -> bool {
        *self.outage.lock() == Some(libc::ENODEV)
    }
}
