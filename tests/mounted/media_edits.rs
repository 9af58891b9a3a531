//! Edits of media files: what the commands refuse, warn of, or repair.

use crate::support::*;
use std::fs;

/// 40 s, with a key frame every 10 s.
fn with_sparse_key_frames() -> Scratch {
    let scratch = Scratch::mounted("64M", "");
    scratch.sh("ffmpeg -v error -f lavfi -i testsrc2=s=160x120:r=25 -t 40 -c:v mpeg2video -g 250 -sc_threshold 1000000000 film.ts && cp film.ts mnt");
    scratch
}

#[track_caller]
fn warns(scratch: &Scratch, command: &str, saying: &str) {
    let said = scratch.sh(&format!("({command}) 2>&1 > /dev/null"));
    assert!(said.contains("warning") && said.contains(saying), "{command}: {said}");
}

/// It changes no file in `mnt`, unless it is forced.
#[track_caller]
fn refuses(scratch: &Scratch, command: &str, saying: &str) {
    let before = scratch.sh("md5sum mnt/*");
    scratch.fails(command, 1, saying);
    assert_eq!(scratch.sh("md5sum mnt/*"), before, "{command}");
    scratch.sh(&format!("{command} --force"));
}

#[test]
fn a_dry_run_names_the_bytes_that_the_cut_removes() {
    let scratch = with_sparse_key_frames();
    let said =
        scratch.sh("cmfs cut mnt/film.ts --from 10 --to 30 --dry-run && cmp film.ts mnt/film.ts");
    let bytes = said.strip_prefix("Would remove 10.000 s to 30.000 s: ").expect(&said);
    let (length, offset) = bytes.trim_end_matches(".\n").split_once(" bytes at ").unwrap();
    let by_bytes = format!(
        "cp film.ts mnt/twin.ts && cmfs cut mnt/twin.ts --offset {offset} --length {length}"
    );
    assert_eq!(
        scratch.sh(&format!("{by_bytes} --dry-run && cmp film.ts mnt/twin.ts")),
        format!("Would remove {bytes}")
    );
    scratch.sh(&format!("{by_bytes} && cmfs cut mnt/film.ts --from '10 seconds' --to 0m30s && cmp mnt/film.ts mnt/twin.ts"));
    scratch.fails("cmfs cut mnt/film.ts --offset 1G --length 1 --dry-run", 1, "past the end");
}

#[test]
fn a_cut_that_takes_much_that_was_not_asked_needs_force() {
    let scratch = with_sparse_key_frames();
    for (times, unasked) in [
        ("--from 14 --to 16", "8.000"),
        ("--from 13 --to 30", "3.000"),
        ("--from 0 --to 10 --from 20 --to 26", "4.000"),
    ] {
        let saying = format!("{unasked} s would go that you did not ask for");
        scratch.fails(&format!("cmfs cut mnt/film.ts {times}"), 1, &saying);
        let said = scratch
            .sh(&format!("cmfs cut mnt/film.ts {times} --dry-run && cmp film.ts mnt/film.ts"));
        assert!(said.contains(&saying) && said.contains("needs --force"), "{said}");
    }
    for times in ["--from 11 --to 19", "--from 6 --to 24", "--from 14 --to 16 --force"] {
        let said =
            scratch.sh(&format!("cp film.ts mnt && cmfs cut mnt/film.ts {times} 2> /dev/null"));
        assert_eq!(said, "Removed 10.000 s to 20.000 s.\n");
    }
    // Under 2 s, but most of what would go.
    scratch.make_video("mnt/clip.ts", 4, "1M");
    scratch.fails("cmfs cut mnt/clip.ts --from 1.4 --to 1.6", 1, "0.800 s would go");
}

#[test]
fn a_short_cut_warns_of_its_gap_and_the_remedy_closes_it() {
    let scratch = with_sparse_key_frames();
    let seconds = |options: &str| {
        let said = scratch.sh(&format!("ffmpeg -y -v error {options} -i mnt/film.ts -c copy new.ts && ffprobe -v error -show_entries format=duration -of csv=p=0 new.ts"));
        said.trim().parse::<f64>().unwrap().round()
    };
    warns(&scratch, "cmfs cut mnt/film.ts --from 10 --to 20", "ffmpeg -dts_delta_threshold 0.2 ");
    assert_eq!((seconds(""), seconds("-dts_delta_threshold 0.2")), (40.0, 30.0));
    for (times, left) in
        [("--from 10 --to 30", 20.0), ("--from 0 --to 10", 30.0), ("--from 30 --to 40", 30.0)]
    {
        let said =
            scratch.sh(&format!("cp film.ts mnt && cmfs cut mnt/film.ts {times} > /dev/null"));
        assert_eq!((said.as_str(), seconds("")), ("", left), "{times}");
    }
}

#[test]
fn a_capture_that_starts_in_mid_packet_is_cut_at_the_same_key_frames() {
    let scratch = with_sparse_key_frames();
    scratch.sh("ffmpeg -v error -i film.ts -c copy film.m2ts");
    for name in ["film.ts", "film.m2ts"] {
        scratch.sh(&format!(
            "cp {name} mnt/whole && (tail -c 77 {name}; cat {name}) > mnt/capture
             for file in whole capture; do cmfs cut mnt/$file --from 10 --to 30; done
             tail -c +78 mnt/capture | cmp - mnt/whole"
        ));
    }
}

#[test]
fn wavs_of_one_format_join_into_a_wav() {
    let scratch = Scratch::mounted("64M", "");
    for (codec, channels) in [("s16le", 2), ("u8", 1), ("f32le", 6)] {
        // An odd number of samples, so that 8-bit data is padded.
        let said = scratch.sh(&format!(
            "cd mnt; rm -f *; samples() {{ for file; do ffmpeg -v error -xerror -i $file -f {codec} -; done; }}
             for n in 1 2 3; do ffmpeg -v error -f lavfi -i anoisesrc=r=8000:d=$n.000125:seed=$n -ac {channels} -c:a pcm_{codec} $n.wav; done
             cmfs concat all.wav 1.wav 2.wav 3.wav
             cmp <(samples all.wav) <(samples 1.wav 2.wav 3.wav)
             ffprobe -v error -show_entries format=duration -of csv=p=0 all.wav"
        ));
        assert_eq!(said, "6.000375\n", "{codec}");
        let file = fs::read(scratch.path("mnt/all.wav")).unwrap();
        assert_eq!((&file[4..8], file.len() % 2), (&(file.len() as u32 - 8).to_le_bytes()[..], 0));
    }
    scratch.sh("ffmpeg -v error -i mnt/1.wav -ar 16000 -c:a pcm_f32le mnt/faster.wav");
    refuses(&scratch, "cmfs concat mnt/mixed.wav mnt/1.wav mnt/faster.wav", "of one format");
    refuses(&scratch, "cmfs cut mnt/1.wav --offset 1000 --length 24", "--from --to");
}

#[test]
fn moving_bytes_under_an_index_is_refused_with_the_remedy() {
    let scratch = with_sparse_key_frames();
    for format in ["mp4", "mkv", "avi"] {
        scratch.sh(&format!("rm -f mnt/joined; ffmpeg -y -v fatal -i film.ts -c copy mnt/a.{format} && mv mnt/a.{format} mnt/a"));
        for command in [
            "concat joined a a",
            "cut a --offset 5000 --length 9",
            "paste film.ts a --at 5000",
            "paste a film.ts --at 188",
        ] {
            refuses(&scratch, &format!("cd mnt && cmfs {command}"), "-c copy FILE.ts");
        }
    }
    let harmless = "cd mnt && split -n 2 a piece && cmfs concat again pieceaa pieceab && cmp a again
                    cmfs concat twice film.ts film.ts && cmfs paste film.ts a --at 5000 --length 4 --replace 4";
    assert_eq!(scratch.sh(harmless), "");
}

#[test]
fn a_wav_is_cut_by_time_where_recordings_are_reserved() {
    let said =
        Scratch::mounted("256M", "").sh("cd mnt; cmfs reserve . --write --rate 8Mbit >/dev/null
         ffmpeg -v error -f lavfi -i sine -t 3 take.wav
         cmfs cut take.wav --from 1 --to 2 >/dev/null
         ffprobe -v error -show_entries format=duration -of csv=p=0 take.wav");
    assert_eq!(said, "2.000000\n");
}
