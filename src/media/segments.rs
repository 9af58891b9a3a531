//! Finds the segments that were recorded in a stretch of wall-clock time.
//!
//! Names say nothing. A segment ends when it was last changed, and began as long before that as it lasts.

use super::container::Container;
use super::fragments::samples;
use super::mp4::{Boxes, Header, Run};
use super::{ffprobe, transport};
use crate::api::control::Command;
use crate::api::remote::Remote;
use crate::api::reports::DirectoryListing;
use crate::base::{KIB, Seconds, show_path, timestamp};
use crate::host::terminal::complain;
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::collections::{HashMap, hash_map::Entry};
use std::os::unix::{ffi::OsStrExt, fs::FileExt, fs::MetadataExt};
use std::{ffi::OsStr, fs::File, fs::Metadata, ops::Range, path::Path, path::PathBuf, rc::Rc};

/// Times that differ by less are the same. It is half a picture at 60 a second.
pub const SAME_TIME: Seconds = 0.008;
/// A file's time of last change is within this of when its last picture was taken.
pub const JITTER: Seconds = 1.0;
/// No file with the header of an MP4 alone is larger.
const LARGEST_INIT: u64 = 64 * KIB;

pub enum Format {
    /// With the time at which its first picture is decoded, if that is known and its timestamps run on from there.
    Transport(Option<Seconds>),
    Fragmented(Rc<Header>, Vec<Vec<Run>>),
    /// ffmpeg must remux it.
    Other(Container),
}

pub struct Segment {
    pub path: PathBuf,
    /// In seconds since 1970.
    pub during: Range<f64>,
    /// So much of it was whole when it was looked at.
    pub size: u64,
    pub format: Format,
    /// What its decoders need, if that is known. One file can hold only segments that agree in it.
    pub setup: Option<Vec<u8>>,
    ino: u64,
}

#[derive(Default)]
pub struct Found {
    pub segments: Vec<Segment>,
    /// Why each of the recordings in that time cannot be used.
    pub unusable: Vec<String>,
    /// A file in the directory is open for writing.
    pub is_recording: bool,
}

/// The headers in each directory that fragments with none of their own may belong to, oldest first.
#[derive(Default)]
struct Inits(HashMap<PathBuf, Vec<(i64, Rc<Header>)>>);

fn seconds(time: std::time::SystemTime) -> f64 {
    timestamp(time) as f64 / 1e9
}

/// A segment that lasts longer than this, among some that last `usual`, may have a pause in it.
pub fn longest_usual(usual: Seconds) -> Seconds {
    1.25 * usual + JITTER
}

impl Segment {
    pub fn duration(&self) -> Seconds {
        self.during.end - self.during.start
    }

    pub fn open(&self) -> Result<File> {
        let is_same = |file: &File| {
            file.metadata().is_ok_and(|it| it.ino() == self.ino && it.len() >= self.size)
        };
        let file = File::open(&self.path)
            .with_context(|| format!("cannot open {}", show_path(&self.path)))?;
        Some(file)
            .filter(is_same)
            .with_context(|| format!("{} has just been replaced; try again", show_path(&self.path)))
    }

    /// A transport stream that was made when this one was closed, and written for the usual time, goes on from it.
    /// That spares the disk two seeks for each segment.
    fn continued_by(&self, path: &Path, metadata: &Metadata) -> Option<Self> {
        let (made, end) = (seconds(metadata.created().ok()?), seconds(metadata.modified().ok()?));
        let is_next = matches!(self.format, Format::Transport(_))
            && path.extension().is_some_and(|it| Some(it) == self.path.extension())
            && metadata.len() > 0
            && metadata.len().is_multiple_of(transport::PACKET_BYTES)
            && (made - self.during.end).abs() < JITTER / 4.0
            && (JITTER / 2.0..longest_usual(self.duration())).contains(&(end - made));
        let (during, format) = (self.during.end..end, Format::Transport(None));
        is_next.then(|| Self {
            path: path.into(),
            during,
            size: metadata.len(),
            format,
            setup: None,
            ino: metadata.ino(),
        })
    }
}

impl Inits {
    fn of(dir: &Path) -> Result<Vec<(i64, Rc<Header>)>> {
        let mut headers = Vec::new();
        for entry in dir.read_dir()?.flatten() {
            if let Some(small) =
                entry.metadata().ok().filter(|it| it.is_file() && it.len() <= LARGEST_INIT)
                && let Ok(boxes) =
                    File::open(entry.path()).and_then(|file| Boxes::read(&file, small.len()))
                && !boxes.has_fragments()
            {
                let header = boxes
                    .header
                    .filter(|it| it.tracks.iter().all(|track| track.listed_samples == 0));
                headers.extend(header.map(|header| (small.mtime(), Rc::new(header))));
            }
        }
        headers.sort_by_key(|header| header.0);
        Ok(headers)
    }

    /// The last header that was written before the fragments, in the nearest directory up to `top` that has any.
    fn find(&mut self, top: &Path, path: &Path, mtime: i64) -> Result<Rc<Header>> {
        for dir in path.ancestors().skip(1).take_while(|dir| dir.starts_with(top)) {
            let headers = match self.0.entry(dir.into()) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(Self::of(dir)?),
            };
            if let Some((_, header)) =
                headers.iter().rfind(|header| header.0 <= mtime).or(headers.first())
            {
                return Ok(header.clone());
            }
        }
        bail!("the file with its header, such as init.mp4, is missing")
    }
}

fn probed_duration(path: &Path) -> Result<Seconds> {
    Ok(ffprobe::main_packets(path, None)?
        .iter()
        .map(|it| it.time + it.duration)
        .fold(0.0, f64::max))
}

/// A file's format, its setup and its duration.
type Contents = (Format, Option<Vec<u8>>, Seconds);

/// `None` for a file with a header and no samples.
fn examine_mp4(
    path: &Path,
    boxes: Boxes,
    init: impl FnOnce() -> Result<Rc<Header>>,
) -> Result<Option<Contents>> {
    let header = match &boxes.header {
        Some(header) => Rc::new(header.clone()),
        None if boxes.has_fragments() => init()?,
        None => bail!(
            "it has no index, since it is being recorded or was cut off. MPEG-TS and fragmented MP4 need none"
        ),
    };
    let (main, track) = (header.main_track(), &header.tracks[header.main_track()]);
    let setup = Some(header.setup());
    if track.listed_samples > 0 {
        ensure!(!boxes.is_cut_off || boxes.has_fragments(), "it was cut off");
        let duration = if boxes.has_fragments() { probed_duration(path)? } else { track.duration };
        return Ok(Some((Format::Other(Container::Mp4), setup, duration)));
    }
    let fragments = boxes.fragments(&header).context("it is damaged or encrypted")?;
    let ends = samples(&fragments, main).next().zip(samples(&fragments, main).next_back());
    let duration =
        ends.map(|(first, last)| last.end().saturating_sub(first.time) as f64 / track.ticks_s);
    Ok(duration.map(|duration| (Format::Fragmented(header, fragments), setup, duration)))
}

/// `None` for a file that is no recording.
fn examine(top: &Path, path: &Path, inits: &mut Inits) -> Result<Option<Segment>> {
    let file = File::open(path)?;
    let (metadata, mut head) = (file.metadata()?, [0; 8]);
    let (mut size, end) = (metadata.len(), seconds(metadata.modified()?));
    let found = if file.read_at(&mut head, 0)? == head.len() && Boxes::begin(&head) {
        examine_mp4(path, Boxes::read(&file, size)?, || inits.find(top, path, metadata.mtime()))?
    } else if let Some(container) = Container::of(&file)? {
        let span = (container == Container::TransportStream).then(|| transport::span(&file, size));
        Some(match span.transpose()?.flatten() {
            Some(span) => {
                size = span.whole_bytes;
                let format = Format::Transport(span.duration.and(Some(span.first_stamp)));
                (format, span.setup, span.duration.map_or_else(|| probed_duration(path), Ok)?)
            }
            None => (Format::Other(container), Some(ffprobe::setup(path)?), probed_duration(path)?),
        })
    } else {
        None
    };
    Ok(found.map(|(format, setup, duration)| Segment {
        path: path.into(),
        during: end - duration..end,
        size,
        format,
        setup,
        ino: metadata.ino(),
    }))
}

/// The files at or below `top` that may have been recorded in that time, in the order of their ends,
/// and whether each is whole.
fn candidates(top: &Path, during: &Range<f64>, found: &mut Found) -> Result<Vec<(PathBuf, bool)>> {
    let [from, until] = [during.start + SAME_TIME, during.end].map(|time| (time * 1e9) as i64);
    let (mut files, mut open) = (Vec::new(), vec![top.to_owned()]);
    while let Some(dir) = open.pop() {
        let listing: DirectoryListing = match Remote::open(&dir)
            .and_then(|it| it.ask(&Command::ChangedWithin { from, until }))
        {
            Err(error) if dir != top => {
                complain(&format!("left out: {error:#}"));
                continue;
            }
            listing => listing?,
        };
        found.is_recording |= listing.is_being_written;
        open.extend(listing.directories.iter().map(|name| dir.join(OsStr::from_bytes(name))));
        files.extend(listing.files.iter().map(|(mtime, name, is_whole)| {
            (*mtime, (dir.join(OsStr::from_bytes(name)), *is_whole))
        }));
    }
    files.sort();
    Ok(files.into_iter().map(|file| file.1).collect())
}

/// In the order of their ends.
pub fn find(top: &Path, during: &Range<f64>) -> Result<Found> {
    let (mut found, mut inits, mut seen) =
        (Found::default(), Inits::default(), std::collections::HashSet::new());
    for (path, is_whole) in candidates(top, during, &mut found)? {
        let Some(metadata) = path.metadata().ok().filter(|it| seen.insert(it.ino())) else {
            continue;
        };
        let (last, end) = (found.segments.last(), seconds(metadata.modified()?));
        let next =
            last.and_then(|last| last.continued_by(&path, &metadata)).filter(|_| end < during.end);
        let examined = match next {
            _ if !is_whole => {
                Err(anyhow!("it is damaged, or lies on a missing disk; see `cmfs status`"))
            }
            Some(next) => Ok(Some(next)),
            None => examine(top, &path, &mut inits),
        };
        match examined {
            Ok(Some(segment)) if segment.during.start > during.end - SAME_TIME => break,
            Ok(segment) => found.segments.extend(segment),
            Err(_)
                if end > during.end
                    && last.is_some_and(|last| last.during.end > during.end - JITTER) =>
            {
                break;
            }
            Err(error) => {
                found.unusable.push(format!("{}: {error:#}", show_path(&path)));
                if end > during.end {
                    break;
                }
            }
        }
    }
    Ok(found)
}
