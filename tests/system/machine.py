"""A QEMU machine with SCSI disks and no network device, and what can be done to it."""

import json
import os
import socket
import subprocess
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from image import Image, copy_sparse

BOOT_TIMEOUT_S = 600
SCRIPT_TIMEOUT_S = 400
KERNEL_OPTIONS = (
    "console=ttyS0 panic=-1 quiet systemd.show_status=error fsck.repair=yes "
    "mitigations=off cryptomgr.notests no_timer_check"
)


class Failure(Exception):
    """The guest did not do what it should."""


@dataclass(frozen=True)
class Disk:
    """A blank disk. In the guest, `disk NAME` prints its path."""

    name: str
    size_mib: int = 256
    sector_bytes: int = 512

    def device(self) -> dict[str, object]:
        return {
            "driver": "scsi-hd",
            "id": self.name,
            "drive": self.name,
            "serial": self.name,
            "logical_block_size": self.sector_bytes,
            "physical_block_size": self.sector_bytes,
        }


def has_kvm() -> bool:
    """Some virtual machines have /dev/kvm without the processor's support, and a guest hangs."""
    flags = Path("/proc/cpuinfo").read_text().split()
    return os.access("/dev/kvm", os.R_OK | os.W_OK) and ("vmx" in flags or "svm" in flags)


class Channel:
    """Lines of JSON, to and from the socket `far_end` that QEMU inherits."""

    def __init__(self, peer: str) -> None:
        self._peer = peer
        self._socket, self.far_end = socket.socketpair()
        self._lines = self._socket.makefile()

    def send(self, message: dict[str, object]) -> None:
        try:
            self._socket.sendall(json.dumps(message).encode() + b"\n")
        except OSError as error:
            raise Failure(f"cannot reach {self._peer}: {error}") from error

    def receive(self, timeout_s: float) -> dict[str, Any]:
        self._socket.settimeout(timeout_s)
        try:
            return json.loads(self._lines.readline())
        except (OSError, ValueError) as error:
            raise Failure(f"no answer from {self._peer}: {error}") from error

    def close(self) -> None:
        self._lines.close()
        self._socket.close()


class Machine:
    """Its disks, the root disk too, lie in `directory` and last from one boot to the next."""

    def __init__(self, image: Image, disks: Sequence[Disk], directory: Path) -> None:
        self._image, self._directory = image, directory
        self._disks = {disk.name: disk for disk in disks}
        self._qemu: subprocess.Popen[bytes] | None = None
        copy_sparse(image.root, directory / "root.img")
        for disk in disks:
            with (directory / f"{disk.name}.img").open("wb") as file:
                file.truncate(disk.size_mib << 20)

    def boot(self, without: Sequence[str] = ()) -> None:
        """Returns once the guest has reached multi-user.target. Some disks may be left unplugged."""
        assert self._qemu is None
        self._agent, self._monitor = Channel("the guest"), Channel("QEMU")
        with self._agent.far_end as agent, self._monitor.far_end as monitor:
            with (self._directory / "console.log").open("ab") as console:
                self._qemu = subprocess.Popen(
                    self._command(agent.fileno(), monitor.fileno(), without),
                    cwd=self._directory,
                    stdin=subprocess.DEVNULL,
                    stdout=console,
                    stderr=console,
                    pass_fds=(agent.fileno(), monitor.fileno()),
                )
        self._ask_qemu("qmp_capabilities", {})
        self._agent.receive(BOOT_TIMEOUT_S)
        self.run("""
            until systemctl --quiet is-active multi-user.target; do
              lacks "$(systemctl is-system-running || true)" maintenance
              sleep 3
            done
            matches "$(uname -r)" '^6\\.1\\.'
            same "$(ls /sys/class/net)" lo
            udevadm settle
        """)

    def run(self, script: str, timeout_s: float = SCRIPT_TIMEOUT_S) -> str:
        """Runs a script as root, after guest/library.sh, and returns what it printed."""
        if self._qemu is None:
            raise Failure("the guest is not running")
        self._agent.send({"script": textwrap.dedent(script), "timeout_s": timeout_s})
        answer = self._agent.receive(timeout_s + 60)
        output: str = answer["output"].strip()
        if answer["status"] != 0:
            raise Failure(output)
        return output

    def power_off(self) -> None:
        """An orderly shutdown by systemd."""
        assert self._qemu is not None
        self._agent.send({"script": "systemctl poweroff", "timeout_s": BOOT_TIMEOUT_S})
        try:
            self._qemu.wait(BOOT_TIMEOUT_S)
        except subprocess.TimeoutExpired as error:
            raise Failure(f"still on {BOOT_TIMEOUT_S} s after poweroff") from error
        self.cut_power()
        last_line = (self._directory / "console.log").read_bytes().splitlines()[-1]
        if b"reboot: Power down" not in last_line:
            raise Failure(f"the guest ended with: {last_line.decode(errors='replace')}")

    def cut_power(self) -> None:
        """Loses the guest's memory. Writes that had reached a disk stay, flushed or not."""
        if self._qemu is not None:
            self._qemu.kill()
            self._qemu.wait()
            self._qemu = None
            self._agent.close()
            self._monitor.close()

    def unplug(self, name: str) -> None:
        """Pulls a disk without warning."""
        self._ask_qemu("device_del", {"id": name})
        self.run(f'eventually test ! -e "$(disk {name})"')

    def plug(self, name: str) -> None:
        self._ask_qemu("device_add", self._disks[name].device())
        self.run(f'eventually test -e "$(disk {name})"')

    def _ask_qemu(self, command: str, arguments: dict[str, object]) -> None:
        self._monitor.send({"execute": command, "arguments": arguments})
        while "return" not in (answer := self._monitor.receive(60)):
            if "error" in answer:
                raise Failure(f"QEMU refused {command}: {answer['error']}")

    def _command(self, agent_fd: int, monitor_fd: int, without: Sequence[str]) -> list[str]:
        options = [
            # QEMU takes the first of these that it can start.
            *(("-accel", name) for name in (["kvm", "tcg"] if has_kvm() else ["tcg"])),
            ("-smp", "1"),
            ("-m", "1024"),
            ("-display", "none"),
            ("-nic", "none"),
            ("-serial", "stdio"),
            ("-kernel", str(self._image.kernel)),
            ("-initrd", str(self._image.initrd)),
            ("-append", KERNEL_OPTIONS),
            ("-chardev", f"socket,id=monitor,fd={monitor_fd}"),
            ("-mon", "monitor,mode=control"),
            ("-chardev", f"socket,id=agent,fd={agent_fd}"),
            ("-device", "virtio-serial-pci"),
            ("-device", "virtserialport,chardev=agent"),
            ("-device", "virtio-rng-pci"),
            ("-drive", "file=root.img,format=raw,if=virtio,cache=unsafe"),
            ("-device", "virtio-scsi-pci"),
        ]
        for name, disk in self._disks.items():
            # The host outlives every power cut, so it need not pass flushes on to its own disk.
            backing = f"driver=file,node-name={name},filename={name}.img,cache.no-flush=on"
            options.append(("-blockdev", backing))
            if name not in without:
                options.append(("-device", json.dumps(disk.device())))
        words = [word for option in options for word in option]
        return ["qemu-system-x86_64", "-nodefaults", "-no-reboot", *words]
