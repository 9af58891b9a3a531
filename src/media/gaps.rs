//! Finds the times for which an export has no pictures: between its segments, and within them.

use super::ffprobe;
use super::fragments::samples;
use super::segments::{Format, JITTER, SAME_TIME, Segment, longest_usual};
use crate::base::{MIB, Seconds};
use anyhow::Result;
use itertools::Itertools;
use std::ops::Range;

/// A step from one picture to the next is a pause if it is so many times the usual one.
const STEPS_IN_PAUSE: f64 = 3.0;
/// Segments are searched for pauses even with no sign of one, if they have no more bytes than this together.
const QUICKLY_READ: u64 = 128 * MIB;

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let sorted = values.sorted_by(f64::total_cmp).collect_vec();
    sorted.get(sorted.len().saturating_sub(1) / 2).copied().unwrap_or(0.0)
}

/// When each picture is decoded, from the start of the segment. Unless that is known, it is read only if it `is_suspect`.
fn picture_times(segment: &Segment, is_suspect: bool) -> Result<Vec<Seconds>> {
    Ok(match &segment.format {
        Format::Fragmented(header, fragments) => {
            let ticks = samples(fragments, header.main_track())
                .map(|sample| sample.time as f64)
                .collect_vec();
            ticks
                .iter()
                .map(|time| (time - ticks[0]) / header.tracks[header.main_track()].ticks_s)
                .collect()
        }
        _ if is_suspect => {
            ffprobe::main_packets(&segment.path, None)?.iter().map(|it| it.time).collect()
        }
        _ => Vec::new(),
    })
}

/// The gaps within the `wanted` time, in order, of an export that has these `times` of its segments. A camera that
/// stalls makes its segment longer than the others, so only such segments are read.
pub fn gaps(
    segments: &[Segment],
    times: &[Range<f64>],
    wanted: &Range<f64>,
) -> Result<Vec<Range<f64>>> {
    let ends = [wanted.start].into_iter().chain(times.iter().map(|it| it.end));
    let starts = times.iter().map(|it| it.start).chain([wanted.end]);
    let mut gaps = ends.zip(starts).map(|(end, start)| end..start).collect_vec();
    let longest = longest_usual(median(segments.iter().map(Segment::duration)));
    let are_few =
        segments.len() <= 2 && segments.iter().map(|it| it.size).sum::<u64>() <= QUICKLY_READ;
    for segment in segments {
        let pictures = picture_times(segment, are_few || segment.duration() > longest)?;
        let steps = || pictures.iter().copied().tuple_windows::<(Seconds, Seconds)>();
        let usual = median(steps().map(|(a, b)| b - a));
        let pauses = steps().filter(|(a, b)| b - a > STEPS_IN_PAUSE * usual);
        gaps.extend(
            pauses.map(|(a, b)| segment.during.start + a + usual..segment.during.start + b),
        );
    }
    gaps.retain(|gap| {
        gap.end - gap.start > JITTER - SAME_TIME && gap.start < wanted.end && gap.end > wanted.start
    });
    gaps.sort_by(|a, b| a.start.total_cmp(&b.start));
    Ok(gaps)
}
