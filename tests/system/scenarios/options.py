"""The options that mount(8), udisks and administrators pass to any file system."""

from machine import Disk, Machine
from scenario import Scenario


def prepare(guest: Machine) -> None:
    guest.run('round_trip "$(disk media)" media; umount /srv/media')


scenario = Scenario([Disk("media")], prepare)


def mounted_with(guest: Machine, options: str, script: str) -> None:
    """Runs the script in a new mount, for which `flags` prints what the kernel knows."""
    guest.run(f"""
        attach LABEL=media /srv/media {options}
        trap 'umount /srv/media' EXIT
        flags() {{ echo ",$(findmnt --noheadings --output=OPTIONS /srv/media),"; }}
        intact /srv/media
        {script}
    """)


@scenario.check
def sync_and_dirsync(guest: Machine) -> None:
    script = """
        matches "$(flags)" ,sync,
        matches "$(flags)" ,dirsync,
        # Nothing is left to the daemon's memory, so the disk alone has it all.
        echo at-once >/srv/media/synced
        mkdir /srv/media/made
        kill -KILL "$(daemon_of /srv/media)"
        umount /srv/media
        attach LABEL=media /srv/media
        same "$(cat /srv/media/synced)" at-once
        test -d /srv/media/made
    """
    mounted_with(guest, "sync,dirsync", script)


ACCESS_TIMES = """
        head -c 2M /dev/zero >/srv/media/read
        read_and_stat() {
          sleep 1.1
          drop_caches
          cat /srv/media/read >/dev/null
          stat --cached=never --format=%X /srv/media/read
        }
        first=$(read_and_stat)
        second=$(read_and_stat)
"""


@scenario.check
def strictatime(guest: Machine) -> None:
    mounted_with(guest, "strictatime", ACCESS_TIMES + "((second > first))")


@scenario.check
def noatime(guest: Machine) -> None:
    script = 'same "$first $second" "$(stat --format="%X %X" /srv/media/read)"\n'
    script += '((first <= $(stat --format=%Y /srv/media/read)))'
    mounted_with(guest, "noatime", ACCESS_TIMES + script)


@scenario.check
def nosymfollow_and_noexec(guest: Machine) -> None:
    script = """
        ln -s small /srv/media/link
        same "$(readlink /srv/media/link)" small
        refused 'Too many levels of symbolic links' cat /srv/media/link
        cp /bin/true /srv/media/program
        refused 'Permission denied' /srv/media/program
        matches "$(flags)" ,nosuid,nodev,
    """
    mounted_with(guest, "nosymfollow,noexec,nosuid,nodev", script)


@scenario.check
def options_of_ext4(guest: Machine) -> None:
    script = """
        install -m 600 /etc/hostname /srv/media/private
        setfattr --name=user.title --value=News /srv/media/private
        same "$(getfattr --absolute-names --only-values --name=user.title /srv/media/private)" News
        refused 'Permission denied' runuser -u nobody -- cat /srv/media/private
        setfacl --modify=user:nobody:r /srv/media/private
        runuser -u nobody -- cmp /etc/hostname /srv/media/private
    """
    mounted_with(guest, "allow_other,errors=remount-ro,acl,user_xattr,uhelper=udisks2", script)


@scenario.check
def read_only(guest: Machine) -> None:
    mounted_with(guest, "ro", "refused 'Read-only file system' touch /srv/media/new")


@scenario.check
def remount_read_only_and_back(guest: Machine) -> None:
    script = """
        echo before >/srv/media/log
        mount -o remount,ro /srv/media
        matches "$(flags)" ^,ro,
        same "$(status_field /srv/media state)" read-only
        refused 'Read-only file system' touch /srv/media/log
        intact /srv/media
        mount -o remount,rw /srv/media
        same "$(status_field /srv/media state)" writable
        echo after >>/srv/media/log
        umount /srv/media
        sound "$(disk media)"
        attach LABEL=media /srv/media
        same "$(paste -s -d, /srv/media/log)" before,after
    """
    mounted_with(guest, "defaults", script)


@scenario.check
def another_mount_namespace(guest: Machine) -> None:
    guest.run("""
        unshare --mount sleep 400 &
        holder=$!
        trap 'kill $holder' EXIT
        eventually grep sleep /proc/$holder/comm
        mount -N $holder -t cmfs "$(disk media)" /srv/media
        refused 'not a mountpoint' mountpoint /srv/media
        nsenter --target $holder --mount cmp /srv/media/large /var/expected/srv/media/large
        umount -N $holder /srv/media
    """)


@scenario.check
def without_root(guest: Machine) -> None:
    guest.run("""
        install --directory --owner=nobody /var/user
        cd /var/user
        runuser -u nobody -- sh -ec '
          cmfs mkfs --quiet --size 256M media.img
          mkdir media
          cmfs mount media.img media
          cmfs reserve media --write --rate 8Mbit
          cp /bin/bash media/take
          fusermount3 -u media
          cmfs mount media.img media
          cmp /bin/bash media/take
          fusermount3 -u media'
        sound media.img
    """)


@scenario.check
def setuid_and_setgid_go_as_on_ext4(guest: Machine) -> None:
    script = """
        modes_after_changes() (
          cd "$1"
          for change in 'dd if=/etc/hostname of=setid conv=notrunc status=none' \\
            'truncate --size=1 setid' 'fallocate --length=9000 setid'; do
            for mode in 2666 2676 4666; do
              install --mode=$mode /etc/hostname setid
              setpriv --reuid=nobody --regid=nogroup --clear-groups $change
              echo "$mode, $change: $(stat --format=%a setid)"
            done
          done
        )
        on_ext4=$(modes_after_changes /var)
        matches "$on_ext4" '2676, truncate[^:]*: 676'
        same "$(modes_after_changes /srv/media)" "$on_ext4"
    """
    mounted_with(guest, "allow_other,suid", script)


@scenario.check
def nothing_is_written_after_umount(guest: Machine) -> None:
    guest.run("""
        counters=/sys/block/$(basename "$(realpath "$(disk media)")")/stat
        writes_and_flushes() { awk '{ print $5, $16 }' "$counters"; }
        attach LABEL=media /srv/media
        daemon=$(daemon_of /srv/media)
        cp /bin/bash /srv/media/unsynced
        umount /srv/media
        at_umount=$(writes_and_flushes)
        eventually test ! -e "/proc/$daemon"
        same "$(writes_and_flushes)" "$at_umount"
        matches "$(cmfs fsck -n "$(disk media)")" ': clean;'
        attach LABEL=media /srv/media
        cmp /bin/bash /srv/media/unsynced
        umount /srv/media
    """)


@scenario.check
def monthly_scrub(guest: Machine) -> None:
    guest.run("""
        test -e /usr/lib/systemd/system/timers.target.wants/cmfs-scrub.timer
        systemctl start cmfs-scrub.timer
        matches "$(systemctl show --property=TimersCalendar cmfs-scrub.timer)" '-01 00:00:00'
        attach LABEL=media /srv/media
        systemctl start cmfs-scrub.service
        has_ended() { [[ $(cmfs scrub --status /srv/media) == *'found no damage'* ]]; }
        eventually has_ended
        umount /srv/media
    """)
