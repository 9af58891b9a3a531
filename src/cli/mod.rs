//! The command line. Not part of the public API.

mod booking;
mod confirm;
mod datasheet;
mod demo;
mod describe;
mod device;
mod du;
mod edit;
mod erase;
mod export;
mod fsck;
mod fstab;
mod hold;
mod identify;
mod install;
mod limits;
mod logging;
mod maintain;
mod measure;
mod members;
mod mkfs;
mod mount;
mod output;
mod plan;
mod plan_answer;
mod play;
mod policy;
mod probe;
mod prometheus;
mod remount;
mod reserve;
mod run;
mod scrub;
mod sim;
mod sim_disk;
mod sim_flash;
mod status;
mod top;
mod when;

use clap::Parser;
use std::{ffi::OsString, path::Path, process::ExitCode};

/// A file system that keeps audio and video streams running on a busy disk
#[derive(Parser)]
#[command(name = "cmfs", version, propagate_version = true)]
enum Cli {
    /// Show the guarantee on a simulated hard disk, in about 30 seconds
    Demo(demo::Args),
    /// Measure one or more disks, and make a volume on them
    Mkfs(mkfs::Args),
    /// Mount a volume; undo with umount
    Mount(mount::Args),
    /// Check and repair an unmounted volume
    Fsck(fsck::Args),
    /// Copy the files out of an unmounted or damaged volume
    Extract(fsck::ExtractArgs),
    /// Remove an unmounted volume from its device, as wipefs does for other file systems
    Erase(erase::Args),
    /// Show space, capacity, reservations and sessions
    Status(status::Args),
    /// Watch the streams live
    Top(top::Args),
    /// Show a file's zone and extents, and the rate that they allow
    Info(status::InfoArgs),
    /// Guarantee a rate to every program that uses a directory or file, for good or for a time to come
    Reserve(reserve::Args),
    /// Remove a standing reservation or a booking
    Release(reserve::ReleaseArgs),
    /// Guarantee a rate to one command and its children
    Run(run::Args),
    /// Work out what a variable-rate file needs and where its key frames are, and store that with it
    Probe(probe::Args),
    /// Write a film as fast-forward or rewind, with a guaranteed pace
    Play(play::Args),
    /// List, add, remove and replace the disks of a mounted volume
    #[command(subcommand)]
    Device(device::Args),
    /// Show or set a directory's copies, layout, size limits and recycling
    Policy(policy::Args),
    /// Protect files from change and deletion, until a date or a release
    Hold(hold::Args),
    /// Make one playable file of what was recorded in a stretch of time
    Export(export::Args),
    /// Show how much a directory holds, with shared blocks counted once
    Du(du::Args),
    /// Remove bytes or a stretch of time from a file, without copying it
    Cut(edit::CutArgs),
    /// Insert one file's bytes into another, without copying them
    Paste(edit::PasteArgs),
    /// Join files into a new one, without copying them
    Concat(edit::ConcatArgs),
    /// Check all data against its checksums, in the streams' slack
    Scrub(scrub::Args),
    /// Pack part-used clusters and straighten fragmented files
    Compact(maintain::CompactArgs),
    /// Take in new space after the device or image was enlarged
    Grow(maintain::GrowArgs),
    /// Measure an unmounted volume's disk again, by reading only
    Calibrate(maintain::CalibrateArgs),
    /// Say how many streams a disk will carry
    Plan(plan::Args),
    /// Run the scheduler against a simulated disk
    Sim(sim::Args),
    /// Serve an image as a simulated hard disk, for benchmarks of any file system
    SimDisk(sim_disk::Args),
    /// Print a volume's label and UUID
    Identify(identify::Args),
    /// Install the helpers for mkfs, fsck and mount, man pages, completions, a udev rule and the scrub timer
    Install(install::Args),
}

/// The exit codes of a subcommand for a usage error and for a failure.
fn exit_codes(subcommand: Option<&str>) -> (u8, u8) {
    match subcommand {
        Some("fsck") => (16, 8),
        Some("mount") => (1, 32),
        Some("run") => (125, 125),
        _ => (2, 1),
    }
}

/// Runs the subcommand `helper`, or the one that the program's name or arguments give.
pub fn main(helper: Option<&str>) -> ExitCode {
    let mut arguments: Vec<OsString> = std::env::args_os().collect();
    let program = arguments.first().and_then(|path| Path::new(path).file_name());
    let program = program.unwrap_or_default().to_string_lossy().into_owned();
    let named =
        ["mkfs", "fsck", "mount"].into_iter().find(|tool| program.starts_with(&format!("{tool}.")));
    // A daemon is this same program started again, with the subcommand spelled out.
    if let Some(tool) = helper.or(named).filter(|_| program != "cmfs") {
        arguments.splice(..arguments.len().min(1), ["cmfs".into(), tool.into()]);
    }
    let subcommand = arguments.get(1).and_then(|argument| argument.to_str());
    let (usage, failure) = exit_codes(subcommand);
    if matches!(subcommand, Some("umount" | "unmount")) {
        output::complain("use `umount DIR`, or without root `fusermount3 -u DIR`");
        return usage.into();
    }
    let cli = match Cli::try_parse_from(&arguments) {
        Ok(cli) => cli,
        Err(error) => {
            let _ = error.print();
            return if error.use_stderr() { usage.into() } else { ExitCode::SUCCESS };
        }
    };
    logging::start(matches!(&cli, Cli::Mount(args) if args.daemon));
    run(cli, &arguments)
        .unwrap_or_else(|error| {
            output::complain(&format!("{error:#}"));
            if error.is::<crate::media::splice::NotDurable>() {
                crate::media::splice::NotDurable::EXIT_CODE
            } else {
                failure
            }
        })
        .into()
}

fn run(cli: Cli, arguments: &[OsString]) -> anyhow::Result<u8> {
    match cli {
        Cli::Mount(args) => return mount::run(&args, &arguments[2..]),
        Cli::Fsck(args) => return fsck::run(&args),
        Cli::Extract(args) => return fsck::extract(&args),
        Cli::Run(args) => return run::run(&args),
        Cli::Scrub(args) => return scrub::run(&args),
        Cli::Hold(args) => return hold::run(&args),
        Cli::Du(args) => return du::run(&args),
        Cli::Demo(args) => demo::run(&args),
        Cli::Mkfs(args) => mkfs::run(&args),
        Cli::Erase(args) => erase::run(&args),
        Cli::Status(args) => status::run(&args),
        Cli::Top(args) => top::run(&args),
        Cli::Info(args) => status::info(&args),
        Cli::Reserve(args) => reserve::run(&args),
        Cli::Release(args) => reserve::release(&args),
        Cli::Device(args) => device::run(&args),
        Cli::Policy(args) => policy::run(&args),
        Cli::Export(args) => export::run(&args),
        Cli::Probe(args) => probe::run(&args),
        Cli::Play(args) => play::run(&args),
        Cli::Cut(args) => edit::cut(&args),
        Cli::Paste(args) => edit::paste(&args),
        Cli::Concat(args) => edit::concat(&args),
        Cli::Compact(args) => maintain::compact(&args),
        Cli::Grow(args) => maintain::grow(&args),
        Cli::Calibrate(args) => maintain::calibrate(&args),
        Cli::Plan(args) => plan::run(&args),
        Cli::Sim(args) => sim::run(&args),
        Cli::SimDisk(args) => sim_disk::run(&args),
        Cli::Identify(args) => identify::run(&args),
        Cli::Install(args) => install::run(&args),
    }
    .map(|()| 0)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    fn without_help(command: &clap::Command) -> Vec<String> {
        let own =
            command.get_arguments().filter(|arg| !arg.is_hide_set() && arg.get_help().is_none());
        let own = own.map(|arg| format!("{} {}", command.get_name(), arg.get_id()));
        let shown = command.get_subcommands().filter(|command| !command.is_hide_set());
        own.chain(shown.flat_map(without_help)).collect()
    }

    #[test]
    fn every_argument_has_help() {
        assert_eq!(without_help(&super::Cli::command()), [""; 0]);
    }
}
