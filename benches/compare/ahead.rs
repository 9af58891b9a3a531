//! Bookings and itineraries.

use crate::Args;
use crate::drive::Drive;
use crate::host::{MIB, Mount, image, scratch, seconds, sh, write_file};
use crate::load::{BULK_MIB, BULK_READERS, beside_load, join, make_small_files};
use crate::playback::audience::{self, beside_players};
use crate::report::{Table, quantile};
use anyhow::Result;
use cmfs::client::{Booking, BookingError, Itinerary};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

const BOOKINGS: usize = 10_000;
const MINUTE: Duration = Duration::from_secs(60);
const SPAN: Duration = Duration::from_secs(20);
const FILM_MIB: usize = 130;
/// Footage of 8 Mbit/s, of which a viewer who winds sees five key frames a second.
const FOOTAGE_BYTES_S: i64 = 1_000_000;
const FOOTAGE_MIB: usize = 640;
const FRAME_BYTES: u64 = 150_000;
const FRAMES_A_SECOND: u32 = 5;
const LIST: u32 = 50;

/// The times of the calls in ms, each with its sync: those that were admitted, and those that were refused.
fn book_many() -> Result<[Vec<f64>; 2]> {
    let (scratch, mut rng) = (scratch()?, fastrand::Rng::with_seed(1));
    let device = image(scratch.path(), "1G")?;
    sh(&format!("$CMFS mkfs -q --simulate 7200rpm {device}"))?;
    let (volume, mut times) =
        (Mount::volume(&[&device], scratch.path())?, [Vec::new(), Vec::new()]);
    while times[0].len() < BOOKINGS {
        let start = SystemTime::now() + MINUTE * rng.u32(60..300 * 24 * 60);
        let booking =
            Booking::reading(rng.u64(500_000..3_200_000), start, MINUTE * rng.u32(30..180))
                .streams(rng.u32(1..=12));
        let (booking, mut refused) =
            (if rng.u8(..) == 0 { booking.weekly() } else { booking }, false);
        let took = seconds(|| match booking.apply(&volume.dir) {
            Err(BookingError::Refused { .. }) => {
                refused = true;
                Ok(())
            }
            verdict => Ok(verdict.map(drop)?),
        })?;
        times[usize::from(refused)].push(1e3 * took);
    }
    Ok(times)
}

pub fn run_bookings(args: &Args) -> Result<()> {
    let mut table = Table::new(["Calls", "Median, ms", "99th percentile, ms", "Longest, ms"]);
    for _ in 0..args.runs {
        for (name, times) in ["Admitted", "Refused"].into_iter().zip(book_many()?) {
            let [median, most, longest] =
                [0.5, 0.99, 1.0].map(|share| quantile(times.clone(), share));
            table.add(name, [times.len() as f64, median, most, longest]);
        }
    }
    table.publish(&args.out.join("bookings.md"))
}

/// An itinerary, and the ranges that its viewer reads, one for each frame.
type Way = (Itinerary, Vec<Range<u64>>);

fn frames() -> Range<u32> {
    0..SPAN.as_secs() as u32 * FRAMES_A_SECOND
}

fn time_of(frame: u32) -> Duration {
    Duration::from_secs(frame.into()) / FRAMES_A_SECOND
}

fn winding(speed: i64) -> Way {
    let (step, first) = (
        speed * FOOTAGE_BYTES_S / i64::from(FRAMES_A_SECOND),
        if speed < 0 { 500 * MIB as u64 } else { 0 },
    );
    let starts = frames().map(|frame| first.wrapping_add_signed(step * i64::from(frame)));
    (
        Itinerary::stride(first, FRAME_BYTES, step, FRAME_BYTES * u64::from(FRAMES_A_SECOND)),
        starts.map(|start| start..start + FRAME_BYTES).collect(),
    )
}

fn looped_list() -> Way {
    let mut rng = fastrand::Rng::with_seed(2);
    let range = |_| {
        let start = rng.u64(..((FOOTAGE_MIB - 1) * MIB) as u64);
        start..start + rng.u64(100_000..700_000)
    };
    let ranges = Vec::from_iter((0..LIST).map(range));
    let itinerary =
        Itinerary::list(ranges.iter().cloned().zip((0..).map(time_of)), time_of(LIST)).looped();
    (itinerary, ranges.into_iter().cycle().take(frames().len()).collect())
}

/// The reads that ended after the next frame was due, and the longest in ms.
fn view(file: &File, ranges: &[Range<u64>]) -> Result<[f64; 2]> {
    let (began, mut late, mut longest) = (Instant::now(), 0.0, 0.0_f64);
    for (frame, range) in (0..).zip(ranges) {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        thread::sleep(time_of(frame).saturating_sub(began.elapsed()));
        longest = longest.max(1e3 * seconds(|| Ok(file.read_exact_at(&mut bytes, range.start)?))?);
        late += f64::from(began.elapsed() > time_of(frame + 1));
    }
    Ok([late, longest])
}

pub fn run_winding(args: &Args) -> Result<()> {
    let drive = Drive::new("7200rpm", "10G")?;
    sh(&format!("$CMFS mkfs -q --force --timing 7200rpm {}", drive.quick.0))?;
    let ways = [
        ("8 times forward", winding(8)),
        ("32 times forward", winding(32)),
        ("4 times backward", winding(-4)),
        ("A looped list of 50 ranges", looped_list()),
    ];
    let volume = Mount::volume(&[&drive.quick.0], drive.scratch.path())?;
    let dir = volume.dir.clone();
    for (name, count, mib) in [
        ("footage", ways.len(), FOOTAGE_MIB),
        ("film", audience::FILMS, FILM_MIB),
        ("bulk", BULK_READERS, BULK_MIB),
    ] {
        (0..count).try_for_each(|number| write_file(&dir.join(format!("{name}{number}")), mib))?;
    }
    make_small_files(&dir)?;
    drop(volume);
    let mut table =
        Table::new(["Late frames", "Longest read, ms", "Players beside it", "Players that froze"]);
    for is_told in (0..args.runs).flat_map(|_| [true, false]) {
        let _volume = Mount::volume(&[&drive.timed.0], drive.scratch.path())?;
        let open = |(number, (_, way)): (usize, &(&str, Way))| {
            let file = File::open(dir.join(format!("footage{number}")))?;
            is_told.then(|| way.0.clone().apply(&file)).transpose()?;
            Ok(file)
        };
        let files = ways.iter().enumerate().map(open).collect::<Result<Vec<File>>>()?;
        let view_all = || {
            thread::scope(|scope| {
                let viewers = Vec::from_iter(
                    files
                        .iter()
                        .zip(&ways)
                        .map(|(file, (_, way))| scope.spawn(|| view(file, &way.1))),
                );
                viewers.into_iter().map(join).collect::<Result<Vec<_>>>()
            })
        };
        let ((figures, ..), audience) =
            beside_players(&dir, audience::FILMS, audience::reserve, || {
                beside_load(&dir, SPAN, view_all)
            })?;
        for ((name, _), [late, longest]) in ways.iter().zip(figures) {
            let name = if is_told { name.to_string() } else { format!("{name}, unreserved") };
            table.add(&name, [late, longest, audience.players as f64, audience.froze as f64]);
        }
    }
    table.publish(&args.out.join("winding.md"))
}
