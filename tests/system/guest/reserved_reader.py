#!/usr/bin/python3
"""Usage: reserved_reader.py FILE

FILE is a media file under a read reservation, so on Linux 6.1 its first reader bypasses the page
cache. A shared mapping must be refused, and a private one must not keep bytes that were overwritten.
"""

import errno
import mmap
import os
import sys

OFFSET = 1 << 20


def main(path: str) -> None:
    reader = os.open(path, os.O_RDONLY)
    try:
        mmap.mmap(reader, 0, mmap.MAP_SHARED, mmap.PROT_READ)
    except OSError as error:
        assert error.errno == errno.ENODEV, error
    else:
        raise AssertionError("a shared mapping was allowed")
    mapping = mmap.mmap(reader, 0, mmap.MAP_PRIVATE, mmap.PROT_READ)
    writer = os.open(path, os.O_WRONLY)
    for number in range(20):
        data = b"take %02d" % number
        os.pwrite(writer, data, OFFSET)
        assert mapping[OFFSET : OFFSET + len(data)] == data, f"a stale mapping after write {number}"
        assert os.pread(reader, len(data), OFFSET) == data, f"a stale read after write {number}"


if __name__ == "__main__":
    main(sys.argv[1])
