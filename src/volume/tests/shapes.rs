//! The shapes of volume that the main suites run on.

use super::bay::*;
use super::harness::*;
use crate::base::MIB;
use crate::device::Mechanics;
use crate::format::Policy;
use crate::volume::Options;
use std::{cell::Cell, rc::Rc};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    OneDevice,
    Mirror,
    FourDisks,
    WithFlash,
}

thread_local! {
    /// That of the volumes which the running test makes with [`Harness::fresh`].
    pub static SHAPE: Cell<Shape> = const { Cell::new(Shape::OneDevice) };
}

/// Makes a test of each of these functions for each shape.
macro_rules! on_every_shape {
    ($($test:ident),+ $(,)?) => {
        on_every_shape!(one_device, OneDevice: $($test)+);
        on_every_shape!(mirror, Mirror: $($test)+);
        on_every_shape!(four_disks, FourDisks: $($test)+);
        on_every_shape!(with_flash, WithFlash: $($test)+);
    };
    ($module:ident, $shape:ident: $($test:ident)+) => {
        mod $module {
            use crate::volume::tests::shapes::{SHAPE, Shape};
            $(
                #[test]
                fn $test() {
                    SHAPE.set(Shape::$shape);
                    super::$test();
                }
            )+
        }
    };
}
pub(super) use on_every_shape;

/// How many hard disks the test's volume has.
pub fn hard_disks() -> usize {
    match SHAPE.get() {
        Shape::OneDevice | Shape::WithFlash => 1,
        Shape::Mirror => 2,
        Shape::FourDisks => 4,
    }
}

/// The streams that must fit on the test's volume, if one device carries `alone`. With little memory, the time to
/// notice a failed disk costs streams, and so do files that may lie on any of several devices.
pub fn fewest_streams(alone: usize) -> usize {
    if SHAPE.get() == Shape::OneDevice { alone } else { alone * 2 / 3 }
}

impl Shape {
    /// A new volume of disks like that one.
    pub fn formatted(self, like: &Mechanics) -> Vec<Rc<Disk>> {
        let disks = |count: usize| vec![like.clone(); count];
        match self {
            Self::OneDevice => vec![Disk::over(&formatted(like), like)],
            Self::Mirror => formatted_disks(&disks(2), MIRRORED),
            Self::FourDisks => formatted_disks(&disks(4), Policy::default()),
            Self::WithFlash => {
                let flash = flash((like.bytes / MIB / 4).clamp(32, 256));
                formatted_with_flash(&disks(1), &[flash], Policy::default())
            }
        }
    }
}

impl Harness {
    /// The volume on these disks, which take their time.
    pub fn mount_timed(disks: &[Rc<Disk>], options: Options) -> Self {
        match disks {
            [one] => Self::mount(one.timed.clone(), options).on_clock(&one.clock),
            _ => Self::mount_disks(disks.to_vec(), options).unwrap(),
        }
    }

    /// Unmounts the volume, has fsck find it clean, and mounts it again.
    pub fn remounted_with(self, options: Options) -> Self {
        if self.disks.is_empty() {
            let device = self.device.clone();
            self.unmount().unwrap();
            assert_clean(&*device);
            return Self::mount(device, options);
        }
        let disks = self.into_disks();
        assert_clean(&joined(&disks).unwrap());
        Self::mount_disks(disks, options).unwrap()
    }
}
