//! `cmfs export`.

use super::output::{complain, counted, json};
use super::scrub::show_span;
use super::when::{Tense, parse_in, parse_length};
use crate::api::{control::Command, remote::Remote, reports::PolicyReport};
use crate::base::{Seconds, show_path, show_size, wall_time, zones};
use crate::media::export::{first_misfit, has_restarts, write};
use crate::media::gaps::gaps;
use crate::media::segments::{Found, JITTER, SAME_TIME, Segment, find};
use crate::media::splice::directory_of;
use anyhow::{Context, Result, anyhow, bail, ensure};
use itertools::Itertools;
use jiff::tz::TimeZone;
use std::time::{Duration, Instant};
use std::{ops::Range, path::Path, path::PathBuf};

/// A recorder keeps its last pictures in its own buffer. So an export that ends in the last `LIVE` waits for them.
const LIVE: Seconds = 60.0;
const LONGEST_WAIT: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_millis(250);
/// Segments of one recorder may seem to overlap for so long, when it catches up after a stall.
const CATCHING_UP: Seconds = 5.0;
const HALF_DAY: Seconds = 43_200.0;
const WEEK_S: i64 = 7 * 86_400;

#[derive(clap::Args)]
#[command(
    after_help = "A segment's time is taken from its last change and its duration, not from its name."
)]
pub struct Args {
    /// The directory with one camera's segments, which may lie in directories below it
    dir: PathBuf,
    /// The start, such as 14:05, "yesterday 23:50", "2027-01-04 14:05:30" or -10m
    #[arg(long, value_name = "WHEN", allow_hyphen_values = true)]
    from: String,
    /// The end, such as 14:20 or now; +15m counts from the start
    #[arg(long, visible_alias = "to", value_name = "WHEN", allow_hyphen_values = true)]
    until: String,
    /// The new file. It is remuxed if its name ends as another container's does: .ts, .mp4, .mov, .mkv or .avi
    output: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Times are in seconds since 1970.
#[derive(serde::Serialize)]
struct Report {
    from_s: f64,
    until_s: f64,
    segments: usize,
    size_bytes: u64,
    gaps: Vec<Gap>,
}

#[derive(serde::Serialize)]
struct Gap {
    from_s: f64,
    until_s: f64,
}

fn show(time_s: f64, zone: &TimeZone) -> String {
    let time = jiff::Timestamp::from_second(time_s.round() as i64).unwrap_or_default();
    zone.to_datetime(time).strftime("%Y-%m-%d %H:%M:%S").to_string()
}

/// It ends now at the latest.
fn wanted(args: &Args, zone: &TimeZone) -> Result<Range<f64>> {
    let now = wall_time() as f64 / 1e9;
    let now_s = now as i64;
    let from = parse_in(Tense::Past, &args.from, zone, now_s, now_s)
        .map_err(|cause| anyhow!("--from: {cause}"))?;
    let until = match args.until.trim().strip_prefix('+') {
        Some(length) => parse_length(length).map(|length| from.exact_s() + length as f64),
        None if args.until.trim().eq_ignore_ascii_case("now") => Ok(now),
        // A date with no year is not the one in the year to come.
        None => match parse_in(Tense::End, &args.until, &from.zone, now_s, from.time_s + 1) {
            Ok(next) if next.time_s > now_s + WEEK_S => {
                parse_in(Tense::Past, &args.until, &from.zone, now_s, now_s).or(Ok(next))
            }
            next => next,
        }
        .map(|until| until.exact_s()),
    };
    let (from, until) = (from.exact_s(), until.map_err(|cause| anyhow!("--until: {cause}"))?);
    ensure!(from < now, "--from is {}, which is still to come", show(from, zone));
    ensure!(
        from < until,
        "--until is {}, which is not after --from, {}",
        show(until, zone),
        show(from, zone)
    );
    // A time of day that is earlier than the start is taken for the next day's.
    ensure!(
        until < now + HALF_DAY || until - from >= 2.0 * HALF_DAY,
        "--until is {}, which is still to come. Are --from and --until swapped? To export up to now, write --until now",
        show(until, zone)
    );
    if until > now + JITTER {
        complain(&format!("{} is still to come, so the export ends now", show(until, zone)));
    }
    Ok(from..until.min(now))
}

fn check_output(args: &Args) -> Result<()> {
    let (name, dir) = (show_path(&args.output), show_path(&args.dir));
    ensure!(
        args.dir.metadata().with_context(|| format!("cannot open {dir}"))?.is_dir(),
        "{dir} is not a directory; give the one with the segments"
    );
    ensure!(
        args.output.symlink_metadata().is_err(),
        "{name} exists; the output must be a new file"
    );
    let parent = directory_of(&args.output);
    ensure!(
        !parent
            .canonicalize()
            .with_context(|| format!("cannot make {name}"))?
            .starts_with(args.dir.canonicalize()?),
        "{name} would lie among the segments, where it could be recycled or taken for one; put it outside {dir}"
    );
    Ok(())
}

fn find_when_written(dir: &Path, wanted: &Range<f64>) -> Result<Found> {
    let began = Instant::now();
    loop {
        let found = find(dir, wanted)?;
        let is_whole =
            found.segments.last().is_some_and(|last| last.during.end > wanted.end - SAME_TIME);
        if is_whole
            || !found.is_recording
            || wall_time() as f64 / 1e9 - wanted.end > LIVE
            || began.elapsed() > LONGEST_WAIT
        {
            return Ok(found);
        }
        std::thread::sleep(POLL);
    }
}

/// Refuses the segments of several recorders, and those that no one file can hold.
fn check_one_recording(segments: &[Segment], zone: &TimeZone) -> Result<()> {
    let pairs = || segments.iter().tuple_windows::<(&Segment, &Segment)>();
    let overlap = |(a, b): &(&Segment, &Segment)| {
        (a.during.end - a.during.start.max(b.during.start)).max(0.0)
    };
    let (doubled, all): (Seconds, Seconds) =
        (pairs().map(|it| overlap(&it)).sum(), segments.iter().map(Segment::duration).sum());
    if let Some(worst @ (a, b)) = pairs().max_by(|a, b| overlap(a).total_cmp(&overlap(b))) {
        let both = format!(
            "{} and {} were recorded at the same time, by their last changes",
            show_path(&a.path),
            show_path(&b.path)
        );
        ensure!(
            doubled < all / 4.0 || doubled < CATCHING_UP && a.path.parent() == b.path.parent(),
            "{both}. Give the directory of one camera. Copies of segments must keep their times, as with `cp -a`"
        );
        (overlap(&worst) > CATCHING_UP)
            .then(|| complain(&format!("{both}; the export has one after the other")));
    }
    if let Some(changed) = first_misfit(segments) {
        bail!(
            "the format or the encoder's settings change at {}, with {}; export the times before and after that separately",
            show(changed.during.start, zone),
            show_path(&changed.path)
        );
    }
    Ok(())
}

/// Says what the owner may not expect of the new file.
fn advise(args: &Args, segments: &[Segment]) {
    let name = show_path(&args.output);
    if has_restarts(segments, &args.output) {
        complain(&format!(
            "the segments' timestamps start again within {name}. It plays through, but players may show a wrong length, and fail to seek. An export to .mp4 has one timeline"
        ));
    }
    let policy = Remote::open(&args.output).and_then(|it| it.ask::<PolicyReport>(&Command::Policy));
    if policy.is_ok_and(|it| it.retention.recycle || it.retention.keep_s.is_some()) {
        complain(&format!("{name} lies where old files are deleted; `cmfs hold` keeps it"));
    }
}

pub fn run(args: &Args) -> Result<()> {
    let zone = zones::local().map_err(|cause| anyhow!(cause))?;
    let wanted = wanted(args, &zone)?;
    check_output(args)?;
    let Found { segments, unusable, .. } = find_when_written(&args.dir, &wanted)?;
    unusable.iter().for_each(|cause| complain(&format!("left out {cause}")));
    let between =
        |from: f64, until: f64| format!("from {} to {}", show(from, &zone), show(until, &zone));
    ensure!(
        !segments.is_empty(),
        "{} has no recording {}; `cmfs status` shows each tree's oldest file",
        show_path(&args.dir),
        between(wanted.start, wanted.end)
    );
    check_one_recording(&segments, &zone)?;
    let times = write(&segments, &wanted, &args.output)
        .with_context(|| format!("cannot make {}", show_path(&args.output)))?;
    advise(args, &segments);
    let report = Report {
        from_s: times[0].start,
        until_s: times[times.len() - 1].end,
        segments: segments.len(),
        size_bytes: args.output.metadata()?.len(),
        gaps: gaps(&segments, &times, &wanted)?
            .into_iter()
            .map(|gap| Gap { from_s: gap.start, until_s: gap.end })
            .collect(),
    };
    if args.json {
        return json(&report);
    }
    let (name, size) = (show_path(&args.output), show_size(report.size_bytes));
    say!(
        "{name}: {}, {size} from {}.",
        between(report.from_s, report.until_s),
        counted(report.segments, "segment")
    );
    for Gap { from_s, until_s } in report.gaps {
        say!(
            "Gap of {}: there is no footage {}.",
            show_span(until_s - from_s),
            between(from_s, until_s)
        );
    }
    Ok(())
}
