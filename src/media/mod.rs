//! What knows media formats: containers, their times and key frames, and edits that keep a file playable.

pub mod container;
pub mod ffprobe;
pub mod frames;
pub mod key_frames;
pub mod mux;
pub mod splice;
pub mod timed_cut;
pub mod timeline;
pub mod wav;
