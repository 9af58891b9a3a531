//! `cmfs sim --disks`.

use super::output::{json, table};
use super::policy::Choice;
use crate::base::{MIB, show_size};
use crate::device::Mechanics;
use crate::format::{
    Striping,
    policy::{MAX_COPIES, MAX_MEMBERS},
};
use crate::sim::{self, Outcome, Shape, workload::Workload};
use anyhow::Result;
use serde::Serialize;

#[derive(Clone, Copy)]
enum Layout {
    Given(Striping),
    /// A stripe of all disks.
    Raid,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Several disks")]
pub struct Several {
    /// Numbers of disks, such as 1,4,32; --memory is then for each disk
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = clap::value_parser!(u8).range(1..=MAX_MEMBERS as i64), conflicts_with_all = ["order", "all_orders", "sets", "no_admission", "plots"])]
    pub disks: Vec<u8>,
    /// whole, interleave, stripe=DISKS, or raid for a stripe of all disks; several are compared [default: whole]
    #[arg(long, value_delimiter = ',', value_parser = parse_layout, requires = "disks")]
    layout: Vec<Layout>,
    /// How many disks hold each byte: 1 to 3
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=i64::from(MAX_COPIES)), requires = "disks")]
    copies: Option<u8>,
}

#[derive(Serialize)]
struct Row {
    disks: u8,
    layout: Striping,
    #[serde(flatten)]
    outcome: Outcome,
}

fn parse_layout(text: &str) -> Result<Layout, String> {
    if text.trim().eq_ignore_ascii_case("raid") {
        Ok(Layout::Raid)
    } else {
        text.parse().map(Layout::Given)
    }
}

impl Several {
    fn row(&self, workload: &Workload, disk: &Mechanics, disks: u8, layout: Layout) -> Result<Row> {
        let layout = match layout {
            Layout::Given(Striping::Stripe(width)) => Striping::Stripe(width.min(disks)),
            Layout::Given(whole) => whole,
            Layout::Raid => Striping::Stripe(disks),
        };
        let policy =
            Choice { copies: self.copies, layout: Some(layout) }.for_disks(disks.into())?;
        let outcome = sim::run(
            workload,
            disk,
            Shape { disks: disks.into(), files: policy },
            Default::default(),
        );
        Ok(Row { disks, layout: if disks > 1 { layout } else { Striping::Whole }, outcome })
    }

    pub fn run(&self, workload: &Workload, disk: &Mechanics, as_json: bool) -> Result<()> {
        anyhow::ensure!(
            disk.bytes > 512 * MIB,
            "these disks are too small to be divided into regions"
        );
        let layouts = if self.layout.is_empty() {
            &[Layout::Given(Striping::Whole)]
        } else {
            &self.layout[..]
        };
        let cases =
            layouts.iter().flat_map(|&layout| self.disks.iter().map(move |&disks| (disks, layout)));
        let rows = cases
            .map(|(disks, layout)| self.row(workload, disk, disks, layout))
            .collect::<Result<Vec<Row>>>()?;
        if as_json {
            return json(&rows);
        }
        let cells = |Row { disks, layout, outcome: o }: Row| {
            let [latency, start, bulk, admission] =
                [o.start_latency_s, o.start_mean_s, o.bulk_bytes_s / 1e6, o.longest_admission_ms]
                    .map(|value| format!("{value:.1}"));
            [
                disks.to_string(),
                layout.to_string(),
                o.admitted.to_string(),
                (o.late_calls + o.late_predictive_calls).to_string(),
                latency,
                start,
                show_size(o.memory_bytes),
                bulk,
                admission,
            ]
        };
        let header = [
            " DISKS",
            "LAYOUT",
            " ADMITTED",
            " LATE",
            " LATENCY s",
            " START s",
            " BUFFERS",
            " BULK MB/s",
            " ADMISSION ms",
        ];
        table(header, rows.into_iter().map(cells));
        Ok(())
    }
}
