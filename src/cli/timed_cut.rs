//! Cuts by time, for the formats that stay valid when bytes are taken out of them.

use super::edit::{in_order, nameless_beside, removal, splice};
use super::ffprobe::{self, Packet};
use crate::client::Replacement;
use crate::clock::Seconds;
use crate::show::show_path;
use anyhow::{Context, Result, bail, ensure};
use std::fs::File;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

const TS_SYNC: u8 = 0x47;
/// The length of a transport packet, and where its sync byte is: plain, and with Blu-ray's stamp.
const TS_FRAMINGS: [(usize, usize); 2] = [(188, 0), (192, 4)];
const MOST_WAV_CHUNKS: usize = 1000;

/// The bytes of each stretch. `snap` gives the nearest place to cut for a time, and its time.
fn byte_ranges(
    stretches: &[Range<Seconds>],
    duration: Seconds,
    snap: impl Fn(Seconds) -> (u64, Seconds),
) -> Result<(Vec<Range<u64>>, String)> {
    let (mut ranges, mut report) = (Vec::new(), Vec::new());
    for stretch in stretches {
        ensure!(stretch.start < stretch.end, "--to must come after --from");
        ensure!(stretch.start < duration, "the file is only {duration:.1} s long");
        let ((start, from), (end, to)) = (snap(stretch.start), snap(stretch.end));
        ensure!(
            start < end,
            "both ends of the stretch are nearest to {from:.3} s, so there is nothing to remove"
        );
        ranges.push(start..end);
        report.push(format!("Removed {from:.3} s to {to:.3} s."));
    }
    Ok((in_order(ranges)?, report.join("\n")))
}

fn cut_transport_stream(file: &File, path: &Path, stretches: &[Range<Seconds>]) -> Result<String> {
    let before = file.metadata()?;
    let packets = ffprobe::packets(path)?;
    let has_video = packets.iter().any(|packet| packet.is_video);
    let main: Vec<&Packet> = packets.iter().filter(|packet| packet.is_video == has_video).collect();
    let (start, last) = (main[0].time, main[main.len() - 1].time);
    let duration = (last - start) * main.len() as f64 / (main.len() - 1).max(1) as f64;
    let keys: Vec<(u64, Seconds)> = main
        .iter()
        .filter(|packet| packet.is_key)
        .map(|key| (key.position, key.time - start))
        .collect();
    let end = (before.len(), duration);
    let nearest = |time: Seconds| {
        keys.iter().fold(
            end,
            |best, &key| if (key.1 - time).abs() < (best.1 - time).abs() { key } else { best },
        )
    };
    let (ranges, report) = byte_ranges(stretches, duration, nearest)?;
    ensure!(
        file.metadata()?.modified()? == before.modified()?,
        "{} changed while it was read",
        show_path(path)
    );
    splice(file, path, &ranges.iter().map(removal).collect::<Vec<_>>())?;
    Ok(report)
}

struct Wav {
    frame_bytes: u64,
    frames_s: f64,
    data: Range<u64>,
    /// Where the count of frames is, if it comes before the data.
    fact: Option<u64>,
}

fn parse_wav(file: &File) -> Result<Wav> {
    let size = file.metadata()?.len();
    let number = |at: u64, len: usize| -> Result<u64> {
        let mut bytes = [0; 8];
        file.read_exact_at(&mut bytes[..len], at).context("the WAV header is cut short")?;
        Ok(u64::from_le_bytes(bytes))
    };
    let (mut at, mut format, mut fact) = (12, None, None);
    for _ in 0..MOST_WAV_CHUNKS {
        let (name, len, body) = ((number(at, 4)? as u32).to_le_bytes(), number(at + 4, 4)?, at + 8);
        match &name {
            b"fmt " => format = Some(body),
            b"fact" if len >= 4 => fact = Some(body),
            b"data" => {
                let format = format.context("the WAV file has no format chunk before its data")?;
                let tag = if number(format, 2)? == 0xfffe {
                    number(format + 24, 2)?
                } else {
                    number(format, 2)?
                };
                // Integer, floating-point, A-law and mu-law samples.
                ensure!(
                    matches!(tag, 1 | 3 | 6 | 7),
                    "the WAV file is compressed, so it cannot be cut at sample frames"
                );
                let (frame_bytes, frames_s) =
                    (number(format + 12, 2)?, number(format + 4, 4)? as f64);
                ensure!(frame_bytes > 0 && frames_s > 0.0, "the WAV header is damaged");
                ensure!(
                    size <= u64::from(u32::MAX),
                    "the file is longer than a WAV header can say"
                );
                // A recorder that was interrupted leaves 0 or the largest length.
                let end = if len == 0 { size } else { (body + len).min(size) };
                return Ok(Wav { frame_bytes, frames_s, data: body..end, fact });
            }
            _ => {}
        }
        at = body + len + len % 2;
    }
    bail!("the WAV file has no data chunk")
}

/// The lengths in the header are replaced in the same edit, so a crash cannot leave them wrong.
fn cut_wav(file: &File, path: &Path, stretches: &[Range<Seconds>]) -> Result<String> {
    let (wav, size) = (parse_wav(file)?, file.metadata()?.len());
    let frames = (wav.data.end - wav.data.start) / wav.frame_bytes;
    let (ranges, report) = byte_ranges(stretches, frames as f64 / wav.frames_s, |time| {
        let frame = ((time * wav.frames_s).round() as u64).min(frames);
        (wav.data.start + frame * wav.frame_bytes, frame as f64 / wav.frames_s)
    })?;
    let removed: u64 = ranges.iter().map(|range| range.end - range.start).sum();
    let data_bytes = wav.data.end - wav.data.start - removed;
    // A chunk of odd length is followed by a byte of padding.
    let (old_pad, new_pad) =
        (((wav.data.end - wav.data.start) % 2).min(size - wav.data.end), data_bytes % 2);
    let fields = [
        Some((4, size - removed - old_pad + new_pad - 8)),
        wav.fact.map(|at| (at, data_bytes / wav.frame_bytes)),
        Some((wav.data.start - 4, data_bytes)),
    ];
    let patch = nameless_beside(&path.canonicalize()?)?;
    patch.write_all_at(&[0], 0)?;
    let mut replacements = Vec::new();
    for (at, value) in fields.into_iter().flatten() {
        patch.write_all_at(&(value as u32).to_le_bytes(), at)?;
        replacements.push(Replacement::remove(at, 4).insert(patch.as_fd(), at, 4));
    }
    replacements.extend(ranges.iter().map(removal));
    replacements.push(Replacement::remove(wav.data.end, old_pad).insert(patch.as_fd(), 0, new_pad));
    splice(file, path, &replacements)?;
    Ok(report)
}

pub fn cut(file: &File, path: &Path, stretches: &[Range<Seconds>]) -> Result<()> {
    let (mut head, name) = ([0; 1024], show_path(path));
    let _ = file.read_at(&mut head, 0)?;
    let is_ts =
        |&(len, sync): &(usize, usize)| (0..5).all(|packet| head[packet * len + sync] == TS_SYNC);
    let indexed = |format: &str| {
        format!(
            "{name} is {format}, whose index and lengths point at bytes that a cut would move. Nothing was changed. \
             Remux it first: ffmpeg -i FILE -c copy FILE.ts"
        )
    };
    let report = match (&head[..4], &head[4..8], &head[8..12]) {
        (b"RIFF", _, b"WAVE") => cut_wav(file, path, stretches)?,
        (b"RF64" | b"BW64", ..) => {
            bail!("{name} is RF64, which cannot be cut by time. Nothing was changed")
        }
        (_, b"ftyp" | b"moov" | b"mdat" | b"styp", _) => bail!(indexed("MP4")),
        (b"\x1a\x45\xdf\xa3", ..) => bail!(indexed("Matroska")),
        _ if TS_FRAMINGS.iter().any(is_ts) => cut_transport_stream(file, path, stretches)?,
        _ => bail!(
            "{name} is neither MPEG-TS nor WAV, so it can only be cut by bytes. Nothing was changed"
        ),
    };
    say!("{report}");
    Ok(())
}
