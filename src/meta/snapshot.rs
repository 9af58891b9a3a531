//! Restates the metadata as records, a slice at a time, while it goes on changing.

use super::directory::COLLISIONS;
use super::{Body, Inode, Meta};
use crate::base::DiskAddress;
use crate::format::{Cursor, Ino, MAX_FILE_BYTES, Record};

pub struct Snapshot(pub Cursor);

impl Snapshot {
    pub fn of(meta: &Meta) -> Self {
        Self(Cursor { ino: 0, cookie: 0, last: meta.highest_ino })
    }

    /// Goes on after a replay, which may have ordered names with the same hash differently.
    pub fn resume(cursor: Cursor) -> Self {
        let cookie = (cursor.cookie / COLLISIONS * COLLISIONS).saturating_sub(1);
        Self(Cursor { cookie, ..cursor })
    }

    /// Emits records until `emit` returns false. Returns true once there are no more.
    pub fn advance(&mut self, meta: &Meta, mut emit: impl FnMut(&Record) -> bool) -> bool {
        let Cursor { ino: first, cookie, last } = self.0;
        for (ino, inode) in meta.inodes.iter_from(first).take_while(|&(ino, _)| ino <= last) {
            let (mut wants_more, after) = (true, if ino == first { cookie } else { 0 });
            if after == 0 {
                restate(meta, ino, inode, &mut |record| wants_more = emit(record));
            }
            for (cookie, entry) in inode.directory().iter().flat_map(|dir| dir.after(after)) {
                if !emit(&Record::Link { dir: ino, ino: entry.ino, name: entry.name.to_vec() }) {
                    self.0 = Cursor { ino, cookie, last };
                    return false;
                }
            }
            if !wants_more {
                self.0 = Cursor { ino: ino + 1, cookie: 0, last };
                return false;
            }
        }
        let mut address = DiskAddress(if first > last { cookie } else { 0 });
        let mut wants_more = true;
        loop {
            self.0 = Cursor { ino: last.saturating_add(1), cookie: address.0, last };
            let Some((records, end)) = meta.blocks.restate(address) else { break };
            if !wants_more {
                return false;
            }
            records.iter().for_each(|record| wants_more = emit(record));
            address = end;
        }
        if meta.scrub != Default::default() {
            emit(&Record::Scrub { state: meta.scrub });
        }
        if let Some(reading) = meta.clock {
            emit(&Record::Clock { reading });
            emit(&Record::Downtimes { downtimes: meta.downtimes.clone() });
        }
        true
    }
}

/// All but a directory's entries. A file's extents go out together, because a `Shift` between two
/// slices would move them past the cursor.
fn restate(meta: &Meta, ino: Ino, inode: &Inode, emit: &mut impl FnMut(&Record)) {
    emit(&Record::Inode { ino, attrs: inode.attrs });
    match &inode.body {
        Body::File(extents) if !extents.is_empty() => {
            Record::maps(ino, 0..MAX_FILE_BYTES, false, extents).iter().for_each(&mut *emit);
        }
        Body::Symlink(target) => emit(&Record::Target { ino, target: target.to_vec() }),
        _ => {}
    }
    for (name, value) in meta.xattrs.get(&ino).into_iter().flatten() {
        emit(&Record::Xattr { ino, name: name.to_vec(), value: Some(value.to_vec()) });
    }
    for lost in meta.lost.get(&ino).into_iter().flat_map(|ranges| ranges.iter()) {
        emit(&Record::Lost { ino, start: lost.start, end: lost.end, lost: true });
    }
    if let Some(&policy) = meta.policies.get(&ino) {
        emit(&Record::Policy { ino, policy: Some(policy) });
    }
    if let Some(&retention) = meta.retention.get(&ino) {
        emit(&Record::Retention { ino, retention: Some(retention) });
    }
    if let Some(&hold) = meta.holds.get(&ino) {
        emit(&Record::Hold { ino, hold: Some(hold) });
    }
    for (&(_, id), booking) in meta.bookings.range((ino, 0)..=(ino, u64::MAX)) {
        emit(&Record::Booking { ino, id, booking: Some(booking.clone()) });
    }
    if let Some(&profile) = meta.profiles.get(&ino) {
        emit(&Record::Profile { ino, profile: Some(profile) });
    }
    for (&(_, write), &standing) in meta.standing.range((ino, false)..=(ino, true)) {
        emit(&Record::Standing { ino, write, standing: Some(standing) });
    }
}
