//! Tells a media file's container format from its first bytes, and says what an edit does to it.

use std::{fmt, fs::File, os::unix::fs::FileExt};

const TS_SYNC: u8 = 0x47;
/// Plain, and with Blu-ray's timestamp.
const TS_PACKET_BYTES: [usize; 2] = [188, 192];
/// So many sync bytes in step are no accident.
const TS_PACKETS_SEEN: usize = 5;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Container {
    TransportStream,
    Wav,
    Rf64,
    Avi,
    Mp4,
    /// A piece of a fragmented MP4, made to be joined to others.
    Mp4Segment,
    Matroska,
}

impl Container {
    pub fn of(file: &File) -> std::io::Result<Option<Self>> {
        let mut head = [0; 1024];
        let _ = file.read_at(&mut head, 0)?;
        // A capture may begin in the middle of a packet.
        let is_in_step = |len: usize| {
            (0..len).any(|first| {
                (0..TS_PACKETS_SEEN).all(|packet| head[first + packet * len] == TS_SYNC)
            })
        };
        Ok(match (&head[..4], &head[4..8], &head[8..12]) {
            (b"RIFF", _, b"WAVE") => Some(Self::Wav),
            (b"RIFF", _, b"AVI ") => Some(Self::Avi),
            (b"RF64" | b"BW64", ..) => Some(Self::Rf64),
            (_, b"ftyp" | b"moov" | b"mdat", _) => Some(Self::Mp4),
            (_, b"styp", _) => Some(Self::Mp4Segment),
            (b"\x1a\x45\xdf\xa3", ..) => Some(Self::Matroska),
            _ => TS_PACKET_BYTES.into_iter().any(is_in_step).then_some(Self::TransportStream),
        })
    }

    /// Whether its header or index goes wrong when bytes move.
    pub fn counts_bytes(self) -> bool {
        self != Self::TransportStream
    }

    /// Whether it plays on when its bytes follow another file's.
    pub fn can_follow(self) -> bool {
        matches!(self, Self::TransportStream | Self::Mp4Segment)
    }

    /// What to do instead of editing its bytes.
    pub fn remedy(self) -> &'static str {
        match self {
            Self::Wav => {
                "Use `cmfs cut --from --to`, or `cmfs concat` on PCM files of one format and under 4 GiB in all"
            }
            Self::Rf64 => "Edit it with ffmpeg or sox instead",
            _ => "Remux it first: ffmpeg -i FILE -c copy FILE.ts",
        }
    }
}

impl fmt::Display for Container {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::TransportStream => "MPEG-TS",
            Self::Wav => "WAV",
            Self::Rf64 => "RF64",
            Self::Avi => "AVI",
            Self::Mp4 | Self::Mp4Segment => "MP4",
            Self::Matroska => "Matroska",
        })
    }
}
