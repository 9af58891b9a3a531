//! What the log says about the owners of blocks after a part of it was lost.
//!
//! The lost part may have taken blocks from a file. A later record that calls them fresh proves it.

use crate::base::{DiskAddress, common};
use crate::format::{Ino, Record};
use rangemap::RangeMap;
use std::{collections::HashMap, ops::Range};

#[derive(Default)]
pub struct Claims {
    /// Counts the records that were noted.
    age: u64,
    /// Who was last said to be the only owner, and when.
    fresh: RangeMap<DiskAddress, (Ino, u64)>,
    /// When each file was last said to have each block, perhaps shared.
    shared: HashMap<Ino, RangeMap<DiskAddress, u64>>,
}

impl Claims {
    pub fn note(&mut self, record: &Record) {
        let Record::Map { ino, fresh, extents, .. } = record else { return };
        self.age += 1;
        for blocks in extents.iter().map(|extent| extent.blocks()) {
            match fresh {
                true => self.fresh.insert(blocks, (*ino, self.age)),
                false => self.shared.entry(*ino).or_default().insert(blocks, self.age),
            }
        }
    }

    /// The parts of `blocks` that are known to have been taken from the file.
    pub fn taken_from(&self, ino: Ino, blocks: &Range<DiskAddress>) -> Vec<Range<DiskAddress>> {
        let (mut taken, none) = (Vec::new(), RangeMap::new());
        let own = self.shared.get(&ino).unwrap_or(&none);
        for (given, &(_, age)) in self.fresh.overlapping(blocks).filter(|claim| claim.1.0 != ino) {
            let given = common(given, blocks);
            let older = own.overlapping(&given).filter(|claim| *claim.1 < age);
            taken.extend(older.map(|(part, _)| common(part, &given)).chain(own.gaps(&given)));
        }
        taken
    }
}
