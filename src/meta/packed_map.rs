//! An ordered map for keys that arrive at random, such as the hashes of names.
//!
//! Such keys leave a third of a `BTreeMap`'s nodes empty. Here the entries lie in pages that are
//! hardly larger than what they hold.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

/// A longer page is split.
const MOST_ENTRIES: usize = 64;
/// A shorter one joins the page before it.
const FEWEST_ENTRIES: usize = MOST_ENTRIES / 4;

type Page<K, T> = Vec<(K, T)>;

#[derive(Clone, Debug)]
pub struct PackedMap<K, T> {
    /// By the lowest key that each may hold, which is 0 for the first.
    pages: BTreeMap<K, Page<K, T>>,
    len: usize,
}

impl<K, T> Default for PackedMap<K, T> {
    fn default() -> Self {
        Self { pages: BTreeMap::new(), len: 0 }
    }
}

fn search<K: Ord + Copy, T>(page: &Page<K, T>, key: K) -> Result<usize, usize> {
    page.binary_search_by_key(&key, |entry| entry.0)
}

/// The most room that a page keeps unused.
fn spare<K, T>(page: &Page<K, T>) -> usize {
    page.len() / 16 + 1
}

impl<K: Ord + Copy + Default, T> PackedMap<K, T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, key: K) -> Option<&T> {
        let (_, page) = self.pages.range(..=key).next_back()?;
        search(page, key).ok().map(|index| &page[index].1)
    }

    /// The entries with that key or a higher one, in order.
    pub fn iter_from(&self, key: K) -> impl Iterator<Item = (K, &T)> {
        let first = self.pages.range(..=key).next_back().into_iter();
        let first = first.flat_map(move |(_, page)| &page[page.partition_point(|e| e.0 < key)..]);
        let later = self.pages.range((Excluded(key), Unbounded)).flat_map(|(_, page)| page);
        first.chain(later).map(|(key, value)| (*key, value))
    }

    /// Returns the value that the key had.
    pub fn insert(&mut self, key: K, value: T) -> Option<T> {
        let page = match self.pages.range_mut(..=key).next_back() {
            Some((_, page)) => page,
            None => self.pages.entry(K::default()).or_default(),
        };
        let index = match search(page, key) {
            Ok(index) => return Some(std::mem::replace(&mut page[index].1, value)),
            Err(index) => index,
        };
        if page.len() == page.capacity() {
            page.reserve_exact(spare(page));
        }
        page.insert(index, (key, value));
        self.len += 1;
        if page.len() > MOST_ENTRIES {
            let upper = page.split_off(page.len() / 2);
            page.shrink_to_fit();
            self.pages.insert(upper[0].0, upper);
        }
        None
    }

    pub fn remove(&mut self, key: K) -> Option<T> {
        let (&lowest, page) = self.pages.range_mut(..=key).next_back()?;
        let (_, value) = page.remove(search(page, key).ok()?);
        self.len -= 1;
        if lowest > K::default() && page.len() < FEWEST_ENTRIES {
            let rest = self.pages.remove(&lowest)?;
            self.len -= rest.len();
            rest.into_iter().for_each(|(key, value)| drop(self.insert(key, value)));
        } else if page.capacity() - page.len() > spare(page) {
            page.shrink_to_fit();
        }
        Some(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn behaves_as_an_ordered_map_and_keeps_little_room_unused() {
        let (mut map, mut model) = (PackedMap::default(), BTreeMap::new());
        let mut rng = fastrand::Rng::with_seed(1);
        for step in 0..40_000u32 {
            let key = rng.u64(..400) + [0, u64::MAX - 399][rng.usize(..2)];
            // Growth and decay take turns, so that pages are both split and joined.
            match (rng.u8(..50) == 0) == (step / 5000 % 2 == 0) {
                true => assert_eq!(map.remove(key), model.remove(&key)),
                false => assert_eq!(map.insert(key, step), model.insert(key, step)),
            }
            assert_eq!((map.len(), map.get(key ^ 1)), (model.len(), model.get(&(key ^ 1))));
            assert!(map.iter_from(key).eq(model.range(key..).map(|(&key, value)| (key, value))));
            let room: usize = map.pages.values().map(Vec::capacity).sum();
            assert!(room <= map.len() * 17 / 16 + map.pages.len());
            assert!(map.pages.len() <= map.len() / FEWEST_ENTRIES + 1);
        }
    }
}
