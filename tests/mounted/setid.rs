//! Which changes to a file take its setuid and setgid bits away. ext4 gives the right answers.

use crate::support::*;

#[test]
fn setuid_and_setgid_go_exactly_when_they_do_on_ext4() {
    let callers = [
        "",
        "setpriv --bounding-set=-fsetid",
        "unshare --user --map-root-user",
        AS_NOBODY,
        "setpriv --reuid=65534 --regid=7 --clear-groups",
        "setpriv --reuid=65534 --regid=65534 --groups=7",
    ];
    let changes = [
        "dd if=source of=file conv=notrunc status=none",
        "truncate -s 1 file",
        "fallocate -l 9000 file",
        "fallocate --punch-hole -l 2 file",
        "copy_range source file",
        "chown 65534 file",
        "chgrp 65534 file",
    ];
    let mut script = String::from("echo new > source\n");
    for (caller, change) in callers.iter().flat_map(|caller| changes.map(|change| (caller, change)))
    {
        script += &format!(
            "for mode in 2666 2676 4666 6777; do
                 rm -f file; echo old > file; chown 65534:7 file; chmod $mode file
                 {caller} {change} 2> /dev/null && result=done || result=refused
                 echo \"$mode {caller} {change}: $result $(stat -c %a file)\"
             done\n"
        );
    }
    let scratch = Scratch::mounted("64M", "allow_other");
    scratch.compile("copy_range");
    std::fs::write(scratch.path("script"), script).unwrap();
    // The mount and its loop device end with the namespace.
    let on_ext4 = scratch.sh("mkdir ext4 && mkfs.ext4 -q ext4.img 16M > /dev/null
                              unshare --mount bash -ec 'mount -o loop ext4.img ext4; cd ext4; . ../script'");
    let on_cmfs = scratch.sh("cd mnt && . ../script");
    assert!(
        on_ext4.contains(&format!("2666 {AS_NOBODY} copy_range source file: done 666")),
        "{on_ext4}"
    );
    let differences: Vec<_> =
        on_cmfs.lines().zip(on_ext4.lines()).filter(|(ours, theirs)| ours != theirs).collect();
    assert!(on_cmfs == on_ext4, "{differences:#?}");
}
