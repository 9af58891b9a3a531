//! `cmfs top`.

use super::booking::{BOOKING_HEADER, timeline};
use super::members::{DEVICE_HEADER, device_row};
use super::output::{counted, or_hidden, table_lines};
use super::status::{RESERVATION_HEADER, kind, process, reservation_row, summary, workahead};
use crate::api::control::Command;
use crate::api::remote::Remote;
use crate::api::reports::{DeviceReport, SessionReport, Status};
use crate::base::show_rate;
use anyhow::{Result, ensure};
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::layout::{Constraint, Layout};
use ratatui::style::{Style, Stylize};
use ratatui::widgets::{Paragraph, Row, Table, TableState};
use ratatui::{DefaultTerminal, Frame};
use std::time::{Duration, Instant};
use std::{io::IsTerminal, path::PathBuf};

const REFRESH: Duration = Duration::from_secs(1);
const BAR_CELLS: u64 = 10;

#[derive(clap::Args)]
pub struct Args {
    /// Any directory on the volume
    dir: PathBuf,
}

/// The disk's time by class between two samples.
fn disk_time(before: &Status, now: &Status) -> String {
    let times = |Status { disk, .. }: &Status| {
        [disk.stream_time_s, disk.start_time_s, disk.interactive_time_s, disk.background_time_s]
    };
    let span = (now.uptime_s - before.uptime_s).max(1e-6);
    let shares: [f64; 4] =
        std::array::from_fn(|class| 100.0 * (times(now)[class] - times(before)[class]) / span);
    let ([streams, starts, interactive, background], idle) =
        (shares, (100.0 - shares.iter().sum::<f64>()).max(0.0));
    format!(
        "Disk time streams {streams:.0}%, starts {starts:.0}%, interactive {interactive:.0}%, background {background:.0}%, idle {idle:.0}%"
    )
}

/// Each disk's line, with the share of the time between two samples in which it was busy.
fn device_lines(before: &Status, now: &Status) -> Vec<String> {
    let time = |DeviceReport { disk, .. }: &DeviceReport| {
        disk.stream_time_s + disk.start_time_s + disk.interactive_time_s + disk.background_time_s
    };
    let row = |device: &DeviceReport| {
        let earlier =
            before.devices.iter().find(|other| other.number == device.number).map_or(0.0, time);
        let busy = 100.0 * (time(device) - earlier) / (now.uptime_s - before.uptime_s).max(1e-6);
        let [number, state, size, used, reserved, errors, path, notes] = device_row(device);
        [
            number,
            state,
            size,
            used,
            reserved,
            format!("{:.0}%", busy.clamp(0.0, 100.0)),
            errors,
            path,
            notes,
        ]
    };
    let [number, state, size, used, reserved, errors, path, notes] = DEVICE_HEADER;
    table_lines(
        [number, state, size, used, reserved, " BUSY", errors, path, notes],
        now.devices.iter().map(row),
    )
}

fn row(session: &SessionReport) -> Row<'static> {
    let filled =
        (session.buffered_bytes * BAR_CELLS).div_ceil(session.capacity_bytes.max(1)).min(BAR_CELLS);
    let bar = "█".repeat(filled as usize) + &"░".repeat((BAR_CELLS - filled) as usize);
    let cells = [
        process(session),
        kind(session),
        show_rate(session.rate_bytes_s as f64),
        format!("{bar} {}", workahead(session)),
        session.missed_deadlines.to_string(),
        or_hidden(session.path.as_ref()),
    ];
    if session.missed_deadlines > 0 { Row::new(cells).red() } else { Row::new(cells) }
}

fn draw(frame: &mut Frame<'_>, before: &Status, status: &Status, scroll: usize) {
    let mut lines = summary(status);
    lines.push(disk_time(before, status));
    if status.devices.len() > 1 {
        lines.push(String::new());
        lines.extend(
            device_lines(before, status)
                .into_iter()
                .take(usize::from(frame.area().height / 3).max(2)),
        );
    }
    if !status.reservations.is_empty() {
        let rows = status.reservations.iter().take(usize::from(frame.area().height / 4).max(1));
        lines.push(String::new());
        lines.extend(table_lines(RESERVATION_HEADER, rows.map(reservation_row)));
    }
    if !status.bookings.is_empty() {
        lines.push(String::new());
        lines.extend(table_lines(
            BOOKING_HEADER,
            timeline(status, usize::from(frame.area().height / 6).max(1)),
        ));
    }
    let heights =
        [Constraint::Length(lines.len() as u16 + 1), Constraint::Fill(1), Constraint::Length(1)];
    let [head, body, foot] = Layout::vertical(heights).areas(frame.area());
    frame.render_widget(Paragraph::new(lines.join("\n")), head);
    let widths =
        [16, 15, 12, 17, 6].map(Constraint::Length).into_iter().chain([Constraint::Fill(1)]);
    let header = Row::new(["PROCESS", "KIND", "RATE", "BUFFER", "MISSED", "FILE"])
        .style(Style::new().reversed());
    let table = Table::new(status.sessions.iter().map(row), widths).header(header);
    frame.render_stateful_widget(table, body, &mut TableState::new().with_offset(scroll));
    frame.render_widget(
        Paragraph::new(format!(
            "{}, {}. q quits; the arrows scroll.",
            counted(status.reservations.len(), "reservation"),
            counted(status.sessions.len(), "session")
        ))
        .dim(),
        foot,
    );
}

/// The directory is opened for each sample only, so that watching does not keep the mount busy.
fn watch(terminal: &mut DefaultTerminal, sample: impl Fn() -> Result<Status>) -> Result<()> {
    let (mut before, mut status, mut sampled, mut scroll) =
        (Status::default(), sample()?, Instant::now(), 0_usize);
    loop {
        terminal.draw(|frame| draw(frame, &before, &status, scroll))?;
        if !event::poll(REFRESH.saturating_sub(sampled.elapsed()))? {
            (before, sampled) = (std::mem::replace(&mut status, sample()?), Instant::now());
        } else if let Event::Key(key) = event::read()? {
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => {
                    return Ok(());
                }
                KeyCode::Up => scroll = scroll.saturating_sub(1),
                KeyCode::Down => scroll = (scroll + 1).min(status.sessions.len().saturating_sub(1)),
                _ => {}
            }
        }
    }
}

pub fn run(args: &Args) -> Result<()> {
    Remote::open(&args.dir)?;
    ensure!(std::io::stdout().is_terminal(), "top needs a terminal; use `cmfs status` in scripts");
    let result =
        watch(&mut ratatui::try_init()?, || Remote::open(&args.dir)?.ask(&Command::Status));
    ratatui::restore();
    result
}
