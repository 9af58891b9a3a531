"""A scenario is a fresh machine, what happens to it first, and the checks that follow.

Each file in scenarios/ defines one as `scenario`, and is found by itself. A check relies on the
preparation only, never on another check, so that any one can be run alone.
"""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from machine import Disk, Machine

Step = Callable[[Machine], None]


@dataclass
class Scenario:
    disks: list[Disk]
    # Gets the machine after its first boot, and leaves it running.
    prepare: Step | None = None
    checks: dict[str, Step] = field(default_factory=dict)

    def check(self, step: Step) -> Step:
        """A decorator that adds a check under its function's name."""
        self.checks[step.__name__] = step
        return step


def all_scenarios() -> dict[str, Scenario]:
    names = sorted(path.stem for path in Path(__file__).with_name("scenarios").glob("*.py"))
    return {name: importlib.import_module(f"scenarios.{name}").scenario for name in names}
