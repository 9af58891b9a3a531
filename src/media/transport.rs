//! How long a transport stream lasts, from the timestamps at its two ends. A thousand runs of ffprobe would take minutes.

use crate::base::{KIB, Seconds};
use itertools::Itertools;
use std::{fs::File, io, ops::Range, os::unix::fs::FileExt};

pub const PACKET_BYTES: u64 = 188;
const TICKS_S: f64 = 90_000.0;
/// Timestamps have 33 bits.
pub const WRAP: Seconds = (1_u64 << 33) as f64 / TICKS_S;
/// So many pictures tell the usual step between two, and so many units with no picture that there is only sound.
const FOR_A_STEP: usize = 4;
const SOUND_ALONE: usize = 32;
const MOST_TABLES: usize = 16;
const FIRST_READ: u64 = 64 * KIB;

pub struct Span {
    /// When its first picture is decoded.
    pub first_stamp: Seconds,
    /// `None` if its timestamps go back.
    pub duration: Option<Seconds>,
    /// Without a last picture that is cut off.
    pub whole_bytes: u64,
    /// The type and the id of each stream, if a table at its start lists them.
    pub setup: Option<Vec<u8>>,
}

/// The start of a picture, or of some sound.
#[derive(Clone, Copy)]
struct Unit {
    position: u64,
    is_video: bool,
    packet_id: u16,
    decoded: Seconds,
}

fn stamp(bytes: &[u8]) -> Option<Seconds> {
    let [a, b, c, d, e] = bytes.first_chunk()?.map(u64::from);
    Some(((a >> 1 & 7) << 30 | b << 22 | (c >> 1) << 15 | d << 7 | e >> 1) as f64 / TICKS_S)
}

/// The id and the payload of a packet in which something begins (ISO 13818-1, section 2.4.3.2).
fn opening(packet: &[u8]) -> Option<(u16, &[u8])> {
    let &[0x47, flags, low, control, adaptation, ..] = packet else { return None };
    let payload =
        packet.get(if control & 0x20 == 0 { 4 } else { 5 + usize::from(adaptation) }..)?;
    (flags & 0x40 != 0).then_some((u16::from_be_bytes([flags & 0x1f, low]), payload))
}

/// Of a program map that fits in one packet (section 2.4.4.8).
fn streams(packet: &[u8]) -> Option<Vec<u8>> {
    let length =
        |bytes: &[u8]| Some(usize::from(u16::from_be_bytes(*bytes.first_chunk()?) & 0xfff));
    let table = opening(packet)?.1.strip_prefix(&[0, 2])?;
    let mut rest = table.get(11 + length(table.get(9..)?)?..length(table)?.checked_sub(2)?)?;
    let mut found = Vec::new();
    while let Some(stream) = rest.split_off(..5) {
        found.extend(&stream[..3]);
        rest.split_off(..length(&stream[3..])?)?;
    }
    Some(found)
}

/// The packets that come before the first picture or sound.
pub fn tables(file: &File) -> io::Result<Vec<u8>> {
    let mut head = vec![0; MOST_TABLES * PACKET_BYTES as usize];
    let len = file.read_at(&mut head, 0)?;
    let tables = head[..len]
        .chunks_exact(PACKET_BYTES as usize)
        .take_while(|packet| unit(0, packet).is_none());
    Ok(tables.flatten().copied().collect())
}

/// Section 2.4.3.6.
fn unit(position: u64, packet: &[u8]) -> Option<Unit> {
    let (packet_id, payload) = opening(packet)?;
    let &[
        0,
        0,
        1,
        stream @ (0xbd | 0xc0..=0xef),
        _,
        _,
        _,
        present @ 0x80..=0xff,
        _,
        ref stamps @ ..,
    ] = payload
    else {
        return None;
    };
    let decoded = stamp(stamps.get(if present & 0x40 == 0 { 0 } else { 5 }..)?)?;
    Some(Unit { position, is_video: stream >= 0xe0, packet_id, decoded })
}

/// The `chosen` units of a stretch that grows until they are `enough`, or is the whole file.
fn units(
    file: &File,
    size: u64,
    stretch: impl Fn(u64) -> Range<u64>,
    chosen: impl Fn(&Unit) -> bool,
    enough: impl Fn(&[Unit]) -> bool,
) -> io::Result<Vec<Unit>> {
    let mut len = FIRST_READ;
    loop {
        let range = stretch(len.next_multiple_of(PACKET_BYTES).min(size));
        let mut bytes = vec![0; (range.end - range.start) as usize];
        file.read_exact_at(&mut bytes, range.start)?;
        let packets = range.step_by(PACKET_BYTES as usize).zip(bytes.chunks(PACKET_BYTES as usize));
        let found =
            packets.filter_map(|(at, packet)| unit(at, packet)).filter(&chosen).collect_vec();
        if enough(&found) || len >= size.min(FIRST_READ << 8) {
            return Ok(found);
        }
        len *= 4;
    }
}

/// `None` if the file, of `size` bytes, has no picture or sound in plain packets.
pub fn span(file: &File, size: u64) -> io::Result<Option<Span>> {
    let end = size - size % PACKET_BYTES;
    let head = units(
        file,
        end,
        |len| 0..len,
        |_| true,
        |it| it.len() >= SOUND_ALONE || it.iter().any(|unit| unit.is_video),
    )?;
    let Some(&first) = head.iter().find(|it| it.is_video).or(head.first()) else { return Ok(None) };
    let is_main = |it: &Unit| it.packet_id == first.packet_id;
    let mut tail = units(file, end, |len| end - len..end, is_main, |it| it.len() >= FOR_A_STEP)?;
    let whole_bytes = tail.pop_if(|_| end < size).map_or(end, |cut_off| cut_off.position);
    let since = |stamp: Seconds| (stamp - first.decoded + WRAP / 2.0).rem_euclid(WRAP) - WRAP / 2.0;
    let steps = tail.iter().tuple_windows().map(|(a, b)| since(b.decoded) - since(a.decoded));
    let Some(middle) = tail.len().checked_sub(1).map(|steps| steps / 2) else { return Ok(None) };
    let step = steps.sorted_by(f64::total_cmp).nth(middle).unwrap_or(0.0);
    let duration = since(tail[tail.len() - 1].decoded) + step;
    Ok(Some(Span {
        first_stamp: first.decoded,
        duration: Some(duration).filter(|&time| time >= 0.0),
        whole_bytes,
        setup: tables(file)?.chunks(PACKET_BYTES as usize).find_map(streams),
    }))
}
