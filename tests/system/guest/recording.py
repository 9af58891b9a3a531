#!/usr/bin/python3
"""A recorder that finishes its file after SIGTERM as an MP4 muxer does, and the checks of its files.

recording.py record FILE       until SIGTERM; then more blocks, a trailer, and the header
recording.py record-synced FILE  for ever; after each fsync, FILE's name in /run holds the blocks so far
recording.py finished FILE     the file is whole
recording.py survived FILE N   its first N blocks are there, and later sectors are its own or zeros
"""

import hashlib
import os
import signal
import sys
import time
from pathlib import Path

BLOCK_BYTES = 65536
SECTOR_BYTES = 512
TRAILER = b"the end"
FINISHING_BLOCKS = 6


def block(path: Path, number: int) -> bytes:
    return hashlib.sha256(f"{path} {number}".encode()).digest() * (BLOCK_BYTES // 32)


def header(blocks: int) -> bytes:
    return str(blocks).encode().ljust(BLOCK_BYTES)


def record(path: Path) -> None:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    with path.open("wb") as file:
        file.write(header(0))
        blocks = 0
        while not signal.sigtimedwait({signal.SIGTERM}, 0.25):
            file.write(block(path, blocks))
            blocks += 1
        for _ in range(FINISHING_BLOCKS):
            time.sleep(0.5)
            file.write(block(path, blocks))
            blocks += 1
        file.write(TRAILER)
        file.seek(0)
        file.write(header(blocks))


def record_synced(path: Path) -> None:
    draft = Path("/run", path.name + ".new")
    with path.open("wb") as file:
        for number in range(sys.maxsize):
            file.write(block(path, number))
            if number % 8 == 7:
                file.flush()
                os.fsync(file.fileno())
                draft.write_text(str(number + 1))
                draft.replace(draft.with_suffix(""))
            time.sleep(0.05)


def finished(path: Path) -> None:
    data = path.read_bytes()
    blocks = int(data[:BLOCK_BYTES])
    assert blocks > FINISHING_BLOCKS, f"the header was never written; {len(data)} bytes"
    expected = header(blocks) + b"".join(block(path, n) for n in range(blocks)) + TRAILER
    assert data == expected, f"wrong contents; {len(data)} of {len(expected)} bytes"


def survived(path: Path, synced_blocks: int) -> None:
    data, synced_bytes = path.read_bytes(), synced_blocks * BLOCK_BYTES
    assert 0 < synced_bytes <= len(data), f"{len(data)} bytes, and {synced_bytes} were synced"
    expected = b"".join(block(path, n) for n in range(len(data) // BLOCK_BYTES + 1))
    assert data[:synced_bytes] == expected[:synced_bytes], "synced data has changed"
    for offset in range(synced_bytes, len(data), SECTOR_BYTES):
        sector = data[offset : offset + SECTOR_BYTES]
        assert expected.startswith(sector, offset) or not any(sector), f"foreign bytes at {offset}"


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["record", name]:
            record(Path(name))
        case ["record-synced", name]:
            record_synced(Path(name))
        case ["finished", name]:
            finished(Path(name))
        case ["survived", name, count]:
            survived(Path(name), int(count))
        case _:
            sys.exit(__doc__)
