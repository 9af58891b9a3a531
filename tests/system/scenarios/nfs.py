"""An NFS export over the guest's loopback. Version 3 pins nothing on the server; version 4 does."""

from machine import Disk, Machine
from scenario import Scenario


def run(guest: Machine, script: str) -> None:
    guest.run(f". /opt/checks/nfs.sh\n{script}")


def prepare(guest: Machine) -> None:
    guest.run('format "$(disk media)" media; attach LABEL=media /srv/media allow_other')
    run(guest, "start_server; import 3 /mnt/v3; import 4 /mnt/v4")


scenario = Scenario([Disk("media")], prepare)


@scenario.check
def v3_with_dropped_caches(guest: Machine) -> None:
    run(guest, "handles_outlast 3 forget_inodes")


@scenario.check
def v4_with_dropped_caches(guest: Machine) -> None:
    run(guest, "handles_outlast 4 forget_inodes")


@scenario.check
def v4_across_a_remount(guest: Machine) -> None:
    run(guest, "handles_outlast 4 remount_export")


@scenario.check
def v3_across_a_remount(guest: Machine) -> None:
    run(guest, "handles_outlast 3 remount_export")


@scenario.check
def old_handle_reaches_no_other_file(guest: Machine) -> None:
    """The deleted file is the newest, so its number is the likeliest to be used again."""
    script = """
        echo kept >/srv/media/kept
        echo deleted >/srv/media/deleted
        exec 3</mnt/v3/kept 4</mnt/v3/deleted
        rm /srv/media/deleted
        remount_export 3<&- 4<&-
        for number in {1..50}; do echo secret >/srv/media/other$number; done
        refused 'Stale file handle' cat <&4
        same "$(cat <&3)" kept
    """
    run(guest, script)
