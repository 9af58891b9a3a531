//! A volume's disks and its redundancy, in words: for status, top and device.

use super::scrub::show_span;
use crate::api::reports::{DeviceReport, FlashReport, RedundancyReport};
use crate::base::show_size;

pub const DEVICE_HEADER: [&str; 8] =
    [" DISK", "STATE", " SIZE", " USED", " RESERVED", " ERRORS", "DEVICE", ""];

pub fn device_row(device: &DeviceReport) -> [String; 8] {
    let notes = [
        device.flash.then(|| "flash".into()),
        device
            .replaced_by
            .map(|heir| format!("being replaced by disk {heir}"))
            .or(device.leaving.then(|| "leaving".into())),
        (device.stale_bytes > 0).then(|| format!("lacks up to {}", show_size(device.stale_bytes))),
        (device.repaired_bytes > 0).then(|| {
            format!("{} written again from a good copy", show_size(device.repaired_bytes))
        }),
    ];
    [
        device.number.to_string(),
        device.state.clone(),
        show_size(device.size_bytes),
        show_size(device.used_bytes),
        format!("{:.0}%", device.reserved_share * 100.0),
        (device.disk.errors + device.wrong_reads).to_string(),
        device.path.clone().unwrap_or("-".into()),
        notes.into_iter().flatten().collect::<Vec<_>>().join(", "),
    ]
}

pub fn redundancy_lines(report: &RedundancyReport) -> Vec<String> {
    let tolerated = match report.failures_tolerated {
        0 if report.copies == 1 && !report.degraded => {
            "some files have one copy, and would be lost if their disk failed".into()
        }
        0 => "a disk that fails now may cost files".into(),
        1 => "any one disk may fail".into(),
        count => format!("any {count} disks may fail"),
    };
    let state = match (report.degraded, report.short_bytes) {
        (false, _) => String::new(),
        (true, 0) => "DEGRADED: a disk is missing; ".into(),
        (true, bytes) => format!("DEGRADED: {} lacks a copy; ", show_size(bytes)),
    };
    let rebuild = report.rebuild_bound_s.map(|bound| {
        format!(
            "Rebuild   up to {} to copy; at most {} beside a full schedule",
            show_size(report.rebuild_bytes),
            show_span(bound.ceil())
        )
    });
    let stuck = report.stuck.then(|| {
        "Rebuild   needs another disk with room; see `cmfs device replace` and `add`".into()
    });
    let absent = (report.absent_bytes > 0).then(|| {
        format!(
            "          {} lies only on missing devices; attach them and run `cmfs device add`, or delete the damaged files",
            show_size(report.absent_bytes)
        )
    });
    let waiting = report.rebuild_in_s.filter(|_| !report.stuck).map(|time| format!("Rebuild   in {}, unless the disk is back; `cmfs device replace` or `remove` begins it now", show_span(time)));
    let moving =
        report.moving.then(|| "Policy    files are being moved to follow their policy".into());
    let balancing = report
        .balancing
        .then(|| "Balance   data is being moved so that all free space can be used".into());
    [
        Some(format!("Copies    {state}{tolerated}")),
        absent,
        waiting,
        rebuild,
        stuck,
        moving,
        balancing,
    ]
    .into_iter()
    .flatten()
    .collect()
}

pub fn flash_lines(flash: &FlashReport) -> Vec<String> {
    let [cached, small, recorded, written, limit, pending] = [
        flash.cached_bytes,
        flash.small_bytes,
        flash.recorded_bytes,
        flash.written_bytes,
        flash.daily_limit_bytes,
        flash.pending_bytes,
    ]
    .map(show_size);
    let hits = flash
        .hit_rate
        .map_or("nothing read yet".into(), |rate| format!("hit rate {:.0}%", rate * 100.0));
    let is_capped = flash.allowance_bytes < flash.daily_limit_bytes / 8;
    let FlashReport { heads, heads_due, whole_titles, .. } = *flash;
    let lines = [
        Some(format!(
            "Flash     {cached} of copies, {small} of small files and journal, {recorded} of recordings"
        )),
        Some(format!(
            "          {heads} of {heads_due} heads, {}, {hits}",
            super::output::counted(whole_titles, "whole title")
        )),
        Some(format!(
            "          {written} copied since the mount, of at most {limit} a day{}",
            if is_capped { "; that is nearly used up" } else { "" }
        )),
        (flash.pending_bytes > 0).then(|| format!("          up to {pending} still to copy")),
        flash.staging_wait_s.map(|wait| {
            format!(
                "          a title that is faster than its disk can play in {}",
                show_span(wait)
            )
        }),
    ];
    lines.into_iter().flatten().collect()
}

pub fn staging_line(wait: f64) -> String {
    format!(
        "It is faster than its disk, and is being copied to flash. It can be reserved in about {}.",
        show_span(wait)
    )
}
