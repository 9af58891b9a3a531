//! The kernel's mount table.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

pub const MOUNT_TABLE: &str = "/proc/self/mountinfo";

pub struct Mount {
    pub point: PathBuf,
    pub source: PathBuf,
}

/// Undoes the table's octal escapes, such as `\040` for a space.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| first == b'\\');
        let code = digits.and_then(|d| u8::from_str_radix(str::from_utf8(d).ok()?, 8).ok());
        bytes.push(code.unwrap_or(first));
        field = &rest[if code.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes).into()
}

pub fn all() -> Vec<Mount> {
    let table = std::fs::read(MOUNT_TABLE).unwrap_or_default();
    let parse = |line: &[u8]| {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let dash = fields.iter().position(|field| field == b"-")?;
        Some(Mount { point: unescape(fields.get(4)?), source: unescape(fields.get(dash + 2)?) })
    };
    table.split(|&byte| byte == b'\n').filter_map(parse).collect()
}

pub fn mount_point_of(device: &Path) -> Option<PathBuf> {
    let device = device.canonicalize().ok()?;
    all().into_iter().find(|mount| mount.source == device).map(|mount| mount.point)
}
