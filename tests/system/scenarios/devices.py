"""Volumes on partitions, arrays and logical volumes, and on disks that come and go."""

from machine import Disk, Machine
from scenario import Scenario

scenario = Scenario(
    [
        Disk("parted"),
        Disk("native4k", sector_bytes=4096),
        Disk("was-xfs", size_mib=512),
        Disk("erased"),
        *(Disk(f"mirror{number}", size_mib=128) for number in range(2)),
        *(Disk(f"parity{number}", size_mib=128) for number in range(3)),
        Disk("growing", size_mib=512),
        Disk("suspended"),
        Disk("unplugged"),
        Disk("replugged"),
    ]
)


@scenario.check
def partition(guest: Machine) -> None:
    guest.run("""
        whole=$(disk parted)
        printf 'label: gpt\\n,128M\\n,\\n' | sfdisk --quiet --lock "$whole"
        udevadm settle
        eventually test -e "$whole-part2"
        mkfs.ext4 -q "$whole-part2"
        round_trip "$whole-part1" parted
        umount /srv/parted
        matches "$(sfdisk --verify "$whole" 2>&1)" '^[^ ]*:.No errors detected'
        e2fsck -n -f "$whole-part2"
    """)


@scenario.check
def sectors_of_4096_bytes(guest: Machine) -> None:
    guest.run("""
        same "$(blockdev --getss "$(disk native4k)")" 4096
        round_trip "$(disk native4k)" native4k
        for copy in /srv/native4k /var/expected/srv/native4k; do
          printf 'across two sectors' | dd of=$copy/large bs=1 seek=8190 conv=notrunc,fsync status=none
        done
        umount /srv/native4k
        attach LABEL=native4k /srv/native4k
        intact /srv/native4k
        umount /srv/native4k
    """)


@scenario.check
def former_xfs_disk(guest: Machine) -> None:
    guest.run("""
        mkfs.xfs -q "$(disk was-xfs)"
        round_trip "$(disk was-xfs)" was-xfs
        umount /srv/was-xfs
        refused 'could not find valid secondary superblock' xfs_repair "$(disk was-xfs)"
        attach LABEL=was-xfs /srv/was-xfs
        intact /srv/was-xfs
        umount /srv/was-xfs
    """)


@scenario.check
def erase(guest: Machine) -> None:
    guest.run("""
        format "$(disk erased)" erased
        cmfs erase --force "$(disk erased)"
        eventually test ! -L /dev/disk/by-label/erased
        refused 'not a cmfs volume' mount -t cmfs "$(disk erased)" /mnt
    """)


def outlives_a_member(guest: Machine, name: str, level: int, count: int, metadata: str) -> None:
    guest.run(f"""
        members=("$(disk {name})"?)
        mdadm --create /dev/md/{name} --quiet --run --assume-clean --metadata={metadata} \\
          --level={level} --raid-devices={count} "${{members[@]}}"
        udevadm settle
        round_trip /dev/md/{name} {name}
        mdadm /dev/md/{name} --fail "$(realpath "${{members[0]}}")"
        fill /srv/{name}
        umount /srv/{name}
        sound /dev/md/{name}
        udevadm trigger --settle "${{members[@]}}"
        test /dev/disk/by-label/{name} -ef /dev/md/{name}
        cmfs mount LABEL={name} /srv/{name}
        intact /srv/{name}
        umount /srv/{name}
    """)


@scenario.check
def md_raid_1(guest: Machine) -> None:
    """With md's own superblock at the end, each member begins like the volume."""
    outlives_a_member(guest, "mirror", level=1, count=2, metadata="1.0")


@scenario.check
def md_raid_5(guest: Machine) -> None:
    outlives_a_member(guest, "parity", level=5, count=3, metadata="1.2")


@scenario.check
def lvm_with_growth(guest: Machine) -> None:
    guest.run("""
        vgcreate growing "$(disk growing)"
        lvcreate --name media --size 96M growing
        round_trip /dev/growing/media growing
        refused 'No space left' fallocate --length 128M /srv/growing/more
        rm /srv/growing/more

        lvextend --size 256M growing/media
        matches "$(cmfs grow /srv/growing)" 'grew by 160'
        for _ in {1..40}; do cat /var/expected/srv/growing/large; done >/var/more
        dd if=/var/more of=/srv/growing/more bs=1M conv=fsync status=none
        umount /srv/growing

        lvextend --size 384M growing/media
        matches "$(cmfs grow /dev/growing/media)" 'grew by 128'
        sound /dev/growing/media
        attach LABEL=growing /srv/growing
        intact /srv/growing
        cmp /var/more /srv/growing/more
        fallocate --length 160M /srv/growing/yet-more
        umount /srv/growing
    """)


@scenario.check
def suspended_device_is_not_probed(guest: Machine) -> None:
    """A read of it would block until the resume, and udev's event with it."""
    guest.run("""
        vgcreate suspended "$(disk suspended)"
        lvcreate --name media --size 96M suspended
        device=$(realpath /dev/suspended/media)
        format "$device" suspended
        udevadm settle
        blockdev --flushbufs "$device"
        dmsetup suspend suspended-media
        trap 'dmsetup resume suspended-media' EXIT
        timeout 60 udevadm trigger --action=change --settle "$device" ||
          fail "udev is stuck: $(pgrep --list-full cmfs)"
        matches "$(udevadm info "$device")" DM_SUSPENDED=1
        test /dev/disk/by-label/suspended -ef "$device"
        dmsetup resume suspended-media
        udevadm settle
        test /dev/disk/by-label/suspended -ef "$device"
    """)


@scenario.check
def unplug(guest: Machine) -> None:
    guest.run("""
        round_trip "$(disk unplugged)" unplugged
        same "$(status_field /srv/unplugged state)" writable
        # The file is open and its name is committed, so that a data write is the first to fail.
        mkfifo /run/go
        systemd-run --unit=unplugged --remain-after-exit dd if=/run/go of=/srv/unplugged/take bs=1M \\
          iflag=fullblock conv=fsync
        sleep 3000 >/run/go &
        echo $! >/run/go.pid
        eventually sync /srv/unplugged/take
    """)
    guest.unplug("unplugged")
    guest.run("""
        head -c 8M /dev/zero >/run/go || echo "the recorder has ended early"
        kill "$(cat /run/go.pid)"
        eventually systemctl is-failed unplugged
        journalctl --sync
        matches "$(journalctl --output=cat --identifier=dd)" 'Input/output error'
        same "$(status_field /srv/unplugged state)" failed
        matches "$(status_field /srv/unplugged failure)" gone
        matches "$(cmfs status /srv/unplugged)" gone
        said=$(journalctl --output=cat --identifier=cmfs)
        matches "$said" gone
        lacks "$said" '[Nn]o space'
        umount /srv/unplugged
    """)


@scenario.check
def replug(guest: Machine) -> None:
    """The old mount is still there when the disk returns, so it gets another name."""
    guest.run('round_trip "$(disk replugged)" replugged; realpath "$(disk replugged)" >/run/old-name')
    guest.unplug("replugged")
    guest.run("""
        test ! -L /dev/disk/by-label/replugged
        refused 'Input/output error|Read-only' dd if=/dev/zero of=/srv/replugged/take bs=1M count=4 conv=fsync
    """)
    guest.plug("replugged")
    guest.run("""
        test ! "$(disk replugged)" -ef "$(cat /run/old-name)"
        eventually test /dev/disk/by-label/replugged -ef "$(disk replugged)"
        umount /srv/replugged
        attach LABEL=replugged /srv/replugged
        intact /srv/replugged
        same "$(status_field /srv/replugged state)" writable
        fill /srv/replugged
        umount /srv/replugged
        sound "$(disk replugged)"
    """)
