//! `cmfs plan`.

use super::describe::{describe_disk, supply};
use super::output::json;
use crate::base::{ByteRate, parse_rate, parse_size, parse_time, show_path, show_rate, show_size};
use crate::device::{Access, Mechanics, SeekCurve};
use crate::format::{MAX_STREAMS, VOLUME_BYTES};
use crate::model::DiskProfile;
use crate::model::plan::{Case, capacity};
use anyhow::{Context, Result, ensure};
use std::path::PathBuf;

/// What the thesis adds to each seek of its disk, for the error of a straight seek curve.
const WREN6_SEEK_ERROR: f64 = 0.005;

#[derive(clap::Args)]
#[command(after_help = "The datasheet options change the named disk's figures.\n\
    With --sets, the figures are those of the thesis's formulas, for one stream and with no margins.")]
pub struct Args {
    /// A mount point, device or image, whose measured disk is used
    #[arg(conflicts_with_all = ["disk", "Datasheet"])]
    volume: Option<PathBuf>,
    /// 7200rpm, 5400rpm, ssd, wren6 or vin
    #[arg(long, value_name = "NAME", default_value = "7200rpm")]
    disk: String,
    /// Of each stream [default: 25Mbit]
    #[arg(long, value_parser = parse_rate, conflicts_with = "read_size")]
    rate: Option<u64>,
    /// The mount option buffer=
    #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "1G")]
    memory: u64,
    /// Plan recordings instead of playback
    #[arg(long)]
    write: bool,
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
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    datasheet: Datasheet,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Datasheet")]
struct Datasheet {
    /// The highest sustained rate
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    transfer_rate: Option<u64>,
    /// The rate of the innermost zone [default: the named disk's share of the highest]
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    inner_rate: Option<u64>,
    #[arg(long, value_parser = clap::value_parser!(u32).range(100..=100_000))]
    rpm: Option<u32>,
    /// Track to track, such as 1ms
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    seek_min: Option<f64>,
    /// Full stroke
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    seek_max: Option<f64>,
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    capacity: Option<u64>,
}

impl Datasheet {
    fn apply(&self, mut disk: Mechanics) -> Result<Mechanics> {
        let inner_share = disk.inner_bytes_s / disk.outer_bytes_s;
        disk.outer_bytes_s = self.transfer_rate.map_or(disk.outer_bytes_s, |rate| rate as f64);
        disk.inner_bytes_s =
            self.inner_rate.map_or(disk.outer_bytes_s * inner_share, |rate| rate as f64);
        disk.rotation = self.rpm.map_or(disk.rotation, |rpm| 60.0 / f64::from(rpm));
        disk.bytes = self.capacity.unwrap_or(disk.bytes);
        let least = self.seek_min.unwrap_or(disk.seek.least);
        let most = self.seek_max.unwrap_or(disk.seek.time(1.0));
        let curve =
            if disk.seek.linear > 0.0 { SeekCurve::straight } else { SeekCurve::square_root };
        disk.seek = curve(least, most);
        ensure!(
            least <= most && most < 1.0,
            "--seek-min must be at most --seek-max, and that under a second; write 16ms, not 16"
        );
        let slows_inward = disk.inner_bytes_s <= disk.outer_bytes_s;
        ensure!(slows_inward, "--inner-rate must be at most --transfer-rate");
        ensure!(VOLUME_BYTES.contains(&disk.bytes), "--capacity must be from 32 MiB to 64 PiB");
        Ok(disk)
    }
}

fn disk_of(args: &Args) -> Result<DiskProfile> {
    let Some(path) = &args.volume else {
        return Ok(DiskProfile::of(
            &args.datasheet.apply(Mechanics::named(&args.disk).map_err(anyhow::Error::msg)?)?,
        ));
    };
    let mut device = super::identify::resolve(path)?;
    if device.is_dir() {
        super::remote::Remote::open(&device)?;
        let dir = device.canonicalize()?;
        let mounts =
            crate::host::mounts::all().into_iter().filter(|mount| dir.starts_with(&mount.point));
        let innermost = mounts.max_by_key(|mount| mount.point.as_os_str().len());
        device = innermost.with_context(|| show_path(path))?.source;
    }
    let superblock = super::identify::superblock_of(&device)?;
    Ok(DiskProfile::stored_in(&superblock))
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

pub fn run(args: &Args) -> Result<()> {
    let (disk, bytes_s) = (disk_of(args)?, ByteRate::from_whole(args.rate.unwrap_or(3_125_000)));
    if let (Some(streams), Some(sets)) = (args.streams, args.sets) {
        let is_wren = args.volume.is_none() && args.disk.to_ascii_lowercase().starts_with("wren");
        let extra_seek =
            args.cylinder_crossing.unwrap_or(0.0) + if is_wren { WREN6_SEEK_ERROR } else { 0.0 };
        let case = Case { streams, sets, seeks: args.seeks.unwrap_or(1), extra_seek };
        return run_case(args, &disk, case, bytes_s);
    }
    let (access, asked) = (
        if args.write { Access::Write } else { Access::Read },
        args.streams.map(|count| count as usize),
    );
    let plan = capacity(&supply(&disk, args.memory), access, bytes_s, asked);
    if args.json {
        return json(&plan);
    }
    describe_disk(&disk);
    let (memory, rate) = (show_size(args.memory), show_rate(bytes_s.0));
    say!("With buffer={memory}, {} streams of {rate} fit wherever their files lie.", plan.streams);
    if plan.streams_if_spread > plan.streams {
        say!("{} fit if the files are spread over all zones.", plan.streams_if_spread);
    }
    let count = asked.map_or(plan.streams, |asked| asked.min(plan.streams));
    if count > 0 {
        say!(
            "For {count}: {} sorting sets, a period of {:.2} s, start latency {:.2} s, up to {} of buffers, clusters of {}.",
            plan.sets,
            plan.period_s,
            plan.start_latency_s,
            show_size(plan.memory_bytes),
            show_size(plan.cluster_bytes),
        );
    }
    Ok(())
}
