//! Serves the public ioctls of `abi`.

use super::adapter::Adapter;
use super::holds;
use super::replies::{Answer, errno};
use crate::api::abi;
use crate::base::{Error, FileOffset, Result, ensure};
use crate::edit::splice::{Replacement, Splice};
use crate::format::Ino;
use crate::handles::HandleId;
use crate::host::{Caller, process::Capability};
use crate::streams::{Ask, Reserve, reserve::DEFAULT_TOLERANCE};
use crate::volume::Volume;
use fuser::ReplyIoctl;
use parking_lot::Mutex;
use std::sync::Arc;
use zerocopy::{FromBytes, IntoBytes};

fn decode<T: FromBytes>(input: &[u8]) -> Result<T> {
    T::read_from_bytes(input).map_err(|_| Error::Invalid("the argument has the wrong size"))
}

fn ask(raw: &abi::Reserve, lag_ms: u64) -> Result<Ask> {
    let known =
        abi::RESERVE_WRITE | abi::RESERVE_PREDICTIVE | abi::RESERVE_PROBED | abi::RESERVE_TIMED;
    let (has, ppm) = (|flag: u32| raw.flags & flag != 0, raw.reserved[abi::TOLERANCE_PPM]);
    let is_known =
        raw.flags & !known == 0 && has(abi::RESERVE_TIMED) == (raw.reserved[abi::DURATION_MS] > 0);
    ensure(is_known, Error::Invalid("unknown flags or fields"))?;
    let is_predictive = has(abi::RESERVE_PREDICTIVE);
    ensure(is_predictive || ppm == 0, Error::Invalid("only a predictive stream has a tolerance"))?;
    let probed = has(abi::RESERVE_PROBED);
    let may_probe = raw.rate == 0 && !has(abi::RESERVE_WRITE);
    ensure(!probed || may_probe, Error::Invalid("a probed stream reads, and gives no rate"))?;
    Ok(Ask {
        rate: (!probed).then_some(raw.rate),
        offset: FileOffset(raw.offset),
        cushion_ms: raw.cushion_ms,
        writes: has(abi::RESERVE_WRITE),
        tolerance: has(abi::RESERVE_PREDICTIVE).then_some(if ppm == 0 {
            DEFAULT_TOLERANCE
        } else {
            ppm as f64 / 1e6
        }),
        lag: lag_ms as f64 / 1e3,
        lasts: has(abi::RESERVE_TIMED).then(|| raw.reserved[abi::DURATION_MS] as f64 / 1e3),
    })
}

/// Fills in the members' outputs. A negative result sets errno and still returns the data.
fn report(result: Result<Vec<u64>>, members: &mut [abi::Member]) -> i32 {
    let (shortage, fits) = match result {
        Err(Error::Refused(refusal) | Error::Booked(refusal, _)) => {
            (abi::shortage_code(refusal.shortage), refusal.rate_that_fits)
        }
        _ => (0, 0),
    };
    for (index, raw) in members.iter_mut().map(|member| &mut member.reserve).enumerate() {
        raw.id = result.as_ref().map_or(0, |ids| ids[index]);
        (raw.reserved[abi::SHORTAGE], raw.reserved[abi::RATE_THAT_FITS]) = (shortage, fits);
    }
    result.map_or_else(|error| -error.errno(), |_| 0)
}

fn query(volume: &mut Volume, handle: HandleId, caller: Caller) -> Result<abi::Session> {
    let session = volume.query(handle, caller)?;
    let flag = |flag: u32, set: bool| if set { flag } else { 0 };
    Ok(abi::Session {
        id: session.id,
        rate: session.rate_bytes_s,
        cushion_bytes: session.cushion_bytes,
        buffered_bytes: session.buffered_bytes,
        workahead_us: session.workahead_s.map_or(i64::MAX, |time| (time * 1e6) as i64),
        moved_bytes: session.moved_bytes,
        late_bytes: session.late_bytes,
        missed_deadlines: session.missed_deadlines,
        worst_delay_us: (session.worst_delay_s * 1e6) as u64,
        start_bound_us: (session.start_bound_s * 1e6) as u64,
        flags: flag(abi::RESERVE_WRITE, session.direction == "write")
            | flag(abi::RESERVE_PREDICTIVE, session.predictive),
        running: u32::from(session.state == "running"),
        reserved: [0; 5],
    })
}

impl Adapter {
    pub fn dispatch_ioctl(
        &self,
        caller: Caller,
        ino: Ino,
        handle: HandleId,
        command: u32,
        input: &[u8],
        reply: ReplyIoctl,
    ) {
        let manager = || caller.limited_by(Capability::Administer);
        match command {
            abi::IOC_RESERVE => {
                let member =
                    decode(input).map(|reserve| vec![abi::Member { token: 0, lag_ms: 0, reserve }]);
                self.reserve(member, Some(handle), manager(), reply, |members| {
                    members[0].reserve.as_bytes().to_vec()
                });
            }
            abi::IOC_GROUP => {
                let members = decode(input).and_then(|group: abi::Group| {
                    let members =
                        group.members.get(..group.count as usize).filter(|_| group.flags == 0);
                    Ok(members.ok_or(Error::Invalid("a wrong count or unknown flags"))?.to_vec())
                });
                self.reserve(members, None, manager(), reply, |members| {
                    [[members.len() as u32, 0].as_bytes(), members.as_bytes()].concat()
                });
            }
            abi::IOC_RELEASE | abi::IOC_QUERY | abi::IOC_TOKEN => {
                let run = move |volume: &mut Volume| match command {
                    abi::IOC_QUERY => Ok(query(volume, handle, caller)?.as_bytes().to_vec()),
                    abi::IOC_TOKEN => Ok(volume.token(handle)?.as_bytes().to_vec()),
                    _ => {
                        volume.end_session(handle);
                        Ok(Vec::new())
                    }
                };
                self.service.submit(run, move |result| reply.answer(result));
            }
            abi::IOC_ITINERARY => self.travel(handle, input, manager(), reply),
            abi::IOC_SPLICE => {
                self.splice(ino, handle, input, caller.limited_by(Capability::KeepSetid), reply)
            }
            abi::IOC_CONTROL => match decode(input) {
                Ok(control) => self.control(ino, handle, &control, manager(), reply),
                Err(error) => reply.error(errno(error)),
            },
            holds::GET_FLAGS | holds::SET_FLAGS | holds::GET_FSXATTR | holds::SET_FSXATTR => {
                self.serve_flags(ino, command, input, caller, reply)
            }
            _ => reply.error(errno(Error::UnknownIoctl)),
        }
    }

    /// The members have tokens, or else the one member is the `own` handle.
    fn reserve(
        &self,
        members: Result<Vec<abi::Member>>,
        own: Option<HandleId>,
        caller: Caller,
        reply: ReplyIoctl,
        encode: fn(&[abi::Member]) -> Vec<u8>,
    ) {
        let member = |m: &abi::Member| Ok((m.token, ask(&m.reserve, m.lag_ms)?));
        let asks = |members: &[abi::Member]| members.iter().map(member).collect::<Result<Vec<_>>>();
        let (mut asks, mut members) =
            match members.and_then(|members| Ok((asks(&members)?, members))) {
                Ok(both) => both,
                Err(error) => return reply.error(errno(error)),
            };
        let mut reserve = None;
        self.service.submit(
            move |volume| {
                if let Some(handle) = own {
                    asks[0].0 = volume.token(handle)?;
                }
                volume.reserve(reserve.get_or_insert_with(|| Reserve::new(asks.clone(), caller)))
            },
            move |result| {
                let code = report(result, &mut members);
                reply.ioctl(code, &encode(&members));
            },
        );
    }

    /// An edit has a thread of its own, because it waits for the kernel to drop pages.
    fn splice(&self, ino: Ino, handle: HandleId, input: &[u8], caller: Caller, reply: ReplyIoctl) {
        let replacements = decode(input).and_then(|splice: abi::Splice| {
            let parts =
                splice.replacements.get(..splice.count as usize).filter(|_| splice.flags == 0);
            let convert = |&abi::Replacement { offset, remove, source, source_offset, length }| {
                let (offset, source_offset) = (FileOffset(offset), FileOffset(source_offset));
                Replacement { offset, remove, source, source_offset, length }
            };
            let parts = parts.ok_or(Error::Invalid("a wrong count or unknown flags"))?;
            Ok(parts.iter().map(convert).collect::<Vec<_>>())
        });
        let (service, kernel) = (self.service.clone(), self.invalidator.clone());
        // If no thread can be made, the dropped reply says EIO.
        let _ = std::thread::Builder::new().name("cmfs-edit".into()).spawn(move || {
            let result = replacements.and_then(|replacements| {
                // This also writes out pages that were changed through a mapping.
                let sources = service.attempt(|volume| {
                    let handles =
                        replacements.iter().filter_map(|part| volume.handle_with(part.source).ok());
                    let handles: Vec<_> = handles.collect();
                    let inos = handles.into_iter().map(|id| Ok(volume.handle(id)?.ino));
                    inos.collect::<Result<Vec<Ino>>>()
                })?;
                sources.into_iter().chain([ino]).for_each(|ino| kernel.drop_pages(ino));
                let splice = Arc::new(Mutex::new(Splice::new(handle, replacements, caller)));
                let running = splice.clone();
                let result = service.call(move |volume| volume.splice(&mut running.lock()));
                kernel.drop_pages(ino);
                // A daemon that stops fails the call wherever it has got to.
                result.map_err(|error| splice.lock().explain(error))
            });
            reply.answer(result.map(|()| Vec::new()));
        });
    }

    fn travel(&self, handle: HandleId, input: &[u8], caller: Caller, reply: ReplyIoctl) {
        let taken = decode(input).and_then(|raw: abi::Itinerary| {
            Ok((
                raw.reserve,
                self.files.ranges.take_in(handle, (&raw, ask(&raw.reserve, 0)), caller)?,
            ))
        });
        match taken {
            Err(error) => reply.error(errno(error)),
            Ok((reserve, None)) => reply.ioctl(0, reserve.as_bytes()),
            Ok((reserve, Some(mut journey))) => self.service.submit(
                move |volume| volume.travel(handle, &mut journey),
                move |result| {
                    let mut member = [abi::Member { token: 0, lag_ms: 0, reserve }];
                    let code = report(result.map(|id| vec![id]), &mut member);
                    reply.ioctl(code, member[0].reserve.as_bytes());
                },
            ),
        }
    }
}
