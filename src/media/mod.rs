//! What knows media formats: containers, their times and key frames, and edits that keep a file playable.

pub mod container;
pub mod export;
pub mod ffprobe;
mod fragments;
pub mod frames;
pub mod gaps;
pub mod key_frames;
mod mp4;
pub mod mux;
pub mod segments;
pub mod splice;
pub mod timed_cut;
pub mod timeline;
mod transport;
pub mod wav;
