//! The scheduler on random disks and loads, with the real engine under it.

use super::actors::*;
use super::harness::*;
use super::soak;
use crate::base::{Error, GIB, MIB};
use crate::device::{Mechanics, SeekCurve};
use crate::format::ROOT;
use crate::streams::Ask;

pub fn between(rng: &mut fastrand::Rng, low: f64, high: f64) -> f64 {
    low * (high / low).powf(rng.f64())
}

/// Slow, so that a test moves little data.
pub fn random_disk(rng: &mut fastrand::Rng) -> Mechanics {
    let curve = if rng.bool() { SeekCurve::square_root } else { SeekCurve::straight };
    let outer_bytes_s = between(rng, 5e6, 20e6);
    Mechanics {
        seek: curve(between(rng, 0.0005, 0.005), between(rng, 0.006, 0.04)),
        rotation: between(rng, 0.004, 0.017),
        outer_bytes_s,
        inner_bytes_s: outer_bytes_s * between(rng, 0.4, 1.0),
        flush: between(rng, 0.0001, 0.01),
        stall: if rng.u8(..4) == 0 { between(rng, 0.01, 0.1) } else { 0.0 },
        bytes: 2 * GIB,
        ..slow_disk()
    }
}

#[test]
fn no_admitted_session_waits_and_nothing_starves() {
    let (mut admitted, mut refused) = (0, 0);
    for seed in soak(30) {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let (disk, mut stage) = (random_disk(rng), Stage::default());
        let buffer_mib = rng.u64(32..200);
        let mut harness = Harness::fresh(&disk, options(buffer_mib));
        let films: Vec<_> = (0..24)
            .map(|number| {
                let rate = (disk.inner_bytes_s * between(rng, 0.01, 0.17)) as u64;
                let film = vec![0; if rng.u8(..3) == 0 { 0 } else { 15 * rate as usize }];
                (harness.put(ROOT, &format!("film{number}"), &film).unwrap(), rate, film.is_empty())
            })
            .collect();
        let copies = stage.add_copies(&mut harness, ROOT);
        let (mut harness, mut streams) = (harness.timed(&disk), Vec::new());
        for (film, rate, writes) in films {
            let cushion_ms = rng.u32(250..2000);
            let ask = Ask { rate: Some(rate), writes, cushion_ms, ..Ask::default() };
            let handle = harness.open(film, writes);
            match stage.reserve(&mut harness, handle, ask) {
                Err(Error::Refused(_)) => refused += 1,
                verdict => {
                    verdict.unwrap();
                    let step =
                        if writes { recorder(handle, rate) } else { player(handle, 0, rate) };
                    streams.push(stage.add(step));
                }
            }
            stage.run(&mut harness, between(rng, 0.01, 0.5));
        }
        stage.run(&mut harness, 15.0);
        println!("seed {seed}");
        assert_never_waited(&streams, &harness);
        assert!(copies.iter().all(|copy| copy.calls.get() > 0));
        assert!(harness.volume.engine.cache.buffers().totals().1 <= buffer_mib * MIB);
        admitted += streams.len();
    }
    assert!(admitted > 200 && refused > 100, "{admitted} admitted, {refused} refused");
}
