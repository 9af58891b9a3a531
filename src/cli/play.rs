//! `cmfs play`.

use super::output::complain;
use crate::api::client::{Error, Itinerary};
use crate::api::remote::Remote;
use crate::base::{Seconds, parse_time, show_path};
use crate::media::container::Container;
use crate::media::ffprobe::packets;
use crate::media::frames::Source;
use crate::media::key_frames::{KeyFrame, KeyFrames};
use crate::media::mux::Muxer;
use anyhow::{Context, Result, ensure};
use std::io::{ErrorKind, IsTerminal, Write};
use std::{os::unix::fs::FileExt, path::PathBuf, time::Duration};

const SPEEDS: std::ops::RangeInclusive<f64> = 0.1..=1000.0;
/// The last frame stays so long.
const LAST_FRAME: Seconds = 0.1;

#[derive(clap::Args)]
#[command(
    after_help = "It writes MPEG-TS with no sound, as fast as its reader takes it:\n  cmfs play film.ts --speed 8 | mpv -"
)]
pub struct Args {
    /// An MPEG-TS, MP4 or Matroska file on a cmfs volume
    file: PathBuf,
    /// Such as 8 for fast-forward, or -4 for rewind
    #[arg(long, allow_hyphen_values = true, value_parser = parse_speed)]
    speed: f64,
    /// Where in the film it begins [default: its start, or its end for rewind]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    from: Option<Seconds>,
    /// The most frames a second
    #[arg(long, value_name = "N", default_value_t = 60, value_parser = clap::value_parser!(u8).range(1..=120))]
    fps: u8,
}

fn parse_speed(text: &str) -> Result<f64, String> {
    let number = text
        .trim()
        .trim_end_matches(['x', 'X', '×'])
        .replace(',', ".")
        .replace('−', "-")
        .parse::<f64>()
        .ok();
    number
        .filter(|speed| SPEEDS.contains(&speed.abs()))
        .ok_or("give a number from 0.1 to 1000, with a minus for rewind".into())
}

/// The frames to show, in order, each with its time in the output.
fn choose(
    keys: &KeyFrames,
    speed: f64,
    from: Option<Seconds>,
    fps: f64,
) -> Vec<(KeyFrame, Seconds)> {
    let mut frames = Vec::from_iter(keys.iter());
    let first =
        from.map(|time| frames.partition_point(|frame| frame.time <= time).saturating_sub(1));
    if speed > 0.0 {
        frames.drain(..first.unwrap_or(0));
    } else {
        frames.truncate(first.map_or(usize::MAX, |first| first + 1));
        frames.reverse();
    }
    let (origin, mut slot) = (frames.first().map_or(0.0, |frame| frame.time), -1.0);
    let timed = frames.into_iter().map(|frame| ((frame.time - origin) / speed + 0.0, frame));
    timed
        .filter(|(time, _)| std::mem::replace(&mut slot, (time * fps).floor()) < slot)
        .map(|(time, frame)| (frame, time))
        .collect()
}

/// Shows fewer frames if the disk has no time for all.
fn reserve(
    remote: &Remote,
    args: &Args,
    keys: &KeyFrames,
    source: &Source,
) -> Result<Vec<(KeyFrame, Seconds)>> {
    let mut fps = f64::from(args.fps);
    loop {
        let chosen = choose(keys, args.speed, args.from, fps);
        let duration = chosen.last().map_or(0.0, |last| last.1) + LAST_FRAME;
        let ranges = chosen
            .iter()
            .map(|(frame, time)| (source.bytes_of(frame), Duration::from_secs_f64(*time)));
        let itinerary = Itinerary::list(ranges, Duration::from_secs_f64(duration));
        // One that says when it ends is admitted up to a booking.
        let ends = || {
            itinerary
                .clone()
                .lasting(Duration::from_secs_f64(2.0 * duration + 60.0))
                .apply(&remote.file)
        };
        match itinerary.clone().apply(&remote.file).or_else(|_| ends()) {
            Err(Error::Refused { .. }) if fps > 1.0 => {
                fps = (fps.min(chosen.len() as f64 / duration) / 2.0).max(1.0)
            }
            verdict => {
                verdict.with_context(|| format!("cannot reserve {}", show_path(&args.file)))?;
                (fps < f64::from(args.fps))
                    .then(|| complain(&format!("the disk has time for {fps:.0} frames a second")));
                return Ok(chosen);
            }
        }
    }
}

pub fn run(args: &Args) -> Result<()> {
    let (remote, name) = (Remote::open(&args.file)?, show_path(&args.file));
    let metadata = remote.file.metadata()?;
    ensure!(metadata.is_file(), "{name} is a directory");
    ensure!(
        !std::io::stdout().is_terminal(),
        "it writes video; send that to a player, as in `| mpv -`, or to a file"
    );
    let container = Container::of(&remote.file)?;
    let found = || {
        complain(
            "looking for the key frames; `cmfs probe` stores them, so that this is not needed",
        );
        KeyFrames::find(&args.file, &packets(&args.file)?, metadata.len())
    };
    let keys = KeyFrames::load(&remote)?
        .map_or_else(found, |keys| Ok(Some(keys)))?
        .with_context(|| format!("{name} has no video"))?;
    let last = keys.iter().last().map_or(0.0, |frame| frame.time);
    ensure!(
        args.speed < 0.0 || args.from.is_none_or(|from| from <= last),
        "--from is past the last key frame of {name}, at {last:.1} s"
    );
    let source = Source::new(container, &keys, metadata.len())
        .with_context(|| format!("cannot wind through {name}"))?;
    let (mut muxer, mut out) = (Muxer::new(source.stream_type()), std::io::stdout().lock());
    for (frame, time) in reserve(&remote, args, &keys, &source)? {
        let range = source.bytes_of(&frame);
        let mut bytes = vec![0; (range.end - range.start) as usize];
        remote
            .file
            .read_exact_at(&mut bytes, range.start)
            .with_context(|| format!("cannot read {name}"))?;
        let picture = source.picture(&frame, &bytes).with_context(|| {
            format!("{name} has no frame at byte {}; run `cmfs probe` again", range.start)
        })?;
        match out.write_all(&muxer.frame(&picture, time)).and_then(|()| out.flush()) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
            result => result.context("cannot write the output")?,
        }
    }
    Ok(())
}
