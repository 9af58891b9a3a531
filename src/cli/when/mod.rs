//! Reads a point in time as people type it. What could mean two things is refused, with both named.

use crate::base::{parse_time, zones};
use jiff::civil::{Date, DateTime, Time, Weekday};
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};
use jiff::{Timestamp, ToSpan, fmt::temporal::Pieces};
use std::cmp::Ordering;

const EXAMPLES: &str = "write 20:15, \"2026-12-24 20:15\", \"sat 20:15 Europe/Berlin\", 2026-12-24T20:15:00+01:00 or +90s";
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const HALF_YEAR_S: i64 = 182 * 86_400;
/// A time of day that has only just passed means today's.
const GRACE_S: i64 = 59;

/// Seconds since 1970, and the zone in which they were given.
pub struct When {
    pub time_s: i64,
    pub zone: TimeZone,
    /// The part of a second that was given beyond that.
    fraction_s: f64,
}

impl When {
    fn new(time_s: i64, zone: TimeZone) -> Self {
        Self { time_s, zone, fraction_s: 0.0 }
    }

    pub fn exact_s(&self) -> f64 {
        self.time_s as f64 + self.fraction_s
    }
}

/// Which way an incomplete time is completed.
#[derive(Clone, Copy, PartialEq)]
pub enum Tense {
    /// It is the next such time.
    Future,
    /// The same, and a day with no time of day lasts to its end.
    End,
    /// It is the latest such time that has passed.
    Past,
}

enum Day {
    Next,
    Weekday(Weekday),
    /// So many after today.
    Relative(i64),
    Date(Date),
}

fn numbers(text: &str, separators: &[char]) -> Option<Vec<i16>> {
    text.split(separators)
        .map(|part| part.parse().ok().filter(|_| part.bytes().all(|byte| byte.is_ascii_digit())))
        .collect()
}

fn parse_day(word: &str) -> Result<Option<Day>, String> {
    let date = |year: i16, month: i16, day: i16| {
        Date::new(year, month.try_into().ok()?, day.try_into().ok()?).ok()
    };
    let weekday = WEEKDAYS
        .iter()
        .position(|name| word.len() >= 3 && name.starts_with(word.trim_end_matches('.')));
    let readings = match (word, numbers(word, &['-', '/', '.']).as_deref()) {
        ("today" | "tonight", _) => return Ok(Some(Day::Relative(0))),
        ("yesterday", _) => return Ok(Some(Day::Relative(-1))),
        ("tomorrow", _) => return Ok(Some(Day::Relative(1))),
        (_, Some(&[year @ (1000..), month, day])) => [date(year, month, day), None],
        (_, Some(&[day, month, year @ (1000..)])) if word.contains('.') => {
            [date(year, month, day), None]
        }
        (_, Some(&[first, second, year @ (1000..)])) => {
            [date(year, second, first), date(year, first, second)]
        }
        (_, Some([_, _, _])) => {
            return Err(format!(
                "{word} does not say which part is the year; write it as in 2026-12-24"
            ));
        }
        _ => {
            return Ok(weekday
                .and_then(|index| Weekday::from_monday_zero_offset(index as i8).ok())
                .map(Day::Weekday));
        }
    };
    match readings {
        [Some(one), Some(other)] if one != other => {
            Err(format!("{word} is ambiguous: write {one} or {other}"))
        }
        [one, other] => {
            one.or(other).map(|date| Some(Day::Date(date))).ok_or(format!("there is no day {word}"))
        }
    }
}

/// With the days that it reaches into the next: 24:00 is the end of its day.
fn parse_clock(word: &str) -> Option<(Time, i64)> {
    let half = [("am", 0), ("pm", 12)]
        .into_iter()
        .find_map(|(mark, hours)| Some((word.strip_suffix(mark)?, hours)));
    let digits = match word {
        "noon" => "12:00",
        "midnight" => "24:00",
        _ => half.map_or(word, |half| half.0),
    };
    let (hour, minute, second) = match (numbers(digits, &[':', '.', 'h'])?.as_slice(), half) {
        (&[hour], Some(_)) => (hour, 0, 0),
        (&[hour, minute], _)
            if digits.len() >= 4 && digits.as_bytes()[digits.len() - 2].is_ascii_digit() =>
        {
            (hour, minute, 0)
        }
        (&[hour, minute, second], _) if digits.contains(':') => (hour, minute, second),
        _ => return None,
    };
    let hour = match half {
        Some((_, hours)) => (1..=12).contains(&hour).then_some(hour % 12 + hours)?,
        None if (hour, minute, second) == (24, 0, 0) => return Some((Time::midnight(), 1)),
        None => hour,
    };
    Some((
        Time::new(hour.try_into().ok()?, minute.try_into().ok()?, second.try_into().ok()?, 0)
            .ok()?,
        0,
    ))
}

fn parse_zone(word: &str) -> Result<Option<TimeZone>, String> {
    let (name, lower) = (word.trim_matches(['[', ']']), word.to_ascii_lowercase());
    let rest = ["utc", "gmt", "z"]
        .into_iter()
        .find_map(|prefix| lower.strip_prefix(prefix))
        .unwrap_or(&lower);
    let sign = [('+', 1), ('-', -1)]
        .into_iter()
        .find_map(|(mark, sign)| Some((numbers(rest.strip_prefix(mark)?, &[':'])?, sign)));
    let offset = |hours: i16, minutes: i16, sign: i32| {
        let seconds = (hours <= 14 && minutes < 60)
            .then_some(sign * (i32::from(hours) * 3600 + i32::from(minutes) * 60));
        seconds
            .and_then(|seconds| Offset::from_seconds(seconds).ok())
            .map(|offset| Some(TimeZone::fixed(offset)))
            .ok_or(format!("{word} is no offset from UTC"))
    };
    match sign.as_ref().map(|(parts, sign)| (&parts[..], *sign)) {
        _ if rest.is_empty() => Ok(Some(TimeZone::UTC)),
        Some((&[hours, minutes], sign)) => offset(hours, minutes, sign),
        Some((&[both], sign)) if rest.len() == 5 => offset(both / 100, both % 100, sign),
        Some((&[hours], sign)) => offset(hours, 0, sign),
        _ if name.contains('/') && name.starts_with(char::is_alphabetic) => {
            TimeZone::get(name).map(Some).map_err(|_| format!("{name} is no known time zone"))
        }
        _ if (3..=4).contains(&name.len())
            && lower.ends_with('t')
            && lower != "last"
            && name.chars().all(char::is_alphabetic) =>
        {
            Err(format!(
                "{name} is ambiguous: such abbreviations stand for several zones, or for half of the year. Write a name such as Europe/Berlin, or an offset such as +01:00"
            ))
        }
        _ => Ok(None),
    }
}

/// Refuses a time that daylight saving skips or repeats.
fn resolve(local: DateTime, zone: &TimeZone) -> Result<i64, String> {
    let (shown, place) =
        (local.strftime("%Y-%m-%d %H:%M"), zone.iana_name().unwrap_or("this time zone"));
    let with = |offset: Offset| Pieces::from(local).with_offset(offset).to_string();
    match zone.to_ambiguous_timestamp(local).offset() {
        AmbiguousOffset::Unambiguous { offset } => {
            offset.to_timestamp(local).map(Timestamp::as_second).map_err(|error| error.to_string())
        }
        AmbiguousOffset::Gap { before, after } => Err(format!(
            "{shown} does not exist in {place}: daylight saving skips it. Write {} or {}",
            with(after),
            with(before)
        )),
        AmbiguousOffset::Fold { before, after } => Err(format!(
            "{shown} is ambiguous in {place}: it comes twice as daylight saving ends. Write {} for the first, or {} for the second",
            with(before),
            with(after)
        )),
    }
}

/// RFC 3339 and its like, with an offset. A zone in brackets must agree with that.
fn parse_exact(text: &str) -> Option<Result<When, String>> {
    let pieces = Pieces::parse(text).ok()?;
    let (offset, local) = (pieces.to_numeric_offset()?, pieces.date().to_datetime(pieces.time()?));
    let time = offset.to_timestamp(local).ok()?;
    Some(match pieces.to_time_zone() {
        Ok(Some(zone)) if zone.to_offset(time) != offset && offset != Offset::UTC => Err(format!(
            "the offset {offset} does not agree with the zone at that time, which has {}",
            zone.to_offset(time)
        )),
        Ok(zone) => {
            let fraction_s = f64::from(time.subsec_nanosecond()) / 1e9;
            Ok(When {
                fraction_s,
                ..When::new(time.as_second(), zone.unwrap_or(TimeZone::fixed(offset)))
            })
        }
        Err(_) => Err("the zone in brackets is not known".into()),
    })
}

/// A zone may cling to the time before it.
fn words_of(text: &str) -> Vec<String> {
    let spaced = text.replace(',', " ").replace('[', " [");
    let mut words: Vec<String> = Vec::new();
    for word in spaced
        .split_whitespace()
        .filter(|word| !["at", "on", "uhr"].iter().any(|filler| word.eq_ignore_ascii_case(filler)))
    {
        let (half, dated) = (
            word.to_ascii_lowercase().replace('.', ""),
            word.split_once(['T', 't'])
                .filter(|(date, _)| numbers(date, &['-']).is_some_and(|parts| parts.len() == 3)),
        );
        if let Some(last) = words.last_mut().filter(|_| half == "am" || half == "pm") {
            *last += &half;
            continue;
        }
        words.extend(dated.map(|(date, _)| date.into()));
        let word = dated.map_or(word, |(_, time)| time);
        let zone_at =
            word.find(['+', '-', 'Z', 'z']).filter(|&at| at > 0 && word[..at].contains(':'));
        words.extend(
            zone_at.map_or(vec![word.into()], |at| vec![word[..at].into(), word[at..].into()]),
        );
    }
    words
}

/// Puts a date in place of the name of a month and its numbers. With no year, it is the next or the last such.
fn join_date(mut words: Vec<String>, today: Date, tense: Tense) -> Vec<String> {
    let month_of = |word: &String| {
        MONTHS.iter().position(|name| {
            word.len() >= 3 && name.starts_with(word.to_ascii_lowercase().trim_end_matches('.'))
        })
    };
    let Some((at, month)) =
        words.iter().enumerate().find_map(|(at, word)| Some((at, month_of(word)? as i16 + 1)))
    else {
        return words;
    };
    words.remove(at);
    let mut take = |range: std::ops::RangeInclusive<i16>| {
        let number = |word: &String| {
            let digits = ["st", "nd", "rd", "th", "."]
                .iter()
                .find_map(|end| word.strip_suffix(end))
                .unwrap_or(word);
            numbers(digits, &[])?.pop().filter(|number| range.contains(number))
        };
        let (at, found) =
            words.iter().enumerate().find_map(|(at, word)| Some((at, number(word)?)))?;
        words.remove(at);
        Some(found)
    };
    let (day, year) = (take(1..=31), take(1000..=9999));
    words.push(day.map_or("?".into(), |day| {
        let years = match ((month, day).cmp(&(today.month().into(), today.day().into())), tense) {
            (Ordering::Less, Tense::Future | Tense::End) => 1,
            (Ordering::Greater, Tense::Past) => -1,
            _ => 0,
        };
        format!("{}-{month:02}-{day:02}", year.unwrap_or(today.year() + years))
    }));
    words
}

/// The offset that the local zone calls so, in summer or in winter.
fn own_offset(word: &str, local: &TimeZone, now_s: i64) -> Option<Offset> {
    let times = [0, 1, 2]
        .into_iter()
        .filter_map(|part| Timestamp::from_second(now_s + part * HALF_YEAR_S / 2).ok());
    let known = times
        .map(|time| local.to_offset_info(time))
        .find(|info| info.abbreviation().eq_ignore_ascii_case(word));
    known
        .map(|info| info.offset())
        .filter(|_| !word.eq_ignore_ascii_case("utc") && word.starts_with(char::is_alphabetic))
}

/// Whether an end such as `9:30` may be meant in the same half of the day as a start such as `8pm`.
pub fn lacks_half(start: &str, end: &str) -> bool {
    let is_half = |word: &String| {
        ["am", "pm"].iter().any(|mark| {
            word.to_ascii_lowercase().ends_with(mark)
                && word.starts_with(|first: char| first.is_ascii_digit())
        })
    };
    words_of(start).iter().any(is_half)
        && matches!(numbers(end.trim(), &[':', '.']).as_deref(), Some([1..=12, _]))
        && !end.trim().starts_with('0')
}

/// A time with no date is the next such after `after_s`. `+90s` counts from `now_s`.
pub fn parse_when(text: &str, local: &TimeZone, now_s: i64, after_s: i64) -> Result<When, String> {
    parse_in(Tense::Future, text, local, now_s, after_s)
}

/// The same in any tense. A time in the past is the last such before `after_s`.
pub fn parse_in(
    tense: Tense,
    text: &str,
    local: &TimeZone,
    now_s: i64,
    after_s: i64,
) -> Result<When, String> {
    let (text, lower) = (text.trim(), text.trim().to_ascii_lowercase());
    let examples = match tense {
        Tense::Future => EXAMPLES,
        Tense::End => "write 20:15, 2027-06-30, \"2027-06-30 20:15\" or +90d",
        Tense::Past => "write 14:05, \"yesterday 23:50\", \"2027-01-04 14:05:30\" or -10m",
    };
    let wrong = || format!("{text:?} is not a point in time; {examples}");
    if let Some(span) = ["+", "in ", "now+", "now +"]
        .into_iter()
        .find_map(|prefix| lower.strip_prefix(prefix))
        .or((lower == "now").then_some("0"))
    {
        return Ok(When::new(now_s.saturating_add(parse_length(span)?), local.clone()));
    }
    let ago = ["-", "now-", "now -"].into_iter().find_map(|prefix| lower.strip_prefix(prefix));
    if let Some(span) = ago.or(lower.strip_suffix(" ago")).filter(|_| tense != Tense::Future) {
        return Ok(When::new(now_s.saturating_sub(parse_length(span)?), local.clone()));
    }
    if let Some(exact) = parse_exact(text) {
        return exact;
    }
    if let Some(seconds) = text.strip_prefix('@') {
        let time = seconds
            .parse::<f64>()
            .ok()
            .filter(|time| (0.0..=u32::MAX.into()).contains(time))
            .ok_or_else(wrong)?;
        return Ok(When { fraction_s: time.fract(), ..When::new(time as i64, local.clone()) });
    }
    let today = local.to_datetime(Timestamp::from_second(now_s).map_err(|_| wrong())?).date();
    let (mut day, mut clock, mut zone, mut named) = (None, None, None, None);
    for word in join_date(words_of(text), today, tense) {
        let is_new = if word.eq_ignore_ascii_case("next") {
            return Err(format!(
                "{text:?} is ambiguous: leave out {word} for the first such day to come, or write its date"
            ));
        } else if let Some(offset) = own_offset(&word, local, now_s) {
            named = Some((word, offset));
            zone.replace(TimeZone::fixed(offset)).is_none()
        } else if let Some(found) = parse_clock(&word.to_ascii_lowercase()) {
            clock.replace(found).is_none()
        } else if let Some(found) = parse_day(&word.to_ascii_lowercase())? {
            match (day.take(), found) {
                (Some(Day::Weekday(named)), Day::Date(date)) if named != date.weekday() => {
                    return Err(format!("{date} is a {}", date.strftime("%A")));
                }
                (None | Some(Day::Weekday(_)), found @ Day::Date(_)) | (None, found) => {
                    day.replace(found).is_none()
                }
                _ => false,
            }
        } else {
            zone.replace(parse_zone(&word)?.ok_or_else(wrong)?).is_none()
        };
        is_new.then_some(()).ok_or_else(wrong)?;
    }
    let end_of_day = (tense == Tense::End && day.is_some()).then_some((Time::midnight(), 1));
    let (clock, carry) = clock.or(end_of_day).ok_or_else(|| {
        if day.is_some() { format!("{text:?} has no time of day; {examples}") } else { wrong() }
    })?;
    let (clock, carry) = match clock.hour() {
        0..5 if lower.contains("tonight") => (clock, 1),
        5..12 if lower.contains("tonight") => (clock.wrapping_add(12.hours()), 0),
        _ => (clock, carry),
    };
    let zone = zone.unwrap_or_else(|| local.clone());
    let date_at = |time_s: i64| {
        Timestamp::from_second(time_s)
            .map(|time| zone.to_datetime(time).date())
            .map_err(|_| wrong())
    };
    let on = |date: Date| date.saturating_add(carry.days()).to_datetime(clock);
    // Of a time that comes twice, the second may be still to come.
    let is_to_come = |date: &Date| {
        zone.to_ambiguous_timestamp(on(*date)).later().is_ok_and(|time| {
            time.as_second() >= after_s - if after_s == now_s { GRACE_S } else { 0 }
        })
    };
    let has_passed = |date: &Date| {
        zone.to_ambiguous_timestamp(on(*date))
            .earlier()
            .is_ok_and(|time| time.as_second() <= after_s)
    };
    let step = if tense == Tense::Past { -1 } else { 1 };
    let suits =
        |date: &Date| if tense == Tense::Past { has_passed(date) } else { is_to_come(date) };
    let mut coming = date_at(after_s)?.series(step.days()).take(9).filter(suits);
    let date = match day.unwrap_or(Day::Next) {
        Day::Next => coming.next(),
        Day::Weekday(weekday) => coming.find(|date| date.weekday() == weekday),
        Day::Relative(days) => Some(date_at(now_s)?.saturating_add(days.days())),
        Day::Date(date) => Some(date),
    };
    let time_s = resolve(on(date.ok_or_else(wrong)?), &zone)?;
    match named {
        Some((word, offset)) if zones::describe(local, time_s).1 != offset.seconds() => {
            Err(format!(
                "{word} does not hold on that day; leave it out for local time, or write the offset"
            ))
        }
        Some(_) => Ok(When::new(time_s, local.clone())),
        None => Ok(When::new(time_s, zone)),
    }
}

/// In whole seconds. For a booking, `1:30` is as likely to mean hours as minutes.
pub fn parse_length(text: &str) -> Result<i64, String> {
    if let Some(&[first, second]) = numbers(text.trim(), &[':']).as_deref() {
        return Err(format!("{text:?} is ambiguous: write {first}h{second}m or {first}m{second}s"));
    }
    parse_time(text).map(|time| time.ceil() as i64).map_err(|cause| cause.replace("12:30", "1h30m"))
}

pub fn show_when(time_s: i64) -> String {
    zones::show(time_s, &zones::local().unwrap_or(TimeZone::UTC))
}

#[cfg(test)]
mod tests;
