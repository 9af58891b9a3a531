//! `cmfs plan`.

use super::datasheet::Datasheet;
use super::describe::Hardware;
use super::output::json;
use super::reserve::burst_ms;
use super::{plan_answer::Question, policy::Choice};
use crate::api::control::Command;
use crate::api::remote::Remote;
use crate::api::reports::{DeviceList, PolicyReport, Status};
use crate::base::{ByteRate, parse_rate, parse_size, parse_time, show_rate, show_size};
use crate::device::{FileDevice, Mechanics};
use crate::format::{MAX_RATE, MAX_STREAMS, Standing, Striping};
use crate::model::{DiskProfile, thesis::Case};
use crate::volume::Options;
use crate::{format::policy::MAX_MEMBERS, pool_map::Capacity, pool_map::PoolMap};
use anyhow::{Context, Result, ensure};
use std::path::PathBuf;

/// What the thesis adds to each seek of its disk, for the error of a straight seek curve.
const WREN6_SEEK_ERROR: f64 = 0.005;

#[derive(clap::Args)]
#[command(after_help = "The datasheet options change the named disk's figures.\n\
    With --sets, the figures are those of the thesis's formulas, for one stream and with no margins.")]
pub struct Args {
    /// A directory on a mounted volume, a device or an image, whose measured disk is used
    #[arg(conflicts_with_all = ["disk", "Datasheet"])]
    volume: Option<PathBuf>,
    /// 7200rpm, 5400rpm, ssd, wren6 or vin
    #[arg(long, value_name = "NAME", default_value = "7200rpm")]
    disk: String,
    /// How many such disks the volume has
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=MAX_MEMBERS as i64), conflicts_with_all = ["volume", "sets"])]
    disks: Option<u8>,
    #[command(flatten)]
    policy: Choice,
    /// Of each stream [default: 25Mbit]
    #[arg(long, value_parser = parse_rate, conflicts_with = "read_size")]
    rate: Option<u64>,
    /// The mount option buffer= [default: the mount's, or 1G for each disk]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,
    /// As for `cmfs reserve`. In a mix, it is the recorders' [default: 10s writing, 2s reading]
    #[arg(long, value_name = "TIME", value_parser = parse_time, conflicts_with = "sets")]
    burst: Option<f64>,
    /// Recorders in a mix, such as 16x8Mbit; may be repeated
    #[arg(long, value_name = "NxRATE", value_parser = parse_group, conflicts_with_all = ["rate", "write", "streams"])]
    record: Vec<Standing>,
    /// Viewers in a mix, such as 4x25Mbit; may be repeated
    #[arg(long, value_name = "NxRATE", value_parser = parse_group, conflicts_with_all = ["rate", "write", "streams"])]
    play: Vec<Standing>,
    /// Plan recordings instead of playback
    #[arg(long)]
    write: bool,
    /// Ask whether so many fit
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_STREAMS)))]
    streams: Option<u32>,
    /// The number of sorting sets
    #[arg(long, value_name = "Q", requires = "streams", value_parser = clap::value_parser!(u32).range(1..))]
    sets: Option<u32>,
    /// Bytes read for a stream in each period [default: the least that carries --rate]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "sets")]
    read_size: Option<u64>,
    /// Seeks for each read [default: 1]
    #[arg(long, requires = "sets", value_parser = clap::value_parser!(u32).range(1..=2))]
    seeks: Option<u32>,
    /// Added to each seek
    #[arg(long, value_name = "TIME", value_parser = parse_time, requires = "sets")]
    cylinder_crossing: Option<f64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    datasheet: Datasheet,
}

fn parse_group(text: &str) -> Result<Standing, String> {
    let (count, rate) = text
        .split_once(['x', 'X', '×', '*', '@'])
        .ok_or("give a number and a rate, such as 16x8Mbit")?;
    let count = count.trim().parse().ok().filter(|count| (1..=MAX_STREAMS).contains(count));
    let terms =
        Standing::new(parse_rate(rate.trim())?, count.ok_or("the number must be from 1 to 4096")?);
    terms.is_valid().then_some(terms).ok_or("the rate must be at most 100 GB/s".into())
}

/// With the copies that the volume has.
fn hardware_of(args: &Args) -> Result<(Hardware, u8)> {
    ensure!(
        args.disk.trim().parse::<u8>().is_err(),
        "--disk names a kind of disk, such as 7200rpm; for a number of disks, write --disks {}",
        args.disk
    );
    let Some(path) = &args.volume else {
        let disk =
            args.datasheet.apply(Mechanics::named(&args.disk).map_err(anyhow::Error::msg)?)?;
        let disks = vec![DiskProfile::of(&disk); args.disks.unwrap_or(1).into()];
        return Ok((Hardware { disks, flash: Vec::new() }, 1));
    };
    let mut device = super::identify::resolve(path)?;
    if device.is_dir() {
        let list: DeviceList = Remote::open(&device)?.ask(&Command::Devices)?;
        let mut working = list.devices.into_iter().filter(|member| !member.is_lost());
        device =
            working.find_map(|member| member.path).context("no disk of the volume works")?.into();
    }
    let superblock = super::identify::superblock_of(&device)?;
    let pool_map = PoolMap::stored_on(&FileDevice::peek(&device)?, &superblock)?;
    let [disks, flash] = [false, true].map(|is_flash| {
        let members = pool_map.members().iter().filter(|(_, member)| member.is_flash() == is_flash);
        let working = members.filter(|(_, member)| member.works());
        Vec::from_iter(working.map(|(_, member)| DiskProfile::timed(&member.timing, member.bytes)))
    });
    ensure!(!disks.is_empty(), "no disk of the volume works");
    Ok((Hardware { disks, flash }, pool_map.copies))
}

fn run_case(args: &Args, disk: &DiskProfile, case: Case, bytes_s: ByteRate) -> Result<()> {
    ensure!(case.sets <= case.streams, "there cannot be more sets than streams");
    ensure!(args.read_size != Some(0), "--read-size must be above 0");
    let figures = match args.read_size {
        Some(bytes) => case.with_read_size(disk, bytes as f64),
        None => case
            .with_rate(disk, bytes_s)
            .context("the streams together are faster than the disk")?,
    };
    if args.json {
        return json(&figures);
    }
    let read_size = show_size(figures.read_size_bytes as u64);
    say!("Each stream: {}, in reads of {read_size}.", show_rate(figures.rate_bytes_s));
    let (latency, period) = (figures.start_latency_s, figures.period_s);
    let buffer = show_size(figures.buffer_bytes as u64);
    say!("Buffer {buffer}, start latency {latency:.2} s, period {period:.2} s.");
    Ok(())
}

/// The reservations of a mix, each for writing or not.
fn mix(args: &Args) -> Result<Vec<(Standing, bool)>> {
    let cushion_ms = burst_ms(args.burst)?;
    let viewers_cushion_ms = if args.record.is_empty() { cushion_ms } else { 0 };
    let recorders = args.record.iter().map(|&terms| (Standing { cushion_ms, ..terms }, true));
    let viewers = args
        .play
        .iter()
        .map(|&terms| (Standing { cushion_ms: viewers_cushion_ms, ..terms }, false));
    let groups: Vec<(Standing, bool)> = recorders.chain(viewers).collect();
    let count: u64 = groups.iter().map(|group| u64::from(group.0.streams)).sum();
    ensure!(count <= MAX_STREAMS.into(), "a volume carries at most {MAX_STREAMS} streams");
    Ok(groups)
}

pub fn run(args: &Args) -> Result<()> {
    let ((hardware, most_copies), rate) = (hardware_of(args)?, args.rate.unwrap_or(3_125_000));
    let (disks, disk) = (&hardware.disks, hardware.disks[0].clone());
    args.policy.for_disks(disks.len())?;
    if let (Some(streams), Some(sets)) = (args.streams, args.sets) {
        let is_wren = args.volume.is_none() && args.disk.to_ascii_lowercase().starts_with("wren");
        let extra_seek =
            args.cylinder_crossing.unwrap_or(0.0) + if is_wren { WREN6_SEEK_ERROR } else { 0.0 };
        let case = Case { streams, sets, seeks: args.seeks.unwrap_or(1), extra_seek };
        return run_case(args, &disk, case, ByteRate::from_whole(rate));
    }
    let mounted = args.volume.as_ref().filter(|path| path.is_dir() && args.memory.is_none());
    let remote = mounted.map(|dir| Remote::open(dir)).transpose()?;
    let status: Option<Status> =
        remote.as_ref().map(|remote| remote.ask(&Command::Status)).transpose()?;
    let memory = args.memory.or(status.map(|status| status.buffer.limit_bytes));
    let memory = memory.unwrap_or(Options::default().buffer_for(disks.len()));
    let own: Option<PolicyReport> =
        remote.as_ref().and_then(|remote| remote.ask(&Command::Policy).ok());
    let copies = args
        .policy
        .copies
        .or(own.map(|own| own.copies))
        .unwrap_or(most_copies)
        .min(disks.len() as u8);
    let dir = args.volume.as_deref().filter(|path| path.is_dir() && args.policy.copies.is_none());
    let space_bytes = match dir.map(nix::sys::statvfs::statvfs).transpose()? {
        Some(df) => df.blocks() * df.fragment_size(),
        None => Capacity::of(disks.iter().map(|disk| disk.bytes)).bytes(copies),
    };
    let question = Question {
        hardware: &hardware,
        copies,
        layout: args.policy.layout.filter(|&layout| layout != Striping::default()),
        buffer_bytes: memory,
        space_bytes,
        json: args.json,
    };
    if !args.record.is_empty() || !args.play.is_empty() {
        return question.answer_mix(&mix(args)?);
    }
    ensure!(rate <= MAX_RATE, "the rate must be at most 100 GB/s");
    let terms = Standing {
        cushion_ms: burst_ms(args.burst)?,
        ..Standing::new(rate, args.streams.unwrap_or(MAX_STREAMS))
    };
    let streams_here = remote
        .map(|remote| remote.ask(&Command::Plan { writes: args.write, terms }))
        .transpose()?;
    question.answer(&terms, args.write, args.streams, streams_here)
}
