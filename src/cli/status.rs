//! `cmfs status` and `cmfs info`.

use super::booking::{BOOKING_HEADER, timeline};
use super::limits::{TREE_HEADER, tree_row};
use super::members::{DEVICE_HEADER, device_row, flash_lines, redundancy_lines, staging_line};
use super::output::{counted, json, or_hidden, table};
use crate::api::control::Command;
use crate::api::remote::Remote;
use crate::api::reports::{FileInfo, ReservationReport, SessionReport, Status};
use crate::base::{show_path, show_rate, show_size};
use anyhow::Result;
use itertools::Itertools;
use std::path::PathBuf;

const SHOWN_EXTENTS: usize = 40;
const SHOWN_BOOKINGS: usize = 20;
pub const RESERVATION_HEADER: [&str; 11] = [
    "RESERVATION",
    "KIND",
    " RATE",
    " STREAMS",
    " EXCESS",
    " UNSERVED",
    " AWAY",
    " RESTARTS",
    " WAIT",
    " MISSED",
    "",
];

#[derive(clap::Args)]
pub struct Args {
    /// Any directory on the volume
    dir: PathBuf,
    /// Print JSON
    #[arg(long, conflicts_with = "prometheus")]
    json: bool,
    /// In Prometheus's text format
    #[arg(long)]
    prometheus: bool,
}

#[derive(clap::Args)]
pub struct InfoArgs {
    /// A file on a mounted volume
    file: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn rate(bytes_s: u64) -> String {
    show_rate(bytes_s as f64)
}

pub fn process(session: &SessionReport) -> String {
    session.pid.map_or("-".into(), |pid| format!("{} ({pid})", or_hidden(session.process.as_ref())))
}

pub fn kind(session: &SessionReport) -> String {
    let marks = [
        (session.predictive, ", predictive"),
        (session.standing, ", standing"),
        (session.state != "running", ", starting"),
    ];
    let marks = marks.into_iter().filter(|mark| mark.0);
    marks.fold(session.direction.clone(), |text, mark| text + mark.1)
}

pub fn workahead(session: &SessionReport) -> String {
    session.workahead_s.map_or("to the end".into(), |time| format!("{time:.1} s"))
}

/// The lines about the volume as a whole.
pub fn summary(status: &Status) -> Vec<String> {
    let Status { space, capacity, buffer, disk, .. } = status;
    let cause = status.failure.as_ref().map_or(String::new(), |cause| format!(": {cause}"));
    let set_aside = match space.set_aside_bytes {
        0 => String::new(),
        bytes => format!(", set aside for trees {}", show_size(bytes)),
    };
    let mut lines = vec![
        format!(
            "Volume    {}, {}, {}{cause}",
            if status.label.is_empty() { &status.uuid } else { &status.label },
            counted(status.files, "file"),
            status.state
        ),
        format!(
            "Space     {} free of {}; media zone {}, small zone {}, metadata {}{set_aside}",
            show_size(space.free_bytes),
            show_size(space.total_bytes),
            show_size(space.media_used_bytes),
            show_size(space.small_used_bytes),
            show_size(space.metadata_bytes),
        ),
        format!(
            "Capacity  {} reserved; one more stream of up to {} fits{}",
            rate(capacity.reserved_bytes_s),
            rate(capacity.rate_left_bytes_s),
            if status.bookings.is_empty() { "" } else { " until the next booking" }
        ),
        format!("Buffers   {} of {}", show_size(buffer.used_bytes), show_size(buffer.limit_bytes)),
        format!(
            "Deadlines {} missed, {} turned away, {} refused",
            status.missed_deadlines,
            counted(status.unprotected.saturating_sub(status.missed_deadlines), "stream"),
            counted(status.refusals, "reservation")
        ),
    ];
    if status.devices.len() > 1 {
        lines.extend(redundancy_lines(&status.redundancy));
        lines.extend(status.flash.iter().flat_map(flash_lines));
    }
    // The daemon of an earlier version has no such report.
    if !status.scrub.state.is_empty() {
        lines.extend(super::scrub::summary(&status.scrub));
    }
    let notes = [
        (
            space.retired_bytes > 0,
            format!(
                "Disk      {} could not be written, and is retired",
                show_size(space.retired_bytes)
            ),
        ),
        (
            capacity.tightened,
            format!(
                "Disk      admission is tightened: buffers hold {:.0} ms more after {}, and operations take {:.0}% of the expected time",
                disk.margin_s * 1e3,
                counted(disk.stalls, "stall"),
                disk.slowdown * 100.0,
            ),
        ),
        (
            capacity.overcommitted,
            "Disk      the running sessions may not fit the disk as it behaves now".into(),
        ),
        (disk.errors > 0, format!("Disk      {}; see the log", counted(disk.errors, "I/O error"))),
        (status.compaction.running, "Compaction is running".into()),
    ];
    lines.extend(notes.into_iter().filter(|note| note.0).map(|note| note.1));
    lines
}

pub fn reservation_row(reservation: &ReservationReport) -> [String; 11] {
    let notes = [
        reservation.reason.as_ref().map(|reason| match reservation.streams_admitted {
            0 => format!("INACTIVE: {reason}"),
            count => format!("INACTIVE beyond {}: {reason}", counted(count, "stream")),
        }),
        (reservation.owner != 0).then(|| format!("set by user {}", reservation.owner)),
        reservation.pid.map(|pid| format!("for process {pid}")),
        reservation.booking.map(|id| format!("booking {id}")),
        reservation.user.map(|uid| format!("for user {uid}")),
        reservation.predictive.then(|| "predictive".into()),
        reservation.probed.then(|| "probed".into()),
        reservation.start_bound_s.map(|bound| format!("starts within {bound:.1} s")),
    ];
    [
        or_hidden(reservation.path.as_ref()),
        reservation.direction.clone(),
        rate(reservation.rate_bytes_s),
        format!("{} of {}", reservation.streams_in_use, reservation.streams),
        show_size(reservation.excess_bytes),
        show_size(reservation.unserved_bytes),
        reservation.turned_away.to_string(),
        reservation.restarts.to_string(),
        format!("{:.2} s", reservation.longest_wait_s),
        reservation.missed_deadlines.to_string(),
        notes.into_iter().flatten().collect::<Vec<_>>().join(", "),
    ]
}

pub fn run(args: &Args) -> Result<()> {
    let status: Status = Remote::open(&args.dir)?.ask(&Command::Status)?;
    if args.json {
        return json(&status);
    }
    if args.prometheus {
        say!("{}", super::prometheus::render(&status).trim_end());
        return Ok(());
    }
    summary(&status).iter().for_each(|line| say!("{line}"));
    status.scrub.damaged.iter().for_each(|file| say!("{}", super::scrub::damage_line(file)));
    if status.scrub.damaged_files > 0 && status.devices.iter().any(|device| device.is_lost()) {
        say!("What only a missing disk holds is whole again when that is back.");
    }
    if status.scrub.damaged_files > status.scrub.damaged.len() as u64 {
        say!("`cmfs scrub --status DIR` names all damaged files.");
    }
    if status.devices.len() > 1 {
        say!("");
        table(DEVICE_HEADER, status.devices.iter().map(device_row));
    }
    if !status.reservations.is_empty() {
        say!("");
        table(RESERVATION_HEADER, status.reservations.iter().map(reservation_row));
    }
    if !status.trees.is_empty() {
        say!("");
        table(TREE_HEADER, status.trees.iter().map(tree_row));
    }
    if !status.bookings.is_empty() {
        say!("");
        table(BOOKING_HEADER, timeline(&status, SHOWN_BOOKINGS));
    }
    if status.bookings.len() > SHOWN_BOOKINGS {
        say!("--json lists all {} bookings.", status.bookings.len());
    }
    if !status.sessions.is_empty() {
        say!("");
        let row = |s: &SessionReport| {
            [
                s.id.to_string(),
                process(s),
                kind(s),
                rate(s.rate_bytes_s),
                workahead(s),
                s.missed_deadlines.to_string(),
                or_hidden(s.path.as_ref()),
            ]
        };
        let heads = [" SESSION", "PROCESS", "KIND", " RATE", " WORKAHEAD", " MISSED", "FILE"];
        table(heads, status.sessions.iter().map(row));
    }
    Ok(())
}

pub fn info(args: &InfoArgs) -> Result<()> {
    let remote = Remote::open(&args.file)?;
    // Data that is still in memory has no extents yet.
    let _ = remote.file.sync_data();
    let info: FileInfo = remote.ask(&Command::Info)?;
    if args.json {
        return json(&info);
    }
    say!(
        "{}: {} in the {} zone, in {}, {} shared",
        show_path(&args.file),
        show_size(info.size_bytes),
        info.zone,
        counted(info.extent_count, "extent"),
        show_size(info.shared_bytes)
    );
    say!(
        "Its layout allows {}; beside the present sessions, {}.",
        rate(info.highest_rate_bytes_s),
        rate(info.rate_now_bytes_s)
    );
    if let Some(copies) = info.copies {
        let noun = if info.disks.len() == 1 { "device" } else { "devices" };
        say!("Copies: {copies}, on {noun} {}.", info.disks.iter().join(", "));
    }
    if info.flash_bytes > 0 {
        say!("On flash: {}.", show_size(info.flash_bytes));
    }
    info.staging_wait_s.iter().for_each(|&wait| say!("{}", staging_line(wait)));
    if let Some(profile) = &info.profile {
        say!("{}", super::probe::describe(profile));
    }
    for (offset, length) in info.damaged.iter().take(SHOWN_EXTENTS) {
        say!("DAMAGED: {length} bytes at offset {offset}");
    }
    let rows = info.extents.iter().take(SHOWN_EXTENTS).map(|extent| {
        let note = if !extent.written {
            "unwritten"
        } else if extent.shared {
            "shared"
        } else {
            ""
        };
        [
            extent.offset.to_string(),
            extent.length.to_string(),
            extent.address.to_string(),
            note.into(),
        ]
    });
    table([" OFFSET", " LENGTH", " ADDRESS", ""], rows);
    if info.extent_count > SHOWN_EXTENTS {
        say!("and {} more; see --json", info.extent_count - SHOWN_EXTENTS);
    }
    Ok(())
}
