"""The guest's system: a cached Debian base, and a copy of it with the package installed."""

import hashlib
import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
PROJECT = HERE.parent.parent
AS_ROOT = [] if os.geteuid() == 0 else ["sudo", "--preserve-env"]


@dataclass(frozen=True)
class Image:
    kernel: Path
    initrd: Path
    root: Path


def copy_sparse(source: Path, target: Path) -> None:
    subprocess.run(["cp", "--sparse=always", source, target], check=True)


def build_package() -> Path:
    subprocess.run([PROJECT / "packaging/build-deb"], check=True)
    return max((PROJECT / "target").glob("cmfs_*.deb"), key=lambda path: path.stat().st_mtime)


def cached_base(cache: Path) -> Path:
    """Builds the base unless it is there, and anew whenever its recipe has changed."""
    recipe = b"".join((HERE / name).read_bytes() for name in ("build-base", "initrd-init"))
    base = cache / f"base-{hashlib.sha256(recipe).hexdigest()[:12]}"
    if not base.exists():
        print(f"Building the guest in {base}", flush=True)
        outdated = list(cache.glob("base-*"))
        subprocess.run([*AS_ROOT, HERE / "build-base", base], check=True)
        subprocess.run([*AS_ROOT, "rm", "-rf", "--one-file-system", *outdated], check=True)
    return base


def with_package(base: Path, package: Path, root: Path) -> Image:
    fsx = shutil.which("fsx")
    if fsx is None:
        raise FileNotFoundError("fsx is not on the path")
    copy_sparse(base / "root.img", root)
    install = [HERE / "install-guest", root, package, fsx]
    subprocess.run([*AS_ROOT, "unshare", "--mount", *install], check=True)
    return Image(base / "vmlinuz", base / "initrd", root)
