//! Mappings: that they agree with reads and writes, and who hears when their data is lost.

use crate::support::*;

const AS_BEFORE_LINUX_6_6: &str = "CMFS_NO_DIRECT_MMAP=1";

fn mounted(variables: &str) -> Scratch {
    let mut scratch = Scratch::formatted("64M");
    scratch.compile("mapping");
    scratch.mount_with(variables, "");
    scratch
}

/// See tests/mapping.c for the steps.
#[track_caller]
fn check(scratch: &Scratch, file: &str, steps: &str, expected: &str) {
    assert_eq!(scratch.sh(&format!("mapping {file} {steps}")).trim(), expected, "{steps}");
}

#[test]
fn mappings_reads_and_writes_agree_however_a_file_is_opened() {
    for variables in ["", AS_BEFORE_LINUX_6_6] {
        let scratch = mounted(variables);
        for size in ["8K", "4M"] {
            scratch.sh(&format!("head -c {size} /dev/zero | tr '\\0' a > mnt/file"));
            for (steps, expected) in [
                // LMDB's way.
                ("rw shared peek w put=b peek", "a b"),
                ("r shared peek w put=c peek", "b c"),
                ("w rw shared fill=d r get", "d"),
                ("r private peek w put=e peek", "d e"),
                ("w r shared peek", "e"),
            ] {
                check(&scratch, "mnt/file", steps, expected);
            }
        }
    }
}

#[test]
fn before_linux_6_6_only_a_reserved_reader_makes_a_file_bypass_the_cache() {
    let scratch = mounted(AS_BEFORE_LINUX_6_6);
    scratch
        .sh("head -c 4M /dev/zero | tr '\\0' a > mnt/film && cmfs reserve mnt --read --rate 8Mbit");
    for (steps, expected) in [
        ("r shared rw shared", "shared:ENODEV shared:ENODEV"),
        ("r private peek w put=b peek", "a b"),
        // After the last close the choice is made anew, and then holds for a reader too.
        ("rw shared peek r shared peek w put=c peek", "b b c"),
        ("r get shared", "c shared:ENODEV"),
    ] {
        check(&scratch, "mnt/film", steps, expected);
    }
}

#[test]
fn a_mapping_that_finds_no_space_fails_its_writer_and_no_reader() {
    for variables in ["", AS_BEFORE_LINUX_6_6] {
        let scratch = mounted(variables);
        scratch.sh("head -c 8M /dev/zero > mnt/film && for n in 1 2 3 4 5; do cp mnt/film mnt/clone$n; truncate -s 8M mnt/sparse$n; done");
        scratch.fails("cat /dev/zero > mnt/filler", 1, "No space left");
        for kind in ["clone", "sparse"] {
            let file = |number: u32| format!("mnt/{kind}{number}");
            let reader = |number: u32| format!("'!cat {} > /dev/null'", file(number));
            for (number, steps, expected) in [
                (1, format!("rw shared fill=x unmap close {}", reader(1)), "close:ENOSPC"),
                (2, format!("rw shared fill=x unmap {} close", reader(2)), "close:ENOSPC"),
                (3, "rw shared fill=x msync unmap close r fsync".into(), "msync:ENOSPC"),
                (4, "rw shared fill=x close unmap w close".into(), "close:ENOSPC"),
                // The descriptor went first, so the next to ask is told, once.
                (
                    5,
                    format!("rw shared close fill=x unmap {} w fsync fsync close", reader(5)),
                    "fsync:ENOSPC",
                ),
            ] {
                check(&scratch, &file(number), &steps, expected);
            }
        }
        assert!(scratch.log().contains("through a mapping"), "{}", scratch.log());
    }
}

#[test]
fn a_file_that_lost_mapped_pages_is_not_published_until_it_is_emptied() {
    let scratch = mounted("");
    scratch
        .sh("echo safe > mnt/good; truncate -s 8M mnt/draft; head -c 200K /dev/zero > mnt/spare");
    scratch.fails("cat /dev/zero > mnt/filler", 1, "No space left");
    scratch.sh("rm mnt/spare");
    check(&scratch, "mnt/new", "tmp shared fill=x unmap link", "link:EIO");
    // The mapping outlives its descriptor, and the kernel then forgets the file.
    check(&scratch, "mnt/draft", "rw shared close fill=x unmap", "");
    scratch.sh("rm mnt/filler; sleep 0.2; mount -i -o remount mnt");
    let steps = "rename=mnt/good w fsync fsync rename=mnt/good exchange=mnt/good";
    let refusals = "rename=mnt/good:EIO fsync:ENOSPC rename=mnt/good:EIO exchange=mnt/good:EIO";
    check(&scratch, "mnt/draft", steps, refusals);
    let anew = "cat mnt/good; mv mnt/draft mnt/aside; echo anew > mnt/aside; mv mnt/aside mnt/good; cat mnt/good";
    assert_eq!(scratch.sh(anew), "safe\nanew\n");
}

#[test]
fn a_file_that_is_published_while_mapped_has_its_data_after_a_kill() {
    for variables in ["", AS_BEFORE_LINUX_6_6] {
        for (file, open, publish) in [
            ("mnt/draft", "rw", "rename=mnt/good"),
            ("mnt/draft", "rw", "exchange=mnt/good"),
            ("mnt/new", "tmp", "link rename=mnt/good"),
        ] {
            let mut scratch = mounted(variables);
            scratch.sh("echo safe > mnt/good; truncate -s 1M mnt/draft");
            // Any close or unmapping would write the pages.
            let steps = format!("{open} shared fill=x {publish} peek pause");
            let mapper = scratch.spawn(&format!("exec mapping {file} {steps} > said"));
            wait_until("it is published", || scratch.attempt("cat said").1 == "x ");
            scratch.sh("sync mnt");
            scratch.kill_daemon();
            drop(mapper);
            scratch.mount("");
            assert_eq!(scratch.sh("tr -s x < mnt/good; stat -c %s mnt/good"), "x1048576\n");
        }
    }
}
