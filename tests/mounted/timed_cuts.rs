//! A cut by time removes the pictures that ffmpeg shows at those times, and no others.

use crate::support::*;
use std::ops::Range;

/// The time and the checksum of each picture that ffmpeg shows.
fn pictures(scratch: &Scratch, file: &str) -> Vec<(f64, String)> {
    let listing = scratch.sh(&format!(
        "ffmpeg -v fatal -i {file} -fps_mode passthrough -enc_time_base:v 1:1000 -f framemd5 -"
    ));
    let picture = |line: &str| {
        let fields = Vec::from_iter(line.strip_prefix("0,")?.split(',').map(str::trim));
        Some((fields[1].parse::<f64>().unwrap() / 1000.0, fields[4].to_owned()))
    };
    listing.lines().filter_map(picture).collect()
}

/// Segments of whole groups of 5 pictures, each of which is unlike all others. Their clocks go on, pause,
/// jump either way, start again or wrap.
fn record(scratch: &Scratch, rng: &mut fastrand::Rng) {
    let (has_sound, has_b_frames) = (rng.bool(), rng.bool());
    let (mut clock, mut script) = (0.0, String::from(": > mnt/take.ts\n"));
    for segment in 0..rng.u32(3..8) {
        let seconds = f64::from(rng.u32(2..7));
        clock = match rng.u8(..6) {
            0 => clock,
            1 => clock + f64::from(rng.u32(1..9)),
            2 => clock + f64::from(rng.u32(12..5000)),
            3 => (clock - f64::from(rng.u32(1..30))).max(0.0),
            4 => 95_443.7 - seconds / 2.0,
            _ => 0.0,
        };
        let sound = if has_sound { "-f lavfi -i sine -c:a mp2" } else { "" };
        script += &format!(
            "ffmpeg -v error -f lavfi -i \"color=s=64x64:r=10,format=yuv420p,geq=lum='20+3*N':cb='40+20*{segment}':cr=128\" \
             {sound} -t {seconds} -c:v libx264 -preset veryfast -qp 1 -g 5 -sc_threshold 0 -bf {} -threads 1 \
             -output_ts_offset {clock} -f mpegts - >> mnt/take.ts\n",
            if has_b_frames { 2 } else { 0 }
        );
        clock += seconds;
    }
    scratch.sh(&script);
}

/// From within the time between one group's last picture and the next one's first, to the same of a later group.
fn stretch(shown: &[(f64, String)], rng: &mut fastrand::Rng) -> Range<f64> {
    let first = rng.usize(1..shown.len() / 5 - 1);
    let last = rng.usize(first + 1..shown.len() / 5);
    let mut before = |group: usize| {
        let (earliest, latest) = (shown[5 * group - 1].0 + 0.06, shown[5 * group].0 - 0.03);
        latest - rng.f64() * (latest - earliest).max(0.0)
    };
    before(first)..before(last)
}

#[test]
fn streams_with_pauses_jumps_wraps_and_joins_lose_just_what_was_asked() {
    let scratch = Scratch::mounted("128M", "");
    let soak: u64 = std::env::var("CMFS_SOAK").map_or(1, |factor| factor.parse().unwrap());
    for seed in 0..12 * soak {
        let mut rng = fastrand::Rng::with_seed(seed);
        record(&scratch, &mut rng);
        let mut shown = pictures(&scratch, "mnt/take.ts");
        // The second cut meets the jump that the first has left.
        for _ in 0..2 {
            if shown.len() < 20 {
                break;
            }
            let asked = stretch(&shown, &mut rng);
            let (code, said) = scratch.attempt(&format!(
                "cmfs cut mnt/take.ts --from {:.3} --to {:.3}",
                asked.start, asked.end
            ));
            assert_eq!(code, 0, "seed {seed}, {asked:?}: {said}");
            let kept = Vec::from_iter(
                shown.iter().filter(|it| !asked.contains(&it.0)).map(|it| it.1.clone()),
            );
            shown = pictures(&scratch, "mnt/take.ts");
            assert!(shown.iter().map(|it| &it.1).eq(&kept), "seed {seed}, {asked:?}: {said}");
        }
    }
}

#[test]
fn a_stretch_that_ffmpeg_does_not_show_makes_the_times_ambiguous() {
    let scratch = Scratch::mounted("128M", "");
    scratch.sh("for pid in 256 300 256; do
           ffmpeg -v error -f lavfi -i testsrc2=s=64x64:r=25:d=4 -g 25 -streamid 0:$pid -f mpegts -
         done | tee before.ts > mnt/take.ts");
    scratch.fails("cmfs cut mnt/take.ts --from 2 --to 6", 1, "is ambiguous");
    scratch.sh("cmp before.ts mnt/take.ts");
}

#[test]
fn an_edit_by_bytes_that_would_break_an_mp4_needs_force() {
    let scratch = Scratch::mounted("128M", "");
    scratch.sh("ffmpeg -v error -f lavfi -i testsrc2=s=320x240:r=25:d=2 film.mp4; cp film.mp4 mnt/a.mp4; cp film.mp4 mnt/b.mp4");
    let edits = [
        "cut mnt/a.mp4 --offset 10k --length 1k",
        "paste mnt/b.mp4 mnt/a.mp4 --at 10k",
        "concat mnt/both.mp4 mnt/a.mp4 mnt/b.mp4",
    ];
    edits.iter().for_each(|edit| scratch.fails(&format!("cmfs {edit}"), 1, "would not play"));
    scratch.sh("cmp film.mp4 mnt/a.mp4; test ! -e mnt/both.mp4");
    edits.iter().for_each(|edit| _ = scratch.sh(&format!("cmfs {edit} --force")));
}
