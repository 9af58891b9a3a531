//! What an owner types after a fault loses no volume.

use crate::support::*;

/// `put NAME SIZE` writes a file to the volume, and keeps it in src. `intact DIR` counts those in DIR.
const TOOLS: &str = r#"mkdir -p src away
put() { mkdir -p "$(dirname src/$1)" "$(dirname mnt/$1)"; head -c $2 /dev/urandom | tee src/$1 > mnt/$1; }
intact() { (cd src; find . -type f) | while read -r name; do cmp -s src/$name $1/$name 2> /dev/null && echo; done | wc -l || true; }
alone() { mv *.img away; mv away/$1 .; "${@:2}"; mv away/* .; }
"#;

fn sh(scratch: &Scratch, script: &str) -> String {
    scratch.sh(&format!("{TOOLS}{script}"))
}

/// a has recorded on without b.
fn parted_mirror() -> Scratch {
    let scratch = Scratch::empty();
    sh(
        &scratch,
        "cmfs mkfs -q --timing ssd --size 128M --copies 2 a.img b.img; cmfs mount a.img mnt; put old 2M; umount mnt
         alone a.img cmfs mount -o degraded a.img mnt; put new 3M; umount mnt",
    );
    scratch
}

#[test]
fn the_machine_refuses_to_write_to_the_older_half() {
    let scratch = parted_mirror();
    scratch.sh("mv a.img away");
    for words in ["a newer state of the volume, which is on disk 0", "with -o degraded,force"] {
        scratch.fails("cmfs mount -o degraded b.img mnt", 32, words);
    }
    assert!(scratch.sh("cmfs extract b.img out 2>&1").contains("these disks are out of date"));
    let before = scratch.sh("cksum b.img; cmfs fsck -y -f --degraded b.img > /dev/null");
    scratch.sh("cmfs mount -o degraded,ro b.img mnt 2>&1; cmp src/old mnt/old");
    scratch.fails("cmfs mount -o remount,rw b.img mnt", 32, "has seen a newer state");
    assert!(before.contains(&scratch.sh("umount mnt; cksum b.img")));
    scratch.sh("mv away/a.img .; cmfs mount b.img mnt; cmp src/new mnt/new; umount mnt");
}

#[test]
fn halves_with_writes_of_their_own_are_named_and_joined_only_as_the_refusal_says() {
    let scratch = parted_mirror();
    sh(&scratch, "alone b.img cmfs mount -o degraded,force b.img mnt; put later 1M");
    scratch.fails("cmfs device add mnt a.img", 1, "holds writes that the mounted disks lack");
    scratch.sh("umount mnt");
    for command in ["mount a.img mnt", "mount -o degraded b.img mnt", "fsck -y --degraded a.img"] {
        let (code, said) = scratch.attempt(&format!("cmfs {command}"));
        let says = [
            "a.img has 1 file (3.00 MiB)",
            "newest is /new",
            "newest is /later",
            "degraded,force KEEP",
        ];
        assert!(code != 0 && says.iter().all(|words| said.contains(words)), "{said}");
    }
    scratch.sh(
        "cmfs extract b.img out; cmp src/later out/later; cmfs mount -o degraded,force a.img mnt
         cmfs device replace --force --timing ssd --wait mnt b.img b.img; umount mnt",
    );
    sh(&scratch, "alone b.img cmfs mount -o degraded b.img mnt; cmp src/new mnt/new; umount mnt");
}

#[test]
fn fsck_changes_nothing_that_a_disks_return_would_cure() {
    let scratch = Scratch::empty();
    let said = sh(
        &scratch,
        "cmfs mkfs -q --timing ssd --size 64M --copies 2 {a,b,c,d}.img; cmfs mount a.img mnt
         for n in {1..12}; do put $n/film 1M; done; umount mnt; cksum *.img > before
         for pair in 'a b c' 'a c b' 'a d b' 'b c a' 'b d a' 'c d a'; do
           set -- $pair; mv $1.img $2.img away; cmfs fsck -y -f --degraded $3.img || true; mv away/* .
         done 2>&1; cksum *.img | cmp - before",
    );
    assert!(said.contains("nothing was changed, since the journal may be whole on disk"), "{said}");
}

#[test]
fn each_disk_alone_gives_back_its_files_by_name() {
    let scratch = Scratch::empty();
    sh(
        &scratch,
        "cmfs mkfs -q --timing 7200rpm --size 64M {0..4}.img; cmfs mount 0.img mnt
         for n in {1..10}; do put $n/film 3M; sync mnt/$n/film; done",
    );
    let lies_on = |n| scratch.json(&format!("cmfs info mnt/{n}/film --json"))["disks"].clone();
    let places = Vec::from_iter((1..=10).map(lies_on));
    scratch.sh("umount mnt");
    for disk in 0..5 {
        let own = places.iter().filter(|disks| **disks == serde_json::json!([disk])).count();
        let script = format!(
            "rm -rf out; both() {{ cmfs extract {disk}.img out || true; cmfs mount -o ro,degraded {disk}.img mnt; }}
             alone {disk}.img both > /dev/null 2>&1; intact out; intact mnt; umount mnt"
        );
        assert_eq!(sh(&scratch, &script), format!("{own}\n{own}\n"));
        assert!(own > 0);
    }
}

#[test]
fn members_whose_heads_were_overwritten_are_read_by_their_distant_labels() {
    for damage in [
        "sfdisk -q $image <<< 'label: gpt'",
        "dd if=/dev/urandom of=$image bs=256k count=1 conv=notrunc status=none",
    ] {
        let scratch = Scratch::empty();
        let script = format!(
            "cmfs mkfs -q --timing 7200rpm --size 128M a.img b.img; cmfs mount a.img mnt
             for n in {{1..9}}; do put film$n 5M; done; umount mnt
             for image in a.img b.img; do {damage}; done
             cmfs extract --force a.img out > said 2>&1 || true; intact out"
        );
        assert_eq!(sh(&scratch, &script), "9\n", "{}", scratch.sh("cat said"));
    }
}

#[test]
fn a_backup_image_never_takes_the_live_ones_beside_it() {
    let scratch = Scratch::empty();
    scratch.sh("cmfs mkfs -q --timing ssd --size 64M a.img b.img; cp a.img a.bak; cp b.img b.bak
         cmfs mount a.img mnt; echo live > mnt/file; umount mnt; cksum a.img b.img > before");
    scratch.fails("cmfs mount a.bak mnt", 32, "is missing");
    scratch
        .sh("cmfs mount -o device=b.bak a.bak mnt; test ! -e mnt/file; touch mnt/other; umount mnt
         cksum a.img b.img | cmp - before");
    scratch.fails("cmfs mount -o device=b.bak a.img mnt", 32, "cannot be merged");
}

/// Two disks with one copy of four films, of which `gone` is missing.
fn pool_without(gone: &str) -> Scratch {
    let scratch = Scratch::empty();
    let script = format!(
        "cmfs mkfs -q --timing ssd --size 128M --layout interleave a.img b.img; cmfs mount a.img mnt
         for n in {{1..4}}; do put film$n 16M; done; umount mnt
         {gone}; alone a.img cmfs mount -o degraded,force a.img mnt 2> /dev/null"
    );
    sh(&scratch, &script);
    scratch
}

#[test]
fn a_disk_that_is_taken_back_by_force_keeps_the_files_that_only_it_has() {
    for (gone, refusal) in [
        (
            "alone b.img cmfs mount -o degraded b.img mnt; put other 9M; rm src/other; umount mnt",
            "holds writes",
        ),
        ("sfdisk -q b.img <<< 'label: gpt' 2> /dev/null", "has been disk 1 of this volume"),
    ] {
        let scratch = pool_without(gone);
        scratch.fails("cmfs device add mnt b.img", 1, refusal);
        scratch.sh("cmfs device replace --force --wait mnt 1 b.img");
        let script =
            "intact mnt; umount mnt; cmfs mount b.img mnt; intact mnt; ls mnt | wc -l; umount mnt";
        assert_eq!(sh(&scratch, script), "4\n4\n4\n", "{gone}");
    }
}

#[test]
fn a_disk_whose_head_was_wiped_is_taken_back() {
    for gone in
        ["wipefs -qa b.img", "dd if=/dev/zero of=b.img bs=256k count=1 conv=notrunc status=none"]
    {
        let script = "cmfs device add --wait mnt b.img > /dev/null; intact mnt; umount mnt; cmfs mount a.img mnt; intact mnt; umount mnt";
        assert_eq!(sh(&pool_without(gone), script), "4\n4\n", "{gone}");
    }
}

#[test]
fn a_backup_of_one_disk_is_not_taken_for_it() {
    let scratch = Scratch::empty();
    scratch.sh("mkdir far; cmfs mkfs -q --timing ssd --size 64M --copies 2 a.img far/b.img
         cp far/b.img .; cksum b.img > before
         cmfs mount a.img mnt; echo live > mnt/file; umount mnt; rm far/b.img");
    scratch.fails("cmfs mount a.img mnt", 32, "is missing");
    scratch.sh("cksum b.img | cmp - before; cmfs mount -o device=b.img a.img mnt; umount mnt");
}

#[test]
fn a_wait_for_more_copies_ends_if_there_is_no_room_for_them() {
    let scratch = Scratch::empty();
    sh(
        &scratch,
        "cmfs mkfs -q --timing ssd --size 128M a.img b.img; cmfs mount a.img mnt
         mkdir mnt/two; cmfs policy mnt/two --copies 2; put film 10M
         for n in {1..40}; do dd if=/dev/zero of=mnt/$n bs=1M count=8 conv=fsync 2> /dev/null || break; done
         mv mnt/film mnt/two",
    );
    scratch.fails("timeout 30 cmfs policy mnt/two --copies 2 --wait", 1, "no disk has room");
    scratch.sh("cmp src/film mnt/two/film; umount mnt");
}
