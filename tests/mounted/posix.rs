//! The parts of POSIX and Linux that pjdfstest and fsx leave out.

use crate::support::*;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, FallocateFlags, RenameFlags, fallocate, renameat2};
use nix::unistd::{Whence, lseek};
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

#[test]
fn extended_attributes_and_acls_work_and_are_stored() {
    let mut scratch = Scratch::mounted("64M", "allow_other");
    scratch.sh("cd mnt && mkdir dir && setfacl -d -m u:65534:rw dir && (umask 077; echo inherited > dir/file) && echo secret > private && chmod 600 private
                setfattr -n user.big -v 0x$(head -c 60000 /dev/urandom | od -An -v -tx1 | tr -d ' \\n') private && setfattr -n trusted.hidden -v 1 dir");
    let before = scratch.sh("getfattr -R -d -m - mnt | sort");
    scratch.remount("allow_other");
    assert_eq!(scratch.sh("getfattr -R -d -m - mnt | sort"), before);
    scratch.sh(&format!("{AS_NOBODY} sh -c 'echo more >> mnt/dir/file' && ! {AS_NOBODY} getfattr -m - mnt/dir | grep trusted"));
    scratch.fails(&format!("{AS_NOBODY} cat mnt/private"), 1, "Permission denied");
    assert_eq!(scratch.sh(&format!("setfacl -m u:65534:r mnt/private && stat -c %a mnt/private && {AS_NOBODY} cat mnt/private")), "640\nsecret\n");
    scratch.fails(
        &format!("chmod 600 mnt/private && {AS_NOBODY} cat mnt/private"),
        1,
        "Permission denied",
    );
    assert!(scratch.sh("getfacl mnt/private").contains("mask::---"));
    scratch.fails(
        "setfattr -x user.big mnt/private && getfattr -n user.big mnt/private",
        1,
        "No such attribute",
    );
}

#[test]
fn a_change_by_another_user_drops_setuid_and_capabilities() {
    let scratch = Scratch::mounted("64M", "allow_other");
    for change in [
        "echo x >> mnt/tool",
        "truncate -s 1 mnt/tool",
        "fallocate -l 9000 mnt/tool",
        ": > mnt/tool",
    ] {
        scratch.sh("echo code > mnt/tool && chmod 6777 mnt/tool && setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 mnt/tool");
        assert_eq!(
            scratch.sh(&format!(
                "{AS_NOBODY} sh -c '{change}' && stat -c %a mnt/tool && getfattr -m - mnt/tool"
            )),
            "777\n",
            "{change}"
        );
    }
    assert_eq!(scratch.sh("mkdir mnt/team && chown :7 mnt/team && chmod 2775 mnt/team && mkdir -m 700 mnt/team/sub && stat -c '%a %g' mnt/team/sub"), "2700 7\n");
}

#[test]
fn the_birth_time_is_reported_and_stays() {
    let mut scratch = Scratch::mounted("64M", "");
    let (path, before) = (scratch.path("mnt/file"), std::time::SystemTime::now());
    fs::write(&path, b"new").unwrap();
    let born = path.metadata().unwrap().created().expect("THIS TEST NEEDS Linux 6.6");
    assert!((before..=std::time::SystemTime::now()).contains(&born));
    scratch.sh("echo more >> mnt/file && touch -d 2001-01-01 mnt/file");
    scratch.remount("");
    assert_eq!(path.metadata().unwrap().created().unwrap(), born);
}

#[test]
fn a_user_who_was_handed_a_descriptor_can_sync_and_close_it() {
    let mut scratch = Scratch::formatted("64M");
    scratch.compile("mapping");
    let device = scratch.attach_loop();
    scratch.mount("");
    assert_eq!(scratch.sh("touch mnt/file && mapping mnt/file w put=a nobody syncfs close"), "");
    scratch.fails(&format!("{AS_NOBODY} cat mnt/file"), 1, "Permission denied");
    scratch.kill_daemon();
    wait_until("the kernel lets go", || scratch.attempt(&format!("cmfs fsck -n {device}")).0 == 0);
    scratch.mount("");
    assert_eq!(scratch.sh("cat mnt/file"), "a");
}

#[test]
fn open_flags() {
    let scratch = Scratch::mounted("64M", "");
    let mut nameless = File::options()
        .write(true)
        .custom_flags(libc::O_TMPFILE)
        .open(scratch.path("mnt"))
        .unwrap();
    nameless.write_all(b"whole").unwrap();
    assert_eq!((scratch.sh("ls mnt").as_str(), nameless.metadata().unwrap().nlink()), ("", 0));
    let by_number = format!("/proc/self/fd/{}", nameless.as_raw_fd());
    nix::unistd::linkat(
        AT_FDCWD,
        by_number.as_str(),
        AT_FDCWD,
        &scratch.path("mnt/named"),
        AtFlags::AT_SYMLINK_FOLLOW,
    )
    .unwrap();
    assert_eq!(scratch.sh("cat mnt/named"), "whole");

    let appended = "for n in 1 2 3 4; do (for line in $(seq 300); do echo $n-$line >> mnt/log; done) & done; wait; sort -u mnt/log | wc -l";
    assert_eq!(scratch.sh(appended), "1200\n");
    scratch.sh("head -c 5M /dev/urandom > data && dd if=data of=mnt/direct bs=64k oflag=direct && dd if=mnt/direct bs=4k iflag=direct | cmp - data");
}

#[test]
fn rename_flags() {
    let scratch = Scratch::mounted("64M", "");
    scratch.sh("echo a > mnt/a && mkdir mnt/b");
    let rename = |flags| {
        renameat2(AT_FDCWD, &scratch.path("mnt/a"), AT_FDCWD, &scratch.path("mnt/b"), flags)
    };
    assert_eq!(
        (rename(RenameFlags::RENAME_NOREPLACE), rename(RenameFlags::RENAME_EXCHANGE)),
        (Err(Errno::EEXIST), Ok(()))
    );
    assert_eq!(scratch.sh("test -d mnt/a && cat mnt/b"), "a\n");
}

#[test]
fn holes_and_preallocation() {
    let scratch = Scratch::mounted("64M", "");
    let (file, mib) = (scratch.open("mnt/sparse"), 1 << 20);
    let size_and_mib =
        || file.metadata().map(|metadata| (metadata.len(), metadata.blocks() / 2048)).unwrap();
    fallocate(&file, FallocateFlags::FALLOC_FL_KEEP_SIZE, 0, 8 * mib).unwrap();
    assert_eq!(size_and_mib(), (0, 8));
    file.write_all_at(&vec![1; 4 << 20], 1 << 20).unwrap();
    fallocate(
        &file,
        FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE,
        2 * mib,
        mib,
    )
    .unwrap();
    fallocate(&file, FallocateFlags::FALLOC_FL_ZERO_RANGE, 4 * mib, 2 * mib).unwrap();
    assert_eq!(size_and_mib(), (6 << 20, 7));
    let found = [
        (0, Whence::SeekData),
        (mib, Whence::SeekHole),
        (2 * mib, Whence::SeekData),
        (4 * mib, Whence::SeekData),
    ]
    .map(|(at, whence)| lseek(&file, at, whence));
    assert_eq!(found, [Ok(mib), Ok(2 * mib), Ok(3 * mib), Err(Errno::ENXIO)]);
    assert_eq!(fallocate(&file, FallocateFlags::empty(), 0, 100 * mib), Err(Errno::ENOSPC));
    assert_eq!((size_and_mib(), errno(file.set_len(1 << 61))), ((6 << 20, 7), Some(libc::EFBIG)));
}

#[test]
fn locks_and_inotify() {
    use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
    let scratch = Scratch::mounted("64M", "");
    let watcher = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).unwrap();
    watcher.add_watch(&scratch.path("mnt"), AddWatchFlags::IN_CLOSE_WRITE).unwrap();
    scratch.sh("echo done > mnt/segment");
    assert_eq!(watcher.read_events().unwrap()[0].name.as_deref(), Some("segment".as_ref()));
    let file = scratch.open("mnt/segment");
    file.lock().unwrap();
    assert_eq!(scratch.attempt("flock -n mnt/segment true").0, 1);
}

#[test]
fn a_listing_is_stable_while_the_directory_changes() {
    let scratch = Scratch::mounted("64M", "");
    let path = |name: String| scratch.path("mnt").join(name);
    (0..4000).for_each(|number| {
        fs::write(path(format!("{}{number}", ["stays", "goes"][number % 2])), b"").unwrap()
    });
    let mut seen = BTreeSet::new();
    for (number, entry) in fs::read_dir(scratch.path("mnt")).unwrap().enumerate() {
        assert!(seen.insert(entry.unwrap().file_name().into_string().unwrap()), "listed twice");
        if number < 2000 {
            fs::remove_file(path(format!("goes{}", 2 * number + 1)))
                .and(fs::write(path(format!("new{number}")), b""))
                .unwrap();
        }
    }
    assert_eq!(seen.iter().filter(|name| name.starts_with("stays")).count(), 2000);
}

#[test]
fn a_reader_sees_the_old_playlist_or_the_new_one() {
    let scratch = Scratch::mounted("64M", "");
    let (draft, list) = (scratch.path("mnt/draft"), scratch.path("mnt/list"));
    fs::write(&list, [0; 2000]).unwrap();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            (0..1500).for_each(|version| {
                fs::write(&draft, [version as u8; 2000])
                    .and_then(|()| fs::rename(&draft, &list))
                    .unwrap()
            })
        });
        while !writer.is_finished() {
            let found = fs::read(&list).unwrap();
            assert!(found.len() == 2000 && found.iter().all(|&byte| byte == found[0]));
        }
    });
}

#[test]
fn a_purge_loop_sees_freed_space_at_once() {
    let scratch = Scratch::mounted("64M", "");
    let files = (0..)
        .take_while(|number| {
            fs::write(scratch.path(&format!("mnt/{number}")), vec![1; 4 << 20]).is_ok()
        })
        .count();
    let free = || {
        nix::sys::statvfs::statvfs(&scratch.path("mnt"))
            .map(|usage| usage.blocks_available() * 4096)
            .unwrap()
    };
    let purged = (0..files)
        .take_while(|number| {
            free() < 15 << 20 && fs::remove_file(scratch.path(&format!("mnt/{number}"))).is_ok()
        })
        .count();
    assert_eq!(purged, 4);
    fs::write(scratch.path("mnt/resumed"), vec![1; 14 << 20]).unwrap();
}
