//! Errors, tables, JSON and progress bars.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::io::Write;

pub fn complain(message: &str) {
    let _ = writeln!(std::io::stderr(), "cmfs: {message}");
}

pub fn json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    say!("{}", serde_json::to_string_pretty(value)?);
    Ok(())
}

/// Columns whose header starts with a space are aligned to the right.
pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
    let rows: Vec<[String; N]> =
        std::iter::once(header.map(|name| name.trim().to_owned())).chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    for row in rows {
        let cells = row.iter().zip(widths).zip(header).map(|((cell, width), name)| {
            let padding = " ".repeat(width - cell.chars().count());
            if name.starts_with(' ') { padding + cell } else { cell.clone() + &padding }
        });
        say!("{}", cells.collect::<Vec<_>>().join("  ").trim_end());
    }
}

/// Drawn only on a terminal, and cleared when it is dropped.
pub fn progress(what: &str, len: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} [{wide_bar}] {percent}%")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(len)
        .with_style(style.progress_chars("=> "))
        .with_message(what.to_owned())
        .with_finish(ProgressFinish::AndClear)
}
