"""A disk that half works, a volume that is full, and a daemon that is killed."""

from machine import Disk, Machine
from scenario import Scenario

scenario = Scenario(
    [Disk("worn"), Disk("silent"), Disk("full", size_mib=64), Disk("killed"), Disk("held")]
)


@scenario.check
def sectors_that_cannot_be_written(guest: Machine) -> None:
    """One sector in every 4 MiB goes bad, so the 20 files cannot miss them all."""
    guest.run("""
        under=$(realpath "$(disk worn)")
        dmsetup create worn --table "0 $((256 * 2048)) linear $under 0"
        format /dev/mapper/worn worn
        for ((start = 0; start < 256 * 2048; start += 8192)); do
          echo "$start 5000 linear $under $start"
          echo "$((start + 5000)) 1 error"
          echo "$((start + 5001)) 3191 linear $under $((start + 5001))"
        done | dmsetup load worn
        dmsetup resume worn
        attach /dev/mapper/worn /srv/worn
        head -c 2M /dev/urandom >/run/take
        for take in /srv/worn/take{1..20}; do dd if=/run/take of=$take bs=1M conv=fsync status=none; done
        same "$(status_field /srv/worn state)" writable
        umount /srv/worn
        journalctl --sync
        matches "$(journalctl --output=cat --identifier=cmfs)" 'the place is retired'
        attach /dev/mapper/worn /srv/worn
        for take in /srv/worn/take{1..20}; do cmp /run/take $take; done
        umount /srv/worn
        sound /dev/mapper/worn
    """)


@scenario.check
def disk_that_is_silent_and_then_answers(guest: Machine) -> None:
    guest.run("""
        dmsetup create silent --table "0 $((256 * 2048)) linear $(realpath "$(disk silent)") 0"
        format /dev/mapper/silent silent
        attach /dev/mapper/silent /srv/silent io_timeout=3s
        is_in_state() { [[ $(status_field /srv/silent state) == "$1" ]]; }
        head -c 2M /dev/urandom >/run/take
        exec 3>/srv/silent/take
        sync /srv/silent/take
        dmsetup suspend --nolockfs silent
        trap 'dmsetup resume silent' EXIT
        dd if=/run/take bs=1M status=none >&3
        eventually is_in_state failed
        dmsetup resume silent
        eventually is_in_state writable
        exec 3>&-
        fill /srv/silent
        umount /srv/silent
        sound /dev/mapper/silent
        attach /dev/mapper/silent /srv/silent
        cmp /run/take /srv/silent/take
        intact /srv/silent
        umount /srv/silent
    """)


@scenario.check
def mapping_on_a_full_volume(guest: Machine) -> None:
    guest.run("""
        format "$(disk full)" full
        attach LABEL=full /srv/full
        fill /srv/full
        cp /srv/full/{large,clone}
        truncate --size=3M /srv/full/sparse
        refused 'No space left' dd if=/dev/zero of=/srv/full/filler bs=1M
        for file in /srv/full/{clone,sparse}; do
          mapped_write.py $file
          cat $file >/dev/null
        done
        intact /srv/full
        rm /srv/full/filler
        fill /srv/full
        umount /srv/full
        sound "$(disk full)"
    """)


@scenario.check
def rewritten_file_is_old_or_new_after_a_kill(guest: Machine) -> None:
    guest.run("""
        format "$(disk killed)" killed
        attach LABEL=killed /srv/killed
        echo old >/srv/killed/settings
        sync /srv/killed/settings
        daemon=$(daemon_of /srv/killed)
        echo new >/srv/killed/settings
        sleep 1.6
        kill -KILL "$daemon"
        umount /srv/killed
        attach LABEL=killed /srv/killed
        matches "$(cat /srv/killed/settings)" '^(old|new)$'
        umount /srv/killed
    """)


@scenario.check
def holder_of_a_dead_mount_is_named(guest: Machine) -> None:
    guest.run("""
        round_trip "$(disk held)" held
        unshare --mount sleep 400 &
        holder=$!
        trap 'kill $holder' EXIT
        eventually grep sleep /proc/$holder/comm
        kill -KILL "$(daemon_of /srv/held)"
        umount /srv/held
        remedy="nsenter -t $holder -m umount /srv/held"
        refused "process $holder .sleep.*$remedy" cmfs fsck "$(disk held)"
        refused "process $holder .sleep.*$remedy" mount -t cmfs "$(disk held)" /srv/held
        $remedy
        attach LABEL=held /srv/held
        intact /srv/held
        umount /srv/held
    """)
