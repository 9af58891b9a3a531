//! A library of titles on a disk that sleeps, with flash for a part of it: how soon titles start, and how
//! many streams fit. It uses the mount's own rules of worth and its admission, and models the rest.

use crate::base::{Moment, Seconds};
use crate::buffers::BufferPool;
use crate::device::Mechanics;
use crate::format::{MAX_STREAMS, Policy, Standing};
use crate::model::demand::most_that_fit;
use crate::model::layout::Site;
use crate::model::pirate::{Heat, PRIMING, Worth, middle};
use crate::model::{Demand, DiskProfile};
use crate::sched::forecast::Forecast;
use itertools::Itertools;
use serde::Serialize;

const SPIN_UP: Seconds = 8.0;
/// The disk stops after so long a rest.
const STANDBY: Seconds = 600.0;
const TITLE_SECONDS: std::ops::Range<u64> = 1200..9000;
/// A player begins once it has so much.
const FIRST_READ: Seconds = 0.5;
/// The first half of them only warms the flash.
const VIEWINGS: usize = 20_000;
const CROWDS: usize = 21;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Replacement {
    None,
    /// Whole titles, the one that was played longest ago first.
    Lru,
    Pirate,
}

pub struct Library {
    pub disk: Mechanics,
    pub titles: usize,
    pub rate: u64,
    /// Of the library's bytes.
    pub flash_share: f64,
    /// The title of rank r is played in proportion to 1 / r^zipf.
    pub zipf: f64,
    /// The mean time between two viewings.
    pub gap: Seconds,
    pub memory_bytes: u64,
    pub seed: u64,
}

#[derive(Debug, Serialize)]
pub struct Outcome {
    pub replacement: Replacement,
    pub start_mean_s: Seconds,
    /// Of the viewings: those that waited for a spin-up, and those that needed no disk.
    pub waited_share: f64,
    pub whole_share: f64,
    /// Viewers who choose by popularity are admitted until one is refused: the median count.
    pub streams: usize,
    pub written_bytes_per_day: f64,
}

#[derive(Default)]
struct Title {
    /// Of its head, and of the rest: the bytes that it has, and those of them on flash.
    bytes: [u64; 2],
    held: [u64; 2],
    heat: Heat,
    last_played: Moment,
}

struct AllocClasses {
    titles: Vec<Title>,
    free_bytes: u64,
    written_bytes: u64,
}

impl Title {
    fn worth(&self, part: usize) -> Worth {
        Worth { is_head: part == 0, heat: self.heat }
    }
}

impl AllocClasses {
    /// Moves as much of the part to flash as there is room for.
    fn fill(&mut self, index: usize, part: usize) {
        let title = &mut self.titles[index];
        let bytes = (title.bytes[part] - title.held[part]).min(self.free_bytes);
        title.held[part] += bytes;
        (self.free_bytes, self.written_bytes) =
            (self.free_bytes - bytes, self.written_bytes + bytes);
    }

    fn evict(&mut self, index: usize, part: usize, most: u64) {
        let bytes = self.titles[index].held[part].min(most);
        self.titles[index].held[part] -= bytes;
        self.free_bytes += bytes;
    }

    fn stage_by_pirate(&mut self, index: usize, part: usize) {
        let (title, titles) = (&self.titles[index], &self.titles);
        let (lacking, worth) = (title.bytes[part] - title.held[part], title.worth(part));
        let parts = (0..titles.len()).cartesian_product(0..2).filter(|_| lacking > self.free_bytes);
        let lesser = parts.filter(|&(other, part)| {
            titles[other].held[part] > 0 && worth.displaces(titles[other].worth(part))
        });
        for (other, part) in
            lesser.sorted_by(|a, b| titles[a.0].worth(a.1).order(&titles[b.0].worth(b.1)))
        {
            self.evict(other, part, lacking.saturating_sub(self.free_bytes));
        }
        self.fill(index, part);
    }

    fn stage_by_lru(&mut self, index: usize) {
        let title = &self.titles[index];
        let lacking = title.bytes.iter().sum::<u64>() - title.held.iter().sum::<u64>();
        while self.free_bytes < lacking {
            let held = self.titles.iter().enumerate().filter(|(_, title)| title.held[0] > 0);
            let Some((oldest, _)) =
                held.min_by(|a, b| a.1.last_played.0.total_cmp(&b.1.last_played.0))
            else {
                return;
            };
            (0..2).for_each(|part| self.evict(oldest, part, u64::MAX));
        }
        (0..2).for_each(|part| self.fill(index, part));
    }
}

impl Library {
    fn classes(&self, rng: &mut fastrand::Rng) -> AllocClasses {
        let title = |_| {
            let size = rng.u64(TITLE_SECONDS) * self.rate;
            let rest = middle(size, (self.rate as f64 * (SPIN_UP + PRIMING)) as u64);
            Title {
                bytes: [size - (rest.end - rest.start), rest.end - rest.start],
                ..Title::default()
            }
        };
        let titles = Vec::from_iter((0..self.titles).map(title));
        let all: f64 = titles.iter().flat_map(|title| title.bytes).map(|bytes| bytes as f64).sum();
        AllocClasses { titles, free_bytes: (all * self.flash_share) as u64, written_bytes: 0 }
    }

    /// How many viewers are admitted, of whom `is_on_flash` says whether the next has such a title.
    fn streams(&self, flash: &DiskProfile, mut is_on_flash: impl FnMut() -> bool) -> usize {
        let mut forecast = Forecast::new(
            &[DiskProfile::of(&self.disk)],
            Policy::default(),
            BufferPool::admission_bytes(self.memory_bytes),
        );
        let plain = Demand {
            has_caller_waiting: false,
            ..forecast.sessions(&Standing::new(self.rate, 1), false, 1, false).remove(0)
        };
        let crowds = Vec::from_iter(
            (0..CROWDS).map(|_| Vec::from_iter((0..MAX_STREAMS).map(|_| is_on_flash()))),
        );
        let has_flash = crowds.iter().flatten().any(|&is_there| is_there);
        let member = has_flash.then(|| forecast.add_flash(flash)).flatten();
        let staged = Demand {
            layout: plain.layout.clone().at(member.map(|id| Site::Flash(0, id))),
            ..plain.clone()
        };
        let scheduler = forecast.scheduler::<()>(Default::default());
        let admitted = |crowd: &Vec<bool>| {
            let demands = Vec::from_iter(
                crowd.iter().map(|&is_there| if is_there { &staged } else { &plain }.clone()),
            );
            most_that_fit(demands.len(), |count| scheduler.check(&demands[..count], &[]).is_ok())
        };
        crowds.iter().map(admitted).sorted().nth(CROWDS / 2).unwrap_or(0)
    }

    /// Every replacement meets the same viewings.
    pub fn run(&self, replacement: Replacement, flash: &Mechanics) -> Outcome {
        let mut rng = fastrand::Rng::with_seed(self.seed);
        let mut classes = self.classes(&mut rng);
        let weights = (1..=self.titles).map(|rank| (rank as f64).powf(-self.zipf));
        let sums = Vec::from_iter(weights.scan(0.0, |sum, weight| {
            *sum += weight;
            Some(*sum)
        }));
        let choose = |rng: &mut fastrand::Rng| {
            let drawn = rng.f64() * sums[sums.len() - 1];
            sums.partition_point(|&sum| sum < drawn)
        };
        let [on_disk, on_flash] = [&self.disk, flash].map(DiskProfile::of);
        let first_read = |disk: &DiskProfile| {
            disk.mean_access() + self.rate as f64 * FIRST_READ / disk.mean_rate()
        };
        if replacement == Replacement::Pirate {
            (0..self.titles).for_each(|index| classes.stage_by_pirate(index, 0));
        }
        let (mut now, mut turns_until, mut began) = (Moment::START, Moment::START, Moment::START);
        let (mut latency, mut waited, mut whole) = (0.0, 0.0, 0.0);
        for viewing in 0..VIEWINGS {
            if viewing == VIEWINGS / 2 {
                (latency, waited, whole, classes.written_bytes, began) = (0.0, 0.0, 0.0, 0, now);
            }
            now = now + -self.gap * (1.0 - rng.f64()).ln();
            let index = choose(&mut rng);
            let title = &mut classes.titles[index];
            (title.heat, title.last_played) = (title.heat.with_viewing(now), now);
            let (has_head, is_whole) = (title.held[0] == title.bytes[0], title.held == title.bytes);
            let waits = !has_head && now > turns_until;
            latency += first_read(if has_head { &on_flash } else { &on_disk })
                + f64::from(waits) * SPIN_UP;
            (waited, whole) = (waited + f64::from(waits), whole + f64::from(is_whole));
            if !is_whole {
                turns_until = turns_until
                    .max(now + (title.bytes.iter().sum::<u64>() / self.rate) as f64 + STANDBY);
            }
            let parts = if title.heat.is_popular(now) { 0..2 } else { 0..1 };
            match replacement {
                Replacement::None => {}
                Replacement::Lru => classes.stage_by_lru(index),
                Replacement::Pirate => parts.for_each(|part| classes.stage_by_pirate(index, part)),
            }
        }
        let (count, is_whole) = ((VIEWINGS / 2) as f64, |title: &Title| title.held == title.bytes);
        Outcome {
            replacement,
            start_mean_s: latency / count,
            waited_share: waited / count,
            whole_share: whole / count,
            streams: self.streams(&on_flash, || is_whole(&classes.titles[choose(&mut rng)])),
            written_bytes_per_day: classes.written_bytes as f64 / (now - began) * 86_400.0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pirate_starts_sooner_than_whole_titles_and_both_carry_more_streams_than_no_flash() {
        let [disk, flash] = ["7200rpm", "ssd"].map(|name| Mechanics::named(name).unwrap());
        let library = Library {
            disk,
            titles: 200,
            rate: 3_125_000,
            flash_share: 0.1,
            zipf: 1.0,
            gap: 7200.0,
            memory_bytes: 8 << 30,
            seed: 1,
        };
        let [none, lru, pirate] = [Replacement::None, Replacement::Lru, Replacement::Pirate]
            .map(|replacement| library.run(replacement, &flash));
        assert!(
            pirate.start_mean_s < 0.01
                && 0.5 < lru.start_mean_s
                && lru.start_mean_s < none.start_mean_s
        );
        assert!(
            none.streams < lru.streams && none.streams * 3 / 2 < pirate.streams,
            "{none:?} {lru:?} {pirate:?}"
        );
        assert!(pirate.written_bytes_per_day < lru.written_bytes_per_day);
    }
}
