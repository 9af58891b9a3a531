//! Serves the commands of `control`, which cmfs's own tools send through one private ioctl.

use super::adapter::Adapter;
use super::devices::{self, OpenDevices};
use super::holds::set_hold;
use super::invalidator::Invalidator;
use super::open_files::OpenFiles;
use super::remount::Remounter;
use super::replies::{Answer, errno};
use crate::api::abi;
use crate::api::control::Command;
use crate::api::reports::{BookingReport, DamagedFile, Status};
use crate::base::{Error, Result, ensure};
use crate::catalog::Mode;
use crate::engine::sync::Sync;
use crate::format::{Ino, ROOT};
use crate::handles::HandleId;
use crate::host::{Caller, process};
use crate::report::info::Inspection;
use crate::report::trees::{self, Census, Search};
use crate::service::Service;
use crate::streams::standing::Lifetime;
use crate::volume::Volume;
use fuser::ReplyIoctl;
use serde::Serialize;
use serde_json::{Value, json};
use std::{path::Path, sync::Arc};

/// `None` asks for the next part of an answer.
fn parse(control: &abi::Control) -> Result<Option<Command>> {
    let text = control.bytes.get(..control.len as usize).ok_or(Error::Invalid("a wrong length"))?;
    let parse = || serde_json::from_slice(text).map_err(|_| Error::Invalid("unknown command"));
    (!text.is_empty()).then(parse).transpose()
}

/// Hides what does not lie at or under `top`. The caller has opened that, but may be in a container
/// that has no way to the rest of the volume.
fn hide_outside(status: &mut Status, top: &str) {
    let is_outside = |path: &mut String| !Path::new(path).starts_with(top);
    for session in &mut status.sessions {
        if session.path.take_if(is_outside).is_some() {
            (session.pid, session.exact_path) = (None, None);
        }
    }
    for reservation in &mut status.reservations {
        if reservation.path.take_if(is_outside).is_some() {
            (reservation.pid, reservation.exact_path) = (None, None);
        }
        reservation.pid = reservation.pid.filter(|_| reservation.path.is_some());
    }
    status
        .trees
        .retain(|tree| tree.path.as_ref().is_some_and(|path| Path::new(path).starts_with(top)));
    hide_damage_outside(&mut status.scrub.damaged, top);
    hide_bookings_outside(&mut status.bookings, top);
}

fn hide_bookings_outside(bookings: &mut [BookingReport], top: &str) {
    for booking in bookings {
        if booking.path.take_if(|path| !Path::new(path).starts_with(top)).is_some() {
            booking.exact_path = None;
        }
    }
}

fn hide_damage_outside(files: &mut [DamagedFile], top: &str) {
    for file in files {
        if file.path.take_if(|path| !Path::new(path).starts_with(top)).is_some() {
            file.exact_path = None;
        }
    }
}

fn name_processes(status: &mut Status) {
    for session in &mut status.sessions {
        session.pid = session.pid.and_then(process::process_of);
        session.process = session.pid.and_then(process::name_of);
    }
}

/// What a command may use. It runs on a thread of its own, since it may take long or read /proc.
struct Errand {
    service: Arc<Service>,
    files: Arc<OpenFiles>,
    remounter: Arc<Remounter>,
    devices: Arc<OpenDevices>,
    kernel: Invalidator,
    ino: Ino,
    handle: HandleId,
    caller: Caller,
}

impl Errand {
    fn call<T: Serialize + Send + 'static>(
        &self,
        operation: impl FnMut(&mut Volume) -> Result<T> + Send + 'static,
    ) -> anyhow::Result<Value> {
        Ok(json!(self.service.call(operation)?))
    }

    fn sync(&self, only: Option<Ino>) -> anyhow::Result<Value> {
        let mut sync = Sync::default();
        self.call(move |volume| volume.sync(&mut sync, only))
    }

    fn check_owns_volume(&self) -> anyhow::Result<()> {
        let is_mounter = self.caller.uid == nix::unistd::geteuid().as_raw();
        Ok(ensure(self.caller.is_admin() || is_mounter, Error::NotManager)?)
    }

    fn run(&self, command: Command) -> anyhow::Result<Value> {
        let &Self { ino, handle, caller, .. } = self;
        if command.changes_something() {
            self.service.attempt(|volume| self.files.permits.redeem(volume, handle))?;
        }
        match command {
            Command::Status => {
                let (mut status, top) = self
                    .service
                    .attempt(|volume| Ok((volume.status(caller), volume.path_of(ino))))?;
                if !caller.is_admin() {
                    hide_outside(&mut status, &top);
                }
                name_processes(&mut status);
                Ok(json!(status))
            }
            Command::Info => {
                let mut inspection = Inspection::default();
                self.call(move |volume| volume.inspect(&mut inspection, ino))
            }
            Command::SetProfile { profile, mtime } => {
                self.call(move |volume| volume.set_profile(ino, profile, mtime, caller))
            }
            Command::SetKeyFrames { part, bytes, mtime } => {
                self.call(move |volume| volume.set_key_frames(ino, (part, &bytes), mtime, caller))
            }
            Command::KeyFrames => self.call(move |volume| Ok(volume.key_frames(ino))),
            Command::Reserve { writes, terms, for_caller, lasts_s } => {
                let lifetime =
                    if for_caller { Lifetime::Caller(lasts_s) } else { Lifetime::Stored };
                self.call(move |volume| {
                    volume.add_reservation(handle, writes, terms, lifetime, caller)
                })
            }
            Command::Book { booking } => {
                let mut verdict =
                    self.service.call(move |volume| volume.book(ino, &booking, caller))?;
                if let Err(conflict) = &mut verdict
                    && !caller.is_admin()
                {
                    hide_bookings_outside(
                        &mut conflict.bookings,
                        &self.service.attempt(|volume| Ok(volume.path_of(ino)))?,
                    );
                }
                Ok(json!(verdict))
            }
            Command::Cancel { id } => {
                self.call(move |volume| volume.cancel_booking(ino, id, caller))
            }
            Command::Release { directions } => {
                self.call(move |volume| volume.remove_reservations(handle, &directions, caller))
            }
            Command::Revoke { owner } => self.call(move |volume| volume.revoke(owner, caller)),
            Command::Reserved { writes } => self.call(move |volume| {
                caller.check_manages(volume.catalog().attrs(ino)?.uid)?;
                Ok(volume.catalog().meta().standing.get(&(ino, writes)).copied())
            }),
            Command::Plan { writes, terms } => {
                self.call(move |volume| volume.streams_that_fit(ino, writes, terms, caller))
            }
            Command::BestLayout { terms } => {
                self.call(move |volume| Ok(volume.best_layout(ino, terms, caller)))
            }
            Command::Admitted => self.call(move |volume| {
                caller.check_manages(volume.catalog().attrs(ino)?.uid)?;
                let state = volume.viewers_admitted(ino);
                // No file moves any more, so the caller would wait in vain.
                let is_waiting = state.as_ref().is_some_and(|(_, reason)| reason.is_some());
                let is_writable = *volume.catalog().mode() == Mode::Writable;
                ensure(!is_waiting || is_writable, Error::ReadOnly).map(|()| state)
            }),
            Command::Compact => self.call(move |volume| volume.start_compaction(ino, caller)),
            Command::CompactionProgress => self.call(|volume| Ok(volume.compaction_report())),
            Command::Scrub { order } => {
                self.check_owns_volume()?;
                self.call(move |volume| volume.scrub(order))
            }
            Command::ScrubProgress => {
                self.check_owns_volume()?;
                self.call(move |volume| Ok(volume.scrub_report(caller)))
            }
            Command::DamagedFiles { from } => {
                self.check_owns_volume()?;
                self.call(move |volume| Ok(volume.damaged_files(from, caller)))
            }
            Command::Grow => {
                self.check_owns_volume()?;
                Ok(json!(devices::grow(&self.service)?))
            }
            Command::Devices => Ok(json!(self.service.attempt(|volume| Ok(volume.devices()))?)),
            Command::CheckDevice { bytes, is_flash, replaces } => {
                self.check_owns_volume()?;
                self.call(move |volume| volume.check_addition(bytes, is_flash, replaces))
            }
            Command::AddDevice { new } => {
                self.check_owns_volume()?;
                Ok(json!(self.devices.add(&self.service, new)?))
            }
            Command::RemoveDevice { number } => {
                self.check_owns_volume()?;
                Ok(json!(self.devices.remove(&self.service, number)?))
            }
            Command::ReclaimDevice { path } => {
                self.check_owns_volume()?;
                Ok(json!(self.devices.reclaim(&self.service, path)?))
            }
            Command::KeepDevice { number } => {
                self.check_owns_volume()?;
                Ok(json!(self.devices.keep(&self.service, number)?))
            }
            Command::CloseDevice { number } => {
                self.check_owns_volume()?;
                self.call(move |volume| volume.close_member(number))
            }
            Command::Policy => self.call(move |volume| volume.policy(ino)),
            Command::SetPolicy { change } => {
                self.call(move |volume| volume.set_policy(ino, change, caller))?;
                self.sync(Some(ROOT))?;
                // The paths may lie in directories that only their owners can list.
                let may_know = self.check_owns_volume().is_ok();
                self.call(move |volume| {
                    Ok(if may_know { volume.overrides(ino, change) } else { Vec::new() })
                })
            }
            Command::Policies => self.call(move |volume| volume.policies(ino, caller)),
            Command::SetRetention { change } => {
                let paths = self.call(move |volume| {
                    let doomed = volume.set_retention(ino, change, caller)?;
                    let listed = doomed.iter().filter(|_| change.dry_run);
                    Ok((
                        doomed.len(),
                        Vec::from_iter(listed.map(|&file| volume.path_from(ino, file))),
                    ))
                })?;
                self.sync(Some(ROOT)).map(|_| paths)
            }
            Command::SetHold { change } => {
                set_hold(&self.service, &self.kernel, ino, change, caller)?;
                self.call(move |volume| Ok(trees::hold(volume.catalog().meta(), ino)))
            }
            Command::Sync => self.sync(None),
            Command::Size => {
                let mut census = Census::default();
                self.call(move |volume| census.advance(volume.catalog(), ino))
            }
            Command::ChangedWithin { from, until } => {
                let mut search = Search::default();
                self.call(move |volume| search.advance(volume.catalog(), ino, from..until))
            }
            Command::Remount { own, flags } => Ok(json!(self.remounter.run(&own, flags, caller)?)),
        }
    }
}

impl Adapter {
    pub(super) fn control(
        &self,
        ino: Ino,
        handle: HandleId,
        control: &abi::Control,
        caller: Caller,
        reply: ReplyIoctl,
    ) {
        let command = match parse(control) {
            Ok(Some(command)) => command,
            Ok(None) => return reply.answer(Ok(self.files.answers.next_part(handle))),
            Err(error) => return reply.error(errno(error)),
        };
        let (service, files, remounter) =
            (self.service.clone(), self.files.clone(), self.remounter.clone());
        let errand = Errand {
            service,
            files,
            remounter,
            devices: self.devices.clone(),
            kernel: self.invalidator.clone(),
            ino,
            handle,
            caller,
        };
        // If no thread can be made, the dropped reply says EIO.
        let _ = std::thread::Builder::new().name("cmfs-control".into()).spawn(move || {
            let answer = errand.run(command).map_err(|error| format!("{error:#}"));
            errand.files.answers.put(handle, json!(answer).to_string().into_bytes());
            reply.answer(Ok(errand.files.answers.next_part(handle)));
        });
    }
}
