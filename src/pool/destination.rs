//! The memory that a read goes to. A piece borrows the request's own buffers, so that nothing is copied. If
//! its member falls silent, another copy's bytes go to new ones.

use super::job::Job;
use crate::base::{DiskAddress, common};
use crate::buffers::{Buffer, pool::Receipt};
use crate::device::Aligned;
use std::ops::Range;

enum Slot {
    Here(Buffer),
    Lent(Receipt),
}

/// The buffers of a request, each with its blocks.
#[derive(Default)]
pub struct Destination {
    slots: Vec<(Range<DiskAddress>, Slot)>,
    /// How many each of the job's lists has.
    counts: Vec<usize>,
}

/// Blocks of a piece. They go to the buffer with that number, or else to scratch memory.
pub struct Part {
    pub blocks: Range<DiskAddress>,
    pub loan: Option<(usize, Buffer)>,
}

pub struct Parts {
    pub parts: Vec<Part>,
    pub scratch: Aligned,
}

/// Copies those of the bytes from an address on that lie within the blocks of some memory.
pub fn copy_common(
    (address, bytes): (DiskAddress, &[u8]),
    (blocks, memory): (&Range<DiskAddress>, &mut [u8]),
) {
    let both = common(blocks, &address.span(bytes.len() as u64));
    if !both.is_empty() {
        let within =
            |start: DiskAddress| (both.start - start) as usize..(both.end - start) as usize;
        memory[within(blocks.start)].copy_from_slice(&bytes[within(address)]);
    }
}

impl Slot {
    fn buffer(&mut self) -> &mut Buffer {
        match self {
            Self::Here(buffer) => buffer,
            Self::Lent(receipt) => {
                *self = Self::Here(receipt.replace());
                self.buffer()
            }
        }
    }
}

impl Destination {
    /// The job's first buffer is for the blocks from `start` on.
    pub fn take_from(job: &mut Job, mut start: DiskAddress) -> Self {
        let counts = job.buffers().iter().map(|buffers| buffers.len()).collect();
        let slot = |buffer: Buffer| {
            let blocks = start.span(buffer.len() as u64);
            start = blocks.end;
            (blocks, Slot::Here(buffer))
        };
        Self {
            slots: job.buffers().into_iter().flat_map(std::mem::take).map(slot).collect(),
            counts,
        }
    }

    pub fn give_back(self, job: &mut Job) {
        let mut buffers = self.slots.into_iter().map(|(_, slot)| match slot {
            Slot::Here(buffer) => buffer,
            Slot::Lent(receipt) => receipt.replace(),
        });
        for (list, count) in job.buffers().into_iter().zip(self.counts) {
            list.extend(buffers.by_ref().take(count));
        }
    }

    /// The slots that have any of these blocks.
    fn within(&self, blocks: &Range<DiskAddress>) -> Range<usize> {
        self.slots.partition_point(|slot| slot.0.end <= blocks.start)
            ..self.slots.partition_point(|slot| slot.0.start < blocks.end)
    }

    pub fn fill(&mut self, address: DiskAddress, bytes: &[u8]) {
        let within = self.within(&address.span(bytes.len() as u64));
        for (blocks, slot) in &mut self.slots[within] {
            copy_common((address, bytes), (blocks, slot.buffer()));
        }
    }

    /// All of `blocks` as parts, with the buffers that lie wholly within them and that `may_go`.
    pub fn lend(
        &mut self,
        blocks: &Range<DiskAddress>,
        may_go: impl Fn(&Range<DiskAddress>) -> bool,
    ) -> Vec<Part> {
        let (mut parts, mut at) = (Vec::new(), blocks.start);
        for index in self.within(blocks) {
            let (own, slot) = &mut self.slots[index];
            let Slot::Here(buffer) = slot else { continue };
            if common(own, blocks) == *own && may_go(own) {
                let receipt = Slot::Lent(buffer.receipt());
                let Slot::Here(buffer) = std::mem::replace(slot, receipt) else { continue };
                parts.push(Part { blocks: at..own.start, loan: None });
                parts.push(Part { blocks: own.clone(), loan: Some((index, buffer)) });
                at = own.end;
            }
        }
        parts.push(Part { blocks: at..blocks.end, loan: None });
        parts.retain(|part| !part.blocks.is_empty());
        parts
    }

    /// Returns the buffer if another has taken its place.
    pub fn put_back(&mut self, (index, buffer): (usize, Buffer)) -> Option<Buffer> {
        match &mut self.slots[index].1 {
            Slot::Here(_) => return Some(buffer),
            slot @ Slot::Lent(_) => *slot = Slot::Here(buffer),
        }
        None
    }
}

impl Parts {
    pub fn scratch_bytes(parts: &[Part]) -> u64 {
        let unlent = parts.iter().filter(|part| part.loan.is_none());
        unlent.map(|part| part.blocks.end - part.blocks.start).sum()
    }

    pub fn memory(&mut self) -> Vec<&mut [u8]> {
        let (mut scratch, mut all) = (&mut self.scratch[..], Vec::new());
        for Part { blocks, loan } in &mut self.parts {
            all.push(match loan {
                Some((_, buffer)) => &mut buffer[..],
                None => scratch
                    .split_off_mut(..(blocks.end - blocks.start) as usize)
                    .expect("the scratch memory was made for these parts"),
            });
        }
        all
    }
}
