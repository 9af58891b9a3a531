//! What limits cost with a million files, and how long an export of an hour takes.

use crate::Args;
use crate::files::{record, resident_bytes};
use crate::host::{FileSystem, Mount, image, scratch, seconds, sh, write_file};
use crate::report::Table;
use anyhow::Result;

const FILES: usize = 1_000_000;
/// The two volumes take turns so often in each run, so that the machine's noise meets both alike.
const TURNS: usize = 15;
const FILES_IN_TURN: usize = 2000;
const MIB_IN_TURN: usize = 256;

/// Files made and megabytes written in a second.
fn turn(mount: &Mount, number: usize) -> Result<[f64; 2]> {
    let (dir, film) = (mount.dir.join("camera0"), mount.dir.join("camera0/film"));
    let make = |file: usize| std::fs::write(dir.join(format!("{number}-{file}.jpg")), [1; 3000]);
    let making = seconds(|| Ok((0..FILES_IN_TURN).try_for_each(make)?))?;
    let writing = seconds(|| write_file(&film, MIB_IN_TURN))?;
    std::fs::remove_file(film)?;
    Ok([FILES_IN_TURN as f64 / making, (MIB_IN_TURN << 20) as f64 / 1e6 / writing])
}

pub fn costs(args: &Args) -> Result<()> {
    let (fs, plain, limited) = (FileSystem::CMFS, scratch()?, scratch()?);
    let (first, second) =
        (image(plain.path(), "20TB")?, limited.path().join("image").display().to_string());
    fs.make(&first)?;
    record(&fs.mount(&first, plain.path())?, 0..FILES, false)?;
    sh(&format!("cp --sparse=always {first} {second}"))?;
    let mut commands = Table::new(["Time, s"]);
    let mount = fs.mount(&second, limited.path())?;
    let dir = mount.dir.display().to_string();
    let time = |script: &str| seconds(|| sh(&format!("cd {dir}; {script}"))).map(|time| [time]);
    commands.add("du, with no limit", time("$CMFS du .")?);
    commands.add("The first limit", time("$CMFS policy . --max-size 15TB --recycle --keep 1y")?);
    sh(&format!(
        "for camera in {dir}/camera*; do $CMFS policy $camera --max-size 1TB --min-size 700GB; done"
    ))?;
    commands.add("du, with a limit", time("$CMFS du .")?);
    commands.add("status", time("$CMFS status .")?);
    drop(mount);
    let mounts = [
        ("No limits", fs.mount(&first, plain.path())?),
        ("Limits", fs.mount(&second, limited.path())?),
    ];
    let memory = [resident_bytes(&mounts[0].1)?, resident_bytes(&mounts[1].1)?];
    let mut table = Table::new(["Create, files/s", "Synced write, MB/s", "Memory, bytes a file"]);
    for number in 0..TURNS * usize::from(args.runs) {
        let mut figures = [[0.0; 3]; 2];
        for at in [number % 2, 1 - number % 2] {
            let [files, megabytes] = turn(&mounts[at].1, number)?;
            figures[at] = [files, megabytes, memory[at] / FILES as f64];
            table.add(mounts[at].0, figures[at]);
        }
        table.add(
            "Their ratio in each turn",
            [0, 1, 2].map(|column| figures[1][column] / figures[0][column]),
        );
    }
    table.publish(&args.out.join("limits.md"))?;
    commands.publish(&args.out.join("limit-commands.md"))
}

/// From an hour and two minutes of 8 Mbit/s in segments of 10 s, right after a mount.
pub fn exports(args: &Args) -> Result<()> {
    let mut table = Table::new(["Export, s", "Size, MB", "Space taken, MB"]);
    let fragmented = "-segment_format_options movflags=+frag_keyframe+empty_moov";
    for (name, kind, options) in
        [("MPEG-TS", "ts", ""), ("Fragmented MP4", "mp4", fragmented), ("MP4", "mp4", "")]
    {
        let (fs, scratch) = (FileSystem::CMFS, scratch()?);
        let image = image(scratch.path(), "12G")?;
        fs.make(&image)?;
        let mount = fs.mount(&image, scratch.path())?;
        let dir = mount.dir.display().to_string();
        sh(&format!(
            "cd {dir}; mkdir camera
             ffmpeg -v error -f lavfi -i testsrc2=s=640x360:d=10,noise=alls=40:allf=t -c:v libx264 -preset ultrafast -g 50 -b:v 8M clip.mp4
             ffmpeg -v error -stream_loop 371 -i clip.mp4 -c copy -f segment -segment_time 10 -reset_timestamps 1 {options} camera/%d.{kind}
             for n in $(seq 0 371); do touch -d @$((1700000010 + 10 * n)) camera/$n.{kind}; done"
        ))?;
        drop(mount);
        for _ in 0..args.runs {
            let mount = fs.mount(&image, scratch.path())?;
            let (free, output) =
                (mount.figure("/space/free_bytes")?, mount.dir.join(format!("hour.{kind}")));
            let time = seconds(|| {
                sh(&format!(
                    "$CMFS export {dir}/camera --from @1700000055 --until +1h {}",
                    output.display()
                ))
            })?;
            table.add(
                name,
                [
                    time,
                    output.metadata()?.len() as f64 / 1e6,
                    (free - mount.figure("/space/free_bytes")?) / 1e6,
                ],
            );
            std::fs::remove_file(output)?;
        }
    }
    table.publish(&args.out.join("exports.md"))
}
