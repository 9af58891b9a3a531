//! Sizes, rates and times as people type and read them.

use crate::base::clock::Seconds;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

const PREFIXES: &str = "kmgtp";

/// Splits `1,5 Mbit` into `1.5` and `Mbit`.
fn split_number(text: &str) -> Result<(String, &str), String> {
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    let end = text.find(|c: char| !c.is_ascii_digit() && !".,_".contains(c)).unwrap_or(text.len());
    let (digits, unit) = (text[..end].replace('_', ""), text[end..].trim());
    if !digits.contains(|c: char| c.is_ascii_digit()) {
        return Err(format!("{text:?} does not start with a positive number"));
    }
    let groups: Vec<&str> = digits.split('.').next().unwrap_or("").split(',').collect();
    let thousands = (1..=3).contains(&groups[0].len())
        && !groups[0].starts_with('0')
        && groups[1..].iter().all(|group| group.len() == 3);
    let (decimal, grouped) = (digits.replace(',', "."), digits.replace(',', ""));
    let number = match groups.len() {
        1 => digits.clone(),
        2 if thousands && !digits.contains('.') => {
            return Err(format!("{text:?} could mean {decimal}{unit} or {grouped}{unit}"));
        }
        _ if thousands => grouped,
        _ => decimal,
    };
    match number.parse::<f64>() {
        Ok(_) => Ok((number, unit)),
        Err(_) => Err(format!("{digits:?} is not a number")),
    }
}

/// Bytes in one `unit`. A lone prefix (`4G`) is binary, as in dd and truncate.
fn unit_bytes(number: &str, unit: &str, is_rate: bool) -> Result<f64, String> {
    let lower = unit.to_ascii_lowercase();
    let power = lower.chars().next().and_then(|c| PREFIXES.find(c)).map_or(0, |at| at + 1);
    let binary = power > 0 && lower[1..].starts_with('i');
    let prefix_len = usize::from(power > 0) + usize::from(binary);
    let (prefix, rest) = unit.split_at(prefix_len);
    let scale = |base: f64| base.powi(power as i32);
    let scaled = scale(if binary { 1024.0 } else { 1000.0 });
    let upper = prefix.get(..1).unwrap_or("").to_ascii_uppercase();
    let both = || {
        let per = if is_rate { "/s" } else { "" };
        Err(format!("{number}{unit} could mean {number}{upper}bit{per} or {number}{upper}B{per}"))
    };
    match (rest, rest.to_ascii_lowercase().as_str()) {
        ("", _) if power == 0 => Ok(1.0),
        // ffmpeg's 25M is bits and dd's is bytes.
        ("", _) if is_rate => both(),
        ("", _) => Ok(scale(1024.0)),
        ("B", _) | (_, "byte" | "bytes") => Ok(scaled),
        (_, "bit" | "bits") => Ok(scaled / 8.0),
        ("b", _) if binary && !is_rate => Ok(scaled),
        ("b", _) if is_rate && (prefix.starts_with(char::is_uppercase) || prefix == "k") => {
            Ok(scaled / 8.0)
        }
        ("b", _) => both(),
        _ if is_rate => Err(format!("unknown unit {unit:?}; try 25Mbit/s or 3.125MB/s")),
        _ => Err(format!("unknown unit {unit:?}; try 4G, 4GiB or 500MB")),
    }
}

fn scale(number: &str, unit_bytes: f64) -> Result<u64, String> {
    let too_large = || format!("{number} of that unit is too large");
    if let (Ok(whole), true) = (number.parse::<u64>(), unit_bytes.fract() == 0.0) {
        return whole.checked_mul(unit_bytes as u64).ok_or_else(too_large);
    }
    let bytes = number.parse::<f64>().map_err(|error| error.to_string())? * unit_bytes;
    if unit_bytes == 1.0 && bytes.fract() != 0.0 {
        return Err(format!("{number} is not a whole number of bytes; add a unit"));
    }
    if bytes < u64::MAX as f64 { Ok(bytes.round() as u64) } else { Err(too_large()) }
}

pub fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) = split_number(text)?;
    scale(&number, unit_bytes(&number, unit, false)?)
}

/// Bytes per second, above zero.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    let (number, unit) = split_number(text)?;
    let unit: String = unit.split_whitespace().collect();
    let lower = unit.to_ascii_lowercase();
    let per_second = ["/sec", "/s", "ps"].into_iter().find(|end| lower.ends_with(end));
    let unit = match (per_second, &unit[..unit.len() - per_second.map_or(0, str::len)]) {
        // "mbps" is bits however it is cased, unless the B alone says otherwise.
        (Some("ps"), stem) if stem.ends_with('b') => format!("{stem}it"),
        (_, stem) => stem.to_owned(),
    };
    match scale(&number, unit_bytes(&number, &unit, true)?)? {
        0 => Err("a rate must be at least 1 byte per second".into()),
        rate => Ok(rate),
    }
}

fn unit_seconds(unit: &str) -> Option<Seconds> {
    match unit.to_ascii_lowercase().as_str() {
        "ms" | "msec" | "millisecond" | "milliseconds" => Some(0.001),
        "s" | "sec" | "secs" | "second" | "seconds" => Some(1.0),
        "m" | "min" | "mins" | "minute" | "minutes" => Some(60.0),
        "h" | "hr" | "hrs" | "hour" | "hours" => Some(3600.0),
        "d" | "day" | "days" => Some(86_400.0),
        "w" | "week" | "weeks" => Some(604_800.0),
        _ => None,
    }
}

/// `90`, `1.5s`, `300ms`, `10 seconds`, `1m30s`, `12:30` or `1:02:03.5`.
pub fn parse_time(text: &str) -> Result<Seconds, String> {
    let wrong = || format!("{text:?} is not a time; try 90s, 12:30 or 1:02:03.5");
    if text.contains(':') {
        let parts: Vec<&str> = text.trim().split(':').collect();
        return parts.iter().enumerate().try_fold(0.0, |total, (index, part)| {
            let part = part.replace(',', ".");
            let plain =
                part.chars().all(|c| c.is_ascii_digit() || c == '.' && index + 1 == parts.len());
            match part.parse::<f64>() {
                Ok(value) if plain && parts.len() <= 3 && (index == 0 || value < 60.0) => {
                    Ok(total * 60.0 + value)
                }
                _ => Err(wrong()),
            }
        });
    }
    // Each unit is smaller than the one before. Only a lone number may have none.
    let (mut rest, mut total, mut last_factor) = (text, 0.0, f64::INFINITY);
    loop {
        let (number, after) =
            split_number(rest).map_err(|cause| if rest == text { cause } else { wrong() })?;
        let (unit, after) =
            after.split_at(after.find(|c: char| !c.is_alphabetic()).unwrap_or(after.len()));
        let is_lone = rest == text && unit.is_empty() && after.is_empty();
        let factor = if is_lone { Some(1.0) } else { unit_seconds(unit) };
        last_factor = factor.filter(|&factor| factor < last_factor).ok_or_else(wrong)?;
        total += number.parse::<f64>().map_err(|_| wrong())? * last_factor;
        if after.is_empty() {
            return Some(total).filter(|total| total.is_finite()).ok_or_else(wrong);
        }
        rest = after;
    }
}

pub fn show_size(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}

pub fn show_rate(bytes_s: f64) -> String {
    match bytes_s * 8.0 {
        bits if bits >= 1e9 => format!("{:.2} Gbit/s", bits / 1e9),
        bits if bits >= 1e6 => format!("{:.1} Mbit/s", bits / 1e6),
        bits => format!("{:.1} kbit/s", bits / 1e3),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_as_people_type_them() {
        for text in [
            "3125000",
            "3,125,000",
            "25Mbit",
            "25 Mbps",
            "25mbps",
            "25Mb/s",
            "3.125MB/s",
            "25\u{a0}Mbit / s",
            "25000kb/s",
            "3.125 MBps",
            " 0,025 Gbit/s\r\n",
            "25 MBit/s",
        ] {
            assert_eq!(parse_rate(text), Ok(3_125_000), "{text}");
        }
        assert_eq!(parse_rate("1,5 Mbit/s"), Ok(187_500));
    }

    #[test]
    fn sizes_as_people_type_them() {
        for text in ["4G", "4g", "4GiB", "4 gib", "4096M", "4294967296"] {
            assert_eq!(parse_size(text), Ok(4 * GIB), "{text}");
        }
        assert_eq!(parse_size("500MB"), Ok(500_000_000));
        assert_eq!(parse_size("9007199254740993"), Ok(9_007_199_254_740_993));
    }

    #[test]
    fn two_readings_are_both_named() {
        assert_eq!(parse_rate("25mb").unwrap_err(), "25mb could mean 25Mbit/s or 25MB/s");
        assert_eq!(parse_rate("25M").unwrap_err(), "25M could mean 25Mbit/s or 25MB/s");
        assert_eq!(parse_size("3,125M").unwrap_err(), "\"3,125M\" could mean 3.125M or 3125M");
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "-1", "G", "1.2.3", "4 parsecs", "99999999999P", "1.5", "4é", "1e3"] {
            assert!(parse_size(text).is_err(), "{text}");
            assert!(parse_rate(text).is_err(), "{text}");
        }
        assert!(parse_rate("0").is_err());
    }

    #[test]
    fn times() {
        assert_eq!(parse_time("12:30"), Ok(750.0));
        assert_eq!(parse_time("1:02:03,5"), Ok(3723.5));
        assert_eq!(parse_time("300 ms"), Ok(0.3));
        for text in ["90", "1m30s", "1 min 30 s", "90 seconds", "1.5 Minutes", "0h1m29s1000ms"] {
            assert_eq!(parse_time(text), Ok(90.0), "{text}");
        }
        for text in [
            "", "1m30", "30s1m", "1m1m", "1 30", "1m-3s", "1mé", "1:75", "1:2:3:4", ":", "-1:00",
            "inf", "1.5:00",
        ] {
            assert!(parse_time(text).is_err(), "{text}");
        }
    }
}
