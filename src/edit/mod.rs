//! Changes to a file's contents that move no data: splices, clones, truncation and preallocation.
//! Each is one transaction, made once the cache has nothing under way in its range.

pub mod contents;
pub mod fill_rule;
pub mod ranges;
pub mod splice;
