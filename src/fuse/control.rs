//! Serves the commands of `control`, which cmfs's own tools send through one private ioctl.

use super::ioctl::{decode, send};
use super::operations::Adapter;
use super::replies::errno;
use crate::abi;
use crate::control::Command;
use crate::error::{Error, Result, ensure};
use crate::format::record::Ino;
use crate::process;
use crate::volume::grow::Grow;
use crate::volume::handles::HandleId;
use crate::volume::{Caller, Volume};
use fuser::ReplyIoctl;
use serde_json::{Value, json};
use zerocopy::IntoBytes;

/// The next part of the handle's answer, as the start of an `abi::Control`.
fn next_part(volume: &mut Volume, handle: HandleId) -> Result<Vec<u8>> {
    let answer = &mut volume.handle(handle)?.answer;
    let rest = answer.split_off(answer.len().min(abi::CONTROL_BYTES));
    let part = std::mem::replace(answer, rest);
    Ok([(part.len() as u32).as_bytes(), u32::from(!answer.is_empty()).as_bytes(), &part].concat())
}

impl Adapter {
    pub(super) fn control(
        &self,
        ino: Ino,
        handle: HandleId,
        input: &[u8],
        caller: Caller,
        reply: ReplyIoctl,
    ) {
        let command = decode(input).and_then(|control: abi::Control| {
            let text = control
                .bytes
                .get(..control.len as usize)
                .ok_or(Error::Invalid("a wrong length"))?;
            let parse =
                || serde_json::from_slice(text).map_err(|_| Error::Invalid("unknown command"));
            (!text.is_empty()).then(parse).transpose()
        });
        let command: Command = match command {
            Ok(Some(command)) => command,
            Ok(None) => {
                return send(reply, self.service.attempt(|volume| next_part(volume, handle)));
            }
            Err(error) => return reply.error(errno(error)),
        };
        let (service, device) = (self.service.clone(), self.service.device.clone());
        let finish = move |result: Result<Value>| {
            let answer = result.map_or_else(
                |error| json!({ "Err": error.to_string() }),
                |value| json!({ "Ok": value }),
            );
            let mut text = answer.to_string().into_bytes();
            send(
                reply,
                service.attempt(|volume| {
                    volume.handle(handle)?.answer = std::mem::take(&mut text);
                    next_part(volume, handle)
                }),
            );
        };
        if matches!(command, Command::Status) {
            let status = self.service.attempt(|volume| Ok(volume.status(caller)));
            // A thousand sessions mean a thousand reads of /proc, which no stream should wait for.
            let _ = std::thread::Builder::new().name("cmfs-status".into()).spawn(move || {
                finish(status.map(|mut status| {
                    for session in &mut status.sessions {
                        session.pid = session.pid.and_then(process::process_of);
                        session.process = session.pid.and_then(process::name_of);
                    }
                    json!(status)
                }));
            });
            return;
        }
        let mut grow = Grow::default();
        let run = move |volume: &mut Volume| {
            Ok(match &command {
                Command::Status => json!(volume.status(caller)),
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
                        caller.uid == 0 || caller.uid == nix::unistd::geteuid().as_raw(),
                        Error::NotOwner,
                    )?;
                    json!(volume.grow(&mut grow, device.size().map_err(|_| Error::Io)?)?)
                }
            })
        };
        self.service.submit(run, finish);
    }
}
