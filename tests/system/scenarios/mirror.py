"""A mirrored volume in fstab: boot finds its disks, and it outlives the loss of any one."""

from machine import Disk, Machine
from scenario import Scenario

NAMES = ["left", "middle", "right"]


def prepare(guest: Machine) -> None:
    guest.run("""
        cmfs mkfs --quiet --copies 2 --timing ssd --label mirror \\
          "$(disk left)" "$(disk middle)" "$(disk right)"
        mkdir /srv/mirror
        options=degraded,device_timeout=20s,rebuild_after=never
        echo "/dev/disk/by-label/mirror /srv/mirror cmfs $options 0 2" >>/etc/fstab
    """)
    guest.power_off()
    guest.boot()
    guest.run("fill /srv/mirror")


scenario = Scenario([Disk(name) for name in NAMES], prepare)

WHOLE = """
    states() { cmfs device list --json /srv/mirror | grep -o '"state": "[a-z]*"' | cut -d'"' -f4 | sort | xargs; }
    has_states() { [[ $(states) == "$*" ]]; }
    eventually has_states working working working
"""


@scenario.check
def boots_with_all_disks(guest: Machine) -> None:
    guest.run(WHOLE + """
    intact /srv/mirror
    matches "$(cmfs status /srv/mirror)" 'any one disk may fail'
    matches "$(udevadm info "$(disk right)")" CMFS_DISKS=3
    """)


@scenario.check
def each_disk_is_unplugged_and_comes_back(guest: Machine) -> None:
    """One of them is the device that systemd has mounted."""
    for name in NAMES:
        guest.run(WHOLE)
        guest.unplug(name)
        guest.run("""
            udevadm settle
            fill /srv/mirror
            intact /srv/mirror
            systemctl is-active srv-mirror.mount
            mount -a
            matches "$(cmfs status /srv/mirror)" DEGRADED
        """)
        guest.plug(name)
    guest.run(WHOLE + "intact /srv/mirror")


@scenario.check
def boots_with_a_disk_missing(guest: Machine) -> None:
    guest.run(WHOLE)
    guest.power_off()
    guest.boot(without=["left"])
    guest.run("""
        intact /srv/mirror
        matches "$(cmfs device list /srv/mirror)" '0  missing'
        fill /srv/mirror
    """)
    guest.cut_power()
    guest.boot()
    guest.run(WHOLE)
    guest.unplug("middle")
    guest.run("intact /srv/mirror")
    guest.plug("middle")


@scenario.check
def the_newer_disks_come_late(guest: Machine) -> None:
    """The disk that is there in time has missed a recording, and must not take the others' place."""
    guest.run(WHOLE)
    guest.unplug("left")
    guest.run("""
        udevadm settle
        fill /srv/mirror
        sed -i '/srv.mirror/s/degraded,/degraded,nofail,/' /etc/fstab
    """)
    guest.power_off()
    guest.boot(without=["middle", "right"])
    guest.run("""
        systemctl start srv-mirror.mount || true
        [[ -z $(findmnt -n /srv/mirror) ]]
        matches "$(journalctl -b)" 'has seen a newer state of the volume'
    """)
    guest.plug("middle")
    guest.plug("right")
    guest.run("udevadm settle; systemctl start srv-mirror.mount" + WHOLE + "intact /srv/mirror")
