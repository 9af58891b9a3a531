#!/usr/bin/python3
"""Usage: sqlite_rows.py FILE JOURNAL_MODE MMAP_BYTES

Two connections take turns to commit 20 rows of 100 kB. Each must see the other's at once.
"""

import sqlite3
import sys
from pathlib import Path


def connect(path: str, journal_mode: str, mmap_bytes: int) -> sqlite3.Connection:
    connection = sqlite3.connect(path, isolation_level=None)
    for name, value in ("journal_mode", journal_mode), ("mmap_size", mmap_bytes):
        assert connection.execute(f"PRAGMA {name}={value}").fetchone() == (value,), name
    return connection


def main(path: str, journal_mode: str, mmap_bytes: int) -> None:
    writer, reader = (connect(path, journal_mode, mmap_bytes) for _ in range(2))
    writer.execute("CREATE TABLE clips (number INTEGER PRIMARY KEY, data BLOB)")
    rows = [(number, bytes([number + 1]) * 100_000) for number in range(20)]
    for count, row in enumerate(rows, 1):
        writer.execute("INSERT INTO clips VALUES (?, ?)", row)
        if count % 3 == 0:
            writer.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
        found = reader.execute("SELECT * FROM clips ORDER BY number").fetchall()
        assert found == rows[:count], f"wrong rows after commit {count}"
        writer, reader = reader, writer
    # SQLite falls back to read() without a word when a mapping is refused.
    is_mapped = f"{path}\n" in Path("/proc/self/maps").read_text()
    assert is_mapped == (mmap_bytes > 0), f"mapped: {is_mapped}"
    writer.close()
    reader.close()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
