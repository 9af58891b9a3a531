//! What the simulator runs, as flags or a TOML file give it.

use crate::base::{GIB, Seconds, parse_rate, parse_size, parse_time};
use crate::format::{MAX_RATE, MAX_STREAMS, MAX_TOLERANCE};
use serde::de::Error;
use serde::{Deserialize, Deserializer};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Behaviour {
    /// Always at the edge of its cushion.
    Steady,
    /// Also pauses and seeks.
    Restless,
    /// Also pauses, seeks and leaves.
    Erratic,
    /// Takes all that it can get.
    Greedy,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StreamGroup {
    pub count: u32,
    #[serde(deserialize_with = "rate")]
    pub rate: u64,
    pub write: bool,
    /// Makes the streams predictive.
    pub tolerance: Option<f64>,
    #[serde(deserialize_with = "time")]
    pub cushion: Seconds,
    #[serde(deserialize_with = "time")]
    pub start: Seconds,
    /// Between two arrivals.
    #[serde(deserialize_with = "time")]
    pub stagger: Seconds,
    /// The files lie in pieces of this size, at random places.
    #[serde(deserialize_with = "some_size")]
    pub piece: Option<u64>,
    pub behaviour: Behaviour,
    /// They are admitted as the slots of a standing reservation are, for whichever files.
    pub reserved: bool,
    /// They all play the same file, from its start.
    pub one_title: bool,
}

impl Default for StreamGroup {
    fn default() -> Self {
        Self {
            count: 1,
            rate: 3_125_000,
            write: false,
            tolerance: None,
            cushion: 0.5,
            start: 0.0,
            stagger: 0.1,
            piece: None,
            behaviour: Behaviour::Steady,
            reserved: false,
            one_title: false,
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Workload {
    pub disk: String,
    #[serde(deserialize_with = "size")]
    pub memory: u64,
    #[serde(deserialize_with = "time")]
    pub seconds: Seconds,
    pub seed: u64,
    /// Greedy readers and writers take all the disk time that they are given.
    pub bulk: bool,
    /// Per second.
    pub small_reads: f64,
    /// When the first disk stops answering, for good.
    #[serde(deserialize_with = "some_time")]
    pub failure: Option<Seconds>,
    pub streams: Vec<StreamGroup>,
}

impl Default for Workload {
    fn default() -> Self {
        Self {
            disk: "7200rpm".into(),
            memory: GIB,
            seconds: 60.0,
            seed: 1,
            bulk: false,
            small_reads: 0.0,
            failure: None,
            streams: Vec::new(),
        }
    }
}

impl Workload {
    pub fn check(&self) -> Result<(), &'static str> {
        let count: u64 = self.streams.iter().map(|group| u64::from(group.count)).sum();
        let all = |test: fn(&StreamGroup) -> bool| self.streams.iter().all(test);
        let rules = [
            ((1..=u64::from(MAX_STREAMS)).contains(&count), "there must be from 1 to 4096 streams"),
            ((1.0..=3600.0).contains(&self.seconds), "the run must take from 1 second to 1 hour"),
            (
                self.small_reads.is_sign_positive() && self.small_reads <= 10_000.0,
                "small_reads must be from 0 to 10000",
            ),
            (self.memory <= 1 << 44, "the memory must be at most 16 TiB"),
            (
                all(|group| (1000..=MAX_RATE).contains(&group.rate)),
                "a rate must be from 1 kB/s to 100 GB/s",
            ),
            (
                all(|group| (0.2..=600.0).contains(&group.cushion)),
                "a cushion must be from 0.2 s to 10 minutes",
            ),
            (
                all(|group| group.tolerance.is_none_or(|t| t > 0.0 && t <= MAX_TOLERANCE)),
                "a tolerance must be above 0 and at most 0.5",
            ),
        ];
        rules.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err(rule))
    }
}

/// A number or a string, read as the command line would read it.
fn quantity<'de, D: Deserializer<'de>, T>(
    from: D,
    parse: fn(&str) -> Result<T, String>,
) -> Result<T, D::Error> {
    let value = toml::Value::deserialize(from)?;
    parse(&value.as_str().map_or_else(|| value.to_string(), str::to_owned))
        .map_err(D::Error::custom)
}

fn rate<'de, D: Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
    quantity(from, parse_rate)
}

fn size<'de, D: Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
    quantity(from, parse_size)
}

fn some_size<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u64>, D::Error> {
    size(from).map(Some)
}

fn some_time<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Seconds>, D::Error> {
    time(from).map(Some)
}

fn time<'de, D: Deserializer<'de>>(from: D) -> Result<Seconds, D::Error> {
    quantity(from, parse_time)
}
