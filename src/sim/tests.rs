//! The scheduler on random disks and loads, and the papers' findings.

use super::orderings::Order;
use super::workload::{Behaviour, StreamGroup};
use super::{Outcome, Shape, Workload};
use crate::base::{GIB, KIB, MIB};
use crate::buffers::BufferPool;
use crate::device::Mechanics;
use crate::device::SeekCurve;
use crate::format::{self, Standing, Striping};
use crate::model::DiskProfile;
use crate::model::standing::burst;
use crate::sched::Policy;
use crate::sched::SlackUse;
use crate::sched::forecast::best_layout;
use crate::sched::forecast::{Carried, Forecast};
use crate::volume::{MEMORY_PER_DISK, tests::random_loads::between, tests::soak};

fn run(workload: &Workload, disk: &Mechanics, policy: Policy) -> Outcome {
    super::run(workload, disk, Shape::default(), policy)
}

/// A random disk, and more streams than it can carry, of every kind.
fn random_case(seed: u64) -> (Workload, Mechanics) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let rng = &mut rng;
    let mut disk =
        Mechanics::named(if seed.is_multiple_of(8) { "ssd" } else { "7200rpm" }).unwrap();
    if disk.rotation > 0.0 {
        let curve = if rng.bool() { SeekCurve::square_root } else { SeekCurve::straight };
        (disk.seek, disk.rotation) = (
            curve(between(rng, 0.0005, 0.005), between(rng, 0.006, 0.04)),
            between(rng, 0.004, 0.017),
        );
        disk.outer_bytes_s = between(rng, 5e6, 300e6);
        (disk.inner_bytes_s, disk.flush) =
            (disk.outer_bytes_s * between(rng, 0.4, 1.0), between(rng, 0.0001, 0.01));
    }
    disk.stall = if rng.u8(..4) == 0 { between(rng, 0.01, 0.1) } else { 0.0 };
    let streams = (0..rng.usize(2..6)).map(|_| {
        let rate = disk.inner_bytes_s * between(rng, 0.004, 0.2);
        StreamGroup {
            count: (disk.inner_bytes_s / rate).min(40.0) as u32,
            rate: rate as u64,
            write: rng.u8(..3) == 0,
            tolerance: (rng.u8(..6) == 0).then_some(0.02),
            cushion: between(rng, 0.25, 2.0),
            start: rng.f64() * 20.0,
            stagger: between(rng, 0.01, 2.0),
            piece: rng.bool().then(|| (rate * between(rng, 0.2, 30.0)) as u64),
            behaviour: [
                Behaviour::Steady,
                Behaviour::Erratic,
                Behaviour::Erratic,
                Behaviour::Greedy,
            ][rng.usize(..4)],
            ..StreamGroup::default()
        }
    });
    let streams = streams.collect();
    let memory = (disk.outer_bytes_s * between(rng, 1.0, 20.0)) as u64;
    (
        Workload {
            memory,
            seconds: 90.0,
            seed,
            bulk: rng.u8(..4) > 0,
            small_reads: between(rng, 0.1, 200.0),
            streams,
            ..Workload::default()
        },
        disk,
    )
}

#[test]
fn no_admitted_session_is_late_and_nothing_starves() {
    let (mut admitted, mut refused, mut starts) = (0, 0, Vec::new());
    for seed in soak(300) {
        let (workload, disk) = random_case(seed);
        let outcome = Outcome {
            arm_trace: Vec::new(),
            buffer_trace: Vec::new(),
            ..run(&workload, &disk, Policy::default())
        };
        assert_eq!(outcome.late_calls, 0, "seed {seed}: {outcome:?}");
        assert!(outcome.worst_late_share <= 0.02, "seed {seed}: {outcome:?}");
        starts.push(outcome.start_max_s);
        assert!(outcome.worst_start_share <= 1.0, "seed {seed}: {outcome:?}");
        assert!(outcome.ordinary_wait_max_s < 15.0, "seed {seed}: {outcome:?}");
        assert!(outcome.buffer_peak_bytes <= workload.memory, "seed {seed}: {outcome:?}");
        (admitted, refused) = (admitted + outcome.admitted, refused + outcome.refused);
    }
    starts.sort_by(f64::total_cmp);
    let (count, slow) = (starts.len(), starts.iter().filter(|&&start| start > 10.0).count());
    println!(
        "the longest start of {count} runs: median {:.1} s, worst {:.1} s, over 10 s in {slow}",
        starts[count / 2],
        starts[count - 1]
    );
    assert!(slow * 100 <= count && starts[count - 1] <= 60.0);
    assert!(admitted > 1500 && refused > 1500, "{admitted} admitted, {refused} refused");
}

#[test]
fn without_admission_sessions_are_late() {
    let late = (0..20).map(random_case).filter(|(workload, disk)| {
        run(workload, disk, Policy { admission: false, ..Policy::default() }).late_calls > 0
    });
    assert!(late.count() >= 10);
}

fn uniform(group: StreamGroup, memory: u64, seconds: f64) -> Workload {
    Workload { memory, seconds, streams: vec![group], ..Workload::default() }
}

#[test]
fn a_middle_number_of_sets_starts_sooner_than_scan_and_round_robin() {
    let disk = Mechanics::named("wren6").unwrap();
    let workload = uniform(
        StreamGroup { count: 16, rate: 40 * KIB, ..StreamGroup::default() },
        64 * MIB,
        60.0,
    );
    let [scan, sets, round_robin] = [Order::Scan, Order::SortingSets, Order::RoundRobin]
        .map(|order| run(&workload, &disk, order.policy(&disk)));
    assert!((2..16).contains(&sets.sets) && (scan.admitted, round_robin.admitted) == (16, 16));
    assert!(sets.start_latency_s < scan.start_latency_s.min(round_robin.start_latency_s));
}

fn vin(order: Order, tolerance: Option<f64>, count: u32, seconds: f64) -> Outcome {
    let disk = Mechanics::named("vin").unwrap();
    let group = StreamGroup {
        count,
        rate: 768 * KIB,
        piece: Some(512 * KIB),
        stagger: 1.0,
        tolerance,
        ..StreamGroup::default()
    };
    run(&uniform(group, GIB, seconds), &disk, order.policy(&disk))
}

#[test]
fn the_greedy_path_beats_satf_and_scan_on_vins_disk() {
    let [greedy, satf, scan] = [Order::GreedyPath, Order::Satf, Order::Scan]
        .map(|order| vin(order, None, 20, 300.0).request_mean_ms);
    assert!(greedy < satf && satf < scan, "{greedy} {satf} {scan}");
}

#[test]
fn adaptive_admission_carries_several_times_the_worst_case() {
    let [worst, adaptive] =
        [None, Some(0.01)].map(|tolerance| vin(Order::GreedyPath, tolerance, 200, 260.0));
    assert!(
        adaptive.admitted >= 3 * worst.admitted,
        "{} against {}",
        adaptive.admitted,
        worst.admitted
    );
    assert!(
        adaptive.worst_late_share <= 0.01 && worst.late_calls == 0,
        "{}",
        adaptive.worst_late_share
    );
}

#[test]
fn dynamic_policies_build_slack_faster_than_the_static_one() {
    let disk = Mechanics::named("7200rpm").unwrap();
    let workload = Workload {
        bulk: true,
        ..uniform(StreamGroup { count: 16, ..StreamGroup::default() }, GIB, 60.0)
    };
    let growth =
        |slack_use| run(&workload, &disk, Policy { slack_use, ..Policy::default() }).slack_growth;
    let [fixed, greedy, cyclical] =
        [SlackUse::Static, SlackUse::Greedy, SlackUse::Cyclical].map(growth);
    assert!(greedy > 1.1 * fixed && cyclical > 1.1 * fixed, "{fixed} {greedy} {cyclical}");
}

#[test]
fn every_ordering_keeps_a_light_load_in_time() {
    let disk = Mechanics::named("7200rpm").unwrap();
    let workload = Workload {
        bulk: true,
        ..uniform(StreamGroup { count: 12, ..StreamGroup::default() }, GIB, 30.0)
    };
    for order in <Order as clap::ValueEnum>::value_variants() {
        let outcome = run(&workload, &disk, order.policy(&disk));
        assert_eq!((outcome.admitted, outcome.late_calls), (12, 0), "{order:?}");
    }
}

#[test]
fn a_small_read_waits_for_less_than_a_long_transfer() {
    let disk = Mechanics::named("7200rpm").unwrap();
    let group = StreamGroup { count: 16, ..StreamGroup::default() };
    let workload = Workload { bulk: true, small_reads: 5.0, ..uniform(group, GIB, 120.0) };
    let (outcome, profile) = (run(&workload, &disk, Policy::default()), DiskProfile::of(&disk));
    assert!(
        outcome.small_read_p95_s < profile.efficient_bytes() as f64 / profile.mean_rate(),
        "{}",
        outcome.small_read_p95_s
    );
    assert!(outcome.bulk_bytes_s > 80e6 && outcome.late_calls == 0, "{}", outcome.bulk_bytes_s);
}

fn filled(count: usize, policy: format::Policy, memory: u64, write: bool) -> Outcome {
    let streams = vec![StreamGroup {
        count: 64 * count as u32,
        stagger: 0.2 / count as f64,
        write,
        ..StreamGroup::default()
    }];
    let workload = Workload { memory, streams, bulk: true, seconds: 90.0, ..Workload::default() };
    let outcome = super::run(
        &workload,
        &Mechanics::named("7200rpm").unwrap(),
        Shape { disks: count, files: policy },
        Policy::default(),
    );
    assert!(outcome.late_calls == 0 && outcome.bulk_bytes_s > 0.0, "{policy}: {outcome:?}");
    outcome
}

#[test]
fn thirty_two_disks_carry_at_least_28_times_the_streams_of_one() {
    let streams = vec![StreamGroup { count: 64, ..StreamGroup::default() }];
    let workload = Workload { streams, seconds: 20.0, ..Workload::default() };
    let one = run(&workload, &Mechanics::named("7200rpm").unwrap(), Default::default()).admitted;
    let many = filled(32, Default::default(), GIB, false).admitted;
    assert!(many >= 28 * one, "{many} against {one}");
}

#[test]
fn full_schedules_of_every_policy_are_never_late() {
    for (copies, layout) in [
        (1, Striping::Stripe(1)),
        (2, Striping::Whole),
        (2, Striping::Stripe(2)),
        (3, Striping::Stripe(4)),
    ] {
        for write in [false, true] {
            assert!(filled(4, format::Policy::new(copies, layout), GIB, write).admitted > 20);
        }
    }
}

/// Figure 11 of the paper on Mitra.
#[test]
fn raid_striping_stops_growing_and_interleaving_starts_later_instead() {
    let carried = |count: usize, stripe: usize| {
        let disks = vec![DiskProfile::of(&Mechanics::named("7200rpm").unwrap()); count];
        let policy = format::Policy::new(1, Striping::Stripe(stripe as u8));
        Forecast::new(&disks, policy, u64::MAX / 2).carried(&Standing::new(3_125_000, 4096), false)
    };
    let [raid, hybrid, interleaved] =
        [64, 4, 1].map(|stripe| (carried(16, stripe.min(16)), carried(64, stripe)));
    let growth = |(few, many): &(Carried, Carried)| many.sessions as f64 / few.sessions as f64;
    assert!(growth(&raid) < 2.0 && growth(&interleaved) > 3.9, "{raid:?} {interleaved:?}");
    assert!(raid.1.sessions < hybrid.1.sessions && hybrid.1.sessions < interleaved.1.sessions);
    assert!(
        raid.1.service.start_latency_s < hybrid.1.service.start_latency_s
            && hybrid.1.service.start_latency_s < interleaved.1.service.start_latency_s
    );
    assert!(interleaved.1.service.start_latency_s > 3.0 * interleaved.0.service.start_latency_s);
}

/// A minute of as many restless clients as a reservation gets on those disks with 24 GiB of RAM.
fn full_reservation((disks, copies): (usize, u8), write: bool, one_title: bool) -> usize {
    let (disk, memory) =
        (Mechanics::named("7200rpm").unwrap(), MEMORY_PER_DISK.min(6 * GIB / disks as u64));
    let (profiles, rate) =
        (vec![DiskProfile::of(&disk); disks], if write { 1_000_000 } else { 3_125_000 });
    let count = |layout| {
        let memory_bytes = BufferPool::admission_bytes(memory * disks as u64);
        Forecast::new(&profiles, format::Policy::new(copies, layout), memory_bytes)
            .most_slots(&Standing::new(rate, 1), write)
    };
    let (layout, count) = match copies > 1 && !write {
        true => best_layout(disks, count),
        false => (Striping::Whole, count(Striping::Whole)),
    };
    let (cushion, behaviour) = (burst(&Standing::new(rate, 1), write), Behaviour::Restless);
    let group = StreamGroup {
        count: count as u32,
        rate,
        write,
        cushion,
        behaviour,
        one_title,
        stagger: 0.0,
        reserved: true,
        ..StreamGroup::default()
    };
    let seconds = 60.0 * soak(1).end as f64;
    let failure = (copies > 1).then_some(seconds / 2.0);
    let workload = Workload {
        memory,
        streams: vec![group],
        bulk: true,
        small_reads: 2.0,
        seconds,
        failure,
        ..Workload::default()
    };
    let shape = Shape { disks, files: format::Policy::new(copies, layout) };
    let outcome = Outcome {
        buffer_trace: Vec::new(),
        arm_trace: Vec::new(),
        ..super::run(&workload, &disk, shape, Policy::default())
    };
    assert!(
        outcome.admitted == count && outcome.late_calls == 0,
        "{disks} disks, {layout}: {outcome:?}"
    );
    count
}

const SHAPES: [(usize, u8); 5] = [(1, 1), (2, 2), (4, 1), (4, 2), (12, 2)];

#[test]
fn every_disk_adds_viewers_and_none_is_late_when_one_fails() {
    let [one, mirror, _, four, twelve] = SHAPES.map(|shape| full_reservation(shape, false, false));
    assert!(
        10 * mirror > 9 * one && four > 2 * one && twelve > 4 * one,
        "{one} {mirror} {four} {twelve}"
    );
}

#[test]
fn no_viewer_is_late_when_all_begin_one_title_together() {
    SHAPES.into_iter().for_each(|shape| assert!(full_reservation(shape, false, true) > 20));
}

#[test]
fn every_disk_adds_cameras_and_none_is_late_when_one_fails() {
    let [one, mirror, plain, four, twelve] =
        SHAPES.map(|shape| full_reservation(shape, true, false));
    assert!(
        10 * mirror > 9 * one
            && plain > 3 * one
            && 10 * four > 19 * mirror
            && twelve > 2 * four - 20
    );
}

#[test]
fn a_disk_whose_flush_takes_long_carries_most_of_its_cameras_and_none_is_late() {
    let group = |count, write| StreamGroup {
        count,
        write,
        rate: 1_000_000,
        behaviour: Behaviour::Restless,
        ..StreamGroup::default()
    };
    let streams = vec![group(8, false), group(100, true)];
    let workload = Workload { streams, bulk: true, small_reads: 5.0, ..Workload::default() };
    let [quick, slow] = [0.0005, 0.11].map(|flush| {
        run(
            &workload,
            &Mechanics { flush, ..Mechanics::named("7200rpm").unwrap() },
            Policy::default(),
        )
    });
    assert_eq!((quick.late_calls, slow.late_calls), (0, 0));
    assert!(3 * slow.admitted > 2 * quick.admitted, "{} against {}", slow.admitted, quick.admitted);
}
