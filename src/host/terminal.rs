//! Lines, warnings and progress bars for whoever runs a command.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::io::Write;

/// Like `println!`, but a closed pipe is no reason to panic.
macro_rules! say {
    ($($argument:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!(std::io::stdout(), $($argument)*);
    }};
}

pub fn complain(message: &str) {
    let _ = writeln!(std::io::stderr(), "cmfs: {message}");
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
