//! Records standard input to FILE through a reserved stream.
//!
//!     camera | cargo run --example record -- /media/take1.ts 3125000

use cmfs::client::{self, Reservation};
use std::error::Error;
use std::fs::File;
use std::io::{self, Read, Write};

fn main() -> Result<(), Box<dyn Error>> {
    let [_, path, rate] = &std::env::args().collect::<Vec<String>>()[..] else {
        return Err("usage: record FILE BYTES_PER_SECOND".into());
    };
    let mut file = File::create_new(path)?;
    Reservation::writing(rate.parse()?).apply(&file)?;
    let mut chunk = vec![0; 65536];
    while let len @ 1.. = io::stdin().read(&mut chunk)? {
        file.write_all(&chunk[..len])?;
    }
    file.sync_all()?;
    eprintln!("{} missed deadlines", client::query(&file)?.missed_deadlines);
    Ok(())
}
