#!/usr/bin/python3
"""Usage: mapped_write.py FILE

Fills a shared mapping of FILE, unmaps it and closes it. The volume is full, and `close` must say so.
"""

import errno
import mmap
import os
import sys


def main(path: str) -> None:
    descriptor = os.open(path, os.O_RDWR)
    with mmap.mmap(descriptor, 0) as mapping:
        mapping.write(b"x" * len(mapping))
    try:
        os.close(descriptor)
    except OSError as error:
        assert error.errno == errno.ENOSPC, error
    else:
        raise AssertionError("close reported nothing")


if __name__ == "__main__":
    main(sys.argv[1])
