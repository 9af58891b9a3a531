//! A volume's status in Prometheus's text format.

use crate::api::reports::FlashReport;
use crate::api::reports::{DeviceReport, ReservationReport, SessionReport, Status, TreeReport};

type Labels = Vec<(&'static str, String)>;

struct Page<'a> {
    volume: &'a str,
    text: String,
}

impl Page<'_> {
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, f64)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.text += &format!("# HELP cmfs_{name} {help}\n# TYPE cmfs_{name} {kind}\n");
        for (labels, value) in samples {
            // Names have been made text already, so they hold no line breaks.
            let label = |(key, text): &(&str, String)| {
                format!(",{key}=\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
            };
            let labels: String = labels.iter().map(label).collect();
            // An empty sum is minus zero.
            let value = value + 0.0;
            self.text += &format!("cmfs_{name}{{volume=\"{}\"{labels}}} {value}\n", self.volume);
        }
    }

    fn single(&mut self, name: &str, help: &str, value: f64) {
        self.family(name, help, [(Vec::new(), value)]);
    }

    fn by<const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        key: &'static str,
        values: [(&str, f64); N],
    ) {
        let samples = values.map(|(label, value)| (vec![(key, label.to_owned())], value));
        self.family(name, help, samples);
    }
}

fn add_flash(page: &mut Page<'_>, flash: &FlashReport) {
    let figures = [
        ("flash_cached_bytes", "Copies of heads and popular titles on flash.", flash.cached_bytes),
        ("flash_recorded_bytes", "Recordings that are on flash alone.", flash.recorded_bytes),
        ("flash_heads", "Titles that have their head on flash.", flash.heads),
        ("flash_heads_due", "Titles that should.", flash.heads_due),
        ("flash_hit_bytes_total", "Bytes that were read from flash.", flash.hit_bytes),
        ("flash_missed_bytes_total", "Bytes that were read from the disks.", flash.missed_bytes),
        (
            "flash_written_bytes_total",
            "Bytes that were written to flash as copies.",
            flash.written_bytes,
        ),
        (
            "flash_allowance_bytes",
            "What the daily limit lets be written as copies now.",
            flash.allowance_bytes,
        ),
    ];
    figures.into_iter().for_each(|(name, help, value)| page.single(name, help, value as f64));
}

fn add_trees(page: &mut Page<'_>, trees: &[TreeReport]) {
    let mut each = |name, help, value: fn(&TreeReport) -> Option<f64>| {
        let sample = |tree: &TreeReport| Some((vec![("path", tree.path.clone()?)], value(tree)?));
        page.family(name, help, trees.iter().filter_map(sample));
    };
    each("tree_size_bytes", "What a directory with limits holds.", |it| Some(it.size_bytes as f64));
    each("tree_max_bytes", "Its --max-size.", |it| Some(it.retention.max_bytes? as f64));
    each("tree_oldest_timestamp_seconds", "When its oldest file was last changed.", |it| {
        Some(it.oldest_time_s? as f64)
    });
    each("tree_deleted_files_total", "Its files that were recycled or had expired.", |it| {
        Some(it.deleted_files as f64)
    });
}

fn add_devices(page: &mut Page<'_>, Status { devices, redundancy, flash, bookings, .. }: &Status) {
    page.single("bookings", "Bookings that run or are to come.", bookings.len() as f64);
    page.single(
        "booking_lacking_bytes",
        "Space that booked recordings lack. Alert on it.",
        bookings.iter().map(|booking| booking.lacking_bytes as f64).sum(),
    );
    flash.iter().for_each(|flash| add_flash(page, flash));
    page.single(
        "degraded",
        "1 if a disk is missing, or data lacks a copy. Alert on it.",
        f64::from(redundancy.degraded),
    );
    page.single(
        "failures_tolerated",
        "How many more disks may fail with nothing lost.",
        f64::from(redundancy.failures_tolerated),
    );
    page.single(
        "rebuild_bytes",
        "What is still to be copied, at most.",
        redundancy.rebuild_bytes as f64,
    );
    let mut each = |name, help, value: fn(&DeviceReport) -> f64| {
        let labels = |d: &DeviceReport| {
            vec![("disk", d.number.to_string()), ("path", d.path.clone().unwrap_or_default())]
        };
        page.family(name, help, devices.iter().map(|device| (labels(device), value(device))));
    };
    each("device_up", "0 if a disk has failed or is missing.", |d| f64::from(!d.is_lost()));
    each("device_size_bytes", "A disk's size.", |d| d.size_bytes as f64);
    each("device_used_bytes", "What data and the journal take of a disk.", |d| d.used_bytes as f64);
    each("device_stale_bytes", "What a disk lacks, at most.", |d| d.stale_bytes as f64);
    each("device_reserved_ratio", "The share of a disk's time that streams have.", |d| {
        d.reserved_share
    });
    each("device_errors_total", "Operations of a disk that failed or brought wrong bytes.", |d| {
        (d.disk.errors + d.wrong_reads) as f64
    });
    each("device_repaired_bytes_total", "What was written again from a good copy.", |d| {
        d.repaired_bytes as f64
    });
    each(
        "device_busy_seconds_total",
        "The time that a disk has worked.",
        |DeviceReport { disk, .. }| {
            disk.stream_time_s
                + disk.start_time_s
                + disk.interactive_time_s
                + disk.background_time_s
        },
    );
}

pub fn render(status: &Status) -> String {
    let Status { space, disk, capacity, .. } = status;
    let mut page = Page { volume: &status.uuid, text: String::new() };
    page.single(
        "failed",
        "1 if an I/O error has stopped writes.",
        f64::from(status.failure.is_some()),
    );
    page.single("files", "Inodes in use.", status.files as f64);
    page.single("size_bytes", "The volume's size.", space.total_bytes as f64);
    page.single("free_bytes", "Space that files can still take.", space.free_bytes as f64);
    let zones = [
        ("media", space.media_used_bytes),
        ("small", space.small_used_bytes),
        ("metadata", space.metadata_bytes),
    ];
    page.by("used_bytes", "Space in use.", "zone", zones.map(|(zone, bytes)| (zone, bytes as f64)));
    page.single("buffer_bytes", "Buffer memory in use.", status.buffer.used_bytes as f64);
    page.single(
        "reserved_bytes_per_second",
        "The sum of all reserved rates.",
        capacity.reserved_bytes_s as f64,
    );
    page.single(
        "available_bytes_per_second",
        "The highest rate for one more stream.",
        capacity.rate_left_bytes_s as f64,
    );
    page.single(
        "overcommitted",
        "1 if the sessions may not fit the disk as it behaves now.",
        f64::from(capacity.overcommitted),
    );
    page.single(
        "missed_deadlines_total",
        "Calls that waited although they kept their pace.",
        status.missed_deadlines as f64,
    );
    page.single(
        "unprotected_total",
        "Times that a stream was late, or ran without its guarantee. Alert when it rises.",
        status.unprotected as f64,
    );
    page.single("refusals_total", "Reservations that did not fit.", status.refusals as f64);
    page.single(
        "disk_slowdown_ratio",
        "Measured over expected time of recent operations.",
        disk.slowdown,
    );
    page.single("disk_stalls_total", "Operations that overran their bound.", disk.stalls as f64);
    page.single("disk_errors_total", "Operations that failed.", disk.errors as f64);
    let scrub = &status.scrub;
    page.single(
        "damaged_files",
        "Files with damaged, unreadable or lost data. Alert above 0.",
        scrub.damaged_files as f64,
    );
    page.single("uncovered_bytes", "Data that has no checksums yet.", scrub.uncovered_bytes as f64);
    page.single("retired_bytes", "Blocks that could not be written.", space.retired_bytes as f64);
    page.single("scrub_running", "1 while a scrub runs.", f64::from(scrub.state == "running"));
    let ended = scrub.last.iter().map(|last| (Vec::new(), last.ended_s as f64));
    page.family("scrub_ended_timestamp_seconds", "When the last scrub ended.", ended);
    let times = [
        ("stream", disk.stream_time_s),
        ("start", disk.start_time_s),
        ("interactive", disk.interactive_time_s),
        ("background", disk.background_time_s),
    ];
    page.by("disk_seconds_total", "Disk time by class.", "class", times);
    add_devices(&mut page, status);
    add_trees(&mut page, &status.trees);

    let mut sessions = |name, help, value: fn(&SessionReport) -> Option<f64>| {
        let labels = |s: &SessionReport| {
            vec![
                ("session", s.id.to_string()),
                ("direction", s.direction.clone()),
                ("path", s.path.clone().unwrap_or_default()),
            ]
        };
        let sample = |session| Some((labels(session), value(session)?));
        page.family(name, help, status.sessions.iter().filter_map(sample));
    };
    sessions("session_bytes_per_second", "A session's rate.", |s| Some(s.rate_bytes_s as f64));
    sessions("session_workahead_seconds", "How long a session's buffer lasts.", |s| s.workahead_s);
    sessions("session_missed_deadlines_total", "A session's missed deadlines.", |s| {
        Some(s.missed_deadlines as f64)
    });

    let mut reservations = |name, help, value: fn(&ReservationReport) -> f64| {
        let labels = |r: &ReservationReport| {
            Some(vec![
                ("path", r.path.clone()?),
                ("direction", r.direction.clone()),
                ("pid", r.pid.map(|pid| pid.to_string()).unwrap_or_default()),
            ])
        };
        let samples = status.reservations.iter().filter_map(|r| Some((labels(r)?, value(r))));
        page.family(name, help, samples);
    };
    reservations("reservation_active", "0 if a stored reservation does not fit.", |r| {
        f64::from(r.active)
    });
    reservations(
        "reservation_streams_in_use",
        "A reservation's streams that files are using.",
        |r| r.streams_in_use as f64,
    );
    reservations("reservation_excess_bytes_total", "Bytes that ran as ordinary I/O.", |r| {
        r.excess_bytes as f64
    });
    reservations(
        "reservation_unserved_bytes_total",
        "Bytes of clients that kept their pace, and that the reservation had no room for.",
        |r| r.unserved_bytes as f64,
    );
    reservations(
        "reservation_turned_away_total",
        "Open files that kept their pace, and that the reservation had no room for.",
        |r| r.turned_away as f64,
    );
    reservations(
        "reservation_restarts_total",
        "Times that a viewer went on at a new place.",
        |r| r.restarts as f64,
    );
    reservations("reservation_longest_wait_seconds", "The longest wait of any call.", |r| {
        r.longest_wait_s
    });
    page.text
}
