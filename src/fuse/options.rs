//! Mount options, as `-o` and fstab give them.

use crate::device::mechanics::Mechanics;
use crate::format::record::MAX_STREAMS;
use crate::units::{parse_size, parse_time, show_size};
use crate::volume::{LEAST_BUFFER_BYTES, Options};
use nix::mount::MsFlags;

/// Options that mean something to mount(8) or systemd only.
const FOR_OTHERS: [&str; 14] = [
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "async",
    "comment",
    "default_permissions",
    "lazytime",
];
pub const KNOWN: &str = "ro, rw, allow_other, noatime, relatime, nosuid, nodev, noexec, buffer=SIZE, \
    max_files=N, io_timeout=TIME, fill=PERCENT, nocompact, user_share=PERCENT, user_sessions=N, simulate=DISK";

pub struct MountOptions {
    pub volume: Options,
    pub flags: MsFlags,
    pub allow_other: bool,
    pub simulate: Option<Mechanics>,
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

impl MountOptions {
    /// With `sloppy`, unknown options are skipped.
    pub fn parse(lists: &[String], sloppy: bool) -> Result<Self, String> {
        let mut options = Self {
            volume: Options::default(),
            flags: MsFlags::empty(),
            allow_other: false,
            simulate: None,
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
            let known = match value {
                _ if FOR_OTHERS.contains(&name)
                    || name.starts_with("x-")
                    || name.starts_with("X-") =>
                {
                    true
                }
                Some(value) => options
                    .set(name, value)
                    .map_err(|cause| format!("mount option {name}: {cause}"))?,
                None => options.switch(name)?,
            };
            if !known && !sloppy {
                return Err(format!("unknown mount option {option:?}; the options are {KNOWN}"));
            }
        }
        options.volume.read_only = options.flags.contains(MsFlags::MS_RDONLY);
        options.volume.updates_atime = !options.flags.contains(MsFlags::MS_NOATIME);
        Ok(options)
    }

    fn switch(&mut self, name: &str) -> Result<bool, String> {
        let flags = [
            ("ro", "rw", MsFlags::MS_RDONLY),
            ("nosuid", "suid", MsFlags::MS_NOSUID),
            ("nodev", "dev", MsFlags::MS_NODEV),
            ("noexec", "exec", MsFlags::MS_NOEXEC),
            ("noatime", "atime", MsFlags::MS_NOATIME),
            ("noatime", "relatime", MsFlags::MS_NOATIME),
            ("nodiratime", "diratime", MsFlags::MS_NODIRATIME),
        ];
        match (name, flags.into_iter().find(|(on, off, _)| name == *on || name == *off)) {
            (_, Some((on, _, flag))) => self.flags.set(flag, name == on),
            ("allow_other", _) => self.allow_other = true,
            ("nocompact", _) => self.volume.compacts_by_itself = false,
            ("remount", _) => {
                return Err("cmfs cannot be remounted; unmount it and mount it again".into());
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn set(&mut self, name: &str, value: &str) -> Result<bool, String> {
        let volume = &mut self.volume;
        match name {
            "buffer" => {
                let most = crate::process::memory_limit();
                volume.buffer_bytes = parse_size(value)?;
                if !(LEAST_BUFFER_BYTES..=most).contains(&volume.buffer_bytes) {
                    return Err(format!(
                        "it must be from {} to {}",
                        show_size(LEAST_BUFFER_BYTES),
                        show_size(most)
                    ));
                }
            }
            "max_files" => volume.max_files = number(value, 1..=1 << 32)?,
            "io_timeout" => {
                volume.io_timeout = Some(parse_time(value)?)
                    .filter(|&t| t >= 1.0)
                    .ok_or("it must be at least 1 s")?
            }
            "fill" => volume.fill = number(value, 1..=95)? as f64 / 100.0,
            "user_share" => volume.user_share = number(value, 0..=100)? as f64 / 100.0,
            "user_sessions" => {
                volume.user_sessions = number(value, 0..=MAX_STREAMS.into())? as usize
            }
            "simulate" => self.simulate = Some(Mechanics::named(value)?),
            _ => return Ok(false),
        }
        Ok(true)
    }
}
