//! Gives any device the timing of a simulated disk, on a real or a virtual clock.

use super::mechanics::{Arm, Mechanics};
use super::{Access, Device};
use crate::base::{Clock, DiskAddress};
use parking_lot::Mutex;
use std::io::{self, IoSlice, IoSliceMut};
use std::sync::Arc;

pub struct SimulatedDisk {
    store: Arc<dyn Device>,
    arm: Mutex<Arm>,
    clock: Clock,
}

impl SimulatedDisk {
    /// The store spans the disk's whole stroke, whatever its size.
    pub fn new(store: Arc<dyn Device>, mechanics: Mechanics, clock: Clock) -> io::Result<Self> {
        let arm = Arm::new(Mechanics { bytes: store.size()?.max(1), ..mechanics });
        Ok(Self { store, arm: Mutex::new(arm), clock })
    }

    fn timed(
        &self,
        access: Access,
        address: DiskAddress,
        len: usize,
        transfer: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let answered = self.arm.lock().serve(self.clock.now(), access, address, len as u64);
        let result = transfer();
        self.clock.sleep_until(answered);
        result
    }
}

impl Device for SimulatedDisk {
    fn size(&self) -> io::Result<u64> {
        self.store.size()
    }

    fn read(&self, address: DiskAddress, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        let len = into.iter().map(|part| part.len()).sum();
        self.timed(Access::Read, address, len, || self.store.read(address, into))
    }

    fn write(&self, address: DiskAddress, from: &[IoSlice<'_>]) -> io::Result<()> {
        let len = from.iter().map(|part| part.len()).sum();
        self.timed(Access::Write, address, len, || self.store.write(address, from))
    }

    fn flush(&self) -> io::Result<()> {
        self.timed(Access::Flush, DiskAddress::START, 0, || self.store.flush())
    }

    fn is_gone(&self) -> bool {
        self.store.is_gone()
    }
}
