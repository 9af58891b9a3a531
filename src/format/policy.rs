//! How the files under a directory lie on a volume's disks.

use crate::base::MIB;
use bincode::{Decode, Encode};
use serde::{Deserialize, Serialize};
use std::{fmt, str::FromStr};

pub const MAX_MEMBERS: usize = 64;
pub const MAX_COPIES: u8 = 3;
/// An interleaved file has this much on one disk before it goes on on the next. A hard disk reads
/// it in three to six times what a seek takes. More would cost each stream a longer buffer.
pub const INTERLEAVE_BYTES: u64 = 7 * MIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum Striping {
    Whole,
    /// So many disks share each long read. With 1, the file is interleaved.
    Stripe(u8),
    /// Whole with 0. Any other number is the stripe that a reservation needs.
    Auto(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
pub struct Policy {
    pub copies: u8,
    pub layout: Striping,
    pub flash: FlashPolicy,
}

/// What of the files lies on flash, if the volume has any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
pub struct FlashPolicy {
    /// How much playing time of each title. With `None` a spin-up's, under a reservation for reading.
    pub head_ms: Option<u32>,
    /// New media goes to flash alone.
    pub records: bool,
    /// When that moves to the disks. With `None` only when flash runs short.
    pub age_s: Option<u32>,
}

/// A set of a policy's settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Settings(pub u8);

/// What is set on one path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct OwnPolicy {
    /// Those that are not given have their defaults.
    pub values: Policy,
    pub given: Settings,
    /// The ordinary user who has set it, or 0.
    pub setter: u32,
}

impl Settings {
    pub const COPIES: Self = Self(1);
    pub const LAYOUT: Self = Self(2);
    pub const HEAD: Self = Self(4);
    pub const TIER: Self = Self(8);
    pub const AGE: Self = Self(16);
    pub const ALL: Self = Self(31);

    pub fn has_any(self, of: Self) -> bool {
        self.0 & of.0 != 0
    }
}

impl OwnPolicy {
    /// The fields that a record of format 2 lacks: it gives every setting, for all users.
    pub(super) const FORMAT_2_REST: [u8; 5] = [Settings::ALL.0, 0, 0, 0, 0];

    pub fn of_all(values: Policy) -> Self {
        Self { values, given: Settings::ALL, setter: 0 }
    }

    /// With what it does not give itself taken from the one `below` it.
    pub fn over(self, below: Self) -> Self {
        let of = |setting: Settings| {
            if self.given.has_any(setting) { self.values } else { below.values }
        };
        let flash = FlashPolicy {
            head_ms: of(Settings::HEAD).flash.head_ms,
            records: of(Settings::TIER).flash.records,
            age_s: of(Settings::AGE).flash.age_s,
        };
        let values = Policy {
            copies: of(Settings::COPIES).copies,
            layout: of(Settings::LAYOUT).layout,
            flash,
        };
        Self { values, given: Settings(self.given.0 | below.given.0), ..self }
    }

    /// An age means nothing on the disks.
    pub fn policy(self) -> Policy {
        let Policy { flash, .. } = self.values;
        Policy {
            flash: FlashPolicy { age_s: flash.age_s.filter(|_| flash.records), ..flash },
            ..self.values
        }
    }
}

impl FlashPolicy {
    pub const DEFAULT: Self = Self { head_ms: None, records: false, age_s: None };
}

impl Default for Policy {
    fn default() -> Self {
        Self::new(1, Striping::default())
    }
}

impl Default for Striping {
    fn default() -> Self {
        Self::Auto(0)
    }
}

impl Striping {
    /// How much of a file lies together on one disk, or 0 for all of it.
    pub fn chunk_bytes(self) -> u64 {
        match self {
            Self::Whole | Self::Auto(0) => 0,
            Self::Stripe(disks) | Self::Auto(disks) => {
                INTERLEAVE_BYTES / u64::from(disks).next_power_of_two()
            }
        }
    }

    /// Each that so many disks can have, from the simplest on.
    pub fn all(disks: usize) -> impl Iterator<Item = Self> {
        let count = disks as u8;
        let wider = move |&disks: &u8| (disks < count).then(|| count.min(2 * disks));
        let stripes = std::iter::successors((count > 1).then_some(1), wider);
        [Self::Whole].into_iter().chain(stripes.map(Self::Stripe))
    }
}

impl Policy {
    pub const fn new(copies: u8, layout: Striping) -> Self {
        Self { copies, layout, flash: FlashPolicy::DEFAULT }
    }

    pub fn is_valid(&self) -> bool {
        (1..=MAX_COPIES).contains(&self.copies)
            && (1..=MAX_MEMBERS).contains(&self.least_disks())
            && self.layout != Striping::Stripe(0)
            && !matches!(self.layout, Striping::Auto(disks) if usize::from(disks) > MAX_MEMBERS)
    }

    /// With one copy, a dead disk would cost a part of every striped file, so that is for the owner to choose.
    pub fn may_stripe_by_itself(&self) -> bool {
        self.copies > 1 && matches!(self.layout, Striping::Auto(_))
    }

    pub fn is_striped_by_itself(&self) -> bool {
        self.may_stripe_by_itself() && self.layout.chunk_bytes() > 0
    }

    /// What `auto` stands for.
    pub fn layout_now(&self) -> Striping {
        match self.layout {
            Striping::Auto(disks @ 1..) if self.copies > 1 => Striping::Stripe(disks),
            Striping::Auto(_) => Striping::Whole,
            given => given,
        }
    }

    pub fn least_disks(&self) -> usize {
        match self.layout {
            Striping::Whole | Striping::Auto(_) => self.copies.into(),
            Striping::Stripe(disks) => self.copies.max(disks).into(),
        }
    }
}

impl fmt::Display for Striping {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auto(_) => f.pad("auto"),
            Self::Whole => f.pad("whole"),
            Self::Stripe(1) => f.pad("interleave"),
            Self::Stripe(disks) => f.pad(&format!("stripe={disks}")),
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let noun = if self.copies == 1 { "copy" } else { "copies" };
        write!(f, "{} {noun}, {}", self.copies, self.layout)?;
        match (self.layout, self.layout_now()) {
            (Striping::Auto(_), now @ Striping::Stripe(_)) => write!(f, " (now {now})"),
            _ => Ok(()),
        }
    }
}

impl FromStr for Striping {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let plain: String = text.split_whitespace().collect::<String>().to_ascii_lowercase();
        let disks = plain.strip_prefix("stripe").map(|rest| rest.trim_start_matches(['=', ':']));
        match (&plain[..], disks.map(str::parse::<u8>)) {
            ("auto" | "automatic", _) => Ok(Self::default()),
            ("whole", _) => Ok(Self::Whole),
            ("interleave" | "interleaved", _) => Ok(Self::Stripe(1)),
            (_, Some(Ok(disks))) if (1..=MAX_MEMBERS).contains(&disks.into()) => {
                Ok(Self::Stripe(disks))
            }
            (_, Some(_)) => Err(format!("write stripe=DISKS, with 1 to {MAX_MEMBERS} disks")),
            _ => Err("the layouts are auto, whole, interleave and stripe=DISKS".into()),
        }
    }
}

impl From<Striping> for String {
    fn from(layout: Striping) -> Self {
        layout.to_string()
    }
}

impl TryFrom<String> for Striping {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}
