//! What `cmfs policy` says of inherited settings.

use crate::support::*;

#[test]
fn setting_copies_names_the_paths_that_keep_their_own() {
    let scratch = Scratch::empty();
    scratch.sh("cmfs mkfs -q --timing 7200rpm --size 128M a.img b.img; cmfs mount a.img mnt
         mkdir mnt/films mnt/transcodes; head -c 3M /dev/urandom > mnt/films/a
         cmfs policy mnt/films --layout interleave; cmfs policy mnt/transcodes --copies 1");
    let said = scratch.sh("cmfs policy mnt --copies 2 --wait");
    assert!(said.contains("/transcodes in the volume keeps") && !said.contains("films"), "{said}");
    assert_eq!(
        scratch.sh("cmfs policy mnt/films"),
        "mnt/films: 2 copies, interleave (set here: layout)\n"
    );
    assert_eq!(scratch.json("cmfs info mnt/films/a --json")["copies"], 2);
    scratch.sh("umount mnt");
}

#[test]
fn a_wait_for_more_copies_outlasts_a_brief_lack_of_room() {
    let scratch = Scratch::empty();
    scratch.sh("cmfs mkfs -q --timing 7200rpm --size 256M a.img; cmfs mount a.img mnt
         for name in films other transcodes; do
           mkdir mnt/$name; head -c 10M /dev/urandom > mnt/$name/a; sync mnt/$name/a
         done
         cmfs device add mnt ssd.img --flash --size 64M --timing ssd --wait
         cmfs policy mnt/films --head 1s; cmfs policy mnt/transcodes --copies 1
         cmfs device add mnt b.img --size 256M --timing 7200rpm --wait
         cmfs policy mnt --copies 2 --wait");
    for name in ["films", "other"] {
        assert_eq!(scratch.json(&format!("cmfs info mnt/{name}/a --json"))["copies"], 2);
    }
    scratch.sh("umount mnt");
}
