//! The places at which a transport stream can be cut, with the times that ffmpeg shows for them.
//!
//! ffmpeg keeps a short pause, closes a long one and goes on after a jump back, with one offset for
//! picture and sound. So it is asked for the times, and ffprobe for the positions.

use super::ffprobe::{self, Packet, input_of};
use crate::base::{Seconds, show_name, show_path};
use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use std::collections::BTreeMap;
use std::path::Path;
use std::process::{Command, Stdio};

/// Sound that begins no more than this before the picture is only the encoder's delay.
const ENCODER_DELAY: Seconds = 0.1;
/// A multiplexer keeps picture and sound closer together than this.
const MOST_SKEW: Seconds = 3.0;
/// So many pictures in a row of another video stream are a stretch that ffmpeg does not show.
const MOST_FOREIGN_PICTURES: usize = 50;

/// The start of a key frame, or the end of the file.
#[derive(Clone, Copy)]
pub struct Place {
    pub position: u64,
    /// When the last picture before it ends, and when the first one after it begins. A pause lies between.
    pub after: Seconds,
    pub before: Seconds,
    /// Why its time may not be the one that was meant.
    pub doubt: Option<&'static str>,
}

#[derive(Clone, Copy)]
struct Shown {
    time: Seconds,
    duration: Seconds,
    size: u64,
}

impl Place {
    /// The time of its own that is nearest to that one.
    pub fn nearest_to(&self, time: Seconds) -> Seconds {
        time.max(self.after).min(self.before)
    }
}

/// The packets of each stream that ffmpeg plays by default.
fn shown_streams(path: &Path) -> Result<Vec<Vec<Shown>>> {
    let output = Command::new("ffmpeg")
        .args(["-nostdin", "-v", "fatal", "-protocol_whitelist", "file", "-i"])
        .arg(input_of(path))
        .args(["-sn", "-dn", "-c", "copy", "-copyinkf", "-f", "framecrc", "-"])
        .stdin(Stdio::null())
        .output()
        .context("cannot run ffmpeg")?;
    let said = show_name(output.stderr.trim_ascii());
    ensure!(output.status.success(), "ffmpeg cannot read {}: {said}", show_path(path));
    let mut streams = BTreeMap::<u64, (Seconds, Vec<Shown>)>::new();
    for line in String::from_utf8_lossy(&output.stdout).lines() {
        let numbers = |text: &str| {
            Vec::from_iter(
                text.split([',', ':', '/']).map_while(|it| it.trim().parse::<f64>().ok()),
            )
        };
        if let Some(&[stream, ticks, per]) = line.strip_prefix("#tb ").map(numbers).as_deref() {
            streams.insert(stream as u64, (ticks / per, Vec::new()));
        } else if let [stream, _, time, duration, size, ..] = numbers(line)[..]
            && let Some((tick, packets)) = streams.get_mut(&(stream as u64))
        {
            packets.push(Shown {
                time: time * *tick,
                duration: duration * *tick,
                size: size as u64,
            });
        }
    }
    Ok(streams.into_values().map(|(_, packets)| packets).collect())
}

/// The packets of the stream in the file that ffmpeg has shown so.
fn identify<'a>(packets: &'a [Packet], shown: &[Shown]) -> Option<Vec<(&'a Packet, Shown)>> {
    let streams = packets.iter().into_group_map_by(|packet| packet.stream);
    streams.into_iter().sorted_by_key(|stream| stream.0).find_map(|(_, stream)| {
        let pair = |packet: &'a Packet| {
            Some((packet, *shown.get(packet.ordinal).filter(|shown| shown.size == packet.size)?))
        };
        stream.into_iter().map(pair).collect()
    })
}

/// In the order of the file, which has `size` bytes.
pub fn places(path: &Path, size: u64) -> Result<Vec<Place>> {
    let (packets, shown) = std::thread::scope(|scope| {
        let shown = scope.spawn(|| shown_streams(path));
        (ffprobe::packets(path), shown.join().expect("reading ffmpeg's output does not panic"))
    });
    let (packets, shown) = (packets?, shown?);
    let streams = shown.iter().filter(|shown| !shown.is_empty()).map(|it| identify(&packets, it));
    let streams: Option<Vec<_>> = streams.collect();
    let (main, sound) = streams.as_deref().and_then(<[_]>::split_first).with_context(|| {
        format!("ffmpeg and ffprobe disagree on what {} holds", show_path(path))
    })?;
    let sound = sound.first().map_or(&[][..], |sound| sound);

    let pictures = packets.iter().filter(|packet| packet.is_video);
    let is_mixed = pictures
        .dedup_by_with_count(|a, b| {
            (a.stream == main[0].0.stream) == (b.stream == main[0].0.stream)
        })
        .any(|(count, first)| first.stream != main[0].0.stream && count > MOST_FOREIGN_PICTURES);
    let origin = Some(main[0].1.time).filter(|&time| time <= ENCODER_DELAY).unwrap_or(0.0);
    let (mut places, mut shown_until) = (Vec::new(), 0.0_f64);
    for (packet, shown) in main {
        let (position, before) = (packet.position, shown.time - origin);
        if packet.is_key {
            let next = sound.partition_point(|(packet, _)| packet.position < position);
            let is_skewed =
                sound[..next].last().is_some_and(|it| it.1.time > shown.time + MOST_SKEW)
                    || sound.get(next).is_some_and(|it| it.1.time < shown.time - MOST_SKEW);
            let doubt = match () {
                () if is_mixed => Some(
                    "parts of the file are in another video stream, which ffmpeg does not show",
                ),
                () if before < shown_until - MOST_SKEW => Some("ffmpeg shows that time twice"),
                () => is_skewed.then_some("the picture and the sound have different times there"),
            };
            places.push(Place { position, after: shown_until.min(before), before, doubt });
        }
        shown_until = shown_until.max(before + shown.duration);
    }
    places.push(Place { position: size, after: shown_until, before: shown_until, doubt: None });
    Ok(places)
}
