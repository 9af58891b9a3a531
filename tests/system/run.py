"""Installs the .deb in a Debian 12 guest, boots it under QEMU, and checks it there."""

import argparse
import fcntl
import platform
import shutil
import signal
import subprocess
import sys
import textwrap
import time
from collections.abc import Iterator
from pathlib import Path

import image
from machine import Failure, Machine
from scenario import Scenario, all_scenarios

WORK = image.PROJECT / "target/system"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/test-system", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SCENARIO[/CHECK]", help="default: all")
    parser.add_argument("--deb", type=Path, help="test this package, and build none")
    parser.add_argument("--list", action="store_true", help="name the checks, and run none")
    return parser.parse_args()


def select(names: list[str]) -> dict[str, Scenario]:
    chosen, unknown = {}, set(names)
    for name, scenario in all_scenarios().items():
        unknown -= {name, *(f"{name}/{check}" for check in scenario.checks)}
        checks = {
            check: step
            for check, step in scenario.checks.items()
            if not names or name in names or f"{name}/{check}" in names
        }
        if checks:
            chosen[name] = Scenario(scenario.disks, scenario.prepare, checks)
    if unknown:
        sys.exit(f"No such scenario or check: {', '.join(sorted(unknown))}. See --list.")
    return chosen


def report(name: str, started: float, failure: str | None) -> bool:
    print(f"{'ok  ' if failure is None else 'FAIL'} {name} ({time.monotonic() - started:.0f} s)")
    if failure:
        print(textwrap.indent("\n".join(failure.splitlines()[-25:]), "       "))
    sys.stdout.flush()
    return failure is None


def run_checks(name: str, scenario: Scenario, machine: Machine) -> Iterator[bool]:
    """Yields whether each check passed. The first one's time includes the preparation."""
    started = time.monotonic()
    try:
        machine.boot()
        if scenario.prepare:
            scenario.prepare(machine)
    except Failure as failure:
        reason = f"could not run: {failure}"
        for check in scenario.checks:
            yield report(f"{name}/{check}", started, reason)
            reason = "could not run"
        return
    for check, step in scenario.checks.items():
        try:
            step(machine)
        except Failure as failure:
            yield report(f"{name}/{check}", started, str(failure))
        else:
            yield report(f"{name}/{check}", started, None)
        started = time.monotonic()


def save_journal(machine: Machine, path: Path) -> None:
    try:
        path.write_text(machine.run("journalctl --output=short-monotonic", timeout_s=60))
    except Failure as failure:
        path.write_text(f"cannot read the journal: {failure}\n")


def run_scenario(name: str, scenario: Scenario, system: image.Image) -> list[bool]:
    directory = WORK / name
    shutil.rmtree(directory, ignore_errors=True)
    directory.mkdir()
    machine = Machine(system, scenario.disks, directory)
    try:
        results = list(run_checks(name, scenario, machine))
        save_journal(machine, directory / "journal.log")
    finally:
        machine.cut_power()
    if all(results):
        for disk in directory.glob("*.img"):
            disk.unlink()
    else:
        print(f"The logs and disks of {name} are in {directory}", flush=True)
    return results


def main() -> int:
    arguments = parse_arguments()
    scenarios = select(arguments.names)
    if arguments.list:
        for name, scenario in scenarios.items():
            print(*(f"{name}/{check}" for check in scenario.checks), sep="\n")
        return 0
    if platform.machine() != "x86_64":
        sys.exit("The guest is amd64 and runs programs that are built here, so this needs x86-64.")
    # An exit, unlike the default action, takes QEMU along.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    WORK.mkdir(parents=True, exist_ok=True)
    root = WORK / "installed.img"
    results: list[bool] = []
    with (WORK / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            sys.exit(f"Another run is using {WORK}.")
        try:
            package = arguments.deb or image.build_package()
            system = image.with_package(image.cached_base(WORK), package, root)
            started = time.monotonic()
            for name, scenario in scenarios.items():
                results += run_scenario(name, scenario, system)
        except (subprocess.CalledProcessError, FileNotFoundError) as error:
            sys.exit(f"Cannot build the guest: {error}")
        finally:
            root.unlink(missing_ok=True)
    elapsed_s = time.monotonic() - started
    print(f"{results.count(True)} passed, {results.count(False)} failed, in {elapsed_s:.0f} s")
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
