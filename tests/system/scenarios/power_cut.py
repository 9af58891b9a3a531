"""QEMU is killed under two recorders, and the next boot checks and mounts the volume."""

from machine import Disk, Machine
from scenario import Scenario

synced_blocks: dict[str, int] = {}
TAKES = {"plain": "/srv/media/plain", "admitted": "/srv/media/reserved/admitted"}


def prepare(guest: Machine) -> None:
    guest.run(f"""
        format "$(disk media)" media
        add_to_fstab /dev/disk/by-label/media /srv/media
        systemctl daemon-reload
        systemctl start /srv/media
        fill /srv/media
        echo old >/srv/media/settings
        echo new >/srv/media/draft
        mv /srv/media/draft /srv/media/settings
        mkdir /srv/media/reserved
        cmfs reserve /srv/media/reserved --write --rate 16Mbit
        sync /srv/media
        sync --file-system /
        for take in {" ".join(TAKES.values())}; do systemd-run recording.py record-synced $take; done
        has_begun() {{ (($(cat "/run/$1") >= 40)); }}
        for name in {" ".join(TAKES)}; do eventually has_begun "$name"; done
    """)
    for name in TAKES:
        synced_blocks[name] = int(guest.run(f"cat /run/{name}"))
    guest.cut_power()
    guest.boot()
    guest.run("eventually systemctl is-active /srv/media")


scenario = Scenario([Disk("media", size_mib=1024)], prepare)


@scenario.check
def checked_in_full_at_boot(guest: Machine) -> None:
    guest.run("""matches "$(fsck_log /dev/disk/by-label/media)" 'no problems; [0-9]+ files'""")


@scenario.check
def synced_data_is_intact(guest: Machine) -> None:
    guest.run('intact /srv/media; same "$(cat /srv/media/settings)" new')
    for name, path in TAKES.items():
        guest.run(f"recording.py survived {path} {synced_blocks[name]}")


@scenario.check
def usable_afterwards(guest: Machine) -> None:
    guest.run("""
        cp /bin/bash /srv/media/later
        systemctl stop /srv/media
        sound "$(disk media)"
        systemctl start /srv/media
        cmp /bin/bash /srv/media/later
    """)
