//! The one device of a volume, or its several, behind the same few questions.

use crate::arm::{self, Arm, LONGEST_REST, Task};
use crate::array::{Array, piece};
use crate::base::Moment;
use crate::catalog::Catalog;
use crate::device::Device;
use crate::model::DiskProfile;
use crate::sched::{Class, Timetable};

pub enum Disks {
    One(Box<Arm>),
    Several(Box<Array>),
}

pub enum Io {
    Arm(arm::Io),
    Member(piece::Io),
}

pub enum Outcome {
    Arm(arm::Outcome),
    Member(piece::Outcome),
}

#[expect(clippy::large_enum_variant, reason = "it is taken apart at once, and never stored")]
pub enum Next {
    Run(Io),
    Sleep(Moment),
}

impl Io {
    /// A member's operation brings its own device. `land` is called if the one device is free for
    /// long before the operation ends.
    pub fn run(&mut self, only: &dyn Device, land: impl FnOnce(&mut arm::Io)) -> Outcome {
        match self {
            Self::Arm(io) => {
                let outcome = io.use_device(only);
                if io.goes_on(&outcome) {
                    return Outcome::Arm(outcome);
                }
                if io.is_long_to_sum() && !outcome.has_failed() {
                    land(io);
                }
                Outcome::Arm(io.sum(outcome))
            }
            Self::Member(io) => Outcome::Member(io.run()),
        }
    }
}

impl Disks {
    pub fn arm(&self) -> Option<&Arm> {
        if let Self::One(arm) = self { Some(arm) } else { None }
    }

    pub fn arm_mut(&mut self) -> Option<&mut Arm> {
        if let Self::One(arm) = self { Some(arm) } else { None }
    }

    pub fn array(&self) -> Option<&Array> {
        if let Self::Several(array) = self { Some(array) } else { None }
    }

    pub fn array_mut(&mut self) -> Option<&mut Array> {
        if let Self::Several(array) = self { Some(array) } else { None }
    }

    pub fn scheduler(&self) -> &dyn Timetable {
        match self {
            Self::One(arm) => arm.scheduler(),
            Self::Several(array) => array.pacer(),
        }
    }

    /// For admitting, starting and ending streams.
    pub fn scheduler_mut(&mut self) -> &mut dyn Timetable {
        match self {
            Self::One(arm) => arm.scheduler_mut(),
            Self::Several(array) => array.pacer_mut(),
        }
    }

    /// The one disk, or a typical one.
    pub fn disk(&self) -> &DiskProfile {
        match self {
            Self::One(arm) => arm.disk(),
            Self::Several(array) => array.disk(),
        }
    }

    /// How many operations can be under way at once.
    pub fn depth(&self) -> usize {
        match self {
            Self::One(arm) => arm.disk().queue_depth(),
            Self::Several(array) => {
                array.members().values().map(|member| member.lane.costs().disk.queue_depth()).sum()
            }
        }
    }

    pub fn has_room_in_queue(&self) -> bool {
        match self {
            Self::One(arm) => arm.scheduler().has_room_in_queue(),
            Self::Several(array) => array.has_room(),
        }
    }

    /// Returns the lengths of the queues.
    pub fn enqueue(&mut self, tasks: Vec<(Class, Task)>) -> [usize; 3] {
        let queues = match self {
            Self::One(arm) => arm.queues(),
            Self::Several(array) => array.queues(),
        };
        queues.extend(tasks);
        queues.lengths()
    }

    /// When an operation was last issued.
    pub fn last_busy(&self) -> Moment {
        match self {
            Self::One(arm) => arm.last_busy(),
            Self::Several(array) => array
                .members()
                .values()
                .map(|member| member.last_busy)
                .fold(Moment::START, Moment::max),
        }
    }

    /// Whether a disk has been idle for so long that it may have to spin up.
    pub fn may_sleep(&self, now: Moment) -> bool {
        match self {
            Self::One(arm) => arm.disk().is_mechanical() && now - arm.last_busy() > LONGEST_REST,
            Self::Several(array) => {
                array.members().values().any(|it| it.is_resting(now) || it.woken_at.is_some())
            }
        }
    }

    /// Whether any device can be read at this moment.
    pub fn can_read(&self) -> bool {
        match self {
            Self::One(arm) => arm.health().can_read(),
            Self::Several(array) => array
                .members()
                .values()
                .any(|member| member.device.is_some() && member.health.can_read()),
        }
    }

    /// Whether nobody should wait for a read now.
    pub fn fails_reads(&self, now: Moment) -> bool {
        match self {
            Self::One(arm) => arm.health().fails_reads(now),
            Self::Several(array) => !array.members().values().any(|member| member.is_readable(now)),
        }
    }

    /// Why nobody should wait for a write now.
    pub fn failure(&self, catalog: &Catalog, now: Moment) -> Option<String> {
        match self {
            Self::One(arm) => arm.health().failure(now),
            Self::Several(array) => array.failure(catalog),
        }
    }
}
