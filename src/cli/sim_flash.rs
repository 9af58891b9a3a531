//! `cmfs sim --flash`.

use super::output::{json, table};
use crate::base::{Seconds, parse_time, show_size};
use crate::device::Mechanics;
use crate::sim::library::{Library, Outcome, Replacement};
use crate::sim::workload::Workload;
use anyhow::{Result, anyhow, ensure};

#[derive(clap::Args)]
#[command(next_help_heading = "Flash")]
pub struct Flash {
    /// Compare ways to use flash for this share of a library on a disk that sleeps, such as 10%
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent, conflicts_with_all = ["order", "all_orders", "sets", "no_admission", "plots", "disks", "write"])]
    pub flash: Option<f64>,
    /// In the library
    #[arg(long, value_name = "N", default_value_t = 400, value_parser = clap::value_parser!(u16).range(1..=10_000), requires = "flash")]
    titles: u16,
    /// How much more the first titles are played: 0 for no more, up to 3
    #[arg(long, value_name = "EXPONENT", default_value_t = 1.0, requires = "flash")]
    zipf: f64,
    /// The mean time between two viewings, from 1 s to 6 h
    #[arg(long, value_name = "TIME", value_parser = parse_time, default_value = "2h", requires = "flash")]
    gap: Seconds,
}

fn parse_percent(text: &str) -> Result<f64, String> {
    let percent =
        text.trim().trim_end_matches('%').trim_end().replace(',', ".").parse::<f64>().ok();
    percent
        .filter(|percent| (0.0..=100.0).contains(percent))
        .map(|percent| percent / 100.0)
        .ok_or("give a percentage from 0 to 100".into())
}

fn row(outcome: &Outcome) -> [String; 6] {
    let name = match outcome.replacement {
        Replacement::None => "no flash",
        Replacement::Lru => "whole titles, LRU",
        Replacement::Pirate => "PIRATE",
    };
    [
        name.into(),
        format!("{:.0} ms", outcome.start_mean_s * 1e3),
        format!("{:.0}%", outcome.waited_share * 100.0),
        format!("{:.0}%", outcome.whole_share * 100.0),
        outcome.streams.to_string(),
        show_size(outcome.written_bytes_per_day as u64),
    ]
}

impl Flash {
    pub fn run(
        &self,
        flash_share: f64,
        workload: &Workload,
        disk: Mechanics,
        as_json: bool,
    ) -> Result<()> {
        ensure!((0.0..=3.0).contains(&self.zipf), "--zipf must be from 0 to 3");
        ensure!((1.0..=21_600.0).contains(&self.gap), "--gap must be from 1 s to 6 h");
        let (rate, memory_bytes, seed) = (workload.streams[0].rate, workload.memory, workload.seed);
        let library = Library {
            disk,
            titles: self.titles.into(),
            rate,
            flash_share,
            zipf: self.zipf,
            gap: self.gap,
            memory_bytes,
            seed,
        };
        let flash = Mechanics::named("ssd").map_err(|cause| anyhow!(cause))?;
        let outcomes = [Replacement::None, Replacement::Lru, Replacement::Pirate]
            .map(|replacement| library.run(replacement, &flash));
        if as_json {
            return json(&outcomes);
        }
        table(
            [
                "FLASH",
                " MEAN START",
                " SPIN-UP WAITS",
                " WHOLLY ON FLASH",
                " STREAMS",
                " WRITTEN A DAY",
            ],
            outcomes.iter().map(row),
        );
        Ok(())
    }
}
