//! Itineraries and `cmfs play`.

use crate::support::*;
use cmfs::client::Itinerary;
use std::{fs, os::unix::fs::FileExt, time::Duration};

/// The MD5 of each picture that ffmpeg decodes from the input.
fn pictures(scratch: &Scratch, input: &str) -> Vec<String> {
    let lines = scratch.sh(&format!(
        "ffmpeg -v error -xerror {input} -an -fps_mode passthrough -f framemd5 - | grep -v '^#'"
    ));
    lines.lines().map(|line| line.rsplit(' ').next().unwrap().into()).collect()
}

#[test]
fn play_shows_the_key_frames_at_their_times() {
    let scratch = Scratch::mounted("128M", "");
    for (name, codec) in [
        ("a.ts", "mpeg2video -sc_threshold 1000000000"),
        ("b.ts", "libx264 -sc_threshold 0"),
        ("c.mp4", "libx264 -sc_threshold 0"),
        ("d.mkv", "libx265 -x265-params log-level=none:scenecut=0:open-gop=0"),
    ] {
        scratch.sh(&format!("ffmpeg -v error -f lavfi -i testsrc2=s=160x120:r=10 -f lavfi -i sine -t 16 -g 10 -c:v {codec} mnt/{name}; cmfs probe mnt/{name}"));
        let mut keys =
            Vec::from_iter(pictures(&scratch, &format!("-i mnt/{name}")).into_iter().step_by(10));
        for (speed, seconds) in [(8, "0.125"), (-4, "0.25")] {
            assert_eq!(
                scratch.sh(&format!("cmfs play mnt/{name} --speed {speed} 2>&1 >out.ts")),
                ""
            );
            assert_eq!(pictures(&scratch, "-i out.ts"), keys, "{name} at {speed}");
            let times = scratch.json("ffprobe -v error -show_entries packet=pts -of json out.ts");
            let [first, second] =
                [2, 3].map(|index| times["packets"][index]["pts"].as_f64().unwrap());
            assert_eq!(((second - first) / 90_000.0).to_string(), seconds);
            keys.reverse();
        }
    }
    scratch.sh("cp mnt/b.ts mnt/unprobed.ts; cmfs play mnt/unprobed.ts --speed 8 --from 10s >out.ts; echo text >mnt/note");
    assert_eq!(pictures(&scratch, "-i out.ts").len(), 6);
    scratch.fails("cmfs play mnt/b.ts --speed 2 --from 12:30", 1, "past the last key frame");
    scratch.fails("cmfs play mnt/b.ts --speed 0", 2, "from 0.1 to 1000");
    scratch.fails("cmfs play mnt/note --speed 8", 1, "note");
}

#[test]
fn the_c_example_winds_backwards() {
    let (scratch, film) = (Scratch::mounted("64M", ""), noise(1, 10_000_000));
    fs::write(scratch.path("mnt/film"), &film).unwrap();
    let said = scratch.sh("cc -Wall -Wextra -Werror -I$SOURCE/include $SOURCE/examples/wind.c -o wind && ./wind mnt/film 1000 -1000000 2>&1 >pieces");
    let expected = Vec::from_iter(
        (1..=10).rev().flat_map(|step| &film[step * 1_000_000 - 1000..][..1000]).copied(),
    );
    assert!(
        fs::read(scratch.path("pieces")).unwrap() == expected && said.contains("missed deadlines")
    );
}

#[test]
fn a_long_list_goes_in_parts_and_a_new_one_keeps_the_session() {
    let (scratch, film) = (Scratch::mounted("64M", ""), noise(2, 10_000_000));
    fs::write(scratch.path("mnt/film"), &film).unwrap();
    let (file, second) =
        (fs::File::open(scratch.path("mnt/film")).unwrap(), Duration::from_secs(1));
    let ranges =
        (0..3000).map(|number: u32| (u64::from(number * 7919 % 9000) * 1000, second * number / 10));
    let list = Itinerary::list(
        ranges.clone().map(|(start, time)| (start..start + 500, time)),
        second * 300,
    );
    let (id, mut found) = (list.looped().apply(&file).unwrap(), [0; 500]);
    for (start, _) in ranges.take(20) {
        file.read_exact_at(&mut found, start).unwrap();
        assert!(found == film[start as usize..][..500]);
    }
    assert_eq!(Itinerary::stride(9_000_000, 1000, -500_000, 10_000).apply(&file).unwrap(), id);
    assert!(Itinerary::stride(0, 1000, 0, 10_000).apply(&file).is_err());
    assert_eq!(scratch.status()["sessions"][0]["id"], id);
}
