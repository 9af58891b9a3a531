//! Read-ahead through numbered files that change under it.

use super::actors::*;
use super::harness::*;
use super::standing::{reserve, terms};
use crate::base::{KIB, MIB};
use crate::format::ROOT;
use crate::sched::Class;

#[test]
fn viewers_get_the_right_bytes_whatever_happens_to_the_files_and_leave_nothing_behind() {
    for seed in super::soak(60) {
        let (mut harness, mut rng) =
            (Harness::fresh(&slow_disk(), options(64)), fastrand::Rng::with_seed(seed));
        let size =
            |rng: &mut fastrand::Rng| [0, rng.u64(..9000), rng.u64(..600 * KIB)][rng.usize(..3)];
        let mut files: Vec<Option<(u64, Vec<u8>)>> = vec![None; 10];
        let mut viewers = [(0, 0); 3];
        for step in 0..300 {
            let (number, data) = (rng.usize(..files.len()), noise(step, size(&mut rng)));
            let name = format!("s{number}.ts");
            match (rng.u8(..20), &mut files[number]) {
                (..8, file @ None) => {
                    *file = Some((harness.put(ROOT, &name, &data).unwrap(), data))
                }
                (0, file) => {
                    file.take().into_iter().for_each(|_| harness.unlink(ROOT, &name).unwrap())
                }
                (1, Some((ino, bytes))) => {
                    bytes.resize(data.len(), 0);
                    harness.truncate(*ino, data.len() as u64).unwrap();
                }
                (2, Some((ino, bytes))) => {
                    let (handle, at) = (harness.open(*ino, true), rng.usize(..=bytes.len()));
                    harness.write(handle, at as u64, &data).unwrap();
                    harness.close(handle);
                    bytes.splice(at..bytes.len().min(at + data.len()), data);
                }
                (3, _) => {
                    reserve(&mut harness, ROOT, false, terms(rng.u32(1..4)), ROOT_USER).unwrap()
                }
                (4, _) => harness.pass(rng.f64() * 3.0),
                _ => {
                    let (number, offset) = &mut viewers[rng.usize(..3)];
                    let Some((ino, bytes)) =
                        files[*number].as_ref().filter(|file| *offset < file.1.len())
                    else {
                        (*number, *offset) = ((*number + 1) % files.len(), 0);
                        continue;
                    };
                    let (handle, len) = (
                        harness.open(*ino, false),
                        rng.usize(1..200_000).min(bytes.len() - *offset),
                    );
                    assert!(
                        harness.read(handle, *offset as u64, len as u64).unwrap()
                            == bytes[*offset..][..len],
                        "seed {seed}"
                    );
                    harness.close(handle);
                    *offset += len;
                }
            }
        }
        harness.pass(40.0);
        assert_eq!(harness.volume.engine.cache.files_where(|_| true).len(), 0, "seed {seed}");
        assert_eq!(harness.volume.engine.cache.buffers().totals().0, 0, "seed {seed}");
    }
}

#[test]
fn a_file_that_grows_is_read_ahead_in_place_of_the_next() {
    let (mut harness, mut stage) = (Harness::fresh(&slow_disk(), options(128)), Stage::default());
    let [first, _] = ["s1", "s2"].map(|name| harness.put(ROOT, name, &noise(1, MIB)).unwrap());
    let more = harness.put(ROOT, "more", &noise(2, 12 * MIB)).unwrap();
    let mut harness = harness.timed(&slow_disk());
    reserve(&mut harness, ROOT, false, terms(1), ROOT_USER).unwrap();
    let viewer = stage.add(player(harness.open(first, false), 0, RATE));
    stage.run(&mut harness, 1.0);
    let (source, target) = (harness.open(more, false), harness.open(first, true));
    let (from, to) = ((source, Default::default()), (target, crate::base::FileOffset(MIB)));
    harness.run(|volume| volume.clone_range(from, to, 12 * MIB, ROOT_USER)).unwrap();
    harness.close(target);
    stage.reset();
    stage.run(&mut harness, 20.0);
    assert_never_waited(&[viewer], &harness);
    assert!(harness.volume.engine.pool.scheduler().queue(0).time_spent(Class::Stream) > 0.1);
}
