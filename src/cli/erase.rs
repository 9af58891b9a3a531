//! `cmfs erase`: what `wipefs -a` does for the file systems that blkid knows.

use super::confirm::confirm;
use super::identify::resolve;
use crate::base::{DiskAddress, show_name, show_path};
use crate::device::{Aligned, BLOCK, Device};
use crate::format::superblock::{self, MARK};
use crate::format::{Superblock, SuperblockError};
use crate::pool_map::search::open_device;
use anyhow::{Context, Result, ensure};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    /// Do not ask first
    #[arg(short, long)]
    force: bool,
    /// A block device, an image file, LABEL=TEXT or UUID=ID
    device: PathBuf,
}

pub fn run(args: &Args) -> Result<()> {
    let path = resolve(&args.device)?;
    let (name, device) = (show_path(&path), open_device(&path, true)?);
    let volume = match Superblock::find(&device) {
        Ok(found) => format!("the cmfs volume \"{}\"", show_name(&found.superblock.label)),
        // Where a volume once had its copies, another file system may now have data.
        Err(error @ (SuperblockError::NotCmfs | SuperblockError::Foreign(_))) => {
            return Err(error).context(name);
        }
        Err(_) => "a cmfs volume".into(),
    };
    let is_copy = |&address: &DiskAddress| {
        device.read_at(address, BLOCK).map_or(true, |block| block.starts_with(MARK))
    };
    let copies: Vec<_> = superblock::copies(device.size()?).filter(is_copy).collect();
    ensure!(
        args.force || confirm(&format!("Erase {volume} on {name}, for good?")),
        "{name} holds {volume}; give --force to erase it"
    );
    for &address in copies.iter().rev() {
        let erased = device.write_at(address, &Aligned::zeroed(BLOCK as usize));
        erased.and_then(|()| device.flush()).with_context(|| format!("cannot write to {name}"))?;
    }
    say!(
        "Erased {volume} on {name}. Its files' bytes stay on the disk until they are overwritten."
    );
    Ok(())
}
