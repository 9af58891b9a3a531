//! cmfs under the names that util-linux calls. Each test has a mount namespace of its own, so the
//! machine's /sbin and /dev stay as they are.

use crate::support::*;

fn in_namespace(scratch: &Scratch, script: &str) -> String {
    std::fs::write(
        scratch.path("script"),
        format!("trap 'umount -l mnt 2> /dev/null || true' EXIT\n{script}"),
    )
    .unwrap();
    scratch.sh("unshare --mount bash -euxo pipefail script")
}

#[test]
fn mkfs_fsck_mount_and_fstab_find_the_helpers() {
    let mut scratch = Scratch::empty();
    scratch.sh("truncate -s 64M img && cmfs install --root root --prefix $PWD && test -s root$PWD/share/man/man8/mount.cmfs.8
                bash -n root$PWD/share/bash-completion/completions/cmfs");
    let (device, label) = (scratch.attach_loop(), format!("cmfs-test-{}", fastrand::u64(..)));
    let said = in_namespace(&scratch, &format!(
        "mount -t overlay overlay -o lowerdir=root/sbin:/sbin/ /sbin/
         mkfs -t cmfs -L {label} {device}
         for type in cmfs fuse.cmfs; do
             echo \"{device} $PWD/mnt $type defaults,noatime,nosuid,nodev,nofail,_netdev,x-systemd.device-timeout=5 0 2\" > fstab
             mount -T fstab $PWD/mnt
             findmnt -no FSTYPE,OPTIONS mnt
             echo $type >> mnt/file
             umount mnt
             FSTAB_FILE=fstab fsck -C -a $PWD/mnt
         done
         fsck -t cmfs -n -f {device}
         mount.cmfs LABEL={label} mnt -o ro
         cat mnt/file
         umount mnt
         cmfs identify --udev {device}
         mount -t cmfs /dev/no-such-disk mnt || echo \"missing disk: $?\"
         ! mountpoint -q mnt"
    ));
    for expected in [
        "fuseblk.cmfs rw,nosuid,nodev,noatime",
        "cmfs\nfuse.cmfs\n",
        &format!("ID_FS_LABEL_ENC={label}"),
        "missing disk: 32",
        "cannot open /dev/no-such-disk",
    ] {
        assert!(said.contains(expected), "{expected} is not in:\n{said}");
    }
    assert_eq!(said.matches(": clean").count(), 2);
    assert_eq!(
        scratch.sh(
            "cmfs install --uninstall --root root --prefix $PWD > /dev/null && find root ! -type d"
        ),
        ""
    );
}

#[test]
fn the_helper_programs_are_the_same_tools() {
    let scratch = Scratch::empty();
    let (mkfs, mount, fsck) = (
        env!("CARGO_BIN_EXE_mkfs-cmfs"),
        env!("CARGO_BIN_EXE_mount-cmfs"),
        env!("CARGO_BIN_EXE_fsck-cmfs"),
    );
    let said = scratch.sh(&format!("{mkfs} -q --size 32M img && {mount} img mnt -n -o rw && touch mnt/file && umount mnt && {fsck} -f img"));
    assert!(said.contains("no problems; 2 files"), "{said}");
}

#[test]
fn a_user_who_is_not_root_can_do_it_all_with_an_image() {
    let scratch = Scratch::empty();
    // Distributions let everyone open /dev/fuse. A container's may be root's alone.
    let said = in_namespace(&scratch, &format!(
        "chown 65534 . mnt && mkdir dev && mount -t tmpfs tmpfs dev && mknod -m 666 dev/fuse c 10 229 && mount --bind dev/fuse /dev/fuse
         {AS_NOBODY} bash -euxc 'cmfs mkfs --size 64M img; cmfs mount img mnt; cmfs reserve mnt --write --rate 8Mbit
             echo mine > mnt/file; cmfs status mnt; fusermount3 -u mnt; cmfs fsck -f img; cmfs extract img out; cat out/file'"
    ));
    assert!(
        said.contains("0 of 1") && said.contains("no problems") && said.contains("\nmine\n"),
        "{said}"
    );
}
