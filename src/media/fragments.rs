//! Joins the fragments of several MP4 files on one timeline. Their indexes are written anew, and their samples stay where they are.

use super::mp4::{Header, Run, Sample};
use crate::base::Seconds;
use std::ops::Range;

/// A fragment's `moof` with the head of its `mdat`, and the bytes of the source that follow those.
pub type Fragment = (Vec<u8>, Vec<Range<u64>>);

/// A `tfhd` whose offsets count from the `moof`, and a `trun` of version 1 with an offset and every field.
const TFHD_FLAGS: u32 = 0x02_0000;
const TRUN_FLAGS: u32 = 0x0100_0f01;
const VERSION_1: u32 = 0x0100_0000;

pub struct Joiner<'a> {
    header: &'a Header,
    count: u32,
    /// Where each track has got to, in its ticks.
    ends: Vec<u64>,
}

fn boxed(kind: &[u8; 4], body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 8).to_be_bytes()[..], kind, body].concat()
}

fn words(kind: &[u8; 4], words: impl IntoIterator<Item = u32>) -> Vec<u8> {
    boxed(kind, &Vec::from_iter(words.into_iter().flat_map(u32::to_be_bytes)))
}

/// The samples of one track, in order.
pub fn samples(fragments: &[Vec<Run>], track: usize) -> impl DoubleEndedIterator<Item = &Sample> {
    fragments.iter().flatten().filter(move |run| run.track == track).flat_map(|run| &run.samples)
}

impl<'a> Joiner<'a> {
    pub fn new(header: &'a Header) -> Self {
        Self { header, count: 0, ends: vec![0; header.tracks.len()] }
    }

    /// Each part is a track, the time at which it goes on, and its samples.
    fn fragment(&mut self, parts: &[(usize, u64, &[Sample])]) -> Fragment {
        self.count += 1;
        let ranges = parts
            .iter()
            .map(|(.., samples)| samples[0].position..samples[samples.len() - 1].bytes().end);
        let ranges = Vec::from_iter(ranges);
        let moof = |mut offset: u32| {
            let mut body = words(b"mfhd", [0, self.count]);
            for (&(track, time, samples), bytes) in parts.iter().zip(&ranges) {
                let fields = samples.iter().flat_map(|sample| sample.fields);
                let traf = [
                    words(b"tfhd", [TFHD_FLAGS, self.header.tracks[track].id]),
                    words(b"tfdt", [VERSION_1, (time >> 32) as u32, time as u32]),
                    words(
                        b"trun",
                        [TRUN_FLAGS, samples.len() as u32, offset].into_iter().chain(fields),
                    ),
                ];
                body.extend(boxed(b"traf", &traf.concat()));
                offset = offset.wrapping_add((bytes.end - bytes.start) as u32);
            }
            boxed(b"moof", &body)
        };
        let data_bytes: u64 = ranges.iter().map(|bytes| bytes.end - bytes.start).sum();
        let mdat = [&1_u32.to_be_bytes()[..], b"mdat", &(data_bytes + 16).to_be_bytes()].concat();
        ([moof((moof(0).len() + mdat.len()) as u32), mdat].concat(), ranges)
    }

    /// Adds what one file has from one decoding time of its main track to another. An end that is `None` is the file's own.
    pub fn add(
        &mut self,
        fragments: &[Vec<Run>],
        [from, until]: [Option<u64>; 2],
    ) -> Vec<Fragment> {
        let (tracks, main) = (&self.header.tracks, self.header.main_track());
        let seconds = |ticks: u64| ticks as f64 / tracks[main].ticks_s;
        let first = from.or(samples(fragments, main).next().map(|sample| sample.time)).unwrap_or(0);
        let shift: Seconds = seconds(self.ends[main]) - seconds(first);
        let mut joined = Vec::new();
        for runs in fragments {
            let mut parts = Vec::new();
            for Run { track, samples } in runs {
                let ticks = |time: Seconds| (time * tracks[*track].ticks_s).round() as i64;
                let index = |edge: u64| {
                    samples.partition_point(|sample| (sample.time as i64) < ticks(seconds(edge)))
                };
                let kept = samples.get(from.map_or(0, index)..until.map_or(samples.len(), index));
                if let Some(kept @ [first, ..]) = kept {
                    let time =
                        first.time.saturating_add_signed(ticks(shift)).max(self.ends[*track]);
                    self.ends[*track] =
                        time.saturating_add(kept[kept.len() - 1].end() - first.time);
                    parts.push((*track, time, kept));
                }
            }
            joined.extend((!parts.is_empty()).then(|| self.fragment(&parts)));
        }
        joined
    }
}
