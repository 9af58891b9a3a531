//! The parts of long answers to control commands that their callers have not fetched yet.

use crate::api::abi::CONTROL_BYTES;
use crate::handles::HandleId;
use parking_lot::Mutex;
use std::collections::{HashMap, VecDeque};
use zerocopy::IntoBytes;

#[derive(Default)]
pub struct Answers(Mutex<HashMap<HandleId, VecDeque<u8>>>);

impl Answers {
    pub fn put(&self, handle: HandleId, answer: Vec<u8>) {
        self.0.lock().insert(handle, answer.into());
    }

    pub fn forget(&self, handle: HandleId) {
        self.0.lock().remove(&handle);
    }

    /// As the start of an `abi::Control`.
    pub fn next_part(&self, handle: HandleId) -> Vec<u8> {
        let mut answers = self.0.lock();
        let answer = answers.entry(handle).or_default();
        let part: Vec<u8> = answer.drain(..answer.len().min(CONTROL_BYTES)).collect();
        [(part.len() as u32).as_bytes(), u32::from(!answer.is_empty()).as_bytes(), &part].concat()
    }
}
