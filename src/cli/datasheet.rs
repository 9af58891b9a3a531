//! The options that describe a disk by its datasheet.

use crate::base::{parse_rate, parse_size, parse_time};
use crate::device::{Mechanics, SeekCurve};
use crate::format::VOLUME_BYTES;
use anyhow::{Result, ensure};

#[derive(clap::Args)]
#[command(next_help_heading = "Datasheet")]
pub struct Datasheet {
    /// The highest sustained rate
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    transfer_rate: Option<u64>,
    /// The rate of the innermost zone [default: the named disk's share of the highest]
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    inner_rate: Option<u64>,
    /// Turns of the platter in a minute
    #[arg(long, value_parser = clap::value_parser!(u32).range(100..=100_000))]
    rpm: Option<u32>,
    /// Track to track, such as 1ms
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    seek_min: Option<f64>,
    /// Full stroke
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    seek_max: Option<f64>,
    /// Of the whole disk, such as 20T
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    capacity: Option<u64>,
}

impl Datasheet {
    pub fn apply(&self, mut disk: Mechanics) -> Result<Mechanics> {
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
