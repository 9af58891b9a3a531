//! `cmfs policy`.

use super::limits::{self, Caution, Limits};
use super::output::{complain, counted, json};
use super::scrub::show_span;
use crate::api::control::{Command, PolicyChange, RetentionChange, Setting};
use crate::api::remote::Remote;
use crate::api::reports::{DeviceList, ListedPolicy, PolicyReport};
use crate::base::{Error, Seconds, parse_time, show_path};
use crate::format::{Policy, Striping, policy::MAX_COPIES};
use anyhow::{Result, ensure};
use std::{path::PathBuf, time::Duration};

const SETTINGS: [&str; 5] = ["copies", "layout", "head", "tier", "age"];
const LIMITS: [&str; 4] = ["max-size", "min-size", "recycle", "keep"];
pub const POLL: Duration = Duration::from_millis(200);
/// A rebuild that gets no further in so many polls has nothing left that it can copy.
const STALLED_POLLS: u32 = 25;
/// The volume takes up any work that is due within so many.
const SETTLED_POLLS: u32 = 5;

/// The parts of a policy, as mkfs and plan take them too.
#[derive(Clone, Copy, clap::Args)]
pub struct Choice {
    /// How many disks hold each byte: 1 to 3
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=i64::from(MAX_COPIES)))]
    pub copies: Option<u8>,
    /// auto (whole until a reservation needs more), whole (a file on one disk), interleave (on all in turn), or stripe=DISKS (so many share each read)
    #[arg(long)]
    pub layout: Option<Striping>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Tier {
    #[value(alias = "ssd")]
    Flash,
    #[value(aliases = ["disks", "hdd"])]
    Disk,
}

#[derive(clap::Args)]
pub struct Args {
    /// A directory or a file
    path: PathBuf,
    #[command(flatten)]
    choice: Choice,
    /// How much playing time of each title stays on flash; 0 for none, or auto for a spin-up's under a reservation
    #[arg(long, value_name = "TIME", value_parser = parse_head)]
    head: Option<Setting>,
    /// Where new media files go
    #[arg(long, ignore_case = true)]
    tier: Option<Tier>,
    /// When files move from flash to the disks, such as 2d; never for only when flash runs short
    #[arg(long, value_name = "TIME", value_parser = parse_age)]
    age: Option<Setting>,
    /// Remove all that is set here, limits too, and follow the directory above again
    #[arg(long, conflicts_with_all = SETTINGS, conflicts_with = "limits")]
    inherit: bool,
    /// Also show each path below that has a setting or a hold of its own
    #[arg(long, conflicts_with_all = SETTINGS, conflicts_with_all = ["limits", "inherit", "dry_run"])]
    list: bool,
    /// Return only when the existing data has moved
    #[arg(long)]
    wait: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    caution: Caution,
}

/// A time in such units, up to `most`, unless it is one of the words for the default.
fn parse_setting(
    text: &str,
    word: &str,
    unit: Seconds,
    most: (Seconds, &str),
) -> Result<Setting, String> {
    if [word, "default"].iter().any(|word| text.trim().eq_ignore_ascii_case(word)) {
        return Ok(Setting::Default);
    }
    match parse_time(text).map_err(|cause| format!("{cause}; give a time, or {word}"))? {
        time if time <= most.0 => Ok(Setting::Given((time / unit).ceil() as u32)),
        _ => Err(format!("the limit is {}", most.1)),
    }
}

fn parse_head(text: &str) -> Result<Setting, String> {
    let is_none = ["none", "off"].iter().any(|word| text.trim().eq_ignore_ascii_case(word));
    parse_setting(if is_none { "0" } else { text }, "auto", 0.001, (86_400.0, "24 hours"))
}

fn parse_age(text: &str) -> Result<Setting, String> {
    parse_setting(text, "never", 1.0, (3650.0 * 86_400.0, "3650 days"))
}

fn describe(report: &PolicyReport) -> String {
    let head = report.head_s.map(|time| {
        if time > 0.0 { format!(", heads of {}", show_span(time)) } else { ", no heads".into() }
    });
    let tier = (report.tier == "flash").then(|| match report.age_s {
        Some(age) => format!(", on flash for {}", show_span(age.into())),
        None => ", on flash while it has room".into(),
    });
    let origin = match report.own.len() {
        0 => report.inherited.then(|| " (inherited)".into()),
        _ if report.own == SETTINGS => None,
        _ => Some(format!(" (set here: {})", report.own.join(", "))),
    };
    let layout = match (report.layout, report.layout_now) {
        (Striping::Auto(_), Striping::Stripe(disks)) => Striping::Auto(disks),
        (given, _) => given,
    };
    let limits = limits::describe(&report.retention).map(|part| format!(", {part}")).collect();
    let hold = report.hold.as_ref().map(|hold| format!("; {}", super::hold::describe(hold)));
    [Some(Policy::new(report.copies, layout).to_string()), head, tier, Some(limits), origin, hold]
        .into_iter()
        .flatten()
        .collect()
}

impl Choice {
    /// With the defaults for what is not given, if so many disks are enough.
    pub fn for_disks(&self, disks: usize) -> Result<Policy> {
        let policy = Policy::new(self.copies.unwrap_or(1), self.layout.unwrap_or_default());
        let least = policy.least_disks();
        ensure!(
            least <= disks,
            "too few disks: the policy \"{policy}\" needs {least}, and there {}",
            if disks == 1 { "is 1".into() } else { format!("are {disks}") }
        );
        Ok(policy)
    }
}

/// Counts the polls for which a figure has stayed the same.
#[derive(Default)]
struct Steadiness<T> {
    last: T,
    polls: u32,
}

impl<T: PartialEq> Steadiness<T> {
    fn of(&mut self, figure: T) -> u32 {
        self.polls = if figure == self.last { self.polls + 1 } else { 0 };
        self.last = figure;
        self.polls
    }
}

/// Returns once all data lies as its policy says, or says why it cannot.
fn await_moves(remote: &Remote) -> Result<()> {
    let (mut work, mut rebuild, mut heads) =
        (Steadiness::default(), Steadiness::default(), Steadiness::default());
    loop {
        std::thread::sleep(POLL);
        let DeviceList { redundancy, writable, flash, damaged_files, .. } =
            remote.ask(&Command::Devices)?;
        let is_rebuilding = redundancy.rebuild_bytes > 0;
        ensure!(writable, "the volume cannot be written to; the data moves when it can");
        ensure!(
            !redundancy.stuck || is_rebuilding,
            "no disk has room for the rest; the data moves when one has"
        );
        let is_stalled = rebuild.of((redundancy.rebuild_bytes, redundancy.absent_bytes))
            > STALLED_POLLS
            && (is_rebuilding || redundancy.moving && redundancy.absent_bytes > 0);
        ensure!(
            !(redundancy.degraded && damaged_files > 0 && is_stalled),
            "a missing disk has the only copy of some files, which cannot move; `cmfs scrub --status DIR` names them"
        );
        // A title that was just written is copied once it is on the disks, and one that has no room never.
        let is_staging = flash.is_some_and(|flash| {
            let timeout =
                if flash.heads < flash.heads_due { 2 * STALLED_POLLS } else { SETTLED_POLLS };
            heads.of(flash.heads) < timeout || flash.pending_bytes > 0
        });
        let is_working = redundancy.moving || is_rebuilding || is_staging;
        if work.of(is_working) >= SETTLED_POLLS && !is_working {
            ensure!(
                !redundancy.degraded,
                "a disk is missing, so some data still lacks a copy; `cmfs device list` says which"
            );
            return Ok(());
        }
    }
}

/// A path that the daemon has given from `args.path` on.
fn below(args: &Args, path: &str) -> String {
    let top = show_path(&args.path);
    if path.is_empty() { top } else { format!("{}/{path}", top.trim_end_matches('/')) }
}

fn list(args: &Args, remote: &Remote) -> Result<()> {
    let mut listed: Vec<ListedPolicy> = remote.ask(&Command::Policies)?;
    listed.iter_mut().for_each(|it| it.path = below(args, &it.path));
    if args.json {
        return json(&listed);
    }
    listed.iter().for_each(|it| say!("{}: {}", it.path, describe(&it.policy)));
    Ok(())
}

/// The files that the change would delete at once.
fn try_limits(
    args: &Args,
    remote: &Remote,
    change: Option<RetentionChange>,
) -> Result<Vec<String>> {
    let ask = |change| {
        remote.ask(&Command::SetRetention { change: RetentionChange { dry_run: true, ..change } })
    };
    let (_, paths): (usize, Vec<String>) = change.map(ask).transpose()?.unwrap_or_default();
    Ok(paths.iter().map(|path| below(args, path)).collect())
}

pub fn run(args: &Args) -> Result<()> {
    let (remote, Choice { copies, layout }) = (Remote::open(&args.path)?, args.choice);
    if args.list {
        return list(args, &remote);
    }
    let own = remote.ask::<PolicyReport>(&Command::Policy)?.own;
    let has_limits = own.iter().any(|name| LIMITS.contains(&name.as_str()));
    let limits = args.limits.change(args.inherit && has_limits, &args.caution);
    if args.caution.dry_run {
        let doomed = try_limits(args, &remote, limits)?;
        if args.json {
            return json(&serde_json::json!({ "would_delete": doomed }));
        }
        doomed.iter().for_each(|path| say!("{path}"));
        complain(&format!(
            "nothing was changed; this would delete {} at once",
            counted(doomed.len(), "file")
        ));
        return Ok(());
    }
    let change = PolicyChange {
        copies,
        layout,
        head_ms: args.head,
        records: args.tier.map(|tier| tier == Tier::Flash),
        age_s: args.age,
    };
    if args.inherit || change != PolicyChange::default() {
        // Limits that will be refused must not leave half of the command done.
        let doomed = try_limits(args, &remote, limits)?.len();
        ensure!(
            doomed == 0 || limits.is_some_and(|it| it.force),
            "{}: {}",
            show_path(&args.path),
            Error::WouldDelete(doomed)
        );
        let overrides: Vec<String> = remote.ask(&Command::SetPolicy { change })?;
        for path in overrides {
            complain(&format!(
                "{path} in the volume keeps a setting of its own; `cmfs policy --inherit` there has it follow"
            ));
        }
    }
    limits.into_iter().try_for_each(|change| limits::apply(&remote, change))?;
    if args.wait {
        await_moves(&remote)?;
    }
    let report: PolicyReport = remote.ask(&Command::Policy)?;
    if args.json {
        return json(&report);
    }
    say!("{}: {}", show_path(&args.path), describe(&report));
    if report.moving {
        say!("Existing files move in the streams' slack; `cmfs status` shows when they have.");
    }
    Ok(())
}
