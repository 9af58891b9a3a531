//! Disjoint byte ranges of a file, held in memory.

use super::pool::Slice;
use std::{collections::BTreeMap, ops::Range, sync::Arc};

#[derive(Default)]
pub struct Spans {
    slices: BTreeMap<u64, Slice>,
    bytes: u64,
}

impl Spans {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn count(&self) -> usize {
        self.slices.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    pub fn start(&self) -> Option<u64> {
        self.slices.first_key_value().map(|(&offset, _)| offset)
    }

    pub fn end(&self) -> u64 {
        self.slices.last_key_value().map_or(0, |(offset, slice)| offset + slice.bytes())
    }

    /// The spans that overlap `range`, whole.
    pub fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, &Slice)> {
        let Range { start, end } = range;
        // Most callers want only the first, so the others are not looked up until they are asked for.
        let first = (start < end).then(|| self.slices.range(..=start).next_back()).flatten();
        let others = (start < end).then(|| start + 1..end).into_iter();
        first
            .filter(|(offset, slice)| *offset + slice.bytes() > start)
            .into_iter()
            .chain(others.flat_map(|later| self.slices.range(later)))
            .map(|(&offset, slice)| (offset..offset + slice.bytes(), slice))
    }

    pub fn overlaps(&self, range: Range<u64>) -> bool {
        self.overlapping(range).next().is_some()
    }

    /// The first bytes within `range`, and where they start.
    pub fn first_within(&self, range: Range<u64>) -> Option<(u64, Slice)> {
        let (span, slice) = self.overlapping(range.clone()).next()?;
        let (start, end) = (span.start.max(range.start), span.end.min(range.end));
        Some((start, slice.part(start - span.start..end - span.start)))
    }

    pub fn insert(&mut self, offset: u64, slice: Slice) {
        self.remove(offset..offset + slice.bytes());
        self.put(offset, slice);
    }

    fn put(&mut self, offset: u64, slice: Slice) {
        if slice.bytes() > 0 {
            self.bytes += slice.bytes();
            self.slices.insert(offset, slice);
        }
    }

    fn take(&mut self, offset: u64) -> Option<Slice> {
        self.slices.remove(&offset).inspect(|slice| self.bytes -= slice.bytes())
    }

    /// Removes and returns exactly the bytes within `range`.
    pub fn remove(&mut self, range: Range<u64>) -> Vec<(u64, Slice)> {
        let spans: Vec<Range<u64>> =
            self.overlapping(range.clone()).map(|(span, _)| span).collect();
        let cut = |span: Range<u64>| {
            let slice = self.take(span.start)?;
            let (start, end) = (span.start.max(range.start), span.end.min(range.end));
            self.put(span.start, slice.part(0..start - span.start));
            self.put(end, slice.part(end - span.start..slice.bytes()));
            Some((start, slice.part(start - span.start..end - span.start)))
        };
        spans.into_iter().filter_map(cut).collect()
    }

    /// Removes the whole spans that overlap `range` and that `unwanted` picks.
    pub fn discard(&mut self, range: Range<u64>, unwanted: impl Fn(&Range<u64>, &Slice) -> bool) {
        let spans = self.overlapping(range).filter(|(span, slice)| unwanted(span, slice));
        for offset in spans.map(|(span, _)| span.start).collect::<Vec<_>>() {
            self.take(offset);
        }
    }

    /// Writes the start of `data` into or onto the end of a span whose buffer nobody else holds.
    /// Returns how many bytes that took.
    pub fn write_in_place(&mut self, offset: u64, data: &[u8]) -> usize {
        let next = self.slices.range(offset + 1..).next().map_or(u64::MAX, |(&next, _)| next);
        let Some((&start, slice)) = self.slices.range_mut(..=offset).next_back() else { return 0 };
        let touches = offset <= start + slice.bytes();
        let Some(buffer) = Arc::get_mut(&mut slice.buffer).filter(|_| touches) else { return 0 };
        let at = slice.range.start + (offset - start) as usize;
        let len = data.len().min(buffer.len() - at).min((next - offset) as usize);
        buffer[at..at + len].copy_from_slice(&data[..len]);
        self.bytes += (at + len).saturating_sub(slice.range.end) as u64;
        slice.range.end = slice.range.end.max(at + len);
        len
    }
}
