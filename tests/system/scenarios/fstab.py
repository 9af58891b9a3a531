"""Volumes that systemd checks and mounts at boot. Every boot has fsck.repair=yes."""

from machine import Disk, Machine
from scenario import Scenario


def prepare(guest: Machine) -> None:
    guest.run("""
        # Blocks of 4 KiB, as on any real disk, put the backup superblocks far from the start.
        mkfs.ext4 -q -b 4096 "$(disk was-ext4)"
        mkfs.ext4 -q -b 4096 "$(disk was-ext4-tag)"
        for name in device label uuid label-tag uuid-tag was-ext4 was-ext4-tag auto; do
          format "$(disk $name)" $name
          attach "$(disk $name)" /srv/$name
          if [[ $name == was-* ]]; then fill /srv/$name 20; else fill /srv/$name 1; fi
          umount /srv/$name
        done
        add_to_fstab "$(disk device)" /srv/device
        add_to_fstab /dev/disk/by-label/label /srv/label
        add_to_fstab "/dev/disk/by-uuid/$(uuid_of "$(disk uuid)")" /srv/uuid
        add_to_fstab LABEL=label-tag /srv/label-tag
        add_to_fstab "UUID=$(uuid_of "$(disk uuid-tag)")" /srv/uuid-tag
        add_to_fstab /dev/disk/by-label/was-ext4 /srv/was-ext4
        add_to_fstab LABEL=was-ext4-tag /srv/was-ext4-tag
        add_to_fstab /dev/disk/by-label/auto /srv/auto x-systemd.automount
        add_to_fstab /dev/disk/by-label/missing /srv/missing
    """)
    guest.power_off()
    guest.boot()


NAMES = ["device", "label", "uuid", "label-tag", "uuid-tag", "was-ext4", "was-ext4-tag", "auto"]
scenario = Scenario([Disk(name, size_mib=1024) for name in NAMES], prepare)


def mounted_at_boot(guest: Machine, name: str) -> None:
    # With nofail the boot does not wait for the mount.
    guest.run(f"""
        eventually systemctl is-active /srv/{name}
        intact /srv/{name}
        touch /srv/{name}/new
        runuser -u nobody -- cmp /srv/{name}/small /var/expected/srv/{name}/small
    """)


def checked_at_boot(guest: Machine, name: str) -> None:
    guest.run(f"""
        said=$(fsck_log "$(awk '$2 == "/srv/{name}" {{ print $1 }}' /etc/fstab)")
        matches "$said" 'clean; -f checks it anyway'
        lacks "$said" 'ext2|e2fsck|fsck failed'
    """)


def sound_when_stopped(guest: Machine, name: str) -> None:
    guest.run(f'systemctl stop /srv/{name}; sound "$(disk {name})"')


@scenario.check
def missing_disk_with_nofail(guest: Machine) -> None:
    guest.run("""
        systemctl is-active local-fs.target multi-user.target
        same "$(systemctl show --value --property=LoadState /srv/missing)" loaded
        refused 'not a mountpoint' mountpoint /srv/missing
        # The boot ended before the wait for the disk did.
        ended=$(systemctl show --value --property=ActiveEnterTimestampMonotonic multi-user.target)
        ((ended < 400 * 1000000))
        grep /srv/missing /etc/fstab >/run/fstab
        mount --all --fstab /run/fstab
    """)


@scenario.check
def by_device(guest: Machine) -> None:
    mounted_at_boot(guest, "device")
    checked_at_boot(guest, "device")


@scenario.check
def by_label(guest: Machine) -> None:
    mounted_at_boot(guest, "label")
    checked_at_boot(guest, "label")


@scenario.check
def by_uuid(guest: Machine) -> None:
    mounted_at_boot(guest, "uuid")
    checked_at_boot(guest, "uuid")


@scenario.check
def label_and_uuid_tags_mount(guest: Machine) -> None:
    mounted_at_boot(guest, "label-tag")
    mounted_at_boot(guest, "uuid-tag")


@scenario.check
def former_ext4_disk(guest: Machine) -> None:
    mounted_at_boot(guest, "was-ext4")
    checked_at_boot(guest, "was-ext4")
    sound_when_stopped(guest, "was-ext4")


@scenario.check
def former_ext4_disk_by_tag(guest: Machine) -> None:
    """With LABEL=, fsck(8) cannot tell the type and runs e2fsck, which must find nothing."""
    mounted_at_boot(guest, "was-ext4-tag")
    guest.run("""
        matches "$(fsck_log /dev/disk/by-label/was-ext4-tag)" 'fsck.ext2: Bad magic number'
        matches "$(journalctl --boot --output=cat --identifier=cmfs)" 'with LABEL=was-ext4-tag in fstab'
    """)
    sound_when_stopped(guest, "was-ext4-tag")


@scenario.check
def remount_with_the_options_of_fstab(guest: Machine) -> None:
    mounted_at_boot(guest, "label")
    guest.run("""
        mount -o remount,ro /srv/label
        refused 'Read-only file system' touch /srv/label/new
        mount -o remount /srv/label
        same "$(status_field /srv/label state)" writable
    """)
    mounted_at_boot(guest, "label")


@scenario.check
def automount(guest: Machine) -> None:
    guest.run("""
        for _ in first again; do
          same "$(systemctl show --value --property=SubState srv-auto.automount)" waiting
          timeout --signal=KILL 120 ls /srv/auto
          intact /srv/auto
          systemctl stop srv-auto.mount
        done
    """)
    checked_at_boot(guest, "auto")
