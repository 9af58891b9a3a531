//! `cmfs probe`.

use super::output::json;
use crate::api::control::Command;
use crate::api::remote::Remote;
use crate::base::{show_path, show_rate, show_size, timestamp};
use crate::format::RateProfile;
use crate::media::ffprobe::packets;
use crate::media::key_frames::KeyFrames;
use crate::model::variable_rate;
use anyhow::{Context, Result};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    /// A media file on a cmfs volume
    file: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn describe(profile: &RateProfile) -> String {
    let [rate, mean, deviation, peak] =
        [profile.rate, profile.mean_rate, profile.rate_deviation, profile.peak_rate]
            .map(|rate| show_rate(rate as f64));
    format!(
        "It needs {rate} with a burst of {} (mean {mean}, deviation {deviation}, peak second {peak}).",
        show_size(profile.burst_bytes)
    )
}

pub fn run(args: &Args) -> Result<()> {
    let remote = Remote::open(&args.file)?;
    let before = remote.file.metadata()?;
    anyhow::ensure!(before.is_file(), "{} is a directory", show_path(&args.file));
    let mut packets = packets(&args.file)?;
    let keys = KeyFrames::find(&args.file, &packets, before.len())?;
    // A container's overhead is spread among its packets, so each reaches to where the next begins.
    packets.sort_by_key(|packet| packet.position);
    let ends = packets.iter().skip(1).map(|next| next.position).chain([before.len()]);
    let needs = packets.iter().zip(ends).map(|(packet, end)| variable_rate::Packet {
        time: packet.time,
        end: end.max(packet.position + packet.size),
    });
    let profile = variable_rate::profile(&needs.collect::<Vec<_>>())
        .with_context(|| format!("{} has no duration", show_path(&args.file)))?;
    remote.ask::<()>(&Command::SetProfile { profile, mtime: timestamp(before.modified()?) })?;
    keys.iter().try_for_each(|keys| keys.store(&remote, timestamp(before.modified()?)))?;
    if args.json {
        return json(&profile);
    }
    say!("{}", describe(&profile));
    keys.iter()
        .for_each(|keys| say!("Stored {} key frames, for `cmfs play`.", keys.iter().count()));
    Ok(())
}
