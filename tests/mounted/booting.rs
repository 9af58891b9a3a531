//! What systemd, udev and `mount -a` ask of cmfs. Each test has its own /sbin, /run and /dev.

use crate::support::*;

/// Runs a script with cmfs installed, and a volume labelled `$label` on the loop device `$device`.
pub fn installed(script: &str) -> String {
    let mut scratch = Scratch::empty();
    let label = format!("test-{}", fastrand::u64(..));
    scratch.sh(&format!(
        "cmfs mkfs -q --size 64M --simulate ssd -L {label} img
         cmfs install --root root --prefix $PWD"
    ));
    let device = scratch.attach_loop();
    let prelude = format!(
        "device={device} label={label}
         trap 'kill $(jobs -p) 2> /dev/null || true; umount -l mnt 2> /dev/null || true' EXIT
         # These copies of other tests' mounts would keep their devices busy.
         umount -acil -t fuse.cmfs,fuseblk.cmfs || true
         refuses() {{ if \"$@\"; then exit 1; fi; }}
         mount -t overlay overlay -o lowerdir=root/sbin:/sbin/ /sbin/
         mount -t tmpfs tmpfs /run
         mkdir dev && mount -t tmpfs tmpfs dev && cp -a /dev/{{null,zero,urandom,fuse}} $device dev/
         ln -s /proc/self/fd dev/fd && mount --move dev /dev
         export LIBMOUNT_FSTAB=$PWD/fstab FSTAB_FILE=$PWD/fstab && touch fstab"
    );
    std::fs::write(scratch.path("script"), format!("{prelude}\n{script}")).unwrap();
    scratch.sh("unshare --mount bash -euxo pipefail script")
}

/// The manual's line, for the volume of `installed`.
fn documented_line() -> String {
    let manual = include_str!("../../docs/install.md");
    let line = manual.lines().find(|line| line.starts_with("/dev/disk/by-label/media")).unwrap();
    line.replace("/srv/media", "$PWD/mnt").replace("by-label/media", "by-label/$label")
}

#[test]
fn the_documented_line_makes_boot_run_fsck_cmfs() {
    // The second command is systemd-fsck's.
    let said = installed(&format!(
        "echo \"{}\" > fstab
         mkdir -p /dev/disk/by-label && ln -s $device /dev/disk/by-label/$label
         fsck -y -T -l -M /dev/disk/by-label/$label
         fsck -y -T -l -M $device
         mount -a && mountpoint mnt",
        documented_line()
    ));
    assert_eq!(said.matches(": clean; -f checks").count(), 2, "{said}");
    assert!(!said.contains("e2fsck"), "{said}");
}

#[test]
fn a_line_that_would_make_boot_run_e2fsck_is_warned_of() {
    let said = installed(
        "echo \"LABEL=$label $PWD/mnt cmfs defaults 0 2\" > fstab
         mkdir -p /dev/disk/by-label && ln -s $device /dev/disk/by-label/$label
         mount -a && mountpoint mnt",
    );
    assert!(said.contains("boot runs e2fsck") && said.contains("write /dev/disk/by-label/test-"));
}

#[test]
fn the_documented_line_mounts_without_udev() {
    installed(&format!(
        "echo \"{}\" > fstab
         mount -a && mountpoint mnt && mount -a && umount mnt
         refuses mountpoint mnt
         eval $(cmfs identify --udev $device)
         mount -t cmfs /dev/disk/by-uuid/$ID_FS_UUID mnt && mountpoint mnt",
        documented_line()
    ));
}

#[test]
fn nofail_forgives_a_missing_device_and_nothing_else() {
    installed(
        "for source in /dev/missing /dev/null/missing /dev/disk/by-label/missing-$label; do
             echo \"$source $PWD/mnt cmfs nofail 0 0\" > fstab
             mount -a
             refuses mountpoint mnt
             echo \"$source $PWD/mnt cmfs defaults 0 0\" > fstab
             refuses mount -a
         done
         cmfs mount LABEL=missing-$label mnt -o nofail
         truncate -s 64M blank && refuses mount -t cmfs -o nofail blank mnt",
    );
}

/// autofs lets only its manager's process group touch the directory while it is being mounted.
#[test]
fn the_daemon_leaves_its_process_group_only_after_the_mount() {
    let scratch = Scratch::formatted("64M");
    let traced =
        scratch.spawn("exec strace -f -o trace -e trace=mount,setsid,setpgid cmfs mount img mnt");
    let trace = || std::fs::read_to_string(scratch.path("trace")).unwrap_or_default();
    wait_until("it has left", || trace().contains("setsid(") && scratch.is_mounted());
    wait_until("it is unmounted", || scratch.attempt("umount mnt").0 == 0);
    assert!(traced.succeeds());
    assert!(trace().find("mount(").unwrap() < trace().find(" set").unwrap(), "{}", trace());
}

#[test]
fn the_udev_rule_keeps_the_links_of_a_suspended_device_without_reading_it() {
    let said = installed(
        "mkdir -p /run/udev/rules.d && rules=/run/udev/rules.d
         printf '#!/bin/sh\\necho probed >> %s/probes; exec %s \"$@\"\\n' $PWD $PWD/bin/cmfs > probe
         chmod +x probe && sed \"s|$PWD/bin/cmfs|$PWD/probe|\" root/etc/udev/rules.d/61-cmfs.rules > $rules/61-cmfs.rules
         event() { udevadm test --action=change /sys/class/block/${device#/dev/} 2> /dev/null > said; }
         event && grep \"^DEVLINKS=.*by-label/$label\" said
         for flag in DM_SUSPENDED DM_NOSCAN DM_UDEV_DISABLE_OTHER_RULES_FLAG; do
             echo \"ENV{$flag}=\\\"1\\\"\" > $rules/55-flag.rules
             event && grep \"^DEVLINKS=.*by-label/$label\" said && grep -x ID_FS_TYPE=cmfs said || exit 1
         done
         echo \"probes: $(wc -l < probes).\"",
    );
    assert!(said.contains("probes: 1."), "{said}");
}
