//! A device that takes no writes for a while.

use crate::support::*;

/// A mounted volume, and the commands that make its device fail and work again.
fn with_switch(options: &str) -> (Scratch, String, String) {
    let mut scratch = Scratch::formatted("64M");
    scratch.mount_with("trap '' XFSZ;", options);
    let daemon = scratch.daemon.as_ref().unwrap().0.id();
    // The daemon's log is short enough to stay below the limit.
    let limit = |bytes: &str| format!("prlimit --pid {daemon} --fsize={bytes}:");
    (scratch, limit("4096"), limit("unlimited"))
}

fn wait_for_state(scratch: &Scratch, state: &str) {
    wait_until(state, || scratch.status()["state"] == state);
}

#[test]
fn a_cut_that_meets_an_outage_says_whether_it_was_made() {
    let (mut scratch, fail, heal) = with_switch("");
    scratch.sh(&format!("seq 100000 > data; cp data mnt/film; sync mnt/film; {fail}"));
    scratch.fails("cmfs cut mnt/film --offset 0 --length 8192", 3, "WAS changed");
    scratch.fails("cmfs cut mnt/film --offset 0 --length 8192", 1, "Input/output error");
    scratch.sh(&heal);
    wait_for_state(&scratch, "writable");
    scratch.remount("");
    scratch.sh("cmp -i 8192:0 data mnt/film");
}

#[test]
fn an_unmount_waits_for_the_device_or_says_what_is_lost() {
    let (mut scratch, fail, heal) = with_switch("");
    scratch.sh(&format!("{fail}; echo kept > mnt/take"));
    let healer = scratch.spawn(&format!("sleep 3; {heal}"));
    scratch.remount("");
    assert!(healer.succeeds());
    assert_eq!(scratch.sh("cat mnt/take"), "kept\n");

    let (mut scratch, fail, _) = with_switch("io_timeout=2s");
    scratch.sh(&format!("{fail}; echo lost > mnt/take; until umount mnt; do sleep 0.01; done"));
    assert!(!scratch.daemon.take().unwrap().succeeds());
    assert!(scratch.log().contains("/take could not be written"), "{}", scratch.log());
}

#[test]
fn mapped_pages_wait_for_the_device_up_to_the_io_timeout() {
    for (options, errors, kept) in [("", "a", "x"), ("io_timeout=1s", "a msync:EIO", "a")] {
        let (mut scratch, fail, heal) = with_switch(options);
        scratch.compile("mapping");
        scratch.sh("head -c 4K /dev/zero | tr '\\0' a > mnt/file; sync mnt/file");
        let outage = format!("{fail}; mkdir mnt/dir; ! sync mnt/dir 2> /dev/null && touch out");
        let _healer =
            scratch.spawn(&format!("until [ -e out ]; do sleep 0.1; done; sleep 4; {heal}"));
        let steps = format!("rw shared peek '!{outage}' fill=x msync");
        assert_eq!(scratch.sh(&format!("mapping mnt/file {steps}")).trim(), errors);
        wait_for_state(&scratch, "writable");
        scratch.remount("");
        assert_eq!(scratch.sh("tr -s ax < mnt/file"), kept);
    }
}
