//! The mount options that other file systems have.

use crate::booting::installed;
use crate::support::*;

#[test]
fn the_usual_options_are_accepted_and_reach_the_kernel() {
    let said = installed(
        "mount -t cmfs $device mnt -o sync,dirsync,noatime,strictatime,nosymfollow,lazytime,errors=remount-ro,acl,user_xattr,uhelper=udisks2
         echo \"options: $(findmnt -kno OPTIONS mnt)\"
         touch mnt/file; ln -s file mnt/link; refuses cat mnt/link
         umount -i mnt
         refuses mount -t cmfs $device mnt -o errors=panic",
    );
    assert!(said.contains("options: rw,nosymfollow,sync,dirsync,lazytime,user_id"), "{said}");
    assert!(said.contains("Too many levels") && said.contains("only has errors=remount-ro"));
}

/// Kills the daemon as soon as each change has returned, and checks it after a new mount.
fn survive_a_kill(option: &str, changes: &[(&str, &str)]) {
    let mut scratch = Scratch::formatted("64M");
    scratch.sh("head -c 3M /dev/urandom > film && echo note > note");
    for (change, check) in changes {
        scratch.mount(&format!("{option},simulate=5400rpm"));
        let daemon = scratch.daemon.as_ref().unwrap().0.id();
        scratch.sh(&format!("{change}; kill -9 {daemon}"));
        scratch.kill_daemon();
        scratch.mount("");
        scratch.sh(check);
        scratch.unmount();
    }
}

#[test]
fn with_sync_a_change_is_durable_when_it_returns() {
    // A new file bypasses the kernel's cache, and a small one that is opened again does not.
    survive_a_kill(
        "sync",
        &[
            ("exec 3> mnt/film; dd if=film bs=1M >&3", "cmp film mnt/film"),
            ("cat note > mnt/a; exec 3>> mnt/a; echo note >&3", "cat note note | cmp - mnt/a"),
            ("truncate -s 5 mnt/a; chmod 600 mnt/a", "cmp note mnt/a && ls -l mnt/a | grep ^-rw--"),
            ("mv mnt/a mnt/b", "test -e mnt/b"),
        ],
    );
}

#[test]
fn with_dirsync_a_change_of_a_name_is_durable_when_it_returns() {
    survive_a_kill(
        "dirsync",
        &[
            ("mkdir mnt/dir", "test -d mnt/dir"),
            ("exec 3> mnt/a", "test -f mnt/a"),
            ("ln mnt/a mnt/b", "test -f mnt/b"),
            ("ln -s a mnt/c", "test -L mnt/c"),
            ("mv mnt/b mnt/d", "test -f mnt/d -a ! -e mnt/b"),
            ("rm mnt/d", "test ! -e mnt/d"),
            ("rmdir mnt/dir", "test ! -e mnt/dir"),
        ],
    );
}

#[test]
fn mount_n_mounts_in_another_namespace_and_does_not_keep_it_alive() {
    installed(
        "unshare --mount sh -c 'touch started; exec sleep 600' & other=$!
         until test -e started; do sleep 0.01; done
         mount -N $other -t cmfs $device $PWD/mnt
         refuses mountpoint mnt
         nsenter -t $other -m sh -c \"mountpoint $PWD/mnt && echo kept > $PWD/mnt/file\"
         umount -N $other $PWD/mnt

         cmfs mount --foreground -N $other $device $PWD/mnt & daemon=$!
         until nsenter -t $other -m mountpoint -q $PWD/mnt; do kill -0 $daemon; sleep 0.01; done
         kill $daemon; wait $daemon
         refuses grep \" $PWD/mnt \" /proc/$other/mountinfo

         cmfs mount -N /proc/$other/ns/mnt $device $PWD/mnt
         kill $other; wait $other || true
         cmfs mount $device mnt; grep kept mnt/file
         refuses cmfs mount -N $other $device mnt",
    );
}

#[test]
fn a_user_gets_sync_and_a_clean_stop_too() {
    let said = installed(&format!(
        "chmod 666 /dev/fuse; chown 65534 . mnt; {AS_NOBODY} cmfs mkfs -q --size 32M --simulate ssd own
         {AS_NOBODY} cmfs mount --foreground own mnt -o sync,dirsync & daemon=$!
         until grep \" $PWD/mnt \" /proc/self/mountinfo; do kill -0 $daemon; sleep 0.01; done
         {AS_NOBODY} touch mnt/file
         kill $daemon; wait $daemon
         refuses grep -q \" $PWD/mnt \" /proc/self/mountinfo
         cmfs fsck own"
    ));
    assert!(said.contains("rw,sync,dirsync,user_id=65534") && said.contains(": clean"), "{said}");
}

#[test]
fn max_metadata_bounds_what_attributes_may_take() {
    let scratch = Scratch::mounted("256M", "max_metadata=1M");
    let value = "a".repeat(60_000);
    let fill =
        format!("for n in {{1..30}}; do touch mnt/$n; setfattr -n user.a -v {value} mnt/$n; done");
    scratch.fails(&fill, 1, "No space left");
    scratch.sh("getfattr -n user.a mnt/5 > /dev/null && rm mnt/*");
}

#[test]
fn strictatime_follows_every_read_and_relatime_does_not() {
    let moves = ["strictatime", "relatime"].map(|option| {
        let scratch = Scratch::mounted("64M", option);
        scratch.sh("head -c 3M /dev/urandom > mnt/film; sleep 1.1");
        let read = "cat mnt/film > /dev/null; sleep 1.1; stat --cached=never -c %X mnt/film";
        scratch.sh(read) != scratch.sh(read)
    });
    assert_eq!(moves, [true, false]);
}
