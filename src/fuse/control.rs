//! Serves the commands of `control`, which cmfs's own tools send through one private ioctl.

use super::adapter::Adapter;
use super::replies::{Answer, errno};
use crate::abi;
use crate::control::{Command, Status};
use crate::error::{Error, Result, ensure};
use crate::format::record::Ino;
use crate::process;
use crate::volume::grow::Grow;
use crate::volume::handles::HandleId;
use crate::volume::{Caller, Volume};
use fuser::ReplyIoctl;
use serde_json::{Value, json};
use std::path::Path;
use zerocopy::IntoBytes;

/// The next part of the handle's answer, as the start of an `abi::Control`.
fn next_part(volume: &mut Volume, handle: HandleId) -> Result<Vec<u8>> {
    let answer = &mut volume.handle(handle)?.answer;
    let rest = answer.split_off(answer.len().min(abi::CONTROL_BYTES));
    let part = std::mem::replace(answer, rest);
    Ok([(part.len() as u32).as_bytes(), u32::from(!answer.is_empty()).as_bytes(), &part].concat())
}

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
            session.pid = None;
        }
    }
    for reservation in &mut status.reservations {
        reservation.path.take_if(is_outside);
        reservation.pid = reservation.pid.filter(|_| reservation.path.is_some());
    }
}

fn name_processes(status: &mut Status) {
    for session in &mut status.sessions {
        session.pid = session.pid.and_then(process::process_of);
        session.process = session.pid.and_then(process::name_of);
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
            Ok(None) => {
                return reply.answer(self.service.attempt(|volume| next_part(volume, handle)));
            }
            Err(error) => return reply.error(errno(error)),
        };
        let (service, device) = (self.service.clone(), self.service.device.clone());
        let finish_with = move |result: anyhow::Result<Value>| {
            let answer = result.map_or_else(
                |error| json!({ "Err": format!("{error:#}") }),
                |value| json!({ "Ok": value }),
            );
            let mut text = answer.to_string().into_bytes();
            reply.answer(service.attempt(|volume| {
                volume.handle(handle)?.answer = std::mem::take(&mut text);
                next_part(volume, handle)
            }));
        };
        if let Command::Remount { own, flags } = command {
            let done = move |result: anyhow::Result<()>| finish_with(result.map(|()| Value::Null));
            return self.remounter.start(own, flags, caller, done);
        }
        let finish = move |result: Result<Value>| finish_with(result.map_err(Into::into));
        if command.changes_something()
            && let Err(error) =
                self.service.attempt(|volume| self.files.permits.redeem(volume, handle))
        {
            return finish(Err(error));
        }
        if matches!(command, Command::Status) {
            let status =
                self.service.attempt(|volume| Ok((volume.status(caller), volume.path_of(ino))));
            // A thousand sessions mean a thousand reads of /proc, which no stream should wait for.
            let _ = std::thread::Builder::new().name("cmfs-status".into()).spawn(move || {
                finish(status.map(|(mut status, top)| {
                    if !caller.is_admin() {
                        hide_outside(&mut status, &top);
                    }
                    name_processes(&mut status);
                    json!(status)
                }));
            });
            return;
        }
        let mut grow = Grow::default();
        let run = move |volume: &mut Volume| {
            Ok(match &command {
                Command::Status | Command::Remount { .. } => return Err(Error::Unsupported),
                Command::Info => json!(volume.info(ino)?),
                &Command::SetProfile { profile, mtime } => {
                    json!(volume.set_profile(ino, profile, mtime, caller)?)
                }
                &Command::Reserve { writes, terms, for_caller } => {
                    json!(volume.add_reservation(handle, writes, terms, for_caller, caller)?)
                }
                Command::Release { directions } => {
                    json!(volume.remove_reservations(handle, directions, caller)?)
                }
                Command::Compact => json!(volume.start_compaction(ino, caller)?),
                Command::CompactionProgress => json!(volume.compaction_report()),
                Command::Grow => {
                    ensure(
                        caller.is_admin() || caller.uid == nix::unistd::geteuid().as_raw(),
                        Error::NotOwner,
                    )?;
                    json!(volume.grow(&mut grow, device.size().map_err(|_| Error::Io)?)?)
                }
            })
        };
        self.service.submit(run, finish);
    }
}
