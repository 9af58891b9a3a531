//! Unused buffers, kept for reuse because fresh memory costs a page fault for every block.
//!
//! In a transfer those faults hold the disk up, and they come just when it is busiest: while many
//! streams start. So each time that a size runs out, one more of that size is kept ready.

use crate::base::{KIB, MIB};
use crate::device::Aligned;
use std::collections::BTreeMap;

/// All sizes below this are kept, and from here on the powers of two.
pub const ROUND_FRAME: u64 = 64 * KIB;
/// The most that is made ready of one size.
const READY_BYTES: u64 = 64 * MIB;
/// Less than this is faulted in sooner than a thread is woken to do it.
const BATCH_BYTES: u64 = 128 * KIB;

#[derive(Default)]
struct AllocClass {
    buffers: Vec<Aligned>,
    wanted: usize,
}

#[derive(Default)]
pub struct Spares {
    by_len: BTreeMap<u64, AllocClass>,
    bytes: u64,
}

fn is_kept(len: u64) -> bool {
    len < ROUND_FRAME || len.is_power_of_two()
}

impl Spares {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn take(&mut self, len: u64) -> Option<Aligned> {
        let alloc_class = is_kept(len).then(|| self.by_len.entry(len).or_default())?;
        let buffer = alloc_class.buffers.pop().inspect(|_| self.bytes -= len);
        alloc_class.wanted +=
            usize::from(buffer.is_none() && (alloc_class.wanted as u64) * len < READY_BYTES);
        buffer
    }

    pub fn put(&mut self, buffer: Aligned) {
        let len = buffer.len() as u64;
        if len > 0 && is_kept(len) {
            self.by_len.entry(len).or_default().buffers.push(buffer);
            self.bytes += len;
        }
    }

    /// Whether enough of that size is lacking to be worth making.
    pub fn is_short_of(&self, len: u64) -> bool {
        let lacking = |alloc_class: &AllocClass| {
            alloc_class.wanted.saturating_sub(alloc_class.buffers.len()) as u64
        };
        self.by_len.get(&len).is_some_and(|alloc_class| lacking(alloc_class) * len >= BATCH_BYTES)
    }

    /// A size of which more should be ready, if `room` allows one more.
    pub fn lacking(&self, room: u64) -> Option<u64> {
        let mut classes = self.by_len.range(1..=room.max(1)).rev();
        classes
            .find(|(_, alloc_class)| alloc_class.buffers.len() < alloc_class.wanted)
            .map(|(&len, _)| len)
    }

    /// Frees buffers until at most `bytes` are left, of the size that holds the most first. They
    /// are not made again.
    pub fn trim(&mut self, bytes: u64) {
        while self.bytes > bytes
            && let Some((&len, alloc_class)) = self
                .by_len
                .iter_mut()
                .max_by_key(|(len, alloc_class)| *len * alloc_class.buffers.len() as u64)
        {
            alloc_class.buffers.pop();
            alloc_class.wanted = alloc_class.wanted.min(alloc_class.buffers.len());
            self.bytes -= len;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn as_many_are_made_ready_as_were_missed_and_a_trim_ends_that() {
        let mut spares = Spares::default();
        assert!((0..100).all(|_| spares.take(MIB).is_none()) && spares.take(3 * MIB).is_none());
        assert_eq!(spares.lacking(MIB - 1), None);
        assert!(spares.is_short_of(MIB) && !spares.is_short_of(KIB));
        while let Some(len) = spares.lacking(u64::MAX) {
            spares.put(Aligned::zeroed(len as usize));
        }
        assert_eq!(spares.bytes(), READY_BYTES);
        assert!(spares.take(MIB).is_some() && spares.lacking(u64::MAX) == Some(MIB));
        spares.trim(MIB);
        assert_eq!((spares.bytes(), spares.lacking(u64::MAX)), (MIB, None));
    }
}
