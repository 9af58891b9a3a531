//! Times as people type them.

use super::*;

/// Thursday, 18:30:10 in Berlin.
const NOW: &str = "2026-12-24T17:30:10Z";

fn parse(text: &str, zone: &str, now: &str) -> Result<String, String> {
    let now_s = now.parse::<Timestamp>().unwrap().as_second();
    let when = parse_when(text, &TimeZone::get(zone).unwrap(), now_s, now_s)?;
    Ok(Timestamp::from_second(when.time_s).unwrap().to_string())
}

#[test]
fn times_as_people_type_them() {
    let cases: [(&[&str], &str); 14] = [
        (
            &[
                "20:15",
                " 20:15:00 ",
                "20.15",
                "20h15",
                "8:15pm",
                "8:15 PM",
                "8:15 p.m.",
                "today 20:15",
                "20:15 Uhr",
                "Thu 20:15",
                "tonight at 20:15",
                "tonight 8:15",
                "Thu 2026-12-24 20:15 CET",
                "Dec 24 20:15",
                "24th December 2026, 8:15pm",
                "Thu Dec 24 19:15:00 UTC 2026",
                "Thu, 24 Dec 2026 20:15:00 +0100",
                "@1798139700",
            ],
            "2026-12-24T19:15:00Z",
        ),
        (
            &[
                "2026-12-24 20:15",
                "2026-12-24T20:15",
                "2026/12/24 20:15",
                "24.12.2026 20:15",
                "24/12/2026 20:15",
                "12/24/2026 8:15pm",
                "Thu, 2026-12-24 20:15",
            ],
            "2026-12-24T19:15:00Z",
        ),
        (
            &[
                "2026-12-24T20:15:00+01:00",
                "2026-12-24 19:15:00Z",
                "2026-12-24t19:15:00z",
                "2026-12-24T20:15:00.000+01:00[Europe/Berlin]",
                "2026-12-24 20:15 +0100",
            ],
            "2026-12-24T19:15:00Z",
        ),
        (
            &[
                "19:15 UTC",
                "19:15Z",
                "19:15 gmt",
                "14:15 America/New_York",
                "14:15 america/new_york",
                "14:15-05:00",
                "00:45 UTC+5:30",
                "2026-12-25T04:15[Asia/Tokyo]",
            ],
            "2026-12-24T19:15:00Z",
        ),
        (&["+90s", "+90", "+ 1m30s", "in 90 seconds", "now+90s"], "2026-12-24T17:31:40Z"),
        (&["now"], "2026-12-24T17:30:10Z"),
        (&["18:30"], "2026-12-24T17:30:00Z"),
        (&["18:29", "tomorrow 18:29", "fri 6:29pm"], "2026-12-25T17:29:00Z"),
        (&["thursday 18:29"], "2026-12-31T17:29:00Z"),
        (&["24:00", "midnight", "0:00", "12am", "2026-12-24 24:00"], "2026-12-24T23:00:00Z"),
        (&["sat 12pm", "Saturday noon"], "2026-12-26T11:00:00Z"),
        (&["2027-07-01 20:15", "1 July 20:15 CEST"], "2027-07-01T18:15:00Z"),
        (&["2027-10-31 02:30 CEST"], "2027-10-31T00:30:00Z"),
        (&["tonight 1:00"], "2026-12-25T00:00:00Z"),
    ];
    for (texts, time) in cases {
        texts.iter().for_each(|text| {
            assert_eq!(parse(text, "Europe/Berlin", NOW).as_deref(), Ok(time), "{text}")
        });
    }
}

#[test]
fn what_is_ambiguous_or_wrong_is_named() {
    let cases = [
        ("2027-03-28 02:30", "daylight saving skips it"),
        (
            "2027-10-31 02:30",
            "2027-10-31T02:30:00+02:00 for the first, or 2027-10-31T02:30:00+01:00",
        ),
        ("2027-03-14 02:30 America/New_York", "does not exist in America/New_York"),
        ("2027-04-04 01:45 Australia/Lord_Howe", "comes twice"),
        ("01/02/2027 20:15", "write 2027-02-01 or 2027-01-02"),
        ("24.12.26 20:15", "which part is the year"),
        ("20:15 CST", "CST is ambiguous"),
        ("20:15 CEST", "does not hold on that day"),
        ("next sat 20:15", "leave out next"),
        ("20:15 Europe/Berln", "no known time zone"),
        ("2027-07-01T20:15+01:00[Europe/Berlin]", "does not agree"),
        ("2027-02-30 20:15", "there is no day"),
        ("Fri 2026-12-24 20:15", "is a Thursday"),
        ("2026-12-24", "has no time of day"),
        ("+1:30", "1h30m or 1m30s"),
    ];
    for (text, reason) in cases {
        assert!(
            parse(text, "Europe/Berlin", NOW).is_err_and(|error| error.contains(reason)),
            "{text}: {:?}",
            parse(text, "Europe/Berlin", NOW)
        );
    }
    for text in [
        "",
        "20",
        "2015",
        "25:00",
        "20:60",
        "20.5",
        "13pm",
        "20:15 21:15",
        "-90s",
        "soon",
        "20:15 +25",
        "２０:１５",
        "9999-12-31 24:00 -14",
    ] {
        assert!(parse(text, "Europe/Berlin", NOW).is_err(), "{text}");
    }
}

#[test]
fn the_next_such_time_of_day_may_lie_across_a_change_of_the_clocks() {
    let eve = "2027-03-27T21:00:00Z";
    assert_eq!(parse("20:15", "Europe/Berlin", eve).as_deref(), Ok("2027-03-28T18:15:00Z"));
    assert!(parse("02:30", "Europe/Berlin", eve).is_err_and(|error| error.contains("skips")));
    assert!(
        parse("02:30", "Europe/Berlin", "2027-10-31T00:45:00Z")
            .is_err_and(|error| error.contains("twice"))
    );
}
