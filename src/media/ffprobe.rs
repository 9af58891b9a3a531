//! Reads a media file's packets with ffprobe.

use crate::base::{Seconds, show_name, show_path};
use crate::host::terminal::progress;
use anyhow::{Context, Result, bail};
use itertools::Itertools;
use std::io::{BufRead, BufReader, ErrorKind, Read, Seek};
use std::{collections::HashMap, ffi::OsString, ops::Range, path::Path, process::Stdio};

/// A step in a stream's timestamps beyond this is a join or a cut, and takes no time to play.
const DISCONTINUITY: Seconds = 1.0;

#[derive(Clone, Copy)]
pub struct Packet {
    /// When it is decoded, counted from the start of the file, and with no pauses.
    pub time: Seconds,
    /// When it is decoded and when it is shown, as its container says.
    pub stamps: [Seconds; 2],
    pub duration: Seconds,
    pub position: u64,
    pub size: u64,
    pub stream: u32,
    /// How many packets of its stream come before it.
    pub ordinal: usize,
    pub is_video: bool,
    pub is_key: bool,
}

/// Follows one stream's timestamps across joins and cuts.
struct Timeline {
    stamp: Seconds,
    time: Seconds,
    step: Seconds,
}

pub struct VideoStream {
    pub index: u32,
    pub codec: String,
    pub setup: Vec<u8>,
}

/// The prefix keeps a name such as `http:x` or `-i` from meaning anything else.
pub fn input_of(path: &Path) -> OsString {
    let mut input = OsString::from("file:");
    input.push(path);
    input
}

fn ffprobe(path: &Path) -> std::process::Command {
    let mut command = std::process::Command::new("ffprobe");
    command
        .args(["-v", "error", "-protocol_whitelist", "file"])
        .arg(input_of(path))
        .stdin(Stdio::null());
    command
}

/// The first one that is no cover picture.
pub fn video_stream(path: &Path) -> Result<Option<VideoStream>> {
    let asked = [
        "-of",
        "json",
        "-select_streams",
        "V:0",
        "-show_data",
        "-show_entries",
        "stream=index,codec_name,extradata",
    ];
    let output = ffprobe(path).args(asked).output().context("cannot run ffprobe")?;
    let found: serde_json::Value =
        serde_json::from_slice(&output.stdout).context("ffprobe gives no answer")?;
    let stream = &found["streams"][0];
    // A line of the dump has an offset, eight groups of four digits, and the same as text.
    let lines = stream["extradata"].as_str().unwrap_or_default().lines();
    let digits = lines
        .filter_map(|line| line.get(10..line.len().min(50)))
        .flat_map(str::chars)
        .filter_map(|digit| digit.to_digit(16));
    let setup = digits.tuples().map(|(high, low)| (high << 4 | low) as u8).collect();
    Ok(stream["index"]
        .as_u64()
        .zip(stream["codec_name"].as_str())
        .map(|(index, codec)| VideoStream { index: index as u32, codec: codec.into(), setup }))
}

/// Text that is the same for files whose streams one decoder could play in a row.
pub fn setup(path: &Path) -> Result<Vec<u8>> {
    let entries = "stream=codec_name,width,height,sample_rate,channels,extradata_hash";
    let asked = ["-of", "csv", "-show_data_hash", "crc32", "-show_entries", entries];
    Ok(ffprobe(path).args(asked).output().context("cannot run ffprobe")?.stdout)
}

/// How long the container says that it lasts.
pub fn stated_duration(path: &Path) -> Result<Seconds> {
    let asked = ["-of", "csv=p=0", "-show_entries", "format=duration"];
    let said = ffprobe(path).args(asked).output().context("cannot run ffprobe")?.stdout;
    String::from_utf8_lossy(&said).trim().parse().context("ffprobe finds no duration")
}

/// The packets of the first video stream, or else of the first. Their times count from the first one, and
/// keep the pauses unless the timestamps also go back.
pub fn main_packets(path: &Path, stamps: Option<Range<Seconds>>) -> Result<Vec<Packet>> {
    let mut packets = packets_within(path, stamps)?;
    let first = *packets.iter().find(|it| it.is_video).unwrap_or(&packets[0]);
    packets.retain(|it| it.stream == first.stream);
    let runs_on =
        packets.iter().tuple_windows().all(|(a, b)| b.stamps[0] > a.stamps[0] - DISCONTINUITY);
    for packet in &mut packets {
        packet.time =
            if runs_on { packet.stamps[0] - first.stamps[0] } else { packet.time - first.time };
    }
    Ok(packets)
}

/// The audio and video packets, in the order of the file.
pub fn packets(path: &Path) -> Result<Vec<Packet>> {
    packets_within(path, None)
}

/// The same, from about one of the container's times to another.
fn packets_within(path: &Path, stamps: Option<Range<Seconds>>) -> Result<Vec<Packet>> {
    let mut errors = tempfile::tempfile()?;
    let spawned =
        ffprobe(path)
            .args(stamps.iter().flat_map(|it| {
                ["-read_intervals".into(), format!("{:.3}%{:.3}", it.start, it.end)]
            }))
            .args(["-of", "compact=p=0", "-show_entries"])
            .arg("packet=codec_type,stream_index,dts_time,pts_time,duration_time,size,pos,flags")
            .stdout(Stdio::piped())
            .stderr(errors.try_clone()?)
            .spawn();
    let mut child = match spawned {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("ffprobe is not installed; it comes with the package ffmpeg")
        }
        spawned => spawned.context("cannot run ffprobe")?,
    };
    let bar = progress("Reading packets", path.metadata()?.len());
    let (mut packets, mut timelines, mut origin) =
        (Vec::new(), HashMap::<String, Timeline>::new(), None);
    let mut counts = HashMap::new();
    for line in BufReader::new(child.stdout.take().context("cannot hear ffprobe")?)
        .lines()
        .map_while(Result::ok)
    {
        let field = |name: &str| {
            line.split('|').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
        };
        let number =
            |name: &str| field(name)?.parse::<f64>().ok().filter(|number| number.is_finite());
        let count = counts.entry(field("stream_index").map(String::from)).or_insert(0);
        let ordinal = std::mem::replace(count, *count + usize::from(field("size").is_some()));
        let (Some(kind @ ("video" | "audio")), Some(stream), Some(stamp)) =
            (field("codec_type"), field("stream_index"), number("dts_time").or(number("pts_time")))
        else {
            continue;
        };
        let start = stamp - *origin.get_or_insert(stamp);
        let line =
            timelines.entry(stream.into()).or_insert(Timeline { stamp, time: start, step: 0.0 });
        let elapsed = stamp - line.stamp;
        let is_continuous = elapsed > -DISCONTINUITY && elapsed < DISCONTINUITY + 1.5 * line.step;
        line.time += if is_continuous { elapsed } else { line.step };
        (line.stamp, line.step) = (stamp, number("duration_time").unwrap_or(line.step));
        if let (Some(position), Some(size)) = (number("pos"), number("size")) {
            let is_key = field("flags").is_some_and(|flags| flags.starts_with('K'));
            let (position, size, is_video) = (position as u64, size as u64, kind == "video");
            packets.push(Packet {
                time: line.time,
                stamps: [stamp, number("pts_time").unwrap_or(stamp)],
                duration: line.step,
                position,
                size,
                stream: stream.parse().unwrap_or(0),
                ordinal,
                is_video,
                is_key,
            });
            bar.set_position(position);
        }
    }
    if !child.wait()?.success() || packets.is_empty() {
        let mut said = Vec::new();
        errors.rewind()?;
        errors.take(300).read_to_end(&mut said)?;
        let (name, said) = (show_path(path), show_name(said.trim_ascii()));
        bail!("ffprobe finds no audio or video in {name}: {said}");
    }
    Ok(packets)
}
