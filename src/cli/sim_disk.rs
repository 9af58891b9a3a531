//! `cmfs sim-disk`.

use crate::base::show_path;
use crate::device::Mechanics;
use anyhow::{Context, Result};
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(
    after_help = "It runs until umount. `losetup --direct-io=on` makes the file a block device."
)]
pub struct Args {
    /// Holds the data; best on tmpfs. It spans the disk's whole stroke
    image: PathBuf,
    /// An existing file, which is mounted over and then answers as slowly as the disk
    file: PathBuf,
    /// 7200rpm, 5400rpm, ssd, wren6 or vin
    #[arg(long, value_name = "NAME", default_value = "7200rpm", value_parser = Mechanics::named)]
    disk: Mechanics,
}

pub fn run(args: &Args) -> Result<()> {
    let image = std::fs::File::options().read(true).write(true).open(&args.image);
    let image = image.with_context(|| show_path(&args.image))?;
    let is_usable = args.file.is_file() && image.metadata()?.len() > 0;
    anyhow::ensure!(is_usable, "give an image that is not empty, and a file to mount over");
    crate::sim::drive::serve(image, args.disk.clone(), &args.file)
        .with_context(|| show_path(&args.file))
}
