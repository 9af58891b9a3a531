//! Cuts by time, for the formats that stay valid when bytes are taken out of them.

use super::container::Container;
use super::splice::{in_order, removal, splice};
use super::timeline::{Place, places};
use super::wav::Wav;
use crate::base::{Seconds, show_path};
use crate::host::terminal::complain;
use anyhow::{Result, bail, ensure};
use std::{fs::File, ops::Range, path::Path};

/// A cut may take this much that was not asked for. Key frames 2 s apart never make it take more.
const MOST_UNASKED: Seconds = 2.0;
/// A few frames, which nobody misses even if the stretch that was asked for is shorter.
const NEGLIGIBLE: Seconds = 0.1;
/// ffmpeg takes a jump in the timestamps of up to this for a pause, and a longer one for a cut.
const LONGEST_PAUSE: Seconds = 10.0;
/// Timestamps are sums of rounded numbers.
const ROUNDING: Seconds = 0.001;

#[derive(clap::Args)]
pub struct Caution {
    /// Say what would be removed, and change nothing
    #[arg(long, short = 'n')]
    pub dry_run: bool,
    /// Cut even if that takes much that was not asked for, its times are ambiguous, or the result may not play
    #[arg(long, short)]
    pub force: bool,
}

/// A stretch to remove, with its ends moved to where the file can be cut.
struct Cut {
    asked: Range<Seconds>,
    times: Range<Seconds>,
    bytes: Range<u64>,
    doubt: Option<&'static str>,
}

impl Cut {
    fn length(&self) -> Seconds {
        self.times.end - self.times.start
    }

    fn objection(&self) -> Option<String> {
        let Range { start, end } = self.asked;
        let doubt = self.doubt.map(|why| format!("{start:.3} s to {end:.3} s is ambiguous: {why}"));
        doubt.or_else(|| self.overreach())
    }

    /// Says so, if it takes much that was not asked for.
    fn overreach(&self) -> Option<String> {
        let Self { asked, times, .. } = self;
        let wanted = (asked.end.min(times.end) - asked.start.max(times.start)).max(0.0);
        let unasked = self.length() - wanted;
        (unasked > wanted.clamp(NEGLIGIBLE, MOST_UNASKED) + ROUNDING).then(|| {
            format!(
                "the key frames nearest to {:.3} s and {:.3} s are at {:.3} s and {:.3} s, so {unasked:.3} s would go that you did not ask for",
                asked.start, asked.end, times.start, times.end
            )
        })
    }
}

/// `snap` gives the nearest place to cut for a time.
fn plan(
    stretches: &[Range<Seconds>],
    duration: Seconds,
    snap: impl Fn(Seconds) -> Place,
) -> Result<Vec<Cut>> {
    let plan_one = |asked: &Range<Seconds>| {
        ensure!(asked.start < asked.end, "--to must come after --from");
        ensure!(asked.start < duration, "the file is only {duration:.1} s long");
        let (first, last) = (snap(asked.start), snap(asked.end));
        let (start, end) = (first.position, last.position);
        let (from, to) = (first.nearest_to(asked.start), last.nearest_to(asked.end));
        ensure!(
            start < end,
            "both ends of the stretch are nearest to {from:.3} s, so there is nothing to remove"
        );
        Ok(Cut {
            asked: asked.clone(),
            times: from..to,
            bytes: start..end,
            doubt: first.doubt.or(last.doubt),
        })
    };
    stretches.iter().map(plan_one).collect()
}

/// Has `remove` take out the bytes, if `caution` allows it, and reports.
fn carry_out(
    cuts: &[Cut],
    caution: &Caution,
    remove: impl FnOnce(&[Range<u64>]) -> Result<()>,
) -> Result<()> {
    let ranges = in_order(cuts.iter().map(|cut| cut.bytes.clone()).collect())?;
    let mut objections = cuts.iter().filter_map(Cut::objection).filter(|_| !caution.force);
    if caution.dry_run {
        for Cut { times, bytes, .. } in cuts {
            let (from, to, length) = (times.start, times.end, bytes.end - bytes.start);
            say!("Would remove {from:.3} s to {to:.3} s: {length} bytes at {}.", bytes.start);
        }
        objections.for_each(|objection| complain(&format!("{objection}. That needs --force")));
        return Ok(());
    }
    if let Some(objection) = objections.next() {
        bail!("{objection}. Nothing was changed. Give other times, or --force");
    }
    remove(&ranges)?;
    cuts.iter().for_each(|cut| say!("Removed {:.3} s to {:.3} s.", cut.times.start, cut.times.end));
    Ok(())
}

fn cut_transport_stream(
    file: &File,
    path: &Path,
    stretches: &[Range<Seconds>],
    caution: &Caution,
) -> Result<()> {
    let before = file.metadata()?;
    let places = places(path, before.len())?;
    let end = places[places.len() - 1];
    let nearest = |time: Seconds| {
        let distance = |place: &Place| (place.nearest_to(time) - time).abs();
        places
            .iter()
            .fold(end, |best, place| if distance(place) < distance(&best) { *place } else { best })
    };
    let cuts = plan(stretches, end.after, nearest)?;
    carry_out(&cuts, caution, |ranges| {
        let is_unchanged = file.metadata()?.modified()? == before.modified()?;
        ensure!(is_unchanged, "{} changed while it was read", show_path(path));
        splice(file, path, &ranges.iter().map(removal).collect::<Vec<_>>())
    })?;
    let is_inside = |cut: &Cut| cut.times.start > 0.0 && cut.bytes.end < before.len();
    if cuts.iter().any(|cut| is_inside(cut) && cut.length() <= LONGEST_PAUSE + ROUNDING) {
        complain(
            "warning: timestamps are not rewritten, and ffmpeg and players built on it show a cut of 10 s or less \
             as a frozen picture. To close the gap: ffmpeg -dts_delta_threshold 0.2 -i FILE -c copy NEW.ts",
        );
    }
    Ok(())
}

pub fn cut(
    file: &File,
    path: &Path,
    stretches: &[Range<Seconds>],
    caution: &Caution,
) -> Result<()> {
    let name = show_path(path);
    match Container::of(file)? {
        Some(Container::TransportStream) => cut_transport_stream(file, path, stretches, caution),
        Some(Container::Wav) => {
            let wav = Wav::parse(file)?;
            let cuts = plan(stretches, wav.duration(), |time| {
                let (position, time) = wav.nearest(time);
                Place { position, after: time, before: time, doubt: None }
            })?;
            carry_out(&cuts, caution, |ranges| wav.cut(file, path, ranges))
        }
        Some(Container::Rf64) => {
            bail!("{name} is RF64, which cannot be cut by time. Nothing was changed")
        }
        Some(other) => bail!(
            "{name} is {other}, whose index and lengths point at bytes that a cut would move. Nothing was changed. {}",
            other.remedy()
        ),
        None => bail!(
            "{name} is neither MPEG-TS nor WAV, so it can only be cut by bytes. Nothing was changed"
        ),
    }
}
