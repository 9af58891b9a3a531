//! Time zones, and times as they are shown.

use jiff::{Timestamp, tz::TimeZone};

/// The one that `TZ` or the system names. A system that names none is on UTC.
pub fn local() -> Result<TimeZone, String> {
    match (TimeZone::try_system(), std::env::var("TZ")) {
        (Ok(zone), _) => Ok(zone),
        (Err(_), Ok(name)) if !name.is_empty() => Err(format!(
            "TZ is {name:?}, which is no known time zone; try a name such as Europe/Berlin"
        )),
        (Err(_), _) => Ok(TimeZone::UTC),
    }
}

/// How a booking stores a zone: its name or its rule, if it has either, and its offset at that time.
pub fn describe(zone: &TimeZone, time_s: i64) -> (String, i32) {
    let rule = || {
        std::env::var("TZ")
            .ok()
            .filter(|rule| TimeZone::posix(rule).is_ok_and(|posix| posix == *zone))
    };
    // The last line of a zone's file is its rule for the years to come.
    let of_system = || {
        let file = std::fs::read("/etc/localtime")
            .ok()
            .filter(|_| std::env::var_os("TZ").is_none() && zone.to_fixed_offset().is_err())?;
        String::from_utf8(file.trim_ascii_end().rsplit(|&byte| byte == b'\n').next()?.to_vec()).ok()
    };
    let name = zone.iana_name().map(str::to_owned).or_else(rule).or_else(of_system);
    (
        name.unwrap_or_default(),
        Timestamp::from_second(time_s).map_or(0, |time| zone.to_offset(time).seconds()),
    )
}

/// Such as `Sat 2026-12-26 20:15 CET`, with seconds if it has any.
pub fn show(time_s: i64, zone: &TimeZone) -> String {
    let format = if time_s % 60 == 0 { "%a %Y-%m-%d %H:%M %Z" } else { "%a %Y-%m-%d %H:%M:%S %Z" };
    Timestamp::from_second(time_s).map_or(time_s.to_string(), |time| {
        time.to_zoned_datetime(zone.clone()).strftime(format).to_string()
    })
}
