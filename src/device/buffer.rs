//! Block-aligned memory, as direct I/O needs it, and transfers that lie in several parts of it.

use super::BLOCK;
use memmap2::{Advice, MmapMut};
use std::ops::{Deref, DerefMut, Range};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// From this size on, memory comes straight from the kernel and goes straight back, so that the
/// heap cannot fragment beyond the buffer limit.
const MAPPED_BYTES: usize = 64 * 1024;

#[derive(Clone, FromBytes, IntoBytes, Immutable)]
#[repr(C, align(4096))]
struct Page([u8; BLOCK as usize]);

enum Memory {
    Heap(Box<[Page]>),
    Mapped(MmapMut),
}

pub struct Aligned(Memory);

impl Aligned {
    /// `len` is rounded up to whole blocks.
    pub fn zeroed(len: usize) -> Self {
        let pages = len.div_ceil(BLOCK as usize);
        let mapped = (len >= MAPPED_BYTES).then(|| MmapMut::map_anon(pages * BLOCK as usize));
        Self(match mapped {
            Some(Ok(map)) => Memory::Mapped(map),
            _ => Memory::Heap(vec![Page([0; BLOCK as usize]); pages].into()),
        })
    }

    /// Like `zeroed`, in huge pages if the kernel has any to give. It pins and copies those faster,
    /// but may take some milliseconds to find one.
    pub fn huge(len: usize) -> Self {
        let memory = Self::zeroed(len);
        if let Memory::Mapped(map) = &memory.0 {
            let _ = map.advise(Advice::HugePage);
        }
        memory
    }

    pub fn padded(bytes: &[u8]) -> Self {
        let mut copy = Self::zeroed(bytes.len());
        copy[..bytes.len()].copy_from_slice(bytes);
        copy
    }
}

impl Deref for Aligned {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Memory::Heap(pages) => pages.as_bytes(),
            Memory::Mapped(map) => map,
        }
    }
}

impl DerefMut for Aligned {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.0 {
            Memory::Heap(pages) => pages.as_mut_bytes(),
            Memory::Mapped(map) => map,
        }
    }
}

/// The bytes of `range`, out of `parts` that follow each other.
pub fn within<Part: Deref<Target = [u8]>>(
    parts: Vec<Part>,
    range: &Range<u64>,
    clip: impl Fn(Part, Range<usize>) -> Part,
) -> Vec<Part> {
    let mut end = 0;
    let clipped = parts.into_iter().filter_map(|part| {
        let start = end;
        end += part.len() as u64;
        let (from, to) = (range.start.max(start), range.end.min(end));
        (from < to).then(|| clip(part, (from - start) as usize..(to - start) as usize))
    });
    clipped.collect()
}
