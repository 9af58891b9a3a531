//! The options of `cmfs policy` that limit a tree, and how limits are shown.

use super::output::{complain, counted, or_hidden};
use super::scrub::show_span;
use super::when::{parse_length, show_when};
use crate::api::control::{Command, RetentionChange};
use crate::api::remote::Remote;
use crate::api::reports::{RetentionReport, SizeReport, TreeReport};
use crate::base::{parse_size, show_size};
use crate::device::BLOCK;
use anyhow::Result;

const DAY_S: f64 = 86_400.0;
/// Nothing is deleted before the longest such month or year has passed.
const LONG_UNITS: [(&[&str], f64); 2] =
    [(&["months", "month", "mo"], 31.0 * DAY_S), (&["years", "year", "yr", "y"], 366.0 * DAY_S)];
const LONGEST_KEEP_S: f64 = 100.0 * 366.0 * DAY_S;
pub const TREE_HEADER: [&str; 6] = ["TREE", " SIZE", " LIMIT", "OLDEST FILE", " ROOM FOR", ""];

#[derive(clap::Args)]
#[group(id = "limits")]
#[command(next_help_heading = "Limits")]
pub struct Limits {
    /// The most that the tree may hold, or none
    #[arg(long, value_name = "SIZE", value_parser = parse_max)]
    max_size: Option<u64>,
    /// Space that is set aside for the tree, or none
    #[arg(long, value_name = "SIZE", value_parser = parse_limit)]
    min_size: Option<u64>,
    /// Delete the tree's oldest files when it is at its limit or the volume is full
    #[arg(long)]
    recycle: bool,
    /// Never delete files here to make room, whatever is set above
    #[arg(long, conflicts_with = "recycle")]
    no_recycle: bool,
    /// Delete files this long after their last change, such as 30d; or forever
    #[arg(long, value_name = "TIME", value_parser = parse_keep)]
    keep: Option<u32>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Limits")]
pub struct Caution {
    /// Go ahead even if that deletes existing files at once
    #[arg(long, short)]
    force: bool,
    /// Change nothing, and list the files that would be deleted at once
    #[arg(long, short = 'n')]
    pub dry_run: bool,
}

fn is_one_of(text: &str, words: &[&str]) -> bool {
    words.iter().any(|word| text.trim().eq_ignore_ascii_case(word))
}

/// 0 is none.
fn parse_limit(text: &str) -> Result<u64, String> {
    if is_one_of(text, &["none", "off", "unlimited"]) {
        return Ok(0);
    }
    match parse_size(text)? {
        bytes @ 1..BLOCK => {
            Err(format!("that is only {}; add a unit, as in 500G", counted(bytes, "byte")))
        }
        bytes => Ok(bytes),
    }
}

fn parse_max(text: &str) -> Result<u64, String> {
    match parse_size(text) {
        Ok(0) => Err("0 could mean no limit or no room; write none, or a size".into()),
        _ => parse_limit(text),
    }
}

/// The number at the start of the text, if it is a plain one, and the word after it.
fn count_and_unit(text: &str) -> (Option<f64>, &str) {
    let number = text.trim().trim_end_matches(char::is_alphabetic);
    (number.trim().replace(',', ".").parse().ok(), &text.trim()[number.len()..])
}

/// A time that may be in months or years. What could be read as much shorter than it was meant is refused.
pub fn parse_long_time(text: &str) -> Result<f64, String> {
    let (count, unit) = count_and_unit(text);
    let long = LONG_UNITS.iter().find(|(names, _)| is_one_of(unit, names));
    match (count, unit, long) {
        (Some(count), "", _) => Err(format!("{count} has no unit; write {count}d for days")),
        (Some(count), "m" | "M", _) => {
            Err(format!("{text} could mean {count}min or {count}months"))
        }
        (Some(count), _, Some((_, unit_s))) => Ok(count * unit_s),
        _ => Ok(parse_length(text).map_err(|cause| cause.replace("90s", "30d"))? as f64),
    }
}

/// 0 is for ever.
fn parse_keep(text: &str) -> Result<u32, String> {
    if is_one_of(text, &["forever", "for ever", "always", "none", "off"]) {
        return Ok(0);
    }
    let seconds = Some(parse_long_time(text)?).filter(|time| (1.0..=LONGEST_KEEP_S).contains(time));
    seconds
        .map(|time| time.ceil() as u32)
        .ok_or("give a time from 1 second to 100 years, or forever".into())
}

impl Limits {
    /// With `clears`, all limits go. There is no change if nothing is given.
    pub fn change(&self, clears: bool, caution: &Caution) -> Option<RetentionChange> {
        let change = RetentionChange {
            max_bytes: self.max_size,
            min_bytes: self.min_size,
            recycles: (self.recycle || self.no_recycle).then_some(self.recycle),
            keep_s: self.keep,
            clears,
            ..RetentionChange::default()
        };
        let Caution { force, dry_run } = *caution;
        (change != RetentionChange::default()).then_some(RetentionChange {
            force,
            dry_run,
            ..change
        })
    }
}

/// Makes the change, and says what follows from it at once.
pub fn apply(remote: &Remote, change: RetentionChange) -> Result<()> {
    let (doomed, _): (usize, Vec<String>) = remote.ask(&Command::SetRetention { change })?;
    if doomed > 0 {
        complain(&format!("deleting {}", counted(doomed, "file")));
    } else if let Some(max_bytes @ 1..) = change.max_bytes {
        let size = remote.ask::<SizeReport>(&Command::Size)?.size_bytes;
        if size > max_bytes {
            complain(&format!(
                "the tree holds {} already; writes to it fail until it is below its limit",
                show_size(size)
            ));
        }
    }
    Ok(())
}

/// Each limit in a few words.
pub fn describe(limits: &RetentionReport) -> impl Iterator<Item = String> {
    let parts = [
        limits.max_bytes.map(|bytes| format!("at most {}", show_size(bytes))),
        (limits.min_bytes > 0).then(|| format!("{} set aside", show_size(limits.min_bytes))),
        limits.recycle.then(|| "recycles".into()),
        limits.keep_s.map(|time| format!("keeps files for {}", show_span(time.into()))),
    ];
    parts.into_iter().flatten()
}

pub fn show_days(days: f64) -> String {
    match days {
        ..2.0 => show_span(days * DAY_S),
        ..10.0 => format!("{days:.1} days"),
        _ => format!("{days:.0} days"),
    }
}

pub fn tree_row(tree: &TreeReport) -> [String; 6] {
    let others = RetentionReport { max_bytes: None, ..tree.retention };
    [
        or_hidden(tree.path.as_ref()),
        show_size(tree.size_bytes),
        or_hidden(tree.retention.max_bytes.map(show_size).as_ref()),
        or_hidden(tree.oldest_time_s.map(show_when).as_ref()),
        or_hidden(tree.days.map(show_days).as_ref()),
        Vec::from_iter(describe(&others).chain(tree.held.then(|| "HELD".into()))).join(", "),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_to_keep_is_never_read_as_shorter_than_it_may_be_meant() {
        let day = 86_400;
        let right = [
            ("30d", 30 * day),
            (" 30 Days", 30 * day),
            ("2w", 14 * day),
            ("1h30m", 5400),
            ("5min", 300),
            ("3 months", 93 * day),
            ("1,5y", 549 * day),
            ("Forever", 0),
        ];
        right
            .into_iter()
            .for_each(|(text, seconds)| assert_eq!(parse_keep(text), Ok(seconds), "{text}"));
        for text in ["30", "0", "0d", "6m", "6M", "1:30", "-1d", "-1y", "101y", "", "nany", "soon"]
        {
            assert!(parse_keep(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_size_with_a_forgotten_unit_is_refused() {
        assert_eq!(
            [parse_max("none"), parse_max("2 GB"), parse_limit("0")],
            [Ok(0), Ok(2_000_000_000), Ok(0)]
        );
        assert!(
            parse_max("500").is_err() && parse_max("0").is_err() && parse_limit("500").is_err()
        );
    }
}
