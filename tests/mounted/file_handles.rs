//! File handles, by which an NFS server finds files again.

use crate::support::*;

#[test]
fn a_handle_outlasts_a_rename_and_a_remount() {
    let mut scratch = Scratch::mounted("64M", "");
    scratch.compile("by_handle");
    scratch.sh("mkdir -p mnt/a/b/c mnt/other && echo film > mnt/a/b/file
                by_handle save mnt > root && by_handle save mnt/a/b/c > dir && by_handle save mnt/a/b/file > file
                mv mnt/a/b mnt/other/moved");
    // The kernel then knows no inode.
    scratch.remount("");
    assert_eq!(scratch.sh("by_handle open mnt < file"), "film\n");
    assert!(scratch.sh("by_handle open mnt < dir").ends_with("/mnt/other/moved/c"));
    assert!(scratch.sh("by_handle open mnt < root").ends_with("/mnt"));
    // A listing gives the kernel the same generation as a lookup.
    scratch.remount("");
    scratch.sh("ls -lR mnt && by_handle save mnt/other/moved/file | cmp - file");

    scratch.sh("rm -r mnt/other");
    for handle in ["file", "dir"] {
        scratch.fails(&format!("by_handle open mnt < {handle}"), 1, "Stale file handle");
    }
}

#[test]
fn a_handle_never_reaches_a_later_file_with_the_same_number() {
    let mut scratch = Scratch::mounted("64M", "");
    scratch.compile("by_handle");
    scratch.unmount();
    scratch.sh("cp img earlier");
    scratch.mount("");
    let number =
        scratch.sh("echo old > mnt/old && by_handle save mnt/old > handle && stat -c %i mnt/old");
    scratch.unmount();
    // As if the power had failed before the file was committed.
    scratch.sh("mv earlier img");
    scratch.mount("");
    scratch.fails("by_handle open mnt < handle", 1, "Stale file handle");
    assert_eq!(scratch.sh("echo new > mnt/new && stat -c %i mnt/new"), number);
    for _ in 0..2 {
        scratch.fails("by_handle open mnt < handle", 1, "Stale file handle");
        scratch.remount("");
    }
}
