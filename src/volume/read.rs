//! Reads, with read-ahead for those that have no session.

use super::Volume;
use super::handles::HandleId;
use crate::clock::Seconds;
use crate::engine::file::Piece;
use crate::engine::pool::{Account, Slice};
use crate::error::{Error, Result, ensure};
use crate::format::record::Ino;
use crate::sched::Class;
use crate::sched::stream::{Phase, StreamId};
use crate::units::{KIB, MIB};
use std::ops::{Deref, Range};

/// A read this near to the end of the last one continues it.
const SEQUENTIAL_BYTES: u64 = 256 * KIB;
/// A reader that has gone this far in sequence is doing bulk I/O.
const BULK_BYTES: u64 = 2 * MIB;

pub struct Read {
    handle: HandleId,
    range: Range<u64>,
    /// What is already copied, so that a wait pins no buffer.
    gathered: Vec<u8>,
    begun: bool,
    /// After a seek, the read is held until the guarantee is back, or until then.
    hold_until: Seconds,
    late_since: Option<Seconds>,
}

pub enum Data {
    Shared(Slice),
    Copied(Vec<u8>),
}

impl Deref for Data {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Shared(slice) => slice,
            Self::Copied(bytes) => bytes,
        }
    }
}

impl Read {
    pub fn new(handle: HandleId, offset: u64, len: u64) -> Self {
        let range = offset..offset.saturating_add(len);
        Self {
            handle,
            range,
            gathered: Vec::new(),
            begun: false,
            hold_until: 0.0,
            late_since: None,
        }
    }
}

impl Volume {
    pub fn read(&mut self, read: &mut Read) -> Result<Data> {
        let ino = self.handle(read.handle)?.ino;
        let now = self.now();
        let file = self.engine.store.activate(ino);
        file.last_used = now;
        read.range.end = read.range.end.min(file.size);
        if read.range.is_empty() {
            return Ok(Data::Copied(Vec::new()));
        }
        if !std::mem::replace(&mut read.begun, true) {
            self.begin_read(ino, read)?;
        }
        let session = self.session_of(read.handle, false);
        let starting =
            session.is_some_and(|id| self.engine.sched.stream(id).phase == Phase::Starting);
        let is_out = self.store().health.fails_reads(now);
        ensure(!starting || is_out || now >= read.hold_until, Error::Blocked)?;

        let data = match self.gather(ino, read)? {
            Ok(data) => data,
            Err(_) if is_out => return Err(Error::Io),
            Err(missing) => {
                self.miss(ino, read, missing, session)?;
                return Err(Error::Blocked);
            }
        };
        if let Some(id) = session {
            self.note_transfer(id, read.range.end, read.late_since, data.len() as u64);
        } else if self.handle(read.handle)?.run.bytes >= BULK_BYTES {
            let end = read.range.end;
            let passed = |span: &Range<u64>, slice: &Slice| {
                span.end <= end && slice.buffer.is_charged_to(Account::Cache)
            };
            self.engine.store.activate(ino).clean.discard(read.range.clone(), passed);
        }
        Ok(data)
    }

    /// The data, or the offset of the first byte that must come from the disk.
    fn gather(&self, ino: Ino, read: &mut Read) -> Result<std::result::Result<Data, u64>> {
        let (store, whole) = (self.store(), read.range.clone());
        let file = store.files.get(&ino).ok_or(Error::Stale)?;
        let len = (whole.end - whole.start) as usize;
        read.gathered.truncate(len);
        for (part, piece) in file
            .pieces(store.catalog.extents(ino), whole.start + read.gathered.len() as u64..whole.end)
        {
            match piece {
                Piece::Bytes(slice) if part == whole => return Ok(Ok(Data::Shared(slice))),
                Piece::Bytes(slice) => {
                    read.gathered.reserve_exact(len - read.gathered.len());
                    read.gathered.extend_from_slice(&slice);
                }
                Piece::Zeros => read.gathered.resize((part.end - whole.start) as usize, 0),
                Piece::Missing(_) => return Ok(Err(part.start)),
                Piece::Bad => return Err(Error::Io),
            }
        }
        Ok(Ok(Data::Copied(std::mem::take(&mut read.gathered))))
    }

    fn begin_read(&mut self, ino: Ino, read: &mut Read) -> Result<()> {
        let (now, range) = (self.now(), read.range.clone());
        let handle = self.handle(read.handle)?;
        let (first, run) = (!std::mem::replace(&mut handle.has_read, true), &mut handle.run);
        let asked = run.next;
        if range.start.abs_diff(run.next) > SEQUENTIAL_BYTES {
            (run.bytes, run.ahead) = (0, 0);
        }
        (run.next, run.bytes, run.last) = (range.end, run.bytes + (range.end - range.start), now);
        if first {
            self.note_read(ino);
        }
        let attached = self.apply_reservation(read.handle, range.clone(), false)?;
        let Some(id) = self.session_of(read.handle, false) else {
            return self.read_ahead(ino, read);
        };

        let stream = self.engine.sched.stream(id);
        let leeway = stream.demand.leeway();
        let jumped = range.start + leeway < stream.client
            || range.start > stream.client + leeway && range.start.abs_diff(asked) > leeway;
        let is_own = self.is_own_session(id);
        if jumped {
            self.restart_reader(id, ino, range.start);
        }
        if jumped && is_own || attached && first {
            read.hold_until = now + self.engine.sched.start_bound(id);
        }
        // A client that is far ahead of its clock gets spare capacity, as any other reader does.
        let stream = self.engine.sched.stream(id);
        let allowed = (stream.demand.bytes_s * self.engine.sched.agreement().horizon / 4.0) as u64;
        if stream.is_on_pace(range.end.saturating_sub(allowed), now) {
            Ok(())
        } else {
            self.read_ahead(ino, read)
        }
    }

    fn read_ahead(&mut self, ino: Ino, read: &Read) -> Result<()> {
        let store = self.store();
        let share = store.pool.limit(Account::Cache) * 2 / 5 / self.streaming_readers.max(1);
        let most = share.min(store.disk.efficient_bytes() * store.disk.queue_depth() as u64);
        let damaged = store.files.get(&ino).is_some_and(|file| !file.suspect.is_empty());
        let run = &mut self.handle(read.handle)?.run;
        let window = (2 * run.bytes).min(most);
        if run.bytes > read.range.end - read.range.start
            && run.ahead < read.range.end + window
            && !damaged
        {
            let from = run.ahead.max(read.range.start);
            run.ahead = from.max(read.range.end) + window;
            let range = from..run.ahead;
            let class = if run.bytes < BULK_BYTES { Class::Interactive } else { Class::Background };
            self.engine.store.want(ino, range, class);
        }
        Ok(())
    }

    fn miss(
        &mut self,
        ino: Ino,
        read: &mut Read,
        missing: u64,
        session: Option<StreamId>,
    ) -> Result<()> {
        let bulk = self.handle(read.handle)?.run.bytes >= BULK_BYTES;
        if let Some(id) = session {
            if read.late_since.is_none() && self.is_owed(id, read.range.end) {
                read.late_since = Some(self.now());
            }
            self.engine.refresh_from(id, missing);
        }
        let class =
            if bulk && read.late_since.is_none() { Class::Background } else { Class::Interactive };
        self.engine.store.want(ino, missing..read.range.end, class);
        Ok(())
    }

    pub(super) fn count_streaming_readers(&mut self) {
        let now = self.now();
        let ordinary = self.handles.iter().filter(|(_, handle)| handle.run.ahead > 0);
        self.streaming_readers =
            ordinary.filter(|(_, handle)| now - handle.run.last < 5.0).count() as u64;
    }
}
