//! Numbered files: which ones follow a file in its directory, such as the segments of a stream or the
//! frames of a clip.

use super::Meta;
use super::directory::Directory;
use crate::format::{Ino, Kind};
use std::cmp::Ordering;

/// In a larger directory, only the very next number is looked for.
const SEARCHED_ENTRIES: usize = 16_384;
/// One search gives at most so many files.
const MOST_FOUND: usize = 64;

/// The name without its extension, and that. An extension of digits alone is a number.
fn split(name: &[u8]) -> (&[u8], &[u8]) {
    let dot = name.iter().rposition(|&byte| byte == b'.');
    let dot = dot.filter(|&dot| !name[dot + 1..].iter().all(u8::is_ascii_digit));
    name.split_at(dot.unwrap_or(name.len()))
}

/// The name with 1 added to its last number, if it has one.
fn counted_on(name: &[u8]) -> Option<Vec<u8>> {
    let (mut at, mut next) = (split(name).0.iter().rposition(u8::is_ascii_digit)?, name.to_vec());
    while next[at] == b'9' {
        next[at] = b'0';
        if at == 0 || !next[at - 1].is_ascii_digit() {
            next.insert(at, b'0');
            break;
        }
        at -= 1;
    }
    next[at] += 1;
    Some(next)
}

/// Like the order of the bytes, but numbers count by their value.
fn numeric_order(a: &[u8], b: &[u8]) -> Ordering {
    fn parts(name: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
        name.chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit()).map(|part| {
            let value = &part[part.iter().take_while(|&&byte| byte == b'0').count()..];
            (if part[0].is_ascii_digit() { value.len() } else { usize::MAX }, value)
        })
    }
    parts(a).cmp(parts(b)).then_with(|| a.cmp(b))
}

fn place(meta: &Meta, ino: Ino) -> Option<(&Directory, &[u8])> {
    Some((meta.get(meta.get(ino)?.parent)?.directory()?, meta.name(ino)?))
}

fn is_file(meta: &Meta, ino: Ino) -> bool {
    meta.get(ino).is_some_and(|inode| inode.attrs.kind() == Kind::File)
}

/// The file whose number is higher by one. It costs one lookup.
pub fn next(meta: &Meta, ino: Ino) -> Option<Ino> {
    let (directory, name) = place(meta, ino)?;
    Some(directory.find(&counted_on(name)?)?.1).filter(|&next| is_file(meta, next))
}

/// The first few files after a numbered one that have its extension, in numeric order.
pub fn following(meta: &Meta, ino: Ino) -> Vec<Ino> {
    let search = || {
        let (directory, name) = place(meta, ino)?;
        counted_on(name).filter(|_| directory.len() <= SEARCHED_ENTRIES)?;
        let alike = directory.after(0).map(|(_, entry)| entry);
        let alike = alike.filter(|entry| split(&entry.name).1 == split(name).1);
        let mut later: Vec<_> =
            alike.filter(|entry| numeric_order(&entry.name, name).is_gt()).collect();
        if later.len() > MOST_FOUND {
            later.select_nth_unstable_by(MOST_FOUND, |a, b| numeric_order(&a.name, &b.name));
            later.truncate(MOST_FOUND);
        }
        later.sort_by(|a, b| numeric_order(&a.name, &b.name));
        Some(later.iter().map(|entry| entry.ino).filter(|&ino| is_file(meta, ino)).collect())
    };
    next(meta, ino).map(|next| vec![next]).or_else(search).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_counted_on_and_ordered_by_their_numbers() {
        for (name, next) in [
            ("part00019.bin", "part00020.bin"),
            ("9.ts", "10.ts"),
            ("v2-seg99.m4s", "v2-seg100.m4s"),
            ("film.mkv.009", "film.mkv.010"),
            ("shot.0999_left.dpx", "shot.1000_left.dpx"),
        ] {
            assert_eq!(counted_on(name.as_bytes()).unwrap(), next.as_bytes());
            assert!(numeric_order(name.as_bytes(), next.as_bytes()).is_lt(), "{name}");
        }
        assert_eq!(counted_on(b"film.mp4"), None);
        assert!(numeric_order(b"1-235950.mp4", b"2-000000.mp4").is_lt());
    }
}
