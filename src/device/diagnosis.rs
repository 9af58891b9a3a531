//! Works out what a failed transfer means: a few bad sectors, a device that is out, or one that is
//! gone. It runs on the thread that met the error, and costs a bounded number of further tries.

use super::buffer::{Aligned, within};
use super::signature::HEAD_BYTES;
use super::{BLOCK, Device, block_ceil};
use crate::base::DiskAddress;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;

/// Blocks of a volume's head that are always zero, so that writing zeros there tests the device.
const TEST_BLOCKS: [u64; 3] = [HEAD_BYTES - BLOCK, HEAD_BYTES * 3 / 4, HEAD_BYTES * 3 / 8];
/// A write that failed is tried again in so many parts, and each that fails likewise.
const PARTS: u64 = 16;
/// After so many failures, whatever is left of a write counts as unwritable.
const MOST_FAILURES: u32 = 8;

#[derive(Debug)]
pub enum Fault {
    /// This block cannot be read. Those after it were not tried, and the device works.
    Unreadable(DiskAddress, String),
    /// These blocks cannot be written. The others were, and the device works.
    Unwritable(Vec<Range<DiskAddress>>, String),
    /// The device takes no writes now, and may have lost those since the last flush.
    Out {
        cause: String,
        can_read: bool,
    },
    Gone,
    /// Only disks that are missing have some of these blocks. The others work.
    Absent,
}

fn can_read(device: &dyn Device) -> bool {
    TEST_BLOCKS.iter().any(|&address| device.read_at(DiskAddress(address), BLOCK).is_ok())
}

fn try_write(device: &dyn Device) -> io::Result<()> {
    let zeros = Aligned::zeroed(BLOCK as usize);
    let write = |address| device.write_at(DiskAddress(address), &zeros);
    TEST_BLOCKS[1..].iter().fold(write(TEST_BLOCKS[0]), |last, &next| last.or_else(|_| write(next)))
}

/// For an error that is not about particular blocks.
pub fn outage(device: &dyn Device, cause: String) -> Fault {
    if device.is_gone() { Fault::Gone } else { Fault::Out { cause, can_read: can_read(device) } }
}

/// Checks that a device that was out works again, for writes too if `writes`.
pub fn test(device: &dyn Device, writes: bool) -> Result<(), Fault> {
    let result = match writes {
        true => try_write(device).and_then(|()| device.flush()),
        false if can_read(device) => Ok(()),
        false => Err(io::Error::from_raw_os_error(libc::EIO)),
    };
    result.map_err(|error| outage(device, error.to_string()))
}

/// What a failed read of that block means, without another try.
pub fn blame(device: &dyn Device, block: DiskAddress, error: &io::Error) -> Fault {
    match outage(device, error.to_string()) {
        Fault::Out { cause, can_read: true } => Fault::Unreadable(block, cause),
        fault => fault,
    }
}

/// Reads the blocks again one by one, up to the first that fails. So a bad block is tried twice in
/// all. `Ok` if none fails.
pub fn failed_read(
    device: &dyn Device,
    address: DiskAddress,
    blocks: Vec<&mut [u8]>,
    error: &io::Error,
) -> Result<(), Fault> {
    match blame(device, address, error) {
        Fault::Unreadable(..) => {
            address.every(BLOCK).zip(blocks).try_for_each(|(address, block)| {
                device
                    .read(address, &mut [IoSliceMut::new(block)])
                    .map_err(|error| blame(device, address, &error))
            })
        }
        fault => Err(fault),
    }
}

/// Tries the write again in ever smaller parts. `Ok` if all of them succeed.
pub fn failed_write(
    device: &dyn Device,
    address: DiskAddress,
    bytes: &[&[u8]],
    error: &io::Error,
) -> Result<(), Fault> {
    // A full thin pool, or the full file system under an image, is no fault of these blocks.
    let is_local = |error: &io::Error| {
        !matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT | libc::ENOMEM))
    };
    if !is_local(error) || try_write(device).is_err() {
        return Err(outage(device, error.to_string()));
    }
    let whole = address..address + bytes.iter().map(|part| part.len() as u64).sum::<u64>();
    let (mut untried, mut unwritable, mut failures) = (split(whole), Vec::new(), 0);
    while let Some(part) = untried.pop() {
        if failures == MOST_FAILURES {
            unwritable.push(part);
            continue;
        }
        match device.write(part.start, &slices(bytes, part.start - address..part.end - address)) {
            Ok(()) => continue,
            Err(error) if !is_local(&error) => return Err(outage(device, error.to_string())),
            Err(_) if part.end - part.start == BLOCK => unwritable.push(part),
            Err(_) => untried.extend(split(part)),
        }
        failures += 1;
    }
    match () {
        () if unwritable.is_empty() => Ok(()),
        () if try_write(device).is_err() => Err(outage(device, error.to_string())),
        () => Err(Fault::Unwritable(unwritable, error.to_string())),
    }
}

/// From the last part to the first.
fn split(blocks: Range<DiskAddress>) -> Vec<Range<DiskAddress>> {
    let len = block_ceil((blocks.end - blocks.start).div_ceil(PARTS));
    let starts = (0..(blocks.end - blocks.start).div_ceil(len)).map(|n| blocks.start + n * len);
    starts.rev().map(|start| start..blocks.end.min(start + len)).collect()
}

/// The bytes `wanted` of all the parts joined.
fn slices<'a>(parts: &[&'a [u8]], wanted: Range<u64>) -> Vec<IoSlice<'a>> {
    let parts = within(parts.to_vec(), &wanted, |part, range| &part[range]);
    parts.into_iter().map(IoSlice::new).collect()
}
