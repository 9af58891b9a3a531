//! The programs, their media and their reservations.
//!
//! Pictures are tiny and padded to a real bit rate, and only mpv decodes them, so that the disk is
//! measured and not the processor. Each file is written by itself, and shares no blocks.

use super::progress::Gauge;
use std::time::Duration;

pub struct Program {
    pub name: &'static str,
    /// In the volume's root. It holds this program's media alone, and has its reservation.
    pub directory: &'static str,
    /// Makes `$LENGTH` seconds of media in that directory, with the functions of `MAKERS`.
    media: &'static str,
    /// For `cmfs reserve`.
    terms: &'static str,
    pub(super) command: &'static str,
    pub(super) gauge: Gauge,
    /// How much it plays before it first uses the file system, and so can be given a stream.
    pub(super) lead_in: Duration,
}

/// The media outlast the run, so that no program holds the rest of its file and needs no stream.
const SPARE_SECONDS: u64 = 20;

/// `film RATE ...` pads its video to that rate. `audio_last` asks for one chunk of each track, and
/// fails unless the muxer has laid them out as wanted.
const MAKERS: &str = r#"
    film() {
        ffmpeg -v error -f lavfi -i testsrc2=s=160x120:r=25 -f lavfi -i sine=r=48000 -t $LENGTH \
            -c:v mpeg2video -g 25 -b:v $1 -minrate $1 -maxrate $1 -bufsize 2M -c:a mp2 "${@:2}"
    }
    audio_last() {
        film 25M -map 1 -map 0 -chunk_duration 2000000000 -max_interleave_delta 0 $1
        test "$(ffprobe -v error -show_entries packet=pos,codec_type -of csv=p=0 $1 |
            grep , | sort -t, -nk2 | cut -d, -f1 | uniq | xargs)" = 'video audio'
    }"#;

macro_rules! ffmpeg {
    ($input:literal) => {
        concat!(
            "ffmpeg -nostdin -v error -progress - -stats_period 0.1 -re ",
            $input,
            " -c copy -f null -"
        )
    };
}

const FFMPEG: Gauge = Gauge::Prints { prefix: "out_time_us=", units_per_second: 1e6 };
const SAMBA_BYTES_S: u64 = 3_125_000;

pub static PROGRAMS: [Program; 7] = [
    Program {
        name: "mpv",
        directory: "mpv",
        // It fetches up to 150 MiB ahead, which is 50 s.
        media: "LENGTH=$((LENGTH + 50)) film 25M film.mkv",
        terms: "--read --rate 28Mbit",
        command: "mpv --no-config --vo=null --ao=null --term-status-msg='position=${=time-pos}' \
                  mnt/mpv/film.mkv 2>&1 </dev/null",
        gauge: Gauge::Prints { prefix: "position=", units_per_second: 1.0 },
        lead_in: Duration::ZERO,
    },
    Program {
        name: "ffmpeg, MP4 with its audio last",
        directory: "mp4",
        media: "audio_last film.mp4",
        terms: "--read --rate 28Mbit",
        command: ffmpeg!("-i mnt/mp4/film.mp4"),
        gauge: FFMPEG,
        lead_in: Duration::ZERO,
    },
    Program {
        name: "ffmpeg, the same through nginx",
        directory: "web",
        media: "audio_last film.mp4",
        terms: "--read --rate 28Mbit",
        command: ffmpeg!("-i http://127.0.0.1:$HTTP_PORT/web/film.mp4"),
        gauge: FFMPEG,
        lead_in: Duration::ZERO,
    },
    Program {
        name: "ffmpeg, HLS",
        directory: "hls",
        // Segments of 500 kB, named film0.ts to film9.ts, film10.ts and so on.
        media: "film 3500k -f hls -hls_time 1 -hls_playlist_type vod film.m3u8",
        terms: "--read --rate 5Mbit",
        command: ffmpeg!("-i mnt/hls/film.m3u8"),
        gauge: FFMPEG,
        lead_in: Duration::ZERO,
    },
    Program {
        name: "ffmpeg, DPX frames",
        directory: "dpx",
        // Frames of 309 kB, or 59 Mbit/s.
        media: "ffmpeg -v error -f lavfi -i testsrc2=s=320x240:r=24 -t $LENGTH -pix_fmt gbrp10le \
                frame%06d.dpx",
        terms: "--read --rate 66Mbit",
        command: ffmpeg!("-framerate 24 -i mnt/dpx/frame%06d.dpx"),
        gauge: FFMPEG,
        lead_in: Duration::ZERO,
    },
    Program {
        name: "smbclient, reading",
        directory: "share",
        media: "film 25M film.ts",
        // It asks for 16 MiB at once, which is 5.4 s.
        terms: "--read --rate 28Mbit --burst 6s",
        command: "smbclient -s smb.conf -N -E -p $SMB_PORT //127.0.0.1/media \
                  -c 'get share/film.ts /dev/fd/3' 3>&1 >&2",
        gauge: Gauge::Drained { bytes_s: SAMBA_BYTES_S },
        lead_in: Duration::ZERO,
    },
    Program {
        name: "smbclient, writing",
        directory: "inbox",
        media: "chown nobody .",
        terms: "--write --rate 28Mbit",
        command: "smbclient -s smb.conf -N -E -p $SMB_PORT //127.0.0.1/media \
                  -c 'put - inbox/recording' >&2",
        gauge: Gauge::Fed { bytes_s: SAMBA_BYTES_S },
        // It gathers 16 MiB before it sends any.
        lead_in: Duration::from_secs(6),
    },
];

impl Program {
    /// A script that makes its directory in the current one, with media for a run of `span`.
    pub fn make_media(&self, span: Duration) -> String {
        let (Self { directory, media, .. }, length) = (self, span.as_secs() + SPARE_SECONDS);
        format!("{MAKERS}\nLENGTH={length}; mkdir {directory}; cd {directory}; {media}")
    }

    /// The arguments of `cmfs` that reserve its one stream, from the scratch directory.
    pub fn reservation(&self) -> String {
        format!("reserve mnt/{} {}", self.directory, self.terms)
    }
}
