//! A short run of `scripts/bench programs`: real programs on a hard disk whose schedule is full.

use crate::playback::audience::{self, FILMS, beside_players, film_mib};
use crate::playback::catalog::PROGRAMS;
use crate::playback::servers::Servers;
use crate::playback::{Outcome, run_programs};
use crate::programs::copy_greedily;
use crate::support::*;
use std::time::Duration;

const SPAN: Duration = Duration::from_secs(8);
/// All are launched at once, and each reads some seconds of its media before it plays any.
const LONGEST_START: Duration = Duration::from_secs(5);
/// How far a recorder may fall behind its camera, or a player behind its screen.
const BUFFER: Duration = Duration::from_secs(1);

/// The guarantee leaves out waiting for the processor, so `noise` is allowed too.
fn kept_time(outcome: &Outcome, noise: Duration) -> bool {
    let Outcome { program, start, worst_delay, share_with_stream } = outcome;
    println!(
        "{}: start {start:.2?}, delay {worst_delay:.2?}, stream share {share_with_stream:.2?}",
        program.name
    );
    start.is_some_and(|start| start <= LONGEST_START + noise)
        && *worst_delay <= BUFFER + noise
        && *share_with_stream == Some(1.0)
}

#[test]
fn real_programs_keep_time_on_a_full_schedule_beside_greedy_copies() {
    let _alone = machine_alone();
    let media = PROGRAMS.each_ref().map(|program| format!("({})\n", program.make_media(SPAN)));
    let prepare = format!(
        "cd mnt; {} head -c 200M /dev/zero > bulk
         for n in $(seq 0 {}); do dd if=/dev/zero of=film$n bs=1M count={} status=none; done",
        media.concat(),
        FILMS - 1,
        film_mib(SPAN)
    );
    let mut scratch = Scratch::on_simulated("7200rpm", "8G", &prepare);
    scratch.remount("simulate=7200rpm,allow_other");
    for program in &PROGRAMS {
        scratch.sh(&format!("cmfs {}", program.reservation()));
    }
    let servers = Servers::start(&scratch.path("")).unwrap();
    let programs = || {
        let _copies = [1, 2, 3].map(|number| copy_greedily(&scratch, number));
        run_programs(&scratch.path(""), &servers, SPAN, || Ok(Some(scratch.status())))
    };
    let ((outcomes, noise), audience) =
        beside_players(&scratch.path("mnt"), FILMS, audience::reserve, programs).unwrap();
    println!("{} players, and a bystander {noise:.1?} late", audience.players);
    assert!(audience.players < FILMS, "the schedule was not full");
    let failed = outcomes.iter().filter(|outcome| !kept_time(outcome, noise));
    let failed: Vec<_> = failed.map(|outcome| outcome.program.name).collect();
    assert!(failed.is_empty(), "{failed:?}\n{}", scratch.sh("cmfs status mnt"));
    assert_eq!(scratch.status()["missed_deadlines"], 0);
    // A player's buffer is half a second, so a busy processor alone can freeze it.
    assert!(audience.froze == 0 || noise > BUFFER / 10, "{} players froze", audience.froze);
    scratch.sh("test -s mnt/inbox/recording");
}
