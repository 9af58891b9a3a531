"""Programs that mix mappings with reads and writes, which Linux 6.1 does not keep coherent."""

from machine import Disk, Machine
from scenario import Scenario


def prepare(guest: Machine) -> None:
    guest.run('format "$(disk media)" media; attach LABEL=media /srv/media')


scenario = Scenario([Disk("media", size_mib=512)], prepare)


def remount(guest: Machine) -> None:
    guest.run('umount /srv/media; sound "$(disk media)"; attach LABEL=media /srv/media')


def lmdb_keeps_20_commits(guest: Machine, action: str) -> None:
    # The second database grows into a media file while it is open.
    each_size = "for bytes in 10 100000; do lmdb_keys.py {} /srv/media/{}-$bytes $bytes; done"
    guest.run(each_size.format(action, action))
    remount(guest)
    guest.run(each_size.format("read", action))


@scenario.check
def lmdb(guest: Machine) -> None:
    lmdb_keeps_20_commits(guest, "write")


@scenario.check
def lmdb_with_a_writable_map(guest: Machine) -> None:
    lmdb_keeps_20_commits(guest, "write-mapped")


def sqlite_keeps_20_commits(guest: Machine, journal_mode: str, mmap_bytes: int) -> None:
    path = f"/srv/media/{journal_mode}.sqlite"
    guest.run(f"sqlite_rows.py {path} {journal_mode} {mmap_bytes}")
    remount(guest)
    guest.run(f"""
        same "$(sqlite3 {path} 'PRAGMA integrity_check')" ok
        same "$(sqlite3 {path} 'SELECT count(*), sum(length(data)) FROM clips')" '20|2000000'
    """)


@scenario.check
def sqlite(guest: Machine) -> None:
    sqlite_keeps_20_commits(guest, "delete", mmap_bytes=0)


@scenario.check
def sqlite_wal_with_mmap(guest: Machine) -> None:
    sqlite_keeps_20_commits(guest, "wal", mmap_bytes=64 << 20)


@scenario.check
def no_stale_mapping_under_a_read_reservation(guest: Machine) -> None:
    guest.run("""
        head -c 3M /dev/urandom >/srv/media/film
        cmfs reserve /srv/media/film --read --rate 4Mbit
        reserved_reader.py /srv/media/film
    """)


def fsx(guest: Machine, file_bytes: int, seed: int) -> None:
    guest.run(f"""
        cd /run
        sed 's/^flen.*/flen = {file_bytes}/' /opt/checks/fsx.toml >fsx.toml
        said=$(fsx -f fsx.toml -N 1000 -S {seed} -P /run /srv/media/fsx{seed} 2>&1) ||
          fail "$(head -n 20 <<<"$said")"
        matches "$said" A-OK
    """)


@scenario.check
def fsx_on_a_small_file(guest: Machine) -> None:
    fsx(guest, file_bytes=200_000, seed=1)


@scenario.check
def fsx_on_a_media_file(guest: Machine) -> None:
    fsx(guest, file_bytes=4 << 20, seed=2)
