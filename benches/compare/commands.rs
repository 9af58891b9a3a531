//! How long users wait for each command, on a small and on a large volume of sparse images.

use crate::Args;
use crate::host::{Mount, scratch, seconds, sh};
use crate::report::Table;
use anyhow::Result;

/// The disks, their size, the copies, the files, and the seconds of the film that is probed.
const VOLUMES: [(usize, &str, u8, usize, u32); 2] =
    [(1, "8G", 1, 1000, 10), (64, "20T", 2, 500_000, 3600)];

/// Each command's name and its seconds, for every run.
fn time_commands(
    args: &Args,
    (disks, size, copies, files, film_s): (usize, &str, u8, usize, u32),
) -> Result<Vec<(&'static str, f64)>> {
    let (scratch, mut times) = (scratch()?, Vec::new());
    let dir = scratch.path().display();
    let images = Vec::from_iter((0..disks).map(|number| format!("{dir}/{number}.img")));
    let images = Vec::from_iter(images.iter().map(String::as_str));
    let time = |name: &'static str, script: &str| {
        seconds(|| sh(&format!("cd {dir}; {script}"))).map(|time| (name, time))
    };
    for _ in 0..args.runs {
        let options = format!("--force --timing 7200rpm --size {size} --copies {copies}");
        sh(&format!("rm -f {dir}/*.img"))?;
        times.push(time("mkfs", &format!("$CMFS mkfs {options} {}", images.join(" ")))?);
    }
    let mount = Mount::volume(&images, scratch.path())?;
    crate::files::record(&mount, 0..files, false)?;
    sh(&format!(
        "cd {dir}; mkdir volume/films
         ffmpeg -v error -f lavfi -i testsrc2=size=320x180:duration=10 -c:v mpeg2video -b:v 1M clip.ts
         ffmpeg -v error -stream_loop {} -i clip.ts -c copy volume/films/film.ts",
        film_s / 10 - 1
    ))?;
    drop(mount);
    for _ in 0..args.runs {
        let began = std::time::Instant::now();
        let mount = Mount::volume(&images, scratch.path())?;
        times.push(("mount", began.elapsed().as_secs_f64()));
        for (name, script) in [
            ("status", "$CMFS status volume"),
            ("reserve", "$CMFS reserve volume/films --read --rate 25Mbit --streams 16"),
            ("reserve, refused", "! $CMFS reserve volume --read --rate 25Mbit --streams 4000"),
            ("release", "$CMFS release volume/films"),
            ("policy", "$CMFS policy volume/camera0 --layout whole"),
            ("plan", "$CMFS plan volume"),
            ("probe", "$CMFS probe volume/films/film.ts"),
        ] {
            times.push(time(name, script)?);
        }
        drop(mount);
        times.push(time("fsck -f", &format!("$CMFS fsck -n -f {}", images[0]))?);
    }
    Ok(times)
}

pub fn run(args: &Args) -> Result<()> {
    let mut table = Table::new(["Small volume, s", "Large volume, s"]);
    let (small, large) = (time_commands(args, VOLUMES[0])?, time_commands(args, VOLUMES[1])?);
    small
        .into_iter()
        .zip(large)
        .for_each(|((name, small), (_, large))| table.add(name, [small, large]));
    table.publish(&args.out.join("commands.md"))
}
