//! `mount -o remount`, through mount(8) and its helper.

use crate::booting::installed;
use crate::support::*;

#[test]
fn remount_ro_leaves_a_clean_volume_and_rw_takes_it_back() {
    let said = installed(
        "head -c 10M /dev/urandom > film
         for source in $device 'the line' img; do
             case $source in
             'the line') echo \"$device $PWD/mnt cmfs buffer=32M,allow_other,nosuid 0 0\" > fstab
                 mount $PWD/mnt ;;
             img) : > fstab; cp copy other; mount -t cmfs other mnt ;;
             *) mount -t cmfs $device mnt -o simulate=5400rpm ;;
             esac
             cp film mnt/film
             exec 3>> mnt/open; refuses mount -o remount,ro $PWD/mnt; echo still >&3; exec 3>&-
             mount -o remount,ro $PWD/mnt
             cp $(findmnt -no SOURCE mnt) copy
             [[ $(cmfs fsck -n copy) == *clean* ]]
             rm -rf out; cmfs extract copy out; cmp film out/film
             refuses touch mnt/new
             cmp film mnt/film; cmp copy $(findmnt -no SOURCE mnt)
             cmfs status mnt --json | grep '\"state\": \"read-only\"'
             mount -o remount,rw $PWD/mnt
             echo again >> mnt/count; rm mnt/film
             umount mnt
         done
         mount -t cmfs $device mnt; echo \"times: $(wc -l < mnt/count)\"",
    );
    assert!(said.contains("a file is open for writing") && said.contains("times: 2"), "{said}");
}

#[test]
fn a_volume_that_was_mounted_ro_can_become_writable_unless_its_device_cannot() {
    let said = installed(
        "mount -t cmfs $device mnt -o ro
         blockdev --setro $device
         mount -o remount,rw $PWD/mnt || refused=1
         blockdev --setrw $device
         test $refused; findmnt -no OPTIONS mnt | grep ^ro,
         mount -o remount,rw $PWD/mnt
         echo kept > mnt/file; umount mnt
         cmfs fsck -n -f $device

         cp $device other; mkdir second
         cmfs mount other mnt -o ro; ln other alias; cmfs mount alias second -o ro
         mount -o remount,rw $PWD/mnt || echo refused
         umount second; findmnt -no OPTIONS mnt | grep ^ro,
         tries=0; until mount -o remount,rw $PWD/mnt; do ((++tries < 100)); sleep 0.1; done
         echo more >> mnt/file; cat mnt/file",
    );
    assert!(
        said.contains("another cmfs process is reading") && said.contains("kept\nmore\n"),
        "{said}"
    );
}

#[test]
fn a_remount_changes_the_kernels_options_and_refuses_to_change_the_daemons() {
    let said = installed(&format!(
        "cmfs mount --foreground $device mnt -o noatime,allow_other,buffer=32M & daemon=$!
         until mountpoint -q mnt; do kill -0 $daemon; sleep 0.01; done
         refuses mount -o remount,ro,buffer=64M $PWD/mnt
         refuses {AS_NOBODY} cmfs mount $device mnt -o remount,ro
         refuses cmfs mount $device root -o remount,ro
         head -c 2M /dev/urandom > mnt/film; touch -d 2001-01-01 mnt/film
         mount -o remount,buffer=32M,sync,noexec,relatime $PWD/mnt
         findmnt -no OPTIONS mnt | grep '^rw,noexec,relatime,sync'
         cat mnt/film > /dev/null; mkdir mnt/durable
         kill -9 $daemon; wait $daemon || true; umount mnt
         cmfs mount $device mnt; test -d mnt/durable
         [[ $(stat -c %x mnt/film) != 2001* ]]"
    ));
    for expected in ["a remount cannot set buffer=64M", "only root may", "is not mounted"] {
        assert!(said.contains(expected), "{expected} is not in:\n{said}");
    }
}
