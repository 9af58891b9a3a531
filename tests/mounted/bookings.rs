//! Bookings, through the commands and the Rust client.

use crate::support::*;
use cmfs::client::{Booking, BookingError, bookings, cancel};
use std::time::{Duration, SystemTime};

const RESERVE: &str = "cmfs reserve mnt/tv --read --rate 25Mbit --streams 12";

fn studio() -> Scratch {
    Scratch::on_simulated("7200rpm", "256M", "mkdir mnt/tv")
}

#[test]
fn a_booking_is_stored_shown_and_named_in_a_refusal() {
    let mut scratch = studio();
    let first = scratch.json(&format!("{RESERVE} --from 'tomorrow 20:15' --for 2h --json"));
    scratch.kill_daemon();
    scratch.mount("");
    assert_eq!(scratch.status()["bookings"][0]["start_s"], first["start_s"]);
    assert!(scratch.sh("cmfs status mnt").contains("20:15"));
    assert!(scratch.sh("cmfs status --prometheus mnt").contains("cmfs_bookings"));
    let said = scratch
        .sh(&format!("while {RESERVE} --from 'tomorrow 9pm' --until 23:00 2>&1; do :; done"));
    assert!(said.contains("/tv") && said.contains("The next start that fits is"), "{said}");
    scratch.fails(
        "cmfs reserve mnt/tv --write --rate 25Mbit --from tomorrow\\ 8:00 --for 1h",
        1,
        "space",
    );
    scratch.sh(&format!("cmfs release mnt --booking {}", first["id"]));
    let brief = "cmfs reserve mnt/tv --read --rate 1kbit";
    assert!(
        scratch
            .sh(&format!("{brief} --from '5:00 America/New_York' --until 6:00"))
            .contains("for 1h.")
    );
    scratch.fails(&format!("{brief} --from 8pm --until 9:30"), 1, "add am or pm");
    scratch.fails(&format!("cmfs release mnt --booking {}", first["id"]), 1, "no such booking");
}

#[test]
fn a_booking_runs_at_its_time_and_goes() {
    let scratch = studio();
    scratch.sh("cmfs reserve mnt/tv --write --rate 8Mbit --from 'in 2s' --for 3s");
    wait_until("it runs", || scratch.status()["bookings"][0]["state"] == "running");
    wait_until("it has gone", || {
        ["bookings", "reservations"].iter().all(|list| scratch.status()[list][0].is_null())
    });
}

#[test]
fn the_rust_client_books_lists_and_cancels() {
    let (scratch, hour) = (studio(), Duration::from_secs(3600));
    let (dir, start) = (scratch.path("mnt/tv"), SystemTime::now() + hour);
    let book = || Booking::reading(3_125_000, start, hour).streams(12).weekly().apply(&dir);
    let id = book().unwrap();
    let Some(Err(BookingError::Refused { conflicts, next_start, .. })) =
        (0..9).map(|_| book()).find(Result::is_err)
    else {
        panic!("it was not refused");
    };
    assert_eq!((conflicts[0].id, next_start), (id, Some(conflicts[0].end)));
    cancel(&dir, id).unwrap();
    assert_eq!(bookings(&dir).unwrap().len(), conflicts.len() - 1);
}

#[test]
fn its_space_is_kept_from_more_copies_and_a_lack_shows_while_it_runs() {
    let mut scratch = Scratch::empty();
    scratch.sh("cmfs mkfs --size 64M --timing ssd img other");
    scratch.mount("");
    scratch.sh("mkdir mnt/tv; cmfs reserve mnt/tv --write --rate 1MB/s --for 75s");
    scratch.fails("cmfs policy mnt/tv --copies 2", 1, "booked recordings would not fit");
    assert_eq!(scratch.status()["bookings"][0]["lacking_bytes"], 0);
    scratch.unmount();
    scratch.sh("rm other");
    scratch.mount("degraded");
    assert!(scratch.sh("cmfs status mnt").contains("LACKS"));
}
