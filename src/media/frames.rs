//! Takes a key frame out of its container, as a picture that can be decoded by itself.

use super::container::Container;
use super::key_frames::{KeyFrame, KeyFrames};
use anyhow::{Context, Result, bail};
use std::ops::Range;

const START_CODE: [u8; 4] = [0, 0, 0, 1];
const TS_BYTES: usize = 188;
/// A Matroska block begins with its track, in at most eight bytes, its time and its flags.
const BLOCK_HEAD_BYTES: u64 = 11;
const LARGEST_FRAME: u64 = 256 << 20;

/// What differs between the codecs that MPEG-TS can carry.
struct Codec {
    name: &'static str,
    stream_type: u8,
    /// What begins a picture, and what ends a sequence, so that the next picture need not follow from this one.
    opening: &'static [u8],
    closing: &'static [u8],
}

const CODECS: [Codec; 5] = [
    Codec { name: "mpeg1video", stream_type: 0x01, opening: &[], closing: &[] },
    Codec { name: "mpeg2video", stream_type: 0x02, opening: &[], closing: &[] },
    Codec { name: "mpeg4", stream_type: 0x10, opening: &[], closing: &[] },
    Codec {
        name: "h264",
        stream_type: 0x1b,
        opening: &[0, 0, 0, 1, 0x09, 0x10],
        closing: &[0, 0, 1, 0x0a],
    },
    Codec {
        name: "hevc",
        stream_type: 0x24,
        opening: &[0, 0, 0, 1, 0x46, 0x01, 0x10],
        closing: &[0, 0, 1, 0x48, 0x01],
    },
];

pub struct Source {
    container: Container,
    codec: &'static Codec,
    /// The parameter sets, with start codes.
    setup: Vec<u8>,
    /// If a frame's units have lengths in place of start codes: of so many bytes.
    length_bytes: Option<usize>,
    size: u64,
}

/// Moves the first unit, after its length of so many bytes, from `rest` to `into`.
fn move_unit(rest: &mut &[u8], length_bytes: usize, into: &mut Vec<u8>) -> Option<()> {
    let len =
        rest.split_off(..length_bytes)?.iter().fold(0, |len, &byte| len << 8 | usize::from(byte));
    into.extend([&START_CODE[..], rest.split_off(..len)?].concat());
    Some(())
}

/// The parameter sets of an `avcC` or `hvcC` record (ISO 14496-15), and the size of its lengths.
fn parameter_sets(record: &[u8], is_hevc: bool) -> Option<(Vec<u8>, usize)> {
    let (head, mut rest) = record.split_at_checked(if is_hevc { 23 } else { 5 })?;
    let mut sets = Vec::new();
    for list in 0..if is_hevc { head[22] } else { 2 } {
        let count = match *rest.split_off(..if is_hevc { 3 } else { 1 })? {
            [_, high, low] => u16::from_be_bytes([high, low]),
            [count] if list == 0 => u16::from(count & 0x1f),
            [count, ..] => count.into(),
            [] => 0,
        };
        (0..count).try_for_each(|_| move_unit(&mut rest, 2, &mut sets))?;
    }
    Some((sets, usize::from(head[if is_hevc { 21 } else { 4 }] & 3) + 1))
}

/// The payload of the PES packet that begins in the first of these transport packets.
fn demultiplex(bytes: &[u8]) -> Option<Vec<u8>> {
    let is_in_step = |&(skip, len): &(usize, usize)| {
        bytes.iter().skip(skip).step_by(len).take(8).all(|&byte| byte == 0x47)
    };
    let (skip, len) =
        [(0, TS_BYTES), (4, TS_BYTES + 4), (0, TS_BYTES + 4)].into_iter().find(is_in_step)?;
    let mut packets = bytes
        .get(skip..)?
        .chunks(len)
        .filter_map(|packet| packet.first_chunk::<TS_BYTES>())
        .peekable();
    let id = |packet: &[u8; TS_BYTES]| (packet[1] & 0x1f, packet[2]);
    let (own, mut pes) = (id(packets.peek()?), Vec::new());
    for packet in
        packets.filter(|packet| packet[0] == 0x47 && id(packet) == own && packet[3] & 0x10 != 0)
    {
        let mut payload =
            packet.get(if packet[3] & 0x20 == 0 { 4 } else { 5 + usize::from(packet[4]) }..)?;
        if packet[1] & 0x40 != 0 {
            payload = payload.get(
                9 + usize::from(
                    *payload.get(8).filter(|_| payload.starts_with(&START_CODE[1..]))?,
                )..,
            )?;
        }
        pes.extend(payload);
    }
    Some(pes)
}

impl Source {
    pub fn new(container: Option<Container>, keys: &KeyFrames, size: u64) -> Result<Self> {
        let Some(container @ (Container::TransportStream | Container::Mp4 | Container::Matroska)) =
            container
        else {
            bail!(
                "it is not MPEG-TS, MP4 or Matroska. Remux it first: ffmpeg -i FILE -c copy FILE.ts"
            );
        };
        let codec = CODECS.iter().find(|codec| codec.name == keys.codec);
        let codec = codec.with_context(|| format!("MPEG-TS cannot carry its video, which is {:?}; it takes MPEG-1, -2 and -4, H.264 and HEVC", keys.codec))?;
        let (setup, length_bytes) =
            match keys.setup.first() == Some(&1) && !codec.opening.is_empty() {
                true => parameter_sets(&keys.setup, codec.name == "hevc")
                    .map(|(sets, len)| (sets, Some(len)))
                    .context("its codec's parameters are damaged")?,
                false => (keys.setup.clone(), None),
            };
        Ok(Self { container, codec, setup, length_bytes, size })
    }

    pub fn stream_type(&self) -> u8 {
        self.codec.stream_type
    }

    /// What must be read for the frame.
    pub fn bytes_of(&self, frame: &KeyFrame) -> Range<u64> {
        let end = match self.container {
            Container::TransportStream => frame.within.end,
            Container::Matroska => frame.own.end + BLOCK_HEAD_BYTES,
            _ => frame.own.end,
        };
        frame.own.start.min(self.size)..end.min(self.size).min(frame.own.start + LARGEST_FRAME)
    }

    pub fn picture(&self, frame: &KeyFrame, bytes: &[u8]) -> Option<Vec<u8>> {
        let (size, mut data) = ((frame.own.end - frame.own.start) as usize, Vec::new());
        let mut rest = match self.container {
            Container::TransportStream => &demultiplex(bytes)?[..],
            Container::Matroska => {
                bytes.get(bytes.first()?.leading_zeros() as usize + 4..)?.get(..size)?
            }
            _ => bytes,
        };
        while let Some(length_bytes) = self.length_bytes.filter(|_| !rest.is_empty()) {
            move_unit(&mut rest, length_bytes, &mut data)?;
        }
        data.extend(rest);
        // The frame's own delimiter would part it from the parameter sets.
        let Codec { opening, closing, .. } = *self.codec;
        let delimiter = opening
            .get(1..5)
            .and_then(|mark| data.windows(4).take(2).position(|bytes| bytes == mark));
        let data = data.get(delimiter.map_or(0, |at| at + opening.len() - 1)..)?;
        Some([opening, &self.setup, data, closing].concat())
    }
}
