//! `cmfs sim`.

use super::output::{json, table};
use super::policy::Choice;
use crate::base::{MIB, parse_rate, parse_size, parse_time, show_path, show_size};
use crate::buffers::BufferPool;
use crate::device::Mechanics;
use crate::format::policy::{MAX_COPIES, MAX_MEMBERS};
use crate::format::{Standing, Striping};
use crate::model::DiskProfile;
use crate::sched::{SlackUse, forecast::Forecast};
use crate::sim::workload::{Behaviour, StreamGroup, Workload};
use crate::sim::{self, Outcome, Shape, orderings::Order, plots::line_chart};
use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use itertools::iproduct;
use serde::Serialize;
use std::io::Read;
use std::path::{Path, PathBuf};

const LONGEST_WORKLOAD_BYTES: u64 = MIB;
/// More would be a tangle.
const PLOTTED_STREAMS: usize = 2;
const PLOTTED_OPERATIONS: usize = 80;

#[derive(clap::Args)]
#[command(
    after_help = "Every combination of --layout, --disks, --order, --sets and --slack is run on the same workload."
)]
pub struct Args {
    /// A workload in TOML, instead of the options for one
    #[arg(conflicts_with = "Flags")]
    workload: Option<PathBuf>,
    /// [default: sorting-sets]
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    order: Vec<Order>,
    /// Compare every ordering
    #[arg(long, conflicts_with = "order")]
    all_orders: bool,
    /// Numbers of sorting sets [default: the ordering's own]
    #[arg(long, value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..))]
    sets: Vec<u16>,
    /// What slack is spent on
    #[arg(long, value_delimiter = ',', default_value = "cyclical", ignore_case = true)]
    slack: Vec<SlackUse>,
    /// Admit every stream
    #[arg(long)]
    no_admission: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Write buffers.svg, arm.svg and memory.svg for the first combination here
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
    /// Numbers of disks, such as 1,4,32; --memory is then for each disk
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1", value_parser = clap::value_parser!(u8).range(1..=MAX_MEMBERS as i64))]
    disks: Vec<u8>,
    /// whole, interleave, stripe=DISKS, or raid for a stripe of all disks
    #[arg(long, value_delimiter = ',', default_value = "whole", value_parser = parse_layout)]
    layout: Vec<Striping>,
    /// How many disks hold each byte: 1 to 3
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=i64::from(MAX_COPIES)))]
    copies: Option<u8>,
    #[command(flatten)]
    flags: Flags,
    #[command(flatten)]
    flash: super::sim_flash::Flash,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Workload")]
struct Flags {
    /// 7200rpm, 5400rpm, ssd, wren6 or vin
    #[arg(long, value_name = "NAME", default_value = "7200rpm")]
    disk: String,
    /// How many ask to be admitted
    #[arg(long, value_name = "N", default_value_t = 16)]
    streams: u32,
    /// Of each stream
    #[arg(long, value_parser = parse_rate, default_value = "25Mbit")]
    rate: u64,
    /// The streams record instead of playing
    #[arg(long)]
    write: bool,
    /// Admit on measured times, with a tolerance of 1%
    #[arg(long)]
    predictive: bool,
    /// Between two arrivals
    #[arg(long, value_name = "TIME", value_parser = parse_time, default_value = "100ms")]
    stagger: f64,
    /// Scatter the files in pieces of this size
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    piece: Option<u64>,
    /// What their clients do
    #[arg(long, default_value = "steady")]
    behaviour: Behaviour,
    /// Add greedy copies and five small reads a second
    #[arg(long)]
    busy: bool,
    /// For buffers, as the mount option `buffer`
    #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "1G")]
    memory: u64,
    /// How long to simulate
    #[arg(long, value_name = "TIME", value_parser = parse_time, default_value = "60s")]
    seconds: f64,
    /// The same one gives the same run
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

#[derive(Serialize)]
struct Row {
    disks: u8,
    layout: Striping,
    order: String,
    slack: String,
    #[serde(flatten)]
    outcome: Outcome,
}

impl Flags {
    fn workload(&self) -> Workload {
        let Self {
            streams: count,
            rate,
            write,
            stagger,
            piece,
            behaviour,
            memory,
            seconds,
            seed,
            busy,
            ..
        } = *self;
        let tolerance = self.predictive.then_some(crate::streams::reserve::DEFAULT_TOLERANCE);
        let usual = StreamGroup::default();
        let streams =
            vec![StreamGroup { count, rate, write, tolerance, stagger, piece, behaviour, ..usual }];
        let (disk, small_reads) = (self.disk.clone(), if busy { 5.0 } else { 0.0 });
        Workload { disk, memory, seconds, seed, bulk: busy, small_reads, failure: None, streams }
    }
}

fn parse_layout(text: &str) -> Result<Striping, String> {
    if text.trim().eq_ignore_ascii_case("raid") {
        Ok(Striping::Stripe(u8::MAX))
    } else {
        text.parse()
    }
}

fn read_workload(path: &Path) -> Result<Workload> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(LONGEST_WORKLOAD_BYTES + 1).read_to_end(&mut bytes)?;
    match String::from_utf8(bytes) {
        Ok(text) if text.len() as u64 > LONGEST_WORKLOAD_BYTES => bail!("it is longer than 1 MiB"),
        Ok(text) if !text.contains('\0') => Ok(toml::from_str(&text)?),
        _ => bail!("it is not UTF-8 text; save it as UTF-8"),
    }
}

fn name(value: &impl ValueEnum) -> String {
    value.to_possible_value().map_or(String::new(), |value| value.get_name().into())
}

fn plot(dir: &Path, workload: &Workload, disk: &Mechanics, outcome: &Outcome) -> Result<()> {
    std::fs::create_dir_all(dir)?;
    let traces = outcome.buffer_trace.iter().take(PLOTTED_STREAMS).zip(1..);
    let buffers: Vec<_> =
        traces.map(|(trace, number)| (format!("stream {number}"), trace.clone())).collect();
    let axes = ("time (s)", "seconds of data");
    line_chart(&dir.join("buffers.svg"), "Buffer levels of the first streams", axes, &buffers)?;
    let recent =
        outcome.arm_trace[outcome.arm_trace.len().saturating_sub(PLOTTED_OPERATIONS)..].to_vec();
    let (axes, arm) = (("time (s)", "share of the stroke"), [(String::new(), recent)]);
    line_chart(&dir.join("arm.svg"), "Arm position in the last operations", axes, &arm)?;
    let (profile, group) = (DiskProfile::of(disk), &workload.streams[0]);

    let lines =
        [("best number of sets", None), ("SCAN", Some(1)), ("round-robin", Some(usize::MAX))].map(
            |(label, sets)| {
                let point = |step: u64| {
                    let bytes = workload.memory / 20 * step;
                    let memory_bytes = BufferPool::admission_bytes(bytes);
                    let mut forecast = Forecast::new(
                        std::slice::from_ref(&profile),
                        Default::default(),
                        memory_bytes,
                    );
                    forecast.sets = sets;
                    let terms = Standing::new(group.rate, 1);
                    let fitting =
                        forecast.most(|count| forecast.sessions(&terms, group.write, count, false));
                    (bytes as f64 / MIB as f64, fitting as f64)
                };
                (label.to_owned(), (0..=40).map(point).collect())
            },
        );
    let axes = ("buffer= (MiB)", "streams");
    line_chart(&dir.join("memory.svg"), "Streams against memory", axes, &lines)
}

pub fn run(args: &Args) -> Result<()> {
    let workload = match &args.workload {
        Some(path) => {
            read_workload(path).with_context(|| format!("cannot read {}", show_path(path)))?
        }
        None => args.flags.workload(),
    };
    workload.check().map_err(anyhow::Error::msg)?;
    let disk = Mechanics::named(&workload.disk).map_err(anyhow::Error::msg)?;
    if let Some(share) = args.flash.flash {
        return args.flash.run(share, &workload, disk, args.json);
    }
    let is_divisible = disk.bytes > 512 * MIB || args.disks.iter().all(|&count| count == 1);
    ensure!(is_divisible, "these disks are too small to be divided into regions");
    let orders = match &args.order[..] {
        _ if args.all_orders => Order::value_variants(),
        [] => &[Order::SortingSets],
        given => given,
    };
    let set_counts: Vec<Option<usize>> = if args.sets.is_empty() {
        vec![None]
    } else {
        args.sets.iter().map(|&sets| Some(sets.into())).collect()
    };
    let mut rows = Vec::new();
    for (&layout, &disks, order, sets, &slack_use) in
        iproduct!(&args.layout, &args.disks, orders, set_counts, &args.slack)
    {
        let layout = match layout {
            Striping::Stripe(width) if disks > 1 => Striping::Stripe(width.min(disks)),
            _ => Striping::Whole,
        };
        let files = Choice { copies: args.copies, layout: Some(layout) }.for_disks(disks.into())?;
        ensure!(
            workload.failure.is_none() || files.copies > 1,
            "a disk can fail only with --copies 2 or 3"
        );
        let mut policy = order.policy(&disk);
        (policy.sets, policy.slack_use, policy.admission) =
            (sets.or(policy.sets), slack_use, !args.no_admission);
        let outcome = sim::run(&workload, &disk, Shape { disks: disks.into(), files }, policy);
        rows.push(Row { disks, layout, order: name(order), slack: name(&slack_use), outcome });
    }
    if let (Some(dir), Some(first)) = (&args.plots, rows.first()) {
        plot(dir, &workload, &disk, &first.outcome)
            .with_context(|| format!("cannot write plots to {}", show_path(dir)))?;
    }
    if args.json {
        return json(&rows);
    }
    let cells = |Row { disks, layout, order, slack, outcome: o }: Row| {
        let [latency, start, request, growth] =
            [o.start_latency_s, o.start_mean_s, o.request_mean_ms, o.slack_growth]
                .map(|value| format!("{value:.2}"));
        let late = o.late_calls + o.late_predictive_calls;
        [
            disks.to_string(),
            layout.to_string(),
            order,
            slack,
            o.sets.to_string(),
            o.admitted.to_string(),
            late.to_string(),
            latency,
            start,
            request,
            growth,
            format!("{:.1}", o.bulk_bytes_s / 1e6),
            show_size(o.memory_bytes),
        ]
    };
    let header = [
        " DISKS",
        "LAYOUT",
        "ORDER",
        "SLACK",
        " SETS",
        " ADMITTED",
        " LATE",
        " LATENCY s",
        " START s",
        " REQUEST ms",
        " SLACK s/s",
        " BULK MB/s",
        " BUFFERS",
    ];
    table(header, rows.into_iter().map(cells));
    Ok(())
}
