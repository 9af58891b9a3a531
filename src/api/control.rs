//! What the command-line tools ask a mounted volume, as JSON.

use crate::base::Timestamp;
use crate::format::booking::Booking;
use crate::format::policy::{OwnPolicy, Settings};
use crate::format::retention::Retention;
use crate::format::{FlashPolicy, Policy, RateProfile, Standing, Striping, Timing};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Setting this attribute to a handle's token permits one command that changes something. In the
/// `system` namespace the kernel checks that the mount is writable, and not the file's mode.
pub const PERMIT_XATTR: &str = "system.cmfs.permit";

#[derive(Debug, Serialize, Deserialize)]
pub enum Command {
    Status,
    Info,
    SetProfile {
        profile: RateProfile,
        mtime: Timestamp,
    },
    SetKeyFrames {
        part: u16,
        bytes: Vec<u8>,
        mtime: Timestamp,
    },
    KeyFrames,
    Reserve {
        writes: bool,
        terms: Standing,
        for_caller: bool,
        #[serde(default)]
        lasts_s: Option<f64>,
    },
    /// `cmfs::client` sends this, `Cancel` and `Status`, so they and their answers may only be added to.
    Book {
        booking: Booking,
    },
    Cancel {
        id: u64,
    },
    Release {
        directions: Vec<bool>,
    },
    /// Ends all that a user has reserved.
    Revoke {
        owner: u32,
    },
    /// The terms of the file's own stored reservation in that direction, if it has one.
    Reserved {
        writes: bool,
    },
    /// Asks how many streams a reservation could have now.
    Plan {
        writes: bool,
        terms: Standing,
    },
    /// Asks with which layout most such viewers would fit, and how many.
    BestLayout {
        terms: Standing,
    },
    /// Asks how many streams the reservation for reading has, and why it lacks the rest.
    Admitted,
    Compact,
    CompactionProgress,
    Scrub {
        order: ScrubOrder,
    },
    ScrubProgress,
    /// The damaged files from this inode on, as many as one answer takes.
    DamagedFiles {
        from: u64,
    },
    Grow,
    Devices,
    /// Asks whether a device of that size could be added.
    CheckDevice {
        bytes: u64,
        #[serde(default)]
        is_flash: bool,
        replaces: Option<u8>,
    },
    AddDevice {
        new: NewDevice,
    },
    /// Takes a missing member back against a refusal, if it has the only copy of anything. Answers with
    /// its number, or with nothing if it may be erased.
    ReclaimDevice {
        path: String,
    },
    RemoveDevice {
        number: u8,
    },
    /// Closes the device of a member that has failed.
    CloseDevice {
        number: u8,
    },
    /// Calls its removal off.
    KeepDevice {
        number: u8,
    },
    Policy,
    SetPolicy {
        #[serde(flatten)]
        change: PolicyChange,
    },
    /// The paths at and below the file that have a policy, a limit or a hold of their own.
    Policies,
    /// Answers with how many files it deletes at once. A dry run also has their paths from the directory on.
    SetRetention {
        change: RetentionChange,
    },
    SetHold {
        change: HoldChange,
    },
    /// Makes all that has been accepted durable.
    Sync,
    Size,
    /// The directory's subdirectories, its files that were last changed in that time, and the next few.
    ChangedWithin {
        from: Timestamp,
        until: Timestamp,
    },
    /// `own` are cmfs's own options by name, and `flags` those of mount(2). With none it only checks.
    Remount {
        own: BTreeMap<String, String>,
        flags: Option<u64>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ScrubOrder {
    /// Begins one, or lets the present one go on.
    Start,
    Pause,
    Cancel,
}

/// The parts of a policy that are to change. With none, the file inherits its policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct PolicyChange {
    pub copies: Option<u8>,
    pub layout: Option<Striping>,
    pub head_ms: Option<Setting>,
    pub records: Option<bool>,
    pub age_s: Option<Setting>,
}

/// The limits that are to change. A size of 0 is none, and a time of 0 is for ever.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RetentionChange {
    pub max_bytes: Option<u64>,
    pub min_bytes: Option<u64>,
    pub recycles: Option<bool>,
    pub keep_s: Option<u32>,
    /// What is not given goes.
    pub clears: bool,
    /// It may delete files at once.
    pub force: bool,
    pub dry_run: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum HoldChange {
    /// With no time, until it is released.
    Until(Option<Timestamp>),
    Release,
}

impl RetentionChange {
    pub fn over(self, old: Retention) -> Retention {
        let old = if self.clears { Retention::default() } else { old };
        Retention {
            max_bytes: self.max_bytes.or(old.max_bytes).filter(|&bytes| bytes > 0),
            min_bytes: self.min_bytes.unwrap_or(old.min_bytes),
            recycles: self.recycles.or(old.recycles),
            keep_s: self.keep_s.or(old.keep_s),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Setting {
    Default,
    Given(u32),
}

impl PolicyChange {
    /// The settings that it gives.
    pub fn own(self, setter: u32) -> OwnPolicy {
        let value = |setting: Option<Setting>| match setting? {
            Setting::Default => None,
            Setting::Given(value) => Some(value),
        };
        let flash = FlashPolicy {
            head_ms: value(self.head_ms),
            records: self.records.unwrap_or_default(),
            age_s: value(self.age_s),
        };
        let given = [
            self.copies.and(Some(Settings::COPIES)),
            self.layout.and(Some(Settings::LAYOUT)),
            self.head_ms.and(Some(Settings::HEAD)),
            self.records.and(Some(Settings::TIER)),
            // An age ends with the tier that it is for.
            (self.age_s.is_some() || self.records == Some(false)).then_some(Settings::AGE),
        ];
        let values = Policy {
            copies: self.copies.unwrap_or(1),
            layout: self.layout.unwrap_or_default(),
            flash,
        };
        OwnPolicy {
            values,
            given: Settings(given.into_iter().flatten().map(|it| it.0).sum()),
            setter,
        }
    }
}

impl Command {
    /// Whether a read-only mount refuses it. A command's own reservation for reading is no change.
    pub fn changes_something(&self) -> bool {
        match *self {
            Self::Status | Self::Info | Self::CompactionProgress | Self::Remount { .. } => false,
            Self::Plan { .. }
            | Self::BestLayout { .. }
            | Self::Admitted
            | Self::Reserved { .. }
            | Self::Scrub { .. }
            | Self::ScrubProgress
            | Self::DamagedFiles { .. } => false,
            Self::Reserve { writes, for_caller, .. } => writes || !for_caller,
            Self::SetProfile { .. } | Self::Release { .. } | Self::Compact | Self::Grow => true,
            Self::Book { .. } | Self::Cancel { .. } | Self::SetKeyFrames { .. } => true,
            Self::KeyFrames | Self::Devices | Self::Policy | Self::CloseDevice { .. } => false,
            Self::Revoke { .. } | Self::SetPolicy { .. } | Self::CheckDevice { .. } => true,
            Self::Policies | Self::Sync | Self::Size | Self::ChangedWithin { .. } => false,
            Self::SetRetention { change } => !change.dry_run,
            Self::SetHold { .. } => true,
            Self::AddDevice { ref new } => new.measured.is_some(),
            Self::RemoveDevice { .. } | Self::KeepDevice { .. } | Self::ReclaimDevice { .. } => {
                true
            }
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NewDevice {
    pub path: String,
    /// Its size and timing. `None` for a member that comes back.
    pub measured: Option<(u64, Timing)>,
    pub replaces: Option<u8>,
    #[serde(default)]
    pub is_flash: bool,
    /// It has appeared, and nobody has named it.
    #[serde(default)]
    pub is_unasked: bool,
}

impl NewDevice {
    /// A member that was missing.
    pub fn returning(path: String) -> Self {
        Self { path, measured: None, replaces: None, is_flash: false, is_unasked: false }
    }
}
