//! What users and containers are told when they ask for what is another's.

use crate::support::*;

#[test]
fn users_and_containers_take_nothing_from_the_host() {
    let scratch = Scratch::empty();
    scratch.sh(
        "cmfs mkfs -q --timing 7200rpm --size 256M a.img b.img; cmfs mount -o allow_other a.img mnt
         mkdir mnt/tv mnt/films; install -d -o 65534 mnt/home",
    );
    scratch.fails(&format!("{AS_NOBODY} cmfs policy mnt/home --copies 2"), 1, "only root may");
    scratch.fails(&format!("{AS_NOBODY} cmfs policy mnt/home --head 24h"), 1, "share the flash");
    let booking = "--write --rate 1Mbit --from +399d --for 40min";
    let (code, said) = scratch.attempt(&format!("{AS_NOBODY} cmfs reserve mnt/home {booking}"));
    assert!(code != 0 && said.contains("quota"), "{said}");

    let id = scratch.json(&format!("cmfs reserve mnt/tv {booking} --json"))["id"].clone();
    for command in [format!("mnt/films --booking {id}"), "mnt/tv".into()] {
        let (code, said) = scratch.attempt(&format!(
            "setpriv --bounding-set -all --inh-caps -all cmfs release {command}"
        ));
        assert!(code != 0 && scratch.status()["bookings"].as_array().unwrap().len() == 1, "{said}");
    }
    scratch.sh("umount mnt");
}
