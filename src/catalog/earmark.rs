//! Free space that is set aside for one writer, booking or tree.

use crate::pool_map::ByCopies;

/// It is for data with one number of copies.
#[derive(Clone, Copy, Default)]
pub struct Earmark {
    copies: u8,
    bytes: u64,
}

impl Earmark {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Takes up to `bytes` from the other, if both are for the same number of copies.
    pub fn draw_on(&mut self, other: &mut Self, bytes: u64) {
        if other.bytes > 0 && (self.bytes == 0 || self.copies == other.copies) {
            let drawn = bytes.min(other.bytes);
            (self.copies, self.bytes, other.bytes) =
                (other.copies, self.bytes + drawn, other.bytes - drawn);
        }
    }

    pub(super) fn copies(&self) -> u8 {
        self.copies.max(1)
    }

    /// Enters it in the `books` under that number of copies, with `bytes` more.
    pub(super) fn add(&mut self, books: &mut ByCopies, copies: u8, bytes: u64) {
        books[self.copies()] -= self.bytes;
        *self = Self { copies, bytes: self.bytes + bytes };
        books[copies] += self.bytes;
    }

    /// Takes up to `bytes` out of it and of the `books`, and says how many.
    pub(super) fn remove(&mut self, books: &mut ByCopies, bytes: u64) -> u64 {
        let bytes = bytes.min(self.bytes);
        books[self.copies()] -= bytes;
        self.bytes -= bytes;
        bytes
    }
}
