//! Errors, tables, JSON and progress bars.

pub use crate::base::show::counted;
use crate::base::show::is_unsafe_to_show;
pub use crate::host::terminal::{complain, progress};

/// JSON lets some characters through that a terminal would obey, so they are escaped here.
pub fn json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    let escaped = |c: char| match c > '~' && is_unsafe_to_show(c) {
        true => format!("\\u{:04x}", u32::from(c)),
        false => c.into(),
    };
    say!("{}", serde_json::to_string_pretty(value)?.chars().map(escaped).collect::<String>());
    Ok(())
}

pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
    table_lines(header, rows).iter().for_each(|line| say!("{line}"));
}

/// Columns whose header starts with a space are aligned to the right.
pub fn table_lines<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Vec<String> {
    let rows: Vec<[String; N]> =
        std::iter::once(header.map(|name| name.trim().to_owned())).chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).zip(header).map(|((cell, width), name)| {
            let padding = " ".repeat(width - cell.chars().count());
            if name.starts_with(' ') { padding + cell } else { cell.clone() + &padding }
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

pub fn or_hidden(text: Option<&String>) -> String {
    text.cloned().unwrap_or_else(|| "-".into())
}
