//! The bound (R, E) of a variable-rate file: no interval T holds more than R·T + E bytes.

use crate::base::Seconds;
use crate::format::RateProfile;

/// The rate is the lowest whose burst takes at most this long at that rate. A longer burst would
/// lower the rate further, but cost memory and start-up time.
const BURST_TIME: Seconds = 3.0;

/// When a player needs the file up to `end`.
#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub time: Seconds,
    pub end: u64,
}

/// The bytes that become due at each packet, in order of time.
fn arrivals(packets: &[Packet]) -> Vec<(Seconds, f64)> {
    let mut packets = packets.to_vec();
    packets.sort_by(|a, b| a.time.total_cmp(&b.time));
    let mut reached = 0;
    let arrival = |packet: &Packet| {
        let new = packet.end.saturating_sub(reached);
        reached += new;
        (packet.time, new as f64)
    };
    packets.iter().map(arrival).collect()
}

/// The fullest that a bucket gets which drains at `bytes_s`.
fn burst(arrivals: &[(Seconds, f64)], bytes_s: f64) -> f64 {
    let (mut level, mut fullest, mut then) = (0.0_f64, 0.0_f64, f64::NEG_INFINITY);
    for &(time, bytes) in arrivals {
        level = (level - bytes_s * (time - then)).max(0.0) + bytes;
        (fullest, then) = (fullest.max(level), time);
    }
    fullest
}

/// `None` if the packets span no time or hold no bytes.
pub fn profile(packets: &[Packet]) -> Option<RateProfile> {
    let arrivals = arrivals(packets);
    let start = arrivals.first()?.0;
    let duration = arrivals.last()?.0 - start;
    let total: f64 = arrivals.iter().map(|arrival| arrival.1).sum();
    if duration <= 0.0 || total <= 0.0 {
        return None;
    }
    let mean = total / duration;
    let seconds = arrivals.chunk_by(|a, b| (a.0 - start).floor() == (b.0 - start).floor());
    let per_second: Vec<f64> = seconds.map(|second| second.iter().map(|a| a.1).sum()).collect();
    let squares = per_second.iter().map(|bytes| bytes * bytes).sum::<f64>() / duration.max(1.0);

    let (mut low, mut high) = (mean, mean.max(total / BURST_TIME));
    while high > low * 1.002 {
        let middle = (low * high).sqrt();
        let enough = burst(&arrivals, middle) <= middle * BURST_TIME;
        *(if enough { &mut high } else { &mut low }) = middle;
    }
    Some(RateProfile {
        rate: high.ceil() as u64,
        burst_bytes: burst(&arrivals, high).ceil() as u64,
        mean_rate: mean as u64,
        rate_deviation: (squares - mean * mean).max(0.0).sqrt() as u64,
        peak_rate: per_second.into_iter().fold(mean, f64::max) as u64,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_interval_exceeds_the_bound() {
        let (mut rng, mut end) = (fastrand::Rng::with_seed(3), 0);
        let packets: Vec<Packet> = (0..1500)
            .map(|frame| {
                end += rng.u64(1000..2000) * if frame % 250 < 40 { 30 } else { 1 };
                Packet { time: f64::from(frame) / 25.0, end }
            })
            .collect();
        let bound = profile(&packets).unwrap();
        assert!(bound.mean_rate <= bound.rate && bound.rate < bound.peak_rate / 2, "{bound:?}");
        for (index, first) in packets.iter().enumerate().skip(1) {
            for last in &packets[index..] {
                let allowed =
                    bound.rate as f64 * (last.time - first.time) + bound.burst_bytes as f64;
                assert!((last.end - packets[index - 1].end) as f64 <= allowed + 1e-6);
            }
        }
    }
}
