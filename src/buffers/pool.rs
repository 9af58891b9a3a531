//! The buffer pool. Every buffer of file data is charged to an account with a fixed limit, so that
//! no kind of I/O can take another's memory, and all together stay within `buffer=`.

use super::spares::Spares;
use crate::base::MIB;
use crate::device::{Aligned, BLOCK, block_ceil};
use parking_lot::{Condvar, Mutex, MutexGuard};
use std::ops::{Deref, DerefMut, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

pub const LARGEST_FRAME: u64 = MIB;
/// One huge page. Only bulk I/O on flash uses it: there the processor is the limit, and no stream
/// waits behind the transfer.
pub const HUGE_FRAME: u64 = 2 * MIB;
/// How much unused memory one call of [`BufferPool::shrink`] gives back.
const SHRINK_BYTES: u64 = 16 * MIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Account {
    Session,
    /// Ordinary reads and read-ahead.
    Cache,
    /// Ordinary writes that are not on the disk yet.
    Dirty,
    /// Blocks that are assembled for one write.
    Scratch,
}

const PERCENT: [u64; 4] = [84, 6, 8, 2];
/// The cache borrows half of what no session has been promised, up to this much.
const LOAN_PERCENT: u64 = 16;
/// Admission shares out less than the sessions' account holds. The rest covers buffers that are
/// on their way out: in a reply, or in a read that a seek made useless.
const ADMITTED_PERCENT: u64 = 80;

#[derive(Default)]
struct Books {
    used: [u64; 4],
    peak: u64,
    spares: Spares,
    closed: bool,
}

impl Books {
    fn used_bytes(&self) -> u64 {
        self.used.iter().sum()
    }
}

pub struct BufferPool {
    pub bytes: u64,
    cache_loan: AtomicU64,
    books: Mutex<Books>,
    /// Spare buffers may be lacking.
    drawn: Condvar,
}

impl BufferPool {
    pub fn new(bytes: u64) -> Arc<Self> {
        Arc::new(Self {
            bytes,
            cache_loan: (bytes / 100 * LOAN_PERCENT).into(),
            books: Mutex::default(),
            drawn: Condvar::new(),
        })
    }

    pub fn admission_bytes(pool_bytes: u64) -> u64 {
        pool_bytes / 100 * ADMITTED_PERCENT
    }

    pub fn limit(&self, account: Account) -> u64 {
        let loan = if account == Account::Cache { self.cache_loan.load(Relaxed) } else { 0 };
        self.bytes / 100 * PERCENT[account as usize] + loan
    }

    pub fn commit_to_sessions(&self, bytes: u64) {
        let unpromised = Self::admission_bytes(self.bytes).saturating_sub(bytes);
        self.cache_loan.store((unpromised / 2).min(self.bytes / 100 * LOAN_PERCENT), Relaxed);
    }

    pub fn used(&self, account: Account) -> u64 {
        self.books.lock().used[account as usize]
    }

    pub fn room(&self, account: Account) -> u64 {
        self.limit(account).saturating_sub(self.used(account))
    }

    /// How many buffers are out. Each holds a reference to the pool.
    pub fn buffers(self: &Arc<Self>) -> u64 {
        Arc::strong_count(self) as u64
    }

    /// Bytes in use now, and the most that ever were.
    pub fn totals(&self) -> (u64, u64) {
        let books = self.books.lock();
        (books.used_bytes(), books.peak)
    }

    /// A buffer of whole blocks with arbitrary contents, if the account has room.
    pub fn take(self: &Arc<Self>, account: Account, len: u64) -> Option<Buffer> {
        let (len, mut books) = (block_ceil(len), self.books.lock());
        let used = books.used_bytes() + len;
        if books.used[account as usize] + len > self.limit(account) || used > self.bytes {
            return None;
        }
        books.used[account as usize] += len;
        books.peak = books.peak.max(used);
        let spare = books.spares.take(len);
        books.spares.trim(self.bytes - used);
        if books.spares.is_short_of(len) && self.lacking(&books).is_some() {
            self.drawn.notify_one();
        }
        drop(books);
        let memory = spare.unwrap_or_else(|| fresh_memory(len));
        Some(Buffer { memory, pool: self.clone(), account: (account as usize).into() })
    }

    /// `bytes` in a buffer of their own, if the account has room.
    pub fn copy(self: &Arc<Self>, account: Account, bytes: &[u8]) -> Option<Slice> {
        let mut buffer = self.take(account, bytes.len() as u64)?;
        buffer[..bytes.len()].copy_from_slice(bytes);
        Some(Slice::whole(buffer).part(0..bytes.len() as u64))
    }

    /// Gives a part of the unused memory back to the system.
    pub fn shrink(&self) {
        let mut books = self.books.lock();
        let keep = books.spares.bytes().saturating_sub(SHRINK_BYTES);
        books.spares.trim(keep);
    }

    fn lacking(&self, books: &Books) -> Option<u64> {
        books.spares.lacking(self.bytes.saturating_sub(books.used_bytes() + books.spares.bytes()))
    }

    /// Keeps spare buffers ready, with their pages faulted in, until [`Self::close`].
    pub fn make_spares(&self) {
        let mut books = self.books.lock();
        while !books.closed {
            let Some(len) = self.lacking(&books) else {
                self.drawn.wait(&mut books);
                continue;
            };
            let memory = MutexGuard::unlocked(&mut books, || {
                let mut memory = fresh_memory(len);
                memory.iter_mut().step_by(BLOCK as usize).for_each(|byte| *byte = 1);
                memory
            });
            books.spares.put(memory);
        }
    }

    pub fn close(&self) {
        self.books.lock().closed = true;
        self.drawn.notify_one();
    }
}

fn fresh_memory(len: u64) -> Aligned {
    if len == HUGE_FRAME { Aligned::huge(len as usize) } else { Aligned::zeroed(len as usize) }
}

pub struct Buffer {
    memory: Aligned,
    pool: Arc<BufferPool>,
    account: AtomicUsize,
}

/// What it takes to replace a buffer that a silent disk does not give back.
pub struct Receipt {
    pool: Arc<BufferPool>,
    account: usize,
    len: usize,
}

impl Receipt {
    /// A buffer like the one that is away, however full its account is.
    pub fn replace(&self) -> Buffer {
        self.pool.books.lock().used[self.account] += self.len as u64;
        Buffer {
            memory: fresh_memory(self.len as u64),
            pool: self.pool.clone(),
            account: self.account.into(),
        }
    }
}

impl Buffer {
    pub fn receipt(&self) -> Receipt {
        Receipt { pool: self.pool.clone(), account: self.account.load(Relaxed), len: self.len() }
    }

    pub fn is_charged_to(&self, account: Account) -> bool {
        self.account.load(Relaxed) == account as usize
    }

    /// Moves the buffer to another account, if that has room.
    pub fn charge_to(&self, account: Account) -> bool {
        self.move_to(account, false)
    }

    /// Like `charge_to`, for data that must be kept however full the account is.
    pub fn overdraw(&self, account: Account) {
        self.move_to(account, true);
    }

    fn move_to(&self, account: Account, overdraws: bool) -> bool {
        if self.is_charged_to(account) {
            return true;
        }
        let (mut books, len) = (self.pool.books.lock(), self.len() as u64);
        let fits = overdraws || books.used[account as usize] + len <= self.pool.limit(account);
        if fits {
            books.used[self.account.swap(account as usize, Relaxed)] -= len;
            books.used[account as usize] += len;
        }
        fits
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let (mut books, len) = (self.pool.books.lock(), self.memory.len() as u64);
        books.used[*self.account.get_mut()] -= len;
        books.spares.put(std::mem::replace(&mut self.memory, Aligned::zeroed(0)));
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory
    }
}

/// A part of a shared buffer.
#[derive(Clone)]
pub struct Slice {
    pub buffer: Arc<Buffer>,
    pub range: Range<usize>,
}

impl Slice {
    pub fn whole(buffer: Buffer) -> Self {
        Self { range: 0..buffer.len(), buffer: Arc::new(buffer) }
    }

    pub fn bytes(&self) -> u64 {
        self.range.len() as u64
    }

    pub fn part(&self, within: Range<u64>) -> Self {
        let start = self.range.start;
        let range = start + within.start as usize..start + within.end as usize;
        Self { buffer: self.buffer.clone(), range }
    }
}

impl Deref for Slice {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }
}
