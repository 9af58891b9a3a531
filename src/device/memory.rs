//! A sparse device in memory whose copies are cheap, for tests.

use super::{BLOCK, Device};
use crate::base::DiskAddress;
use parking_lot::Mutex;
use std::io::{self, IoSlice, IoSliceMut};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{collections::HashMap, sync::Arc};

const PAGE: usize = BLOCK as usize;
pub(super) static ZEROS: [u8; PAGE] = [0; PAGE];

pub struct MemoryDevice {
    size: AtomicU64,
    blocks: Mutex<HashMap<u64, Arc<[u8]>>>,
}

impl MemoryDevice {
    pub fn new(size: u64) -> Arc<Self> {
        Arc::new(Self { size: size.into(), blocks: Mutex::default() })
    }

    pub fn fork(&self) -> Arc<Self> {
        let blocks = Mutex::new(self.blocks.lock().clone());
        Arc::new(Self { size: self.size.load(Relaxed).into(), blocks })
    }

    pub fn resize(&self, size: u64) {
        self.size.store(size, Relaxed);
    }

    /// Overwrites bytes within one block.
    pub fn patch(&self, address: DiskAddress, bytes: &[u8]) {
        let mut blocks = self.blocks.lock();
        if bytes == ZEROS {
            return drop(blocks.remove(&(address.0 / BLOCK)));
        }
        let mut block = blocks.get(&(address.0 / BLOCK)).map_or(ZEROS.to_vec(), |old| old.to_vec());
        block[(address % BLOCK) as usize..][..bytes.len()].copy_from_slice(bytes);
        blocks.insert(address.0 / BLOCK, block.into());
    }

    /// The addresses of the blocks that start with `magic`, in order.
    pub fn find(&self, magic: &[u8]) -> Vec<DiskAddress> {
        let blocks = self.blocks.lock();
        let found = blocks.iter().filter(|(_, block)| block.starts_with(magic));
        let mut addresses: Vec<DiskAddress> =
            found.map(|(index, _)| DiskAddress(index * BLOCK)).collect();
        addresses.sort_unstable();
        addresses
    }

    /// Refuses what direct I/O would refuse.
    fn check<'a>(
        &self,
        address: DiskAddress,
        parts: impl Iterator<Item = &'a [u8]>,
    ) -> io::Result<()> {
        let mut end = address.0;
        for part in parts {
            assert_eq!((address.0 as usize | part.len() | part.as_ptr() as usize) % PAGE, 0);
            end += part.len() as u64;
        }
        if end <= self.size.load(Relaxed) {
            Ok(())
        } else {
            Err(io::ErrorKind::UnexpectedEof.into())
        }
    }
}

impl Device for MemoryDevice {
    fn size(&self) -> io::Result<u64> {
        Ok(self.size.load(Relaxed))
    }

    fn read(&self, address: DiskAddress, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.check(address, into.iter().map(|part| &**part))?;
        let blocks = self.blocks.lock();
        let pages = into.iter_mut().flat_map(|part| part.chunks_mut(PAGE));
        for (index, page) in (address.0 / BLOCK..).zip(pages) {
            page.copy_from_slice(blocks.get(&index).map_or(&ZEROS, |block| block));
        }
        Ok(())
    }

    fn write(&self, address: DiskAddress, from: &[IoSlice<'_>]) -> io::Result<()> {
        self.check(address, from.iter().map(|part| &**part))?;
        let mut blocks = self.blocks.lock();
        for (index, page) in (address.0 / BLOCK..).zip(from.iter().flat_map(|p| p.chunks(PAGE))) {
            if page == ZEROS {
                blocks.remove(&index);
            } else {
                blocks.insert(index, page.into());
            }
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}
