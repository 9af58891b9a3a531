//! Other people's test suites.

use crate::support::*;

fn figure(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[test]
fn pjdfstest() {
    let mut scratch = Scratch::mounted("256M", "allow_other");
    let said = scratch
        .sh("mkdir other && pjdfstest -c $SOURCE/tests/pjdfstest.toml -p $PWD/mnt -s $PWD/other");
    println!("{}", said.lines().last().unwrap());
    assert!(said.contains(" 0 failed"), "{said}");
    scratch.unmount();
}

/// `CMFS_FSX_OPERATIONS` makes each of the four runs longer.
#[test]
fn fsx() {
    let mut scratch = Scratch::mounted("128M", "buffer=16M");
    for seed in 1..=4 {
        // A small file goes through the page cache, and a large one does not.
        let settings = if seed == 1 { "s/^flen.*/flen = 200000/" } else { "" };
        let operations = figure("CMFS_FSX_OPERATIONS", 4000);
        let said = scratch.sh(&format!("sed '{settings}' $SOURCE/tests/fsx.toml > fsx.toml && fsx -f fsx.toml -N {operations} -S {seed} mnt/file{seed}"));
        assert!(said.contains("A-OK"), "{said}");
    }
    scratch.unmount();
}

/// `CMFS_STRESS_SECONDS` makes it longer.
#[test]
fn stress_ng_and_dbench_beside_streams() {
    let seconds = figure("CMFS_STRESS_SECONDS", 10);
    let mut scratch = Scratch::mounted("8G", "");
    scratch.make_video("mnt/film.ts", seconds as u32, "4M");
    scratch.sh("mkdir mnt/{stress,dbench,takes} && cmfs reserve mnt/film.ts --read --rate 8Mbit --streams 2 && cmfs reserve mnt/takes --write --rate 8Mbit --streams 2");
    let stream = |number| {
        scratch.spawn(&format!(
            "exec ffmpeg -v error -re -i mnt/film.ts -c copy mnt/takes/{number}.ts"
        ))
    };
    let (streams, dbench) = (
        [stream(1), stream(2)],
        scratch.spawn(&format!("dbench -D mnt/dbench -t {seconds} 2 > dbench.log")),
    );
    let stressors = "access chdir chmod chown copy-file dentry dir dirdeep dirmany fallocate fcntl filename flock fpunch fsize fstat getdent hdd \
                     inotify io iomix lease link lockf lockofd mknod open readahead rename seek sendfile symlink sync-file touch utime xattr";
    let options: String = stressors.split_whitespace().map(|name| format!(" --{name} 1")).collect();
    let sizes: String = ["copy-file", "fallocate", "hdd", "iomix", "readahead", "sync-file"]
        .map(|name| format!(" --{name}-bytes 128M"))
        .concat();
    let limits = "--seek-size 128M --dirdeep-inodes 20000 --dirmany-bytes 0 --open-max 2000 --chdir-dirs 500 --dir-dirs 500";
    scratch.sh(&format!(
        "stress-ng --temp-path mnt/stress --verify --timeout {seconds} {options} {sizes} {limits}"
    ));
    assert!(streams.into_iter().all(Process::succeeds) && dbench.succeeds());
    // dbench takes the semaphore id 0 for a failure, and goes on.
    assert!(
        scratch
            .sh("! grep -v 'barrier semaphore' dbench.log | grep -iE 'error|failed' && tail -1 dbench.log")
            .contains("Throughput")
    );
    println!("{}", scratch.sh("cmfs status mnt"));
    scratch.unmount();
}
