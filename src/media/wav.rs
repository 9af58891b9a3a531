//! Cuts and joins WAV files at sample frames, and keeps the lengths in their headers right.

use super::splice::{append, nameless_beside, removal, splice};
use crate::api::{abi::MAX_REPLACEMENTS, client::Replacement};
use crate::base::Seconds;
use anyhow::{Context, Result, bail, ensure};
use std::{fs::File, ops::Range, os::fd::AsFd, os::unix::fs::FileExt, path::Path};

const MOST_WAV_CHUNKS: usize = 1000;

pub struct Wav {
    frame_bytes: u64,
    frames_s: f64,
    /// Their encoding, channels and bits.
    samples: [u64; 3],
    data: Range<u64>,
    /// Where the count of frames is, if it comes before the data.
    fact: Option<u64>,
    size: u64,
}

impl Wav {
    pub fn parse(file: &File) -> Result<Self> {
        let size = file.metadata()?.len();
        let number = |at: u64, len: usize| -> Result<u64> {
            let mut bytes = [0; 8];
            file.read_exact_at(&mut bytes[..len], at).context("the WAV header is cut short")?;
            Ok(u64::from_le_bytes(bytes))
        };
        let (mut at, mut format, mut fact) = (12, None, None);
        for _ in 0..MOST_WAV_CHUNKS {
            let (name, len, body) =
                ((number(at, 4)? as u32).to_le_bytes(), number(at + 4, 4)?, at + 8);
            match &name {
                b"fmt " => format = Some(body),
                b"fact" if len >= 4 => fact = Some(body),
                b"data" => {
                    let format =
                        format.context("the WAV file has no format chunk before its data")?;
                    let tag = if number(format, 2)? == 0xfffe {
                        number(format + 24, 2)?
                    } else {
                        number(format, 2)?
                    };
                    // Integer, floating-point, A-law and mu-law samples.
                    let is_plain = matches!(tag, 1 | 3 | 6 | 7);
                    ensure!(
                        is_plain,
                        "the WAV file is compressed, so it cannot be cut at sample frames"
                    );
                    let (frame_bytes, frames_s) =
                        (number(format + 12, 2)?, number(format + 4, 4)? as f64);
                    ensure!(frame_bytes > 0 && frames_s > 0.0, "the WAV header is damaged");
                    let fits = size <= u64::from(u32::MAX);
                    ensure!(fits, "the file is longer than a WAV header can say");
                    // A recorder that was interrupted leaves 0 or the largest length.
                    let end = if len == 0 { size } else { (body + len).min(size) };
                    let samples = [tag, number(format + 2, 2)?, number(format + 14, 2)?];
                    let data = body..end;
                    return Ok(Self { frame_bytes, frames_s, samples, data, fact, size });
                }
                _ => {}
            }
            at = body + len + len % 2;
        }
        bail!("the WAV file has no data chunk")
    }

    fn frames(&self) -> u64 {
        (self.data.end - self.data.start) / self.frame_bytes
    }

    pub fn duration(&self) -> Seconds {
        self.frames() as f64 / self.frames_s
    }

    /// The offset and the time of the nearest frame.
    pub fn nearest(&self, time: Seconds) -> (u64, Seconds) {
        let frame = ((time * self.frames_s).round() as u64).min(self.frames());
        (self.data.start + frame * self.frame_bytes, frame as f64 / self.frames_s)
    }

    fn whole_frames(&self) -> Range<u64> {
        self.data.start..self.data.start + self.frames() * self.frame_bytes
    }

    /// The chunks after the data. A chunk of odd length is followed by a byte of padding.
    fn trailer(&self) -> Range<u64> {
        (self.data.end + (self.data.end - self.data.start) % 2).min(self.size)..self.size
    }

    fn size_with(&self, data_bytes: u64) -> u64 {
        self.data.start + data_bytes + data_bytes % 2 + self.size - self.trailer().start
    }

    /// The offset and the new value of each length in the header.
    fn lengths_with(&self, data_bytes: u64) -> impl Iterator<Item = (u64, [u8; 4])> {
        let fields = [
            Some((4, self.size_with(data_bytes) - 8)),
            self.fact.map(|at| (at, data_bytes / self.frame_bytes)),
            Some((self.data.start - 4, data_bytes)),
        ];
        fields.into_iter().flatten().map(|(at, value)| (at, (value as u32).to_le_bytes()))
    }

    /// The lengths are replaced in the same edit, so a crash cannot leave them wrong.
    pub fn cut(&self, file: &File, path: &Path, ranges: &[Range<u64>]) -> Result<()> {
        let removed: u64 = ranges.iter().map(|range| range.end - range.start).sum();
        let data_bytes = self.data.end - self.data.start - removed;
        let patch = nameless_beside(&path.canonicalize()?)?;
        patch.write_all_at(&[0], 0)?;
        let mut replacements = Vec::new();
        for (at, value) in self.lengths_with(data_bytes) {
            patch.write_all_at(&value, at)?;
            replacements.push(Replacement::remove(at, 4).insert(patch.as_fd(), at, 4));
        }
        replacements.extend(ranges.iter().map(removal));
        let padding = self.data.end..self.trailer().start;
        replacements.push(removal(&padding).insert(patch.as_fd(), 0, data_bytes % 2));
        splice(file, path, &replacements)
    }
}

/// WAV files that can be played as one.
pub struct Takes(Vec<Wav>);

impl Takes {
    /// `None` if their formats differ, or a header could not say their length.
    pub fn new(takes: Vec<Wav>) -> Option<Self> {
        let format = |wav: &Wav| (wav.frame_bytes, wav.frames_s, wav.samples);
        let takes = Self(takes);
        let first = takes.0.first()?;
        let are_alike = takes.0.iter().all(|wav| format(wav) == format(first));
        (are_alike && first.size_with(takes.data_bytes()) <= u64::from(u32::MAX)).then_some(takes)
    }

    fn data_bytes(&self) -> u64 {
        self.0.iter().map(|wav| wav.frames() * wav.frame_bytes).sum()
    }

    /// Fills an empty file with all the samples, and the first take's other chunks. `open` gives the
    /// file of the take with that index.
    pub fn join(
        &self,
        output: &File,
        path: &Path,
        open: impl Fn(usize) -> Result<File>,
    ) -> Result<()> {
        let (first, first_file, data_bytes) = (&self.0[0], open(0)?, self.data_bytes());
        append(output, path, &[(&first_file, 0..first.data.start)])?;
        for (at, value) in first.lengths_with(data_bytes) {
            output.write_all_at(&value, at)?;
        }
        for (batch, takes) in self.0.chunks(MAX_REPLACEMENTS).enumerate() {
            let files = (0..takes.len()).map(|index| open(batch * MAX_REPLACEMENTS + index));
            let files = files.collect::<Result<Vec<File>>>()?;
            let parts: Vec<_> = files.iter().zip(takes.iter().map(Wav::whole_frames)).collect();
            append(output, path, &parts)?;
        }
        output.set_len(first.data.start + data_bytes + data_bytes % 2)?;
        append(output, path, &[(&first_file, first.trailer())])
    }
}
