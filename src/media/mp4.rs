//! Reads the tracks of an MP4 file, and the samples of its fragments (ISO 14496-12).

use crate::base::{MIB, Seconds};
use std::{fs::File, io, ops::Range, os::unix::fs::FileExt};

/// A larger header or fragment index is taken for damage.
const LARGEST_INDEX: u64 = 256 * MIB;
const MOST_SAMPLES_IN_RUN: u32 = 1 << 20;
const NOT_SYNC: u32 = 1 << 16;

#[derive(Clone)]
pub struct Track {
    pub id: u32,
    pub is_video: bool,
    pub ticks_s: f64,
    /// Of the samples that the header itself lists.
    pub duration: Seconds,
    pub listed_samples: u32,
    /// What a decoder is set up with.
    setup: Vec<u8>,
    /// A sample's duration, size and flags, where a fragment gives none.
    defaults: [u32; 3],
}

#[derive(Clone)]
pub struct Header {
    /// The boxes `ftyp` and `moov`.
    pub bytes: Vec<u8>,
    pub tracks: Vec<Track>,
}

#[derive(Clone, Copy)]
pub struct Sample {
    pub position: u64,
    /// When it is decoded, in its track's ticks.
    pub time: u64,
    /// Its duration, size, flags and composition offset, as a `trun` has them.
    pub fields: [u32; 4],
}

/// Samples of one track that lie together.
pub struct Run {
    pub track: usize,
    pub samples: Vec<Sample>,
}

/// The top-level boxes that matter. One that is cut off is left out.
#[derive(Default)]
pub struct Boxes {
    pub header: Option<Header>,
    /// Each `moof`, with its position.
    fragments: Vec<(u64, Vec<u8>)>,
    size: u64,
    pub is_cut_off: bool,
}

impl Sample {
    pub fn end(&self) -> u64 {
        self.time.saturating_add(self.fields[0].into())
    }

    pub fn bytes(&self) -> Range<u64> {
        self.position..self.position.saturating_add(self.fields[1].into())
    }

    pub fn is_key(&self) -> bool {
        self.fields[2] & NOT_SYNC == 0
    }
}

/// Takes a big-endian number of so many bytes.
fn number(bytes: &mut &[u8], len: usize) -> Option<u64> {
    Some(bytes.split_off(..len)?.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
}

/// The bodies of the boxes of that type in a parent's body.
fn children<'a>(mut body: &'a [u8], kind: &[u8; 4]) -> impl Iterator<Item = &'a [u8]> {
    let all = std::iter::from_fn(move || {
        let len = number(&mut body, 4)?.checked_sub(4)?;
        body.split_off(..len as usize)?.split_first_chunk::<4>()
    });
    all.filter(move |child| child.0 == kind).map(|child| child.1)
}

fn descend<'a>(body: &'a [u8], path: &[&[u8; 4]]) -> Option<&'a [u8]> {
    path.iter().try_fold(body, |body, kind| children(body, kind).next())
}

/// What follows the two times at the start of a `tkhd` or `mdhd`, and the width of its times.
fn after_times(body: &[u8]) -> Option<(&[u8], usize)> {
    let width = if *body.first()? == 1 { 8 } else { 4 };
    Some((body.get(4 + 2 * width..)?, width))
}

fn track(trak: &[u8], moov: &[u8]) -> Option<Track> {
    let id = number(&mut after_times(descend(trak, &[b"tkhd"])?)?.0, 4)? as u32;
    let (mut times, width) = after_times(descend(trak, &[b"mdia", b"mdhd"])?)?;
    let ticks_s = number(&mut times, 4).filter(|&ticks| ticks > 0)? as f64;
    let table = descend(trak, &[b"mdia", b"minf", b"stbl"])?;
    // An entry has its codec and its dimensions first. A video entry's boxes follow 78 bytes of fields.
    let entry = descend(table, &[b"stsd"])?.get(12..)?;
    let config = [b"avcC", b"hvcC", b"av1C", b"vpcC"]
        .into_iter()
        .find_map(|kind| descend(entry.get(82..)?, &[kind]));
    let extends = children(descend(moov, &[b"mvex"]).unwrap_or_default(), b"trex");
    let mut defaults = extends
        .filter_map(|trex| trex.get(4..)?.strip_prefix(&id.to_be_bytes())?.get(4..))
        .next()
        .unwrap_or_default();
    Some(Track {
        id,
        is_video: descend(trak, &[b"mdia", b"hdlr"])?.get(8..12)? == b"vide",
        ticks_s,
        duration: number(&mut times, width)? as f64 / ticks_s,
        listed_samples: descend(table, &[b"stsz"])
            .and_then(|sizes| number(&mut sizes.get(8..)?, 4))
            .unwrap_or(0) as u32,
        setup: [&entry[..entry.len().min(32)], config.unwrap_or_default()].concat(),
        defaults: [(); 3].map(|()| number(&mut defaults, 4).unwrap_or(0) as u32),
    })
}

impl Header {
    /// What is the same for files whose samples one header could describe.
    pub fn setup(&self) -> Vec<u8> {
        let of =
            |it: &Track| [&it.id.to_be_bytes()[..], &it.ticks_s.to_be_bytes(), &it.setup].concat();
        self.tracks.iter().flat_map(of).collect()
    }

    /// The index of the first video track, or else of the first.
    pub fn main_track(&self) -> usize {
        self.tracks.iter().position(|track| track.is_video).unwrap_or(0)
    }

    /// The runs of the `moof` at `position`. `times` has the end of each track so far.
    fn runs(&self, position: u64, moof: &[u8], times: &mut [u64]) -> Option<Vec<Run>> {
        let (mut runs, mut next) = (Vec::new(), position);
        for traf in children(moof, b"traf") {
            let mut head =
                descend(traf, &[b"tfhd"]).filter(|_| descend(traf, &[b"senc"]).is_none())?;
            let (flags, id) = (number(&mut head, 4)?, number(&mut head, 4)?);
            let track = self.tracks.iter().position(|track| u64::from(track.id) == id)?;
            let mut field = |flag: u64, len: usize| {
                (flags & flag != 0).then(|| number(&mut head, len)).flatten()
            };
            let base =
                field(0x01, 8).unwrap_or(if flags & 0x2_0000 == 0 { next } else { position });
            field(0x02, 4);
            let mut defaults = [0; 4];
            for (at, flag) in [0x08, 0x10, 0x20].into_iter().enumerate() {
                defaults[at] =
                    field(flag, 4).map_or(self.tracks[track].defaults[at], |value| value as u32);
            }
            if let Some(mut start) = descend(traf, &[b"tfdt"]) {
                let width = if number(&mut start, 4)? >> 24 == 1 { 8 } else { 4 };
                times[track] = number(&mut start, width)?;
            }
            next = base;
            for mut trun in children(traf, b"trun") {
                let (flags, count) = (number(&mut trun, 4)?, number(&mut trun, 4)? as u32);
                let mut field = |flag: u64, or: u32| {
                    if flags & flag == 0 { Some(or) } else { Some(number(&mut trun, 4)? as u32) }
                };
                let offset = field(0x01, 0).filter(|_| count <= MOST_SAMPLES_IN_RUN)? as i32;
                next =
                    if flags & 0x01 == 0 { next } else { base.checked_add_signed(offset.into())? };
                let (mut first_flags, mut samples) = (Some(field(0x04, defaults[2])?), Vec::new());
                for _ in 0..count {
                    let usual_flags = first_flags.take().unwrap_or(defaults[2]);
                    let fields = [
                        field(0x100, defaults[0])?,
                        field(0x200, defaults[1])?,
                        field(0x400, usual_flags)?,
                        field(0x800, 0)?,
                    ];
                    let sample = Sample { position: next, time: times[track], fields };
                    (next, times[track]) = (sample.bytes().end, sample.end());
                    samples.push(sample);
                }
                runs.push(Run { track, samples });
            }
        }
        Some(runs)
    }
}

impl Boxes {
    /// Whether a file that begins so is an MP4, or a piece of one.
    pub fn begin(head: &[u8]) -> bool {
        matches!(head.get(4..8), Some(b"ftyp" | b"moov" | b"mdat" | b"styp" | b"sidx" | b"moof"))
    }

    pub fn read(file: &File, size: u64) -> io::Result<Self> {
        let (mut boxes, mut at, mut file_type) = (Self { size, ..Self::default() }, 0, Vec::new());
        while size - at >= 16 {
            let mut head = [0; 16];
            file.read_exact_at(&mut head, at)?;
            let len = number(&mut &head[..], 4)
                .and_then(|len| if len == 1 { number(&mut &head[8..], 8) } else { Some(len) });
            let Some(len) = len.filter(|len| (8..=size - at).contains(len)) else {
                // A length of 0 reaches to the end of the file.
                boxes.is_cut_off = len != Some(0);
                break;
            };
            if matches!(&head[4..8], b"ftyp" | b"moov" | b"moof") && len <= LARGEST_INDEX {
                let mut bytes = vec![0; len as usize];
                file.read_exact_at(&mut bytes, at)?;
                match &head[4..8] {
                    b"ftyp" => file_type = bytes,
                    b"moof" => boxes.fragments.push((at, bytes)),
                    _ => {
                        let tracks: Option<Vec<Track>> = children(&bytes[8..], b"trak")
                            .map(|trak| track(trak, &bytes[8..]))
                            .collect();
                        let bytes = [&file_type[..], &bytes].concat();
                        boxes.header = tracks
                            .filter(|tracks| !tracks.is_empty())
                            .map(|tracks| Header { bytes, tracks });
                    }
                }
            }
            at += len;
        }
        Ok(boxes)
    }

    pub fn has_fragments(&self) -> bool {
        !self.fragments.is_empty()
    }

    /// The runs of each fragment, without the samples that the file does not hold yet. `None` if one is damaged or encrypted.
    pub fn fragments(&self, header: &Header) -> Option<Vec<Vec<Run>>> {
        let mut times = vec![0; header.tracks.len()];
        let read = |(position, moof): &(u64, Vec<u8>)| {
            let mut runs = header.runs(*position, &moof[8..], &mut times)?;
            runs.iter_mut()
                .for_each(|run| run.samples.retain(|sample| sample.bytes().end <= self.size));
            Some(runs)
        };
        self.fragments.iter().map(read).collect()
    }
}
