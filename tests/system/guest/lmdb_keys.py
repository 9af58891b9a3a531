#!/usr/bin/python3
"""Usage: lmdb_keys.py write|write-mapped|read DIR VALUE_BYTES

Commits 20 keys one by one, unless told to read, and then expects to find them all.
"""

import sys

import lmdb


def main(action: str, path: str, value_bytes: int) -> None:
    expected = {b"key%02d" % number: bytes([number + 1]) * value_bytes for number in range(20)}
    reading, mapped = action == "read", action == "write-mapped"
    with lmdb.open(path, map_size=32 << 20, readonly=reading, writemap=mapped) as database:
        if not reading:
            for key, value in expected.items():
                with database.begin(write=True) as transaction:
                    transaction.put(key, value)
        with database.begin() as transaction:
            found = dict(transaction.cursor())
    assert found.keys() == expected.keys(), f"{len(found)} of 20 keys are there"
    assert found == expected, "a value is wrong"


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
