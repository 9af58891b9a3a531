//! `cmfs du`.

use super::output::{complain, json, or_hidden, table};
use crate::api::control::Command;
use crate::api::remote::Remote;
use crate::api::reports::SizeReport;
use crate::base::{show_path, show_size};
use anyhow::Result;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    /// Directories or files; each is counted by itself
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(serde::Serialize)]
struct Row {
    path: String,
    #[serde(flatten)]
    size: SizeReport,
}

pub fn run(args: &Args) -> Result<u8> {
    let mut rows = Vec::new();
    for path in &args.paths {
        match Remote::open(path).and_then(|remote| remote.ask(&Command::Size)) {
            Ok(size) => rows.push(Row { path: show_path(path), size }),
            Err(error) => complain(&format!("{error:#}")),
        }
    }
    let cells = |Row { path, size }: &Row| {
        let limit = or_hidden(size.max_bytes.map(show_size).as_ref());
        [show_size(size.size_bytes), limit, size.files.to_string(), path.clone()]
    };
    if args.json {
        json(&rows)?;
    } else if !rows.is_empty() {
        table([" SIZE", " LIMIT", " FILES", "PATH"], rows.iter().map(cells));
    }
    Ok((rows.len() < args.paths.len()).into())
}
