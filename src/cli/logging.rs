//! Where the log goes. `CMFS_LOG` sets the level.

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// Warnings go to standard error. A daemon's whole log also goes to syslog, and so to the journal.
pub fn start(is_daemon: bool) {
    let chosen: Option<LevelFilter> =
        std::env::var("CMFS_LOG").ok().and_then(|level| level.parse().ok());
    // fuser warns of every request that a file system is free not to know.
    let filter = |level: LevelFilter| {
        let level = chosen.unwrap_or(level);
        let of_fuser = if level >= LevelFilter::DEBUG { level } else { LevelFilter::ERROR };
        Targets::new().with_default(level).with_target("fuser", of_fuser)
    };
    let terminal = tracing_subscriber::fmt::layer()
        .without_time()
        .with_target(false)
        .with_writer(std::io::stderr);
    let (options, facility) = (syslog_tracing::Options::LOG_PID, syslog_tracing::Facility::Daemon);
    let syslog =
        is_daemon.then(|| syslog_tracing::Syslog::new(c"cmfs", options, facility)).flatten();
    let syslog = syslog.map(|writer| {
        let layer = tracing_subscriber::fmt::layer()
            .without_time()
            .with_target(false)
            .with_level(false)
            .with_writer(writer);
        layer.with_filter(filter(LevelFilter::INFO))
    });
    let terminal = terminal.with_filter(filter(LevelFilter::WARN));
    let _ = tracing_subscriber::registry().with(terminal).with(syslog).try_init();
}
