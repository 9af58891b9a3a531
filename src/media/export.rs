//! Makes one playable file of segments, from the last key frame before a stretch of time to the first one after it.

use super::container::Container;
use super::ffprobe::{self, Packet, input_of};
use super::fragments::{Joiner, samples};
use super::mp4::Header;
use super::segments::{Format, JITTER, SAME_TIME, Segment};
use super::splice::directory_of;
use super::transport::WRAP;
use crate::base::{Seconds, show_name, show_path};
use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use std::io::{Read, Seek, SeekFrom, Write};
use std::os::unix::{ffi::OsStrExt, fs::PermissionsExt};
use std::{fs::File, ops::Range, path::Path, process::Command};
use tempfile::NamedTempFile;

/// A key frame is first looked for this near to an edge, which spares reading a long segment.
const NEAR: Seconds = 12.0;

/// A key frame, with its time from the start of its segment.
#[derive(Clone, Copy)]
struct Key<T> {
    time: Seconds,
    place: T,
}

/// Where a segment is cut. `None` is its own start or end.
type Cuts<T> = [Option<Key<T>>; 2];

/// What of the segment is wanted, from its own start. An end that needs no cut is `None`.
fn edges(segment: &Segment, wanted: &Range<f64>) -> [Option<Seconds>; 2] {
    let inner = SAME_TIME..segment.duration() - SAME_TIME;
    [wanted.start, wanted.end]
        .map(|time| Some(time - segment.during.start).filter(|time| inner.contains(time)))
}

fn cuts<T: Copy>(keys: &[Key<T>], [from, until]: [Option<Seconds>; 2]) -> Cuts<T> {
    let start = from.and_then(|from| keys.iter().rfind(|key| key.time <= from + SAME_TIME));
    let is_after = |key: &&Key<T>| start.map_or(0.0, |start| start.time) < key.time;
    let end = until
        .and_then(|until| keys.iter().filter(is_after).find(|key| key.time >= until - SAME_TIME));
    [start.filter(|key| key.time > SAME_TIME).copied(), end.copied()]
}

/// The time of each is that since the `origin`, or else since the first.
fn keys_among(packets: &[Packet], origin: Option<Seconds>) -> Vec<Key<Packet>> {
    let time = |it: &Packet| {
        origin.map_or(it.time, |origin| (it.stamps[0] - origin + 1.0).rem_euclid(WRAP) - 1.0)
    };
    packets.iter().filter(|it| it.is_key).map(|&place| Key { time: time(&place), place }).collect()
}

fn probed_cuts(segment: &Segment, edges: [Option<Seconds>; 2]) -> Result<Cuts<Packet>> {
    if let (Format::Transport(Some(origin)), true) =
        (&segment.format, segment.duration() > 4.0 * NEAR)
    {
        let near = |&edge: &Seconds| {
            let packets = ffprobe::main_packets(
                &segment.path,
                Some(origin + (edge - NEAR).max(0.0)..origin + edge + NEAR),
            )
            .ok()?;
            let keys = keys_among(&packets, Some(*origin));
            let has_before = edge < NEAR || keys.first()?.time <= edge;
            (has_before && (edge + NEAR > segment.duration() || keys.last()?.time >= edge))
                .then_some(keys)
        };
        if let Some(mut keys) =
            edges.iter().flatten().map(near).collect::<Option<Vec<_>>>().map(|keys| keys.concat())
        {
            keys.sort_by(|a, b| a.time.total_cmp(&b.time));
            return Ok(cuts(&keys, edges));
        }
    }
    Ok(if edges == [None; 2] {
        [None; 2]
    } else {
        cuts(&keys_among(&ffprobe::main_packets(&segment.path, None)?, None), edges)
    })
}

/// Narrows the time of a segment to its cuts.
fn covered<T>(segment: &Segment, [from, until]: &Cuts<T>) -> Range<f64> {
    let time = |cut: &Option<Key<T>>, or: f64| {
        cut.as_ref().map_or(or, |key| segment.during.start + key.time)
    };
    time(from, segment.during.start)..time(until, segment.during.end)
}

/// On one volume, the output shares the source's blocks.
fn append(mut output: &File, mut source: &File, bytes: Range<u64>) -> Result<()> {
    source.seek(SeekFrom::Start(bytes.start))?;
    let len = bytes.end.saturating_sub(bytes.start);
    ensure!(
        std::io::copy(&mut source.take(len), &mut output)? == len,
        "a segment has just been shortened; try again"
    );
    Ok(())
}

fn join_transport(
    segments: &[Segment],
    wanted: &Range<f64>,
    output: &File,
) -> Result<Vec<Range<f64>>> {
    let join = |segment: &Segment| {
        let (cuts, source) = (probed_cuts(segment, edges(segment, wanted))?, segment.open()?);
        let [start, end] = cuts.map(|cut| cut.map(|key| key.place.position.min(segment.size)));
        if start.is_some() {
            append(output, &source, 0..super::transport::tables(&source)?.len() as u64)?;
        }
        append(output, &source, start.unwrap_or(0)..end.unwrap_or(segment.size))?;
        Ok(covered(segment, &cuts))
    };
    segments.iter().map(join).collect()
}

/// The new indexes are gathered in a `scratch` file first, so that the output is made by sharing alone.
fn join_fragments(
    segments: &[Segment],
    wanted: &Range<f64>,
    header: &Header,
    [mut output, mut scratch]: [&File; 2],
) -> Result<Vec<Range<f64>>> {
    let (mut joiner, mut parts, mut times) = (Joiner::new(header), Vec::new(), Vec::new());
    for segment in segments {
        let Format::Fragmented(_, fragments) = &segment.format else { continue };
        let main = header.main_track();
        let first = samples(fragments, main).next().map_or(0, |sample| sample.time);
        let key = |time: u64| Key {
            time: time.saturating_sub(first) as f64 / header.tracks[main].ticks_s,
            place: time,
        };
        let keys = Vec::from_iter(
            samples(fragments, main).filter(|it| it.is_key()).map(|it| key(it.time)),
        );
        let cuts = cuts(&keys, edges(segment, wanted));
        parts.push((segment, joiner.add(fragments, cuts.map(|cut| cut.map(|key| key.place)))));
        times.push(covered(segment, &cuts));
    }
    let indexes = parts.iter().flat_map(|part| &part.1).flat_map(|fragment| &fragment.0);
    scratch.write_all(&Vec::from_iter(indexes.copied()))?;
    output.write_all(&header.bytes)?;
    let mut at = 0;
    for (segment, fragments) in parts {
        let source = segment.open()?;
        for (index, ranges) in fragments {
            append(output, scratch, at..at + index.len() as u64)?;
            at += index.len() as u64;
            ranges.into_iter().try_for_each(|bytes| append(output, &source, bytes))?;
        }
    }
    Ok(times)
}

fn remux(options: &[&str], input: &Path, format: &str, output: &Path) -> Result<()> {
    let ran = Command::new("ffmpeg")
        .args(["-nostdin", "-y", "-v", "error", "-protocol_whitelist", "file"])
        .args(options)
        .arg("-i")
        .arg(input_of(input))
        .args([
            "-map",
            "0:v?",
            "-map",
            "0:a?",
            "-c",
            "copy",
            "-avoid_negative_ts",
            "make_zero",
            "-f",
            format,
        ])
        .arg(input_of(output))
        .output()
        .context("cannot run ffmpeg, which remuxes")?;
    ensure!(
        ran.status.success(),
        "ffmpeg cannot remux the segments: {}",
        show_name(ran.stderr.trim_ascii())
    );
    Ok(())
}

/// Has ffmpeg's concat demuxer join them. It gets links, since its list cannot hold every name.
fn join_by_remuxing(
    segments: &[Segment],
    wanted: &Range<f64>,
    format: &str,
    output: &Path,
) -> Result<Vec<Range<f64>>> {
    let (links, mut list, mut times) = (tempfile::tempdir()?, String::new(), Vec::new());
    for (number, segment) in segments.iter().enumerate() {
        let cuts = probed_cuts(segment, edges(segment, wanted))?;
        std::os::unix::fs::symlink(
            segment.path.canonicalize()?,
            links.path().join(number.to_string()),
        )?;
        list += &format!("file {number}\n");
        // It seeks by the time of showing, and stops by the time of decoding.
        list.extend(cuts[0].map(|key| format!("inpoint {:.6}\n", key.place.stamps[1] + 1e-4)));
        list.extend(cuts[1].map(|key| format!("outpoint {:.6}\n", key.place.stamps[0] - 1e-4)));
        times.push(covered(segment, &cuts));
    }
    std::fs::write(links.path().join("list"), list)?;
    remux(&["-f", "concat"], &links.path().join("list"), format, output)?;
    // ffmpeg succeeds even if it has stopped at a segment that it cannot read.
    let lacking = times.iter().map(|it| it.end - it.start).sum::<Seconds>()
        - ffprobe::stated_duration(output)?;
    ensure!(
        lacking < JITTER,
        "ffmpeg has left out {lacking:.0} s, so a segment is damaged; export the times around it separately"
    );
    Ok(times)
}

/// ffmpeg's name for the container that a file's name asks for.
fn format_named_by(path: &Path) -> Option<&'static str> {
    Some(match &path.extension()?.as_bytes().to_ascii_lowercase()[..] {
        b"ts" | b"mts" | b"m2ts" => "mpegts",
        b"mp4" | b"m4v" | b"m4a" => "mp4",
        b"avi" => "avi",
        b"mov" => "mov",
        b"mkv" | b"mka" => "matroska",
        _ => return None,
    })
}

impl Format {
    fn name(&self) -> &'static str {
        match self {
            Self::Transport(_) | Self::Other(Container::TransportStream) => "mpegts",
            Self::Fragmented(..) | Self::Other(Container::Mp4 | Container::Mp4Segment) => "mp4",
            Self::Other(Container::Wav | Container::Rf64) => "wav",
            Self::Other(Container::Avi) => "avi",
            Self::Other(Container::Matroska) => "matroska",
        }
    }
}

/// The first segment that one file cannot hold together with those before it.
pub fn first_misfit(segments: &[Segment]) -> Option<&Segment> {
    let kind = |it: &Segment| (std::mem::discriminant(&it.format), it.format.name());
    let setup = segments.iter().find_map(|it| it.setup.as_ref());
    segments.iter().find(|it| {
        kind(it) != kind(&segments[0]) || it.setup.as_ref().is_some_and(|own| Some(own) != setup)
    })
}

/// Whether an export of that name is a transport stream whose timestamps go back. Shared blocks cannot be stamped anew.
pub fn has_restarts(segments: &[Segment], output: &Path) -> bool {
    let spans = segments.iter().filter_map(|segment| match segment.format {
        Format::Transport(first) => Some((first?, segment.duration())),
        _ => None,
    });
    let goes_back = |((first, duration), (next, _)): ((Seconds, Seconds), (Seconds, Seconds))| {
        (next - first - duration / 2.0).rem_euclid(WRAP) > WRAP / 2.0
    };
    format_named_by(output).is_none_or(|name| name == "mpegts")
        && spans.tuple_windows().any(goes_back)
}

/// Writes the segments, of which there is at least one and which all join, to a new file. Returns the time that it has of each.
pub fn write(segments: &[Segment], wanted: &Range<f64>, path: &Path) -> Result<Vec<Range<f64>>> {
    let dir = directory_of(path);
    let temporary = || -> Result<NamedTempFile> {
        let made = tempfile::Builder::new()
            .prefix(".cmfs-export-")
            .permissions(PermissionsExt::from_mode(0o666))
            .tempfile_in(dir);
        made.with_context(|| format!("cannot make a file in {}", show_path(dir)))
    };
    let (own, mut output) = (&segments[0].format, temporary()?);
    let format = format_named_by(path).unwrap_or(own.name());
    let times = match own {
        Format::Transport(_) => join_transport(segments, wanted, output.as_file())?,
        Format::Fragmented(header, _) => join_fragments(
            segments,
            wanted,
            header,
            [output.as_file(), &tempfile::tempfile_in(dir)?],
        )?,
        Format::Other(..) => join_by_remuxing(segments, wanted, format, output.path())?,
    };
    if format != own.name() && !matches!(own, Format::Other(..)) {
        let joined = std::mem::replace(&mut output, temporary()?);
        remux(&[], joined.path(), format, output.path())?;
    }
    output.as_file().sync_all()?;
    output.persist_noclobber(path)?;
    File::open(dir)?.sync_all()?;
    Ok(times)
}
