"""An orderly shutdown under recorders that need three more seconds after SIGTERM."""

from machine import Disk, Machine
from scenario import Scenario


def prepare(guest: Machine) -> None:
    guest.run("""
        format "$(disk fstab)" fstab
        add_to_fstab /dev/disk/by-label/fstab /srv/fstab noauto
        systemctl daemon-reload
        systemctl start /srv/fstab
        mkdir /srv/fstab/reserved
        cmfs reserve /srv/fstab/reserved --write --rate 4Mbit
        for take in take reserved/take; do
          systemd-run --property=RequiresMountsFor=/srv/fstab recording.py record /srv/fstab/$take
        done

        # As in a login session: the daemon and the recorder get SIGTERM and SIGHUP together.
        format "$(disk by-hand)" by-hand
        mkdir /srv/by-hand
        systemd-run --scope --property=SendSIGHUP=yes sh -ec '
          cmfs mount LABEL=by-hand /srv/by-hand
          recording.py record /srv/by-hand/take &'

        has_begun() { (($(stat --format=%s "$1") > 1500000)); }
        for take in /srv/{fstab,fstab/reserved,by-hand}/take; do eventually has_begun $take; done
    """)
    guest.power_off()
    guest.boot()


scenario = Scenario([Disk("fstab"), Disk("by-hand")], prepare)


def closed_in_order(guest: Machine, name: str, takes: list[str]) -> None:
    guest.run(f"""
        said=$(cmfs fsck -n "$(disk {name})")
        sound "$(disk {name})"
        attach "$(disk {name})" /srv/{name}
        for take in {" ".join(takes)}; do recording.py finished /srv/{name}/$take; done
        matches "$said" ': clean;'
    """)


@scenario.check
def fstab_mount(guest: Machine) -> None:
    closed_in_order(guest, "fstab", ["take", "reserved/take"])


@scenario.check
def mounted_by_hand(guest: Machine) -> None:
    closed_in_order(guest, "by-hand", ["take"])


@scenario.check
def nothing_hangs(guest: Machine) -> None:
    guest.run("""
        said=$(journalctl --boot=-1 --output=cat _PID=1)
        matches "$said" 'Unmounted .*/srv/fstab'
        lacks "$said" 'timed out|SIGKILL'
    """)
