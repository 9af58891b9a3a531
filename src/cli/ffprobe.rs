//! Reads a media file's packets with ffprobe.

use super::output::progress;
use crate::base::{Seconds, show_name, show_path};
use anyhow::{Context, Result, bail};
use std::io::{BufRead, BufReader, ErrorKind, Read, Seek};
use std::{collections::HashMap, ffi::OsString, path::Path, process::Stdio};

/// A step in a stream's timestamps beyond this is a join or a cut, and takes no time to play.
const DISCONTINUITY: Seconds = 1.0;

#[derive(Clone, Copy)]
pub struct Packet {
    /// When it is decoded, counted from the start of the file.
    pub time: Seconds,
    pub position: u64,
    pub size: u64,
    pub is_video: bool,
    pub is_key: bool,
}

/// Follows one stream's timestamps across joins and cuts.
struct Timeline {
    stamp: Seconds,
    time: Seconds,
    step: Seconds,
}

/// The audio and video packets, in the order of the file.
pub fn packets(path: &Path) -> Result<Vec<Packet>> {
    // The prefix keeps a name such as `http:x` or `-i` from meaning anything else.
    let mut input = OsString::from("file:");
    input.push(path);
    let mut errors = tempfile::tempfile()?;
    let spawned = std::process::Command::new("ffprobe")
        .args(["-v", "error", "-protocol_whitelist", "file", "-of", "compact=p=0", "-show_entries"])
        .arg("packet=codec_type,stream_index,dts_time,pts_time,duration_time,size,pos,flags")
        .arg(input)
        .stdin(Stdio::null())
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
    for line in BufReader::new(child.stdout.take().context("cannot hear ffprobe")?)
        .lines()
        .map_while(Result::ok)
    {
        let field = |name: &str| {
            line.split('|').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
        };
        let number =
            |name: &str| field(name)?.parse::<f64>().ok().filter(|number| number.is_finite());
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
            packets.push(Packet { time: line.time, position, size, is_video, is_key });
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
