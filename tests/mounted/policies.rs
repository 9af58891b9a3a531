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
