//! reserve, release, plan and status, as an administrator uses them.

use crate::support::*;

#[test]
fn what_mkfs_and_plan_promise_is_admitted_and_a_refusal_says_how_many_fit() {
    let mut scratch = Scratch::empty();
    let table = scratch.sh("cmfs mkfs --timing 7200rpm --size 4G img");
    let row = table.lines().find_map(|line| line.trim().strip_prefix("8.0 Mbit/s")).expect(&table);
    scratch.mount("");
    for (count, writes) in row.split_whitespace().zip([false, true]) {
        let (count, direction) =
            (count.parse::<u64>().unwrap(), if writes { "--write" } else { "--read" });
        let plan = format!("cmfs plan mnt --rate 8Mbit {}", if writes { direction } else { "" });
        let figures = scratch.json(&format!("{plan} --json"));
        assert_eq!((&figures["streams"], &figures["streams_here"]), (&count.into(), &count.into()));
        assert!(scratch.sh(&format!("{plan} --streams 500")).contains("500 streams do not fit."));
        let reserve = format!("cmfs reserve mnt {direction} --rate 8Mbit --streams");
        scratch.fails(&format!("{reserve} {}", count + 1), 1, &format!("that fit now: {count}."));
        scratch.sh(&format!("{reserve} {count} && cmfs release mnt"));
    }
    scratch.remount("buffer=1G");
    let count = scratch.json("cmfs plan mnt --rate 8Mbit --json")["streams"].as_u64().unwrap();
    let reserve = "cmfs reserve mnt --read --rate 8Mbit --streams";
    scratch.fails(&format!("{reserve} {}", count + 1), 1, &format!("that fit now: {count}."));
    scratch.sh(&format!("{reserve} {count}"));
}

#[test]
fn a_mix_fits_if_its_reservations_do() {
    let scratch = Scratch::on_simulated("7200rpm", "4G", "mkdir mnt/cameras mnt/films");
    let verdicts = [(16, 4), (40, 24)].map(|(cameras, viewers)| {
        let plan = scratch.json(&format!(
            "cmfs plan mnt --record {cameras}x8Mbit --play '{viewers} x 25 Mbit' --burst 6s --json"
        ));
        let (code, _) = scratch.attempt(&format!(
            "cmfs reserve mnt/cameras --write --rate 8Mbit --streams {cameras} --burst 6s &&
             cmfs reserve mnt/films --read --rate 25Mbit --streams {viewers}"
        ));
        (plan["fits"].as_bool(), code)
    });
    assert_eq!(verdicts, [(Some(true), 0), (Some(false), 1)]);
    scratch.fails("cmfs plan --record 16", 2, "such as 16x8Mbit");
}

#[test]
fn a_refusal_tells_root_who_holds_the_disk_and_root_takes_it_back() {
    let mut scratch =
        Scratch::on_simulated("7200rpm", "1G", "mkdir mnt/mine; chown 65534 mnt/mine");
    scratch.remount("allow_other,user_share=100");
    let all = scratch.json("cmfs plan mnt/mine --json")["streams_here"].clone();
    scratch.sh(&format!("{AS_NOBODY} cmfs reserve mnt/mine --read --rate 25Mbit --streams {all}"));
    let reserve = "cmfs reserve mnt --write --rate 25Mbit --streams 4";
    scratch.fails(reserve, 1, &format!("User nobody holds {all} streams"));
    scratch.fails(
        &format!("{AS_NOBODY} cmfs release mnt --owner root"),
        1,
        "only root or the owner",
    );
    scratch.sh(&format!("cmfs release mnt --owner nobody && {reserve}"));
    scratch.remount("allow_other");
    assert_eq!(scratch.status()["reservations"].as_array().unwrap().len(), 1);
}

#[test]
fn one_metric_shows_any_user_that_a_recording_ran_unprotected() {
    let scratch = Scratch::mounted("256M", "allow_other");
    let metric = || {
        scratch.sh(&format!("{AS_NOBODY} cmfs status mnt --prometheus | grep ^cmfs_unprotected_total | cut -d' ' -f2"))
    };
    scratch.sh("mkdir mnt/cameras && cmfs reserve mnt/cameras --write --rate 8Mbit");
    assert_eq!(metric(), "0\n");
    scratch.sh("rmdir mnt/cameras && mkdir mnt/cameras && head -c 2M /dev/zero > mnt/cameras/1.ts");
    wait_until("it is counted", || metric() == "1\n");
    assert!(scratch.sh("cmfs status mnt").contains("made again"));
    let screen = scratch
        .sh("(sleep 1; echo q) | script -qec 'stty cols 160 rows 24; cmfs top mnt' /dev/null");
    assert!(screen.contains("UNSERVED") && screen.contains("/cameras"), "{screen}");
}

#[test]
fn json_has_the_exact_path_and_stays_safe_to_print() {
    let (scratch, name) = (Scratch::mounted("64M", ""), "a\\b\n\u{202e}é");
    std::fs::create_dir(scratch.path("mnt").join(name)).unwrap();
    scratch.sh("cmfs reserve mnt/a* --read --rate 1Mbit");
    assert_eq!(scratch.status()["reservations"][0]["exact_path"], format!("/{name}"));
    assert!(!scratch.sh("cmfs status mnt --json").contains('\u{202e}'));
}

#[test]
fn a_timed_cut_works_in_a_reserved_directory() {
    let scratch = Scratch::mounted("64M", "");
    scratch.make_video("mnt/film.ts", 30, "2M");
    let before = scratch.path("mnt/film.ts").metadata().unwrap().len();
    scratch.sh(
        "cmfs reserve mnt --read --rate 8Mbit --streams 2 && cmfs reserve mnt --write --rate 8Mbit",
    );
    scratch.sh("cmfs cut mnt/film.ts --from 5 --to 20");
    assert!(scratch.path("mnt/film.ts").metadata().unwrap().len() < before * 3 / 5);
}

#[test]
fn a_rotational_device_that_measures_as_flash_gets_a_warning_and_an_override() {
    let mut scratch = Scratch::empty();
    let image = tempfile::NamedTempFile::new_in("/dev/shm").unwrap();
    scratch.sh(&format!("truncate -s 128M {0} && ln -s {0} img", image.path().display()));
    let device = scratch.attach_loop();
    let flag = format!("/sys/block/{}/queue/rotational", device.trim_start_matches("/dev/"));
    let mkfs =
        |rotational| scratch.sh(&format!("echo {rotational} > {flag}; cmfs mkfs -f {device} 2>&1"));
    assert!(mkfs(1).contains("calibrate --timing 7200rpm") && !mkfs(0).contains("warning"));
    let as_flash = scratch.sh(&format!(
        "echo 1 > {flag}; truncate -s 64M disk; cmfs mkfs -q -f --flash {device} disk 2>&1
         cmfs calibrate {device} 2>&1; cmfs mkfs -q -f --timing ssd {device} 2>&1"
    ));
    assert!(!as_flash.contains(&format!("{device} rotational")), "{as_flash}");
    assert!(
        scratch
            .sh(&format!("cmfs calibrate --timing 5400rpm {device} >/dev/null; cmfs plan {device}"))
            .starts_with("A hard disk")
    );
}

#[test]
fn status_names_a_process_whose_opening_thread_has_ended() {
    use std::io::Read;
    let scratch = Scratch::mounted("256M", "");
    scratch.sh("head -c 40M /dev/zero > mnt/film && cmfs reserve mnt --read --rate 8Mbit");
    let path = scratch.path("mnt/film");
    let mut film = std::thread::spawn(|| std::fs::File::open(path)).join().unwrap().unwrap();
    film.read_exact(&mut [0; 4096]).unwrap();
    assert_eq!(scratch.status()["sessions"][0]["pid"], std::process::id());
}
