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

#[test]
fn with_sync_a_write_is_durable_when_it_returns() {
    let mut scratch = Scratch::formatted("64M");
    scratch.sh("head -c 3M /dev/urandom > film && echo note > note");
    // A new file bypasses the kernel's cache, and a small one that is opened again does not.
    for (change, check) in [
        ("cat film > mnt/film", "cmp film mnt/film"),
        ("cat note > mnt/note; cat note >> mnt/note", "cat note note | cmp - mnt/note"),
    ] {
        scratch.mount("sync,simulate=5400rpm");
        let daemon = scratch.daemon.as_ref().unwrap().0.id();
        scratch.sh(&format!("{change}; kill -9 {daemon}"));
        scratch.kill_daemon();
        scratch.mount("");
        scratch.sh(check);
        scratch.unmount();
    }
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
