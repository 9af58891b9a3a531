//! What root may do and see from a container that has one directory bound in.

use crate::support::*;
use serde_json::{Value, json};

const CONFINEMENTS: [&str; 2] = ["setpriv --bounding-set=-all", "unshare --user --map-root-user"];

fn host() -> Scratch {
    let scratch = Scratch::mounted("64M", "allow_other,user_sessions=2");
    scratch.sh("mkdir media mnt/films mnt/films/old mnt/films-private && head -c 4M /dev/zero | tee mnt/films/film > mnt/films-private/film
                cmfs reserve mnt/films --read --rate 8Mbit && cmfs reserve mnt/films-private --read --rate 8Mbit");
    scratch
}

/// A command that runs where `mnt/films` is bound to `media` with these options.
fn inside(options: &str, command: &str) -> String {
    format!(
        "unshare --mount bash -ec 'mount --bind -o {options} mnt/films media; exec \"$@\"' - {command}"
    )
}

fn paths(status: &Value, list: &str) -> Value {
    status[list].as_array().unwrap().iter().map(|entry| entry["path"].clone()).collect()
}

#[test]
fn nothing_changes_through_a_read_only_bind() {
    let scratch = host();
    scratch.compile("control");
    scratch.make_video("mnt/films/clip.ts", 1, "1M");
    for root in CONFINEMENTS.into_iter().chain([""]) {
        for (command, code) in [
            ("release media", 1),
            ("reserve media --read --rate 1Mbit", 1),
            ("reserve media/old --write --rate 1Mbit", 1),
            ("compact media", 1),
            ("grow media", 1),
            ("probe media/clip.ts", 1),
            ("run media --write --rate 1Mbit -- true", 125),
        ] {
            scratch.fails(
                &inside("ro", &format!("{root} cmfs {command}")),
                code,
                "read-only mount",
            );
        }
        // It is the daemon that refuses, and not only the tool.
        let release = format!(r#"{root} control media '{{"Release":{{"directions":[false]}}}}'"#);
        assert_eq!(
            scratch.json(&inside("ro", &release)),
            json!({ "Err": "the volume is read-only" })
        );
        scratch.sh(&inside(
            "ro",
            &format!("{root} cmfs run media --rate 1Mbit -- cmfs info media/film"),
        ));
    }
    scratch.compile("mapped");
    scratch.sh(&inside("ro", &format!("{} mapped sendfile media/film > out", CONFINEMENTS[0])));
    assert_eq!(paths(&scratch.status(), "reservations"), json!(["/films", "/films-private"]));
}

#[test]
fn status_shows_a_confined_root_only_what_it_can_reach() {
    let scratch = host();
    let _players = ["films", "films-private"].map(|dir| {
        let file = std::fs::File::open(scratch.path(&format!("mnt/{dir}/film"))).unwrap();
        cmfs::client::Reservation::reading(100_000).apply(&file).unwrap();
        file
    });
    for (root, path) in CONFINEMENTS.into_iter().zip(["media", "media/old"]) {
        let status = scratch.json(&inside("ro", &format!("{root} cmfs status {path} --json")));
        assert_eq!(paths(&status, "reservations"), json!(["/films", null]));
        assert_eq!(paths(&status, "sessions"), json!(["/films/film", null]));
        assert!(
            status["sessions"][1]["pid"].is_null() && status["sessions"][1]["process"].is_null()
        );
    }
    let status = scratch.json(&inside("ro", "cmfs status media --json"));
    assert_eq!(paths(&status, "sessions"), json!(["/films/film", "/films-private/film"]));
}

#[test]
fn a_confined_root_is_an_owner_and_no_administrator() {
    let scratch = host();
    scratch.sh("chown 65534 mnt/films/old && setfattr -n trusted.hidden -v 1 mnt/films && chmod 555 mnt/films");
    for root in CONFINEMENTS {
        for (command, saying) in [
            ("reserve media/old --read --rate 1Mbit", "only root or the owner"),
            ("grow media", "only root or the owner"),
            ("reserve media --write --rate 1Mbit --streams 3", "quota"),
        ] {
            scratch.fails(&inside("rw", &format!("{root} cmfs {command}")), 1, saying);
        }
        assert_eq!(scratch.sh(&inside("rw", &format!("{root} getfattr -m - media"))), "");
        for command in ["reserve media --write --rate 1Mbit", "release media --write"] {
            scratch.sh(&inside("rw", &format!("{root} cmfs {command}")));
        }
    }
    assert_eq!(scratch.sh("getfattr -m - mnt/films | grep -v '^#'").trim(), "trusted.hidden");
}
