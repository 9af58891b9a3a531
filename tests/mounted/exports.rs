//! `cmfs export`, judged by the pictures that ffmpeg decodes.

use crate::support::*;

const START: u32 = 1_700_000_000;
const FRAGMENTED: &str =
    "-segment_format mp4 -segment_format_options movflags=+frag_keyframe+empty_moov";

/// With B-frames, sound, and a key frame in every second.
fn with_source(seconds: u32) -> Scratch {
    let scratch = Scratch::mounted("512M", "");
    scratch.sh(&format!(
        "mkdir mnt/cam; ffmpeg -v error -f lavfi -i testsrc2=s=320x240:r=25 -f lavfi -i sine -t {seconds} \
         -c:v libx264 -preset veryfast -crf 12 -g 25 -sc_threshold 0 -c:a aac source.mp4"
    ));
    scratch
}

fn pictures(scratch: &Scratch, path: &str) -> Vec<String> {
    let said = scratch
        .sh(&format!("ffmpeg -v error -i {path} -map 0:v -fps_mode passthrough -f framemd5 -"));
    let lines = said.lines().filter(|line| !line.starts_with('#'));
    lines
        .map(|line| {
            line.strip_prefix("0,").and_then(|line| line.rsplit(' ').next()).expect(line).into()
        })
        .collect()
}

/// 34 segments of 3 s, with names in no order. Two in the middle are missing.
fn export_across_a_gap(muxer: &str, outputs: &[(&str, bool)]) {
    let scratch = with_source(102);
    scratch.sh(&format!(
        "mkdir made; ffmpeg -v error -i source.mp4 -c copy {muxer}; cp made/init.* mnt/cam/ 2>/dev/null || true; n=0
         for file in made/0*; do
           n=$((n + 1)); name=\"mnt/cam/day$((n / 12))/$(md5sum <<<$n | cut -c1-6) '$n\"; mkdir -p \"${{name%/*}}\"
           ((n == 15 || n == 16)) || {{ cp $file \"$name\"; touch -d @$(({START} + 3 * n)) \"$name\"; }}
         done
         echo text > mnt/cam/notes; touch -d @$(({START} + 20)) mnt/cam/notes"
    ));
    let all = pictures(&scratch, "source.mp4");
    for (output, shares) in outputs {
        let report = scratch.json(&format!(
            "cmfs export mnt/cam --from @{}.5 --until @{}.2 {output} --json 2>said",
            START + 4,
            START + 97
        ));
        let since = |time: &serde_json::Value| (time.as_f64().unwrap() - f64::from(START)).round();
        let times = [
            &report["from_s"],
            &report["gaps"][0]["from_s"],
            &report["gaps"][0]["until_s"],
            &report["until_s"],
        ];
        assert_eq!(
            (times.map(since), &report["segments"]),
            ([4.0, 42.0, 48.0, 98.0], &30.into()),
            "{report}"
        );
        let found = pictures(&scratch, output);
        let numbers = Vec::from_iter(
            found.iter().map(|picture| all.iter().position(|it| it == picture).unwrap_or(0)),
        );
        assert_eq!(numbers, Vec::from_iter((4 * 25..42 * 25).chain(48 * 25..98 * 25)), "{output}");
        let sound =
            scratch.sh(&format!("ffmpeg -v fatal -i {output} -map 0:a -ar 1000 -f u8 - | wc -c"));
        assert!((87_000..89_500).contains(&sound.trim().parse::<u32>().unwrap()), "{sound}");
        assert_eq!(scratch.sh("cat said").contains("fail to seek"), output.ends_with(".ts"));
        if *shares {
            let shared = scratch.json(&format!("cmfs info {output} --json 2>said"))["shared_bytes"]
                .as_u64()
                .unwrap();
            assert!(
                shared > report["size_bytes"].as_u64().unwrap() / 100 * 95,
                "{shared} {report}"
            );
        }
    }
}

#[test]
fn an_export_of_mpeg_ts_has_exactly_the_pictures_and_shares_them() {
    let outputs = [("mnt/clip.ts", true), ("elsewhere.ts", false), ("mnt/clip.mp4", false)];
    export_across_a_gap("-f segment -segment_time 3 -reset_timestamps 1 made/%03d.ts", &outputs);
}

#[test]
fn an_export_of_fragmented_mp4_has_too() {
    let muxer =
        format!("-f segment -segment_time 3 -reset_timestamps 1 {FRAGMENTED} made/%03d.mp4");
    export_across_a_gap(&muxer, &[("mnt/clip.mp4", true), ("elsewhere.mp4", false)]);
}

#[test]
fn an_export_of_fragments_with_a_header_of_their_own_has_too() {
    let muxer = "-f hls -hls_time 3 -hls_list_size 0 -hls_segment_type fmp4 -hls_segment_filename made/%03d.m4s made/list.m3u8";
    export_across_a_gap(muxer, &[("mnt/clip.mp4", true)]);
}

#[test]
fn an_export_of_plain_mp4_has_exactly_the_pictures() {
    export_across_a_gap(
        "-f segment -segment_time 3 -reset_timestamps 1 made/%03d.mp4",
        &[("mnt/clip.mp4", false)],
    );
}

#[test]
fn an_export_from_the_middle_of_one_long_segment_has_too() {
    let scratch = with_source(100);
    scratch.sh(&format!(
        "ffmpeg -v error -i source.mp4 -c copy mnt/cam/a.ts; touch -d @{} mnt/cam/a.ts",
        START + 100
    ));
    scratch.sh(&format!("cmfs export mnt/cam --from @{}.9 --until +20s mnt/clip.ts", START + 40));
    assert!(
        pictures(&scratch, "mnt/clip.ts") == pictures(&scratch, "source.mp4")[40 * 25..61 * 25]
    );
}

#[test]
fn an_export_may_end_in_the_segment_that_is_being_recorded() {
    let scratch = with_source(40);
    let all = pictures(&scratch, "source.mp4");
    let _recorders = [("ts", ""), ("mp4", FRAGMENTED)].map(|(kind, options)| {
        scratch.spawn(&format!(
            "mkdir mnt/{kind}; exec ffmpeg -nostdin -v error -re -i source.mp4 -c copy -f segment -segment_times 2,4,39 {options} mnt/{kind}/%d.{kind}"
        ))
    });
    wait_until("the long segments have begun", || {
        ["mnt/ts/2.ts", "mnt/mp4/2.mp4"].iter().all(|path| scratch.path(path).exists())
    });
    for kind in ["ts", "mp4"] {
        scratch.sh(&format!("sleep 2; cmfs export mnt/{kind} --from -1h --until now mnt/clip.{kind}; test ! -e mnt/{kind}/3.{kind}"));
        let found = pictures(&scratch, &format!("mnt/clip.{kind}"));
        let numbers = Vec::from_iter(
            found.iter().map(|picture| all.iter().position(|it| it == picture).unwrap()),
        );
        // The last few may lack the pictures that are decoded after them and shown before.
        assert!(
            numbers.len() > 5 * 25
                && numbers[..numbers.len() - 4].iter().copied().eq(0..numbers.len() - 4),
            "{numbers:?}"
        );
    }
}

#[test]
fn an_export_that_would_be_wrong_is_refused() {
    let scratch = with_source(8);
    scratch.sh(&format!("mkdir mnt/cam/{{a,b}}; for n in a b; do ffmpeg -v error -i source.mp4 -c copy mnt/cam/$n/1.ts; touch -d @{START} mnt/cam/$n/1.ts; done"));
    let export = |dir: &str, output: &str| {
        format!("cmfs export {dir} --from @{} --until +1m {output}", START - 30)
    };
    scratch.fails(&export("mnt/cam", "mnt/clip.ts"), 1, "one camera");
    scratch.fails(&export("mnt/cam/a", "mnt/cam/a/clip.ts"), 1, "among the segments");
    scratch.fails(&export("mnt/cam/a", "source.mp4"), 1, "exists");
    scratch.fails(
        "cmfs export mnt/cam/a --from 'yesterday 10:00' --until 10:05 mnt/clip.ts",
        1,
        "has no recording",
    );
    scratch.sh(&format!("cp source.mp4 mnt/cam/a/2.mp4; touch -d @{} mnt/cam/a/2.mp4", START + 8));
    scratch.fails(&export("mnt/cam/a", "mnt/clip.ts"), 1, "change at");
    for kind in ["ts", "mkv"] {
        scratch.sh(&format!(
            "rm mnt/cam/a/*; ffmpeg -v error -i source.mp4 -c copy mnt/cam/a/1.{kind}; touch -d @{START} mnt/cam/a/*
             ffmpeg -v error -i source.mp4 -c:v mpeg2video -c:a copy mnt/cam/a/2.{kind}; touch -d @{} mnt/cam/a/2*",
            START + 8
        ));
        scratch.fails(&export("mnt/cam/a", "mnt/clip"), 1, "change at");
    }
    assert_eq!(scratch.sh("ls -A mnt"), "cam\n");
}

/// The gaps of an export of all footage, in whole seconds from the start.
fn gaps(scratch: &Scratch, seconds: u32, output: &str) -> Vec<[u32; 2]> {
    let report = scratch.json(&format!(
        "cmfs export mnt/cam --from @{START} --until +{seconds}s {output} --json 2>said"
    ));
    let since = |time: &serde_json::Value| time.as_f64().unwrap().round() as u32 - START;
    report["gaps"]
        .as_array()
        .unwrap()
        .iter()
        .map(|gap| [since(&gap["from_s"]), since(&gap["until_s"])])
        .collect()
}

#[test]
fn a_stall_within_a_segment_is_a_gap() {
    let scratch = with_source(30);
    for (name, options) in
        [("a.ts", ""), ("b.mp4", "-movflags frag_keyframe+empty_moov"), ("c.mp4", "")]
    {
        scratch.sh(&format!(
            "rm -f mnt/cam/*; ffmpeg -v error -i source.mp4 -an -vf 'select=not(between(t\\,4.99\\,24.99))' -fps_mode passthrough \
             -c:v libx264 -preset ultrafast {options} mnt/cam/{name}; touch -d @{} mnt/cam/*",
            START + 30
        ));
        assert_eq!(gaps(&scratch, 30, name), [[5, 25]], "{name}");
    }
}

#[test]
fn a_segment_that_is_cut_off_or_damaged_is_a_gap_and_costs_no_other() {
    let mut scratch = with_source(9);
    scratch.sh(&format!(
        "ffmpeg -v error -i source.mp4 -c copy -f segment -segment_time 3 -reset_timestamps 1 -segment_format_options movflags=+faststart mnt/cam/%d.mp4
         cp mnt/cam/1.mp4 whole.mp4; truncate -s -100K mnt/cam/1.mp4
         for n in 0 1 2; do touch -d @$(({START} + 3 * n + 3)) mnt/cam/$n.mp4; done"
    ));
    assert_eq!(
        (gaps(&scratch, 9, "one.mp4"), pictures(&scratch, "one.mp4").len()),
        (vec![[3, 6]], 150)
    );
    scratch.sh(&format!(
        "echo rot-goes-here >> whole.mp4; cp whole.mp4 mnt/cam/1.mp4; touch -d @{} mnt/cam/1.mp4",
        START + 6
    ));
    scratch.unmount();
    scratch.sh(
        "printf X | dd of=img bs=1 conv=notrunc seek=$(grep -abo rot-goes-here img | cut -d: -f1)",
    );
    scratch.mount("");
    scratch.fails("cat mnt/cam/1.mp4 >/dev/null", 1, "Input/output error");
    assert_eq!(
        (gaps(&scratch, 9, "two.mp4"), pictures(&scratch, "two.mp4").len()),
        (vec![[3, 6]], 150)
    );
    assert!(scratch.sh("cat said").contains("1.mp4: it is damaged"));
}
