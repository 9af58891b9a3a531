//! A video's key frames: found with ffprobe, and stored with the file.

use super::ffprobe::{Packet, video_stream};
use crate::api::control::Command;
use crate::api::remote::Remote;
use crate::base::{Seconds, Timestamp};
use anyhow::Result;
use bincode::{Decode, Encode, config};
use std::{ops::Range, path::Path};

/// Of a video that has only key frames, some are enough.
const LEAST_SPACING: Seconds = 0.19;
/// As JSON, so many fit in one command.
const PART_BYTES: usize = 3500;
const DECODE_LIMIT: usize = 64 << 20;

#[derive(Encode, Decode)]
pub struct KeyFrames {
    /// As ffprobe names it.
    pub codec: String,
    /// What a decoder needs before the first frame, as the container has it.
    pub setup: Vec<u8>,
    /// Each one's milliseconds and bytes since the one before, its own size, and its bytes up to the video's next frame.
    frames: Vec<(u32, u64, u32, u32)>,
}

pub struct KeyFrame {
    pub time: Seconds,
    /// It begins with these bytes, and lies within the others, among sound and the container's own.
    pub own: Range<u64>,
    pub within: Range<u64>,
}

impl KeyFrames {
    /// `None` for a file that has no video.
    pub fn find(path: &Path, packets: &[Packet], size: u64) -> Result<Option<Self>> {
        let Some(stream) = video_stream(path)? else { return Ok(None) };
        let video = Vec::from_iter(packets.iter().filter(|packet| packet.stream == stream.index));
        let ends = video.iter().skip(1).map(|next| next.position).chain([size]);
        let (mut frames, mut last) = (Vec::new(), (0, 0));
        for (packet, end) in video.iter().zip(ends).filter(|(packet, _)| packet.is_key) {
            let now = (((packet.time - video[0].time) * 1e3).round() as u32, packet.position);
            if frames.is_empty()
                || now.1 > last.1 && f64::from(now.0) >= f64::from(last.0) + LEAST_SPACING * 1e3
            {
                frames.push((
                    now.0 - last.0,
                    now.1 - last.1,
                    packet.size as u32,
                    end.saturating_sub(now.1).min(u32::MAX.into()) as u32,
                ));
                last = now;
            }
        }
        Ok((!frames.is_empty()).then_some(Self {
            codec: stream.codec,
            setup: stream.setup,
            frames,
        }))
    }

    pub fn iter(&self) -> impl Iterator<Item = KeyFrame> {
        self.frames.iter().scan((0.0, 0_u64), |(time, start), &(ms, gap, size, reach)| {
            (*time, *start) =
                (*time + f64::from(ms) / 1e3, start.saturating_add(gap).min(u64::MAX / 2));
            Some(KeyFrame {
                time: *time,
                own: *start..*start + u64::from(size),
                within: *start..*start + u64::from(reach),
            })
        })
    }

    /// The file must have got its profile, and have that `mtime` still.
    pub fn store(&self, remote: &Remote, mtime: Timestamp) -> Result<()> {
        let bytes = bincode::encode_to_vec(self, config::standard())?;
        let mut parts = (0..).zip(bytes.chunks(PART_BYTES));
        parts.try_for_each(|(part, bytes)| {
            remote.ask(&Command::SetKeyFrames { part, bytes: bytes.into(), mtime })
        })
    }

    /// `None` unless all of them are stored.
    pub fn load(remote: &Remote) -> Result<Option<Self>> {
        let bytes: Vec<u8> = remote.ask(&Command::KeyFrames)?;
        Ok(bincode::decode_from_slice(&bytes, config::standard().with_limit::<DECODE_LIMIT>())
            .ok()
            .map(|found| found.0))
    }
}
