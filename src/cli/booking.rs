//! `cmfs reserve --from`, and the timeline of `status` and `top`.

use super::output::{complain, counted, json, or_hidden};
use super::scrub::show_span;
use super::when::{lacks_half, parse_length, parse_when, show_when};
use crate::api::abi::shortage_of;
use crate::api::control::Command;
use crate::api::remote::Remote;
use crate::api::reports::{BookingReport, ConflictReport, Status};
use crate::base::{Shortage, show_path, show_rate, show_size, wall_time, zones};
use crate::format::Standing;
use crate::format::booking::{Booking, LONGEST_BOOKING_S};
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::path::Path;

const NAMED_IN_REFUSAL: usize = 8;
const BAR_CELLS: i64 = 20;
pub const BOOKING_HEADER: [&str; 9] =
    [" BOOKING", "FROM", " FOR", "TIMELINE", "KIND", " RATE", " STREAMS", "PATH", ""];

#[derive(Clone, Copy, clap::ValueEnum)]
enum Repeat {
    #[value(alias = "day")]
    Daily = 1,
    #[value(alias = "week")]
    Weekly = 7,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Booking", group(clap::ArgGroup::new("length").args(["lasts", "until"])))]
pub struct Times {
    /// When it begins: 20:15, "2026-12-24 20:15", "sat 20:15", RFC 3339, or +90s [default: now]
    #[arg(long, value_name = "WHEN", requires = "length")]
    from: Option<String>,
    /// How long it lasts, such as 90min
    #[arg(long = "for", value_name = "TIME", value_parser = parse_length)]
    lasts: Option<i64>,
    /// When it ends
    #[arg(long, value_name = "WHEN")]
    until: Option<String>,
    /// It comes again at the same local time
    #[arg(long, ignore_case = true, requires = "length")]
    repeat: Option<Repeat>,
    /// Print the booking, or why it was refused, as JSON
    #[arg(long, requires = "length")]
    json: bool,
}

fn show_length(seconds: i64) -> String {
    let parts = [(seconds / 3600, "h"), (seconds / 60 % 60, "m"), (seconds % 60, "s")];
    parts.iter().filter(|part| part.0 > 0).map(|(count, unit)| format!("{count}{unit}")).collect()
}

fn repetition(every_days: u8) -> Option<&'static str> {
    [(1, "daily"), (7, "weekly")]
        .into_iter()
        .find_map(|(days, word)| (days == every_days).then_some(word))
}

fn explain(conflict: &ConflictReport) -> String {
    let shortage = shortage_of(conflict.shortage).unwrap_or(Shortage::DiskTime);
    let Some(at) = conflict.at_s else {
        let (needed, free) = (show_size(conflict.needed_bytes), show_size(conflict.free_bytes));
        return format!(
            "{shortage}: the recording needs {needed}, and {free} is free beside what other bookings have set aside"
        );
    };
    let booking = |other: &BookingReport| {
        let (rate, path) = (
            show_rate(other.rate_bytes_s as f64),
            other.path.clone().unwrap_or(format!("a path of user {}", other.owner)),
        );
        format!(
            "  booking {}: {} x {rate} to {} {path}, until {}",
            other.id,
            other.streams,
            other.direction,
            show_when(other.end_s)
        )
    };
    let is_alone = conflict.bookings.is_empty() && conflict.other_streams == 0;
    let mut lines = vec![if is_alone {
        format!("{shortage}, even with nothing else reserved")
    } else {
        format!("{shortage} at {}, beside", show_when(at))
    }];
    lines.extend(conflict.bookings.iter().take(NAMED_IN_REFUSAL).map(booking));
    lines.extend(
        conflict
            .bookings
            .len()
            .checked_sub(NAMED_IN_REFUSAL + 1)
            .map(|more| format!("  {} or more other bookings", more + 1)),
    );
    lines.extend((conflict.other_streams > 0).then(|| {
        format!(
            "  {} of reservations and sessions that have not said that they end before",
            counted(conflict.other_streams, "stream")
        )
    }));
    lines.push(match conflict.next_start_s {
        Some(start) => format!("The next start that fits is {}.", show_when(start)),
        None => {
            "No later start was found to fit. Fewer streams or a lower rate may; see `cmfs plan`."
                .into()
        }
    });
    lines.join("\n")
}

impl Times {
    pub fn are_given(&self) -> bool {
        self.lasts.is_some() || self.until.is_some()
    }

    fn booking(&self, writes: bool, terms: Standing) -> Result<Booking> {
        let (local, now_s) =
            (zones::local().map_err(|cause| anyhow!(cause))?, wall_time() / 1_000_000_000);
        let start = self.from.as_deref().unwrap_or("now");
        let from =
            parse_when(start, &local, now_s, now_s).map_err(|cause| anyhow!("--from: {cause}"))?;
        if let Some(end) = self.until.as_deref().filter(|end| lacks_half(start, end)) {
            bail!("--until: {end:?} is ambiguous after {start:?}: add am or pm");
        }
        let until = self
            .until
            .as_deref()
            .map(|text| parse_when(text, &from.zone, now_s, from.time_s.saturating_add(1)))
            .transpose()
            .map_err(|cause| anyhow!("--until: {cause}"))?;
        let seconds =
            until.map(|until| until.time_s.saturating_sub(from.time_s)).or(self.lasts).unwrap_or(0);
        ensure!(
            seconds > 0,
            "it must end after it begins, which is {}; for a length, use --for",
            show_when(from.time_s)
        );
        ensure!(
            seconds <= LONGEST_BOOKING_S.into(),
            "a booking lasts at most 31 days; without --for and --until, a reservation has no end"
        );
        let end_s = from.time_s.saturating_add(seconds);
        ensure!(
            self.repeat.is_some() || end_s > now_s,
            "that time is over: it ended {}",
            show_when(end_s)
        );
        // An offset that is the local one means local time, which keeps its hour across daylight saving.
        let is_local = from.zone.iana_name().is_none()
            && zones::describe(&from.zone, from.time_s).1 == zones::describe(&local, from.time_s).1;
        let (zone, offset_s) =
            zones::describe(if is_local { &local } else { &from.zone }, from.time_s);
        Ok(Booking {
            writes,
            terms,
            start_s: from.time_s,
            duration_s: seconds as u32,
            every_days: self.repeat.map_or(0, |repeat| repeat as u8),
            zone,
            offset_s,
        })
    }

    pub fn book(&self, remote: &Remote, path: &Path, writes: bool, terms: Standing) -> Result<()> {
        let booking = self.booking(writes, terms)?;
        let verdict: Result<u64, ConflictReport> =
            remote.ask(&Command::Book { booking: booking.clone() })?;
        let id = match verdict {
            Ok(id) => id,
            Err(conflict) => {
                self.json.then(|| json(&conflict)).transpose()?;
                bail!("{}: {}", show_path(path), explain(&conflict));
            }
        };
        remote
            .file
            .sync_all()
            .with_context(|| format!("booking {id} is made, but is not on the disk yet"))?;
        let Booking { start_s, duration_s, every_days, .. } = booking;
        if start_s + 60 < wall_time() / 1_000_000_000 && every_days == 0 {
            complain("warning: its start has passed, so it holds from now on");
        }
        if self.json {
            return json(
                &serde_json::json!({ "id": id, "start_s": start_s, "end_s": start_s + i64::from(duration_s), "every_days": every_days, "zone": booking.zone }),
            );
        }
        let (rate, direction) =
            (show_rate(terms.rate as f64), if writes { "writing" } else { "reading" });
        let again = repetition(every_days).map_or(String::new(), |word| format!(", {word}"));
        say!(
            "Booking {id}: {} x {rate} for {direction} {}, from {} for {}{again}.",
            terms.streams,
            show_path(path),
            show_when(start_s),
            show_length(duration_s.into())
        );
        Ok(())
    }
}

/// The rows of the next bookings. Each has a bar of its time, from now to the end of the last of them.
pub fn timeline(status: &Status, most: usize) -> Vec<[String; 9]> {
    let shown = &status.bookings[..status.bookings.len().min(most)];
    let span = shown.iter().map(|booking| booking.end_s - status.time_s).max().unwrap_or(0).max(1);
    let row = |booking: &BookingReport| {
        let cell = |time: i64| (time - status.time_s).max(0) * BAR_CELLS / span;
        let first = cell(booking.start_s).min(BAR_CELLS - 1);
        let notes = [
            Some(if booking.state == "waiting" {
                format!("in {}", show_span((booking.start_s - status.time_s).max(0) as f64))
            } else {
                booking.state.clone()
            }),
            repetition(booking.every_days)
                .map(|word| format!("{word} {}", booking.zone).trim_end().into()),
            (booking.lacking_bytes > 0)
                .then(|| format!("LACKS {} of space", show_size(booking.lacking_bytes))),
        ];
        [
            booking.id.to_string(),
            show_when(booking.start_s),
            show_length(booking.end_s - booking.start_s),
            (0..BAR_CELLS)
                .map(|at| {
                    if (first..cell(booking.end_s).max(first + 1)).contains(&at) {
                        '#'
                    } else {
                        '.'
                    }
                })
                .collect(),
            booking.direction.clone(),
            show_rate(booking.rate_bytes_s as f64),
            booking.streams.to_string(),
            or_hidden(booking.path.as_ref()),
            notes.into_iter().flatten().collect::<Vec<_>>().join(", "),
        ]
    };
    shown.iter().map(row).collect()
}
