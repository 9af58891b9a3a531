//! Mount options, as `-o` and fstab give them.

use crate::base::units::{MIB, parse_size, parse_time, show_size};
use crate::device::mechanics::Mechanics;
use crate::format::MAX_STREAMS;
use crate::volume::{Atime, LEAST_BUFFER_BYTES, Options};
use nix::mount::MsFlags;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

pub const MS_NOSYMFOLLOW: MsFlags = MsFlags::from_bits_retain(libc::MS_NOSYMFOLLOW);

/// Options that mean something to mount(8), systemd or udisks only, with any value.
const FOR_OTHERS: &str = "defaults auto noauto _netdev user users nouser nousers owner noowner group \
    nogroup comment helper uhelper silent loud seclabel user_id group_id blksize";
/// Options of other file systems that ask for what cmfs always does, or for nothing that shows.
const ALWAYS_TRUE: &str = "default_permissions acl user_xattr errors=remount-ro barrier barrier=1 \
    data=ordered nodiscard noquota nomand iversion noiversion";
/// Options of other file systems that ask for the opposite.
const NEVER_TRUE: [(&str, &str); 3] = [
    ("errors", "cmfs only has errors=remount-ro"),
    ("noacl", "cmfs always has ACLs"),
    ("nouser_xattr", "cmfs always has user attributes"),
];
/// The kernel's flags, with the options that set and that clear each.
const FLAGS: [(MsFlags, &str, &str); 11] = [
    (MsFlags::MS_RDONLY, "ro", "rw"),
    (MsFlags::MS_NOSUID, "nosuid", "suid"),
    (MsFlags::MS_NODEV, "nodev", "dev"),
    (MsFlags::MS_NOEXEC, "noexec", "exec"),
    (MS_NOSYMFOLLOW, "nosymfollow", "symfollow"),
    (MsFlags::MS_SYNCHRONOUS, "sync", "async"),
    (MsFlags::MS_LAZYTIME, "lazytime", "nolazytime"),
    (MsFlags::MS_NODIRATIME, "nodiratime", "diratime"),
    (MsFlags::MS_NOATIME, "noatime", "atime"),
    (MsFlags::MS_RELATIME, "relatime", "norelatime"),
    (MsFlags::MS_STRICTATIME, "strictatime", "nostrictatime"),
];
/// A mount has one of these at most.
const ATIME: MsFlags =
    MsFlags::MS_NOATIME.union(MsFlags::MS_RELATIME).union(MsFlags::MS_STRICTATIME);
/// Leaves a third of systemd's 90 s to write the rest.
const STOP_TIMEOUT: Duration = Duration::from_secs(60);

/// For a mount that systemd makes, which may come before all disks have.
const BOOT_DEVICE_TIMEOUT: Duration = Duration::from_secs(30);

pub const KNOWN: &str = "ro, rw, allow_other, sync, dirsync, noatime, relatime, strictatime, nosuid, \
    nodev, noexec, nosymfollow, nofail, remount, buffer=SIZE, max_files=N, max_metadata=SIZE, \
    io_timeout=TIME, stop_timeout=TIME, fill=PERCENT, nocompact, user_share=PERCENT, \
    user_sessions=N, device=PATH, degraded, force, device_timeout=TIME, rebuild_after=TIME, \
    rebuild_within=TIME, flash_writes=SIZE, simulate=DISK";

/// The options that the daemon takes once, at its start: each as it was given, by its name.
pub type OwnOptions = BTreeMap<String, String>;

pub fn atime_rule(flags: MsFlags) -> Atime {
    match (flags.contains(MsFlags::MS_NOATIME), flags.contains(MsFlags::MS_STRICTATIME)) {
        (true, _) => Atime::Never,
        (false, true) => Atime::Strict,
        (false, false) => Atime::Relative,
    }
}

pub struct MountOptions {
    pub volume: Options,
    pub flags: MsFlags,
    pub own: OwnOptions,
    pub remounts: bool,
    pub allow_other: bool,
    /// A missing device is no error.
    pub may_be_missing: bool,
    /// How long open files are served after a signal.
    pub stop_timeout: Duration,
    pub simulate: Option<Mechanics>,
    /// Members that a scan would miss.
    pub devices: Vec<PathBuf>,
    /// Members may be missing.
    pub degraded: bool,
    /// How long to wait for them first.
    pub device_timeout: Duration,
    /// The owner overrules the safeguards that refuse a mount for what it might overwrite.
    pub force: bool,
}

fn is_among(words: &str, word: &str) -> bool {
    words.split(' ').any(|listed| listed == word)
}

fn number(value: &str, range: std::ops::RangeInclusive<u64>) -> Result<u64, String> {
    let parsed = value
        .trim_end_matches('%')
        .trim()
        .replace('_', "")
        .parse()
        .ok()
        .filter(|n| range.contains(n));
    parsed.ok_or_else(|| {
        format!("{value:?} is not a whole number from {} to {}", range.start(), range.end())
    })
}

/// The kernel makes each write of a `sync` mount ask for durability. Of any other change it says
/// nothing, so the daemon has to commit those by itself.
pub fn commits_at_once(flags: MsFlags) -> bool {
    flags.intersects(MsFlags::MS_SYNCHRONOUS | MsFlags::MS_DIRSYNC)
}

impl MountOptions {
    /// With `sloppy`, unknown options are skipped.
    pub fn parse(lists: &[String], sloppy: bool) -> Result<Self, String> {
        let mut options = Self {
            volume: Options::default(),
            flags: MsFlags::empty(),
            own: OwnOptions::new(),
            remounts: false,
            allow_other: false,
            may_be_missing: false,
            stop_timeout: STOP_TIMEOUT,
            simulate: None,
            devices: Vec::new(),
            degraded: false,
            force: false,
            device_timeout: if std::env::var_os("INVOCATION_ID").is_some() {
                BOOT_DEVICE_TIMEOUT
            } else {
                Duration::ZERO
            },
        };
        for option in lists
            .iter()
            .flat_map(|list| list.split(','))
            .map(str::trim)
            .filter(|option| !option.is_empty())
        {
            let (name, value) = option
                .split_once('=')
                .map_or((option, None), |(name, value)| (name.trim(), Some(value)));
            let is_ignored = is_among(FOR_OTHERS, name)
                || is_among(ALWAYS_TRUE, option)
                || name.starts_with("x-")
                || name.starts_with("X-");
            if option.starts_with('/') && !options.devices.is_empty() {
                options.devices.push(option.into());
                continue;
            }
            if is_ignored || value.is_none() && options.switch(name) {
                continue;
            }
            let known = options
                .set(name, value)
                .map_err(|cause| format!("mount option {name}: {cause}"))?;
            if known {
                options.own.insert(name.into(), option.into());
            } else if !sloppy {
                if let Some((_, cause)) = NEVER_TRUE.iter().find(|(never, _)| name == *never) {
                    return Err(format!("mount option {option:?}: {cause}"));
                }
                if let Some(usage) = KNOWN
                    .split(", ")
                    .find(|known| known.split_once('=').is_some_and(|known| known.0 == option))
                {
                    return Err(format!("mount option {name} needs a value: {usage}"));
                }
                return Err(format!("unknown mount option {option:?}; the options are {KNOWN}"));
            }
        }
        options.volume.read_only = options.flags.contains(MsFlags::MS_RDONLY);
        options.volume.atime = atime_rule(options.flags);
        Ok(options)
    }

    /// Takes an option that any file system has.
    fn switch(&mut self, name: &str) -> bool {
        match (name, FLAGS.into_iter().find(|(_, on, off)| name == *on || name == *off)) {
            (_, Some((flag, on, _))) => {
                if name == on && ATIME.contains(flag) {
                    self.flags.remove(ATIME);
                }
                self.flags.set(flag, name == on);
            }
            ("dirsync", _) => self.flags.insert(MsFlags::MS_DIRSYNC),
            ("nofail", _) => self.may_be_missing = true,
            ("remount", _) => self.remounts = true,
            _ => return false,
        }
        true
    }

    /// Takes one of the daemon's own options.
    fn set(&mut self, name: &str, value: Option<&str>) -> Result<bool, String> {
        let volume = &mut self.volume;
        let Some(value) = value else {
            match name {
                "allow_other" => self.allow_other = true,
                "degraded" => self.degraded = true,
                "force" => self.force = true,
                "nocompact" => volume.compacts_by_itself = false,
                _ => return Ok(false),
            }
            return Ok(true);
        };
        match name {
            "buffer" => {
                let most = crate::host::process::memory_limit();
                let bytes = volume.buffer_bytes.insert(parse_size(value)?);
                if !(LEAST_BUFFER_BYTES..=most).contains(bytes) {
                    return Err(format!(
                        "it must be from {} to {}",
                        show_size(LEAST_BUFFER_BYTES),
                        show_size(most)
                    ));
                }
            }
            "max_files" => volume.max_files = number(value, 1..=1 << 32)?,
            "max_metadata" => {
                let bytes = Some(parse_size(value)?).filter(|&bytes| bytes >= MIB);
                volume.max_metadata_bytes = Some(bytes.ok_or("it must be at least 1M")?);
            }
            "io_timeout" => {
                volume.io_timeout = Some(parse_time(value)?)
                    .filter(|&t| t >= 1.0)
                    .ok_or("it must be at least 1 s")?
            }
            "stop_timeout" => {
                self.stop_timeout =
                    Duration::try_from_secs_f64(parse_time(value)?).map_err(|_| "it is too long")?
            }
            "device" if value.is_empty() => return Err("it needs a path".into()),
            "device" => self.devices.push(value.into()),
            "device_timeout" => {
                self.device_timeout =
                    Duration::try_from_secs_f64(parse_time(value)?).map_err(|_| "it is too long")?
            }
            "rebuild_after" if value.eq_ignore_ascii_case("never") => {
                volume.rebuild_after = f64::INFINITY
            }
            "rebuild_after" => {
                volume.rebuild_after =
                    parse_time(value).map_err(|cause| format!("{cause}; give a time, or never"))?
            }
            "rebuild_within" => {
                let time = Some(parse_time(value)?).filter(|&time| time >= 3600.0);
                volume.rebuild_within =
                    time.ok_or("it must be at least 1 h; write 7d for a week")?
            }
            "flash_writes" => volume.flash_writes = Some(parse_size(value)?),
            "fill" => volume.fill = number(value, 1..=95)? as f64 / 100.0,
            "user_share" => volume.user_share = Some(number(value, 0..=100)? as f64 / 100.0),
            "user_sessions" => {
                volume.user_sessions = number(value, 0..=MAX_STREAMS.into())? as usize
            }
            "simulate" => self.simulate = Some(Mechanics::named(value)?),
            _ => return Ok(false),
        }
        Ok(true)
    }
}
