//! cut, paste, concat and clones.

use crate::support::*;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

#[test]
fn cut_paste_concat_and_cp_share_instead_of_copying() {
    let (mut scratch, a, b) =
        (Scratch::mounted("128M", ""), noise(1, 50_000_001), noise(2, 9_000_003));
    fs::write(scratch.path("mnt/a"), &a).and(fs::write(scratch.path("mnt/b"), &b)).unwrap();
    scratch.sh("cd mnt && cp a copy && cmfs concat joined a b a && cmfs cut a --offset 30000001 --length 777 --offset 5 --length 1000001
                cmfs paste b a --at 12345 --offset 3 --length 4000001 --replace 7 && cmfs paste copy part --at 0 --offset 1001");
    let cut = [&a[..5], &a[1_000_006..30_000_001], &a[30_000_778..]].concat();
    let expected = [
        ("a", [&cut[..12345], &b[3..4_000_004], &cut[12352..]].concat()),
        ("copy", a.clone()),
        ("joined", [&a[..], &b, &a].concat()),
        ("part", a[1001..].to_vec()),
    ];
    for _ in 0..2 {
        expected.iter().for_each(|(name, bytes)| {
            assert!(fs::read(scratch.path("mnt").join(name)).unwrap() == *bytes, "{name}")
        });
        scratch.remount("");
    }
    assert!(scratch.json("cmfs info mnt/copy --json")["shared_bytes"].as_u64() > Some(49_000_000));
    for (command, saying) in [
        ("cut mnt/b --offset 9000000 --length 4", "past the end"),
        ("cut mnt/b --offset 1 --length 9 --offset 5 --length 1", "overlap"),
        ("concat mnt/a mnt/b", "exists"),
        ("paste img mnt/a --at 0", "not on a mounted cmfs volume"),
        ("cut mnt/b --from 1 --to 2", "neither MPEG-TS nor WAV"),
    ] {
        scratch.fails(&format!("cmfs {command}"), 1, saying);
    }
}

#[test]
fn the_kernels_cached_pages_and_size_follow_an_edit() {
    let scratch = Scratch::mounted("64M", "");
    scratch.sh("printf 0123456789 > mnt/text && printf abc > mnt/more");
    let (reader, mut found) = (File::open(scratch.path("mnt/text")).unwrap(), [0; 32]);
    let mut appender = File::options().append(true).open(scratch.path("mnt/text")).unwrap();
    assert_eq!(reader.read_at(&mut found, 0).unwrap(), 10);
    scratch.sh("cmfs paste mnt/more mnt/text --at 2");
    appender.write_all(b"!").unwrap();
    let len = reader.read_at(&mut found, 0).unwrap();
    assert_eq!(&found[..len], b"01abc23456789!");
    scratch.sh("cmfs cut mnt/text --offset 0 --length 9");
    appender.write_all(b"?").unwrap();
    let len = reader.read_at(&mut found, 0).unwrap();
    assert_eq!(&found[..len], b"6789!?");
}

#[test]
fn a_file_that_another_program_is_writing_is_not_cut() {
    let scratch = Scratch::mounted("64M", "");
    scratch.make_video("clip.ts", 4, "2M");
    let record = "ffmpeg -v error -probesize 100k -i - -c copy";
    let mut command = scratch.command(&format!("exec {record} mnt/take.ts"));
    let mut recorder = Process(command.stdin(std::process::Stdio::piped()).spawn().unwrap());
    let mut camera = recorder.0.stdin.take().unwrap();
    camera.write_all(&fs::read(scratch.path("clip.ts")).unwrap()).unwrap();
    wait_until("it records", || {
        scratch.path("mnt/take.ts").metadata().is_ok_and(|take| take.len() > 700_000)
    });
    for edit in [
        "cut mnt/take.ts --offset 188 --length 188000",
        "paste mnt/take.ts mnt/take.ts --at 0 --length 188",
    ] {
        scratch.fails(&format!("cmfs {edit}"), 1, "another program has it open for writing");
    }
    scratch.sh("cmfs cut mnt/take.ts --offset 188 --length 188000 --dry-run");
    drop(camera);
    assert!(recorder.succeeds());
    scratch.sh(&format!("cat clip.ts | {record} expected.ts && cmp expected.ts mnt/take.ts"));
    scratch.fails(
        "exec 3<> mnt/take.ts; cmfs cut mnt/take.ts --from 1 --to 2",
        1,
        "open for writing",
    );
    scratch.sh("exec 3< mnt/take.ts 4>> mnt/take.ts; cmfs cut mnt/take.ts --from 1 --to 2");
}

#[test]
fn a_transport_stream_cut_by_time_decodes_to_the_expected_length() {
    let scratch = Scratch::mounted("128M", "");
    scratch.make_video("mnt/film.ts", 40, "2M");
    let frames = || {
        scratch.sh("ffmpeg -v fatal -i mnt/film.ts -map 0:v -fps_mode passthrough -f framecrc - | grep -v '^#' | cut -d, -f6")
    };
    let before: Vec<String> = frames().lines().map(str::to_owned).collect();
    assert_eq!(
        scratch.sh("cmfs cut mnt/film.ts --from 0:05.2 --to 0:19.9"),
        "Removed 5.000 s to 20.000 s.\n"
    );
    // The second cut counts its times across the first one.
    scratch.sh("cmfs cut mnt/film.ts --from 10 --to 12 --from 23 --to 1:00");
    assert!(frames().lines().eq([&before[..125], &before[500..625], &before[675..950]].concat()));

    scratch.sh("cd mnt && ffmpeg -v fatal -i film.ts -c copy film.mp4 && ffmpeg -v fatal -i film.ts -c copy film.mkv && cksum film.m* > ../sums");
    scratch.fails("cmfs cut mnt/film.mp4 --from 1 --to 5", 1, "is MP4, whose index");
    scratch.fails("cmfs cut mnt/film.mkv --from 1 --to 5", 1, "is Matroska, whose index");
    scratch.sh("cd mnt && cksum film.m* | cmp - ../sums");
}

#[test]
fn a_wav_cut_by_time_has_exactly_the_remaining_samples() {
    let scratch = Scratch::mounted("128M", "");
    for (codec, channels, frame_bytes) in
        [("s16le", 2, 4), ("s24le", 1, 3), ("f32le", 6, 24), ("u8", 1, 1)]
    {
        scratch.sh(&format!("ffmpeg -y -v error -f lavfi -i anoisesrc=r=8000:d=10 -ac {channels} -c:a pcm_{codec} mnt/take.wav"));
        let samples = || {
            scratch
                .command(&format!("ffmpeg -v error -xerror -i mnt/take.wav -f {codec} -"))
                .output()
                .unwrap()
                .stdout
        };
        let before = samples();
        scratch.sh("cmfs cut mnt/take.wav --from 2 --to 4.500125");
        assert!(
            samples()
                == [&before[..16_000 * frame_bytes], &before[36_001 * frame_bytes..]].concat(),
            "{codec}"
        );
        assert_eq!(
            scratch.sh("ffprobe -v error -show_entries format=duration -of csv=p=0 mnt/take.wav"),
            "7.499875\n"
        );
        let file = fs::read(scratch.path("mnt/take.wav")).unwrap();
        assert_eq!((&file[4..8], file.len() % 2), (&(file.len() as u32 - 8).to_le_bytes()[..], 0));
    }
}
