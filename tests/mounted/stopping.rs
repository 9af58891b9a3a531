//! How the daemon ends: by umount, by a signal, or by dying while a container holds its mount.

use crate::booting::installed;
use crate::support::*;
use nix::sys::signal::Signal;
use std::fs;
use std::io::Write;
use std::time::{Duration, Instant};

#[test]
fn after_sigterm_a_recorder_can_finish_and_rename_its_file() {
    let mut scratch = Scratch::mounted("64M", "");
    let mut file = scratch.open("mnt/take.part");
    file.write_all(b"frames, ").unwrap();
    let daemon = scratch.daemon.take().unwrap();
    // systemd sends both to a login session.
    [Signal::SIGTERM, Signal::SIGHUP].into_iter().for_each(|signal| daemon.signal(signal));
    std::thread::sleep(Duration::from_secs(2));
    file.write_all(b"index").unwrap();
    drop(file);
    fs::rename(scratch.path("mnt/take.part"), scratch.path("mnt/take")).unwrap();
    let closed = Instant::now();
    assert!(daemon.succeeds() && !scratch.is_mounted() && closed.elapsed().as_secs() < 30);
    assert!(scratch.sh("cmfs fsck img").contains("clean"));
    scratch.mount("");
    assert_eq!(scratch.sh("cat mnt/take"), "frames, index");
}

#[test]
fn a_second_signal_ends_the_wait_and_mapped_writes_are_kept() {
    let mut scratch = Scratch::formatted("64M");
    scratch.attach_loop();
    scratch.mount("stop_timeout=10min");
    fs::write(
        scratch.path("map.c"),
        r#"#include <fcntl.h>
           #include <string.h>
           #include <sys/mman.h>
           #include <unistd.h>
           int main(void) {
               memcpy(mmap(0, 6, PROT_WRITE, MAP_SHARED, open("mnt/file", O_RDWR), 0), "mapped", 6);
               return creat("written", 0600) < 0 || pause();
           }"#,
    )
    .unwrap();
    scratch.sh("cc map.c -o map && printf before > mnt/file");
    let (mapper, mut daemon) = (scratch.spawn("exec ./map"), scratch.daemon.take().unwrap());
    wait_until("it has written", || scratch.path("written").exists());
    wait_until("the daemon has ended", || {
        daemon.signal(Signal::SIGINT);
        daemon.0.try_wait().unwrap().is_some()
    });
    assert!(daemon.succeeds() && !scratch.is_mounted());
    let holder = format!("process {} (map) still uses it; end that", mapper.0.id());
    scratch.fails(&format!("cmfs fsck {}", scratch.device()), 8, &holder);
    drop(mapper);
    scratch.mount("");
    assert_eq!(scratch.sh("cat mnt/file"), "mapped");
}

#[test]
fn a_hangup_stops_only_a_daemon_that_belongs_to_a_terminal() {
    let scratch = Scratch::formatted("64M");
    let under_nohup = scratch.spawn("exec nohup cmfs mount --foreground img mnt &> log");
    wait_until("it is mounted", || scratch.is_mounted());
    under_nohup.signal(Signal::SIGHUP);
    scratch.sh("sleep 2 && mountpoint mnt");
    drop(under_nohup);

    scratch.sh("cmfs mount $PWD/img mnt && kill -HUP $(pgrep -f \"^cmfs mount --daemon $PWD/img\")
                sleep 2; mountpoint mnt; until umount mnt; do sleep 0.01; done");

    let on_terminal =
        scratch.spawn("exec env --default-signal=HUP cmfs mount --foreground img mnt");
    wait_until("it is mounted", || scratch.is_mounted());
    on_terminal.signal(Signal::SIGHUP);
    assert!(on_terminal.succeeds() && !scratch.is_mounted());
}

#[test]
fn when_umount_returns_the_volume_is_clean_and_the_device_is_closed() {
    installed(
        "writes() { awk '{ print $5, $16 }' /sys/block/${device#/dev/}/stat; }
         for work in true 'head -c 20M /dev/urandom > mnt/film' 'rm mnt/film' \\
             'head -c 20M /dev/urandom > mnt/film; head -c 1 mnt/film > /dev/null' 'rm mnt/film'; do
             cmfs mount --foreground $device mnt -o simulate=5400rpm & daemon=$!
             until grep -q \" $PWD/mnt \" /proc/self/mountinfo; do sleep 0.01; done
             eval \"$work\"
             umount -c $PWD/mnt
             before=$(writes)
             open=$(ls -l /proc/$daemon/fd 2>&1 || true)
             [[ $open != *$device* ]]
             wait $daemon
             [[ $(writes) == \"$before\" && $(cmfs fsck -n $device) == *clean* ]]
         done",
    );
}

/// Read-ahead keeps the file's RELEASE back, so DESTROY comes first. strace holds the FUSE thread up
/// after each reply, until the disk has answered.
#[test]
fn umount_waits_also_when_it_overtakes_a_close() {
    installed(
        r#"cat > leave.c <<'END'
#include <fcntl.h>
#include <sys/mount.h>
#include <unistd.h>
int main(int count, char **arguments) {
    int film = open("mnt/film", arguments[1][0] == 'w' ? O_RDWR : O_RDONLY), note = creat("mnt/note", 0600);
    if (film < 0 || write(note, arguments[1], 1) != 1 || close(note)) return 1;
    for (int place = 1; place <= 8; place++) posix_fadvise(film, place << 21, 4096, POSIX_FADV_WILLNEED);
    return close(film) || umount("mnt");
}
END
        cc leave.c -o leave
        cmfs mount $device mnt; head -c 20M /dev/urandom > mnt/film; umount mnt
        for access in w r; do
            cmfs mount --foreground $device mnt -o simulate=5400rpm & daemon=$!
            until mountpoint -q mnt; do sleep 0.01; done
            if [[ $access == w ]]; then
                thread=$(grep -l ^fuser /proc/$daemon/task/*/comm | cut -d/ -f5)
                strace -qq -o /dev/null -p $thread -e trace=writev -e inject=writev:delay_exit=400000 &
                until grep -q 'TracerPid:.[1-9]' /proc/$daemon/task/$thread/status; do sleep 0.01; done
            fi
            ./leave $access
            kill -KILL $daemon || true
            wait
            [[ $access == w || $(cmfs fsck -n $device) == *clean* ]]
            cmfs mount $device mnt; [[ $(cat mnt/note) == $access ]]; rm mnt/note; umount mnt
        done"#,
    );
}

/// Starts a process in a namespace of its own, after `$1` was run there.
const CONTAINER: &str = "container() {
        unshare --mount --propagation slave sh -ec \"$1; touch started; exec sleep 600\" & container=$!
        until test -e started; do kill -0 $container; sleep 0.01; done
    }
    start() {
        cmfs mount --foreground $device mnt & daemon=$!
        until mountpoint -q mnt; do kill -0 $daemon; sleep 0.01; done
    }
    inside() { nsenter -t $container -m \"$@\"; }
    mkdir media";

#[test]
fn a_container_keeps_the_volume_after_the_hosts_umount() {
    let said = installed(&format!(
        "{CONTAINER}
         start; container 'mount --bind mnt media; umount mnt'
         umount mnt
         inside sh -c \"echo kept > $PWD/media/file\"
         refuses cmfs fsck $device
         inside umount $PWD/media
         cmfs fsck -n $device; wait $daemon; start; cat mnt/file"
    ));
    for expected in ["/media in the container or namespace of process", ": clean", "\nkept\n"] {
        assert!(said.contains(expected), "{expected} is not in:\n{said}");
    }
}

#[test]
fn the_holder_of_a_dead_mount_is_named_with_a_remedy_that_works() {
    let said = installed(&format!(
        "{CONTAINER}
         start; container 'mount --bind mnt media; umount mnt'
         kill -9 $daemon; wait $daemon || true
         refuses cmfs fsck $device
         umount mnt
         refuses cmfs fsck $device 2> by-fsck
         refuses cmfs mount $device mnt 2> by-mount
         for said in by-fsck by-mount; do grep \"process $container (sleep)\" $said; done
         $(cut -s -d'`' -f2 by-mount)
         start"
    ));
    assert!(said.contains("but its daemon has ended; run `umount /"), "{said}");
}

#[test]
fn the_container_recipe_survives_a_restart_of_the_daemon() {
    installed(&format!(
        "{CONTAINER}
         mkdir -p readonly export/films; mount --bind --make-shared export export
         trap 'kill $(jobs -p) || true; umount -l export/films readonly mnt || true' EXIT
         share() {{ mount --bind -o ro mnt/films readonly; mount --bind readonly export/films; umount readonly; }}
         start; mkdir mnt/films; echo film > mnt/films/a; sync mnt/films/a; share
         container 'mount --rbind export media; umount mnt'
         inside grep film $PWD/media/films/a
         kill -9 $daemon; wait $daemon || true
         umount export/films mnt
         start; share
         inside grep film $PWD/media/films/a
         refuses inside touch $PWD/media/films/b"
    ));
}
