//! Writes pictures as an MPEG transport stream of one program (ISO 13818-1).

use crate::base::Seconds;

const PAYLOAD_BYTES: usize = 184;
/// The identifiers of the packets that hold the list of programs, the program, and its video.
const IDS: [u16; 3] = [0, 0x1000, 0x100];
const TICKS_PER_SECOND: f64 = 90_000.0;
/// A picture is shown so long after it has begun to arrive.
const DELAY: Seconds = 0.5;
/// The clock must be stated at least this often.
const CLOCK_INTERVAL: Seconds = 0.1;
const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2);

pub struct Muxer {
    stream_type: u8,
    counters: [u8; 3],
    clock: Seconds,
    out: Vec<u8>,
}

/// The 33 bits of a time.
fn ticks(time: Seconds) -> u64 {
    (time * TICKS_PER_SECOND).round() as u64 % (1 << 33)
}

/// The flags and the clock of an adaptation field.
fn clock_field(flags: u8, time: Seconds) -> Vec<u8> {
    [&[flags | 0x10][..], &(ticks(time) << 15 | 0x7e00).to_be_bytes()[2..]].concat()
}

impl Muxer {
    pub fn new(stream_type: u8) -> Self {
        Self { stream_type, counters: [0; 3], clock: 0.0, out: Vec::new() }
    }

    /// Cuts `bytes` into packets of the stream with that index. The first has the adaptation `field`.
    fn packets(&mut self, stream: usize, mut field: Vec<u8>, mut bytes: &[u8]) {
        let mut begins = !bytes.is_empty();
        while !bytes.is_empty() || !field.is_empty() {
            let len = bytes.len().min(PAYLOAD_BYTES - field.len() - usize::from(!field.is_empty()));
            // A packet with no payload does not count.
            self.counters[stream] = self.counters[stream].wrapping_add(u8::from(len > 0));
            let kinds = u8::from(len < PAYLOAD_BYTES) << 5 | u8::from(len > 0) << 4;
            let id = IDS[stream] | u16::from(std::mem::take(&mut begins)) << 14;
            self.out.extend(
                [&[0x47][..], &id.to_be_bytes(), &[kinds | self.counters[stream] & 15]].concat(),
            );
            if let Some(room) = (PAYLOAD_BYTES - len).checked_sub(1) {
                field.extend(field.is_empty().then_some(0));
                field.resize(room, 0xff);
                self.out.push(room as u8);
            }
            self.out.append(&mut field);
            self.out.extend(bytes.split_off(..len).unwrap_or_default());
        }
    }

    fn table(&mut self, stream: usize, kind: u8, body: &[u8]) {
        let section = [&[kind, 0xb0, body.len() as u8 + 9, 0, 1, 0xc1, 0, 0][..], body].concat();
        let mut payload = [&[0][..], &section, &CRC.checksum(&section).to_be_bytes()].concat();
        payload.resize(PAYLOAD_BYTES, 0xff);
        self.packets(stream, Vec::new(), &payload);
    }

    /// The packets of a picture that is due at that time. A player can begin with any.
    pub fn frame(&mut self, picture: &[u8], time: Seconds) -> Vec<u8> {
        while self.clock + CLOCK_INTERVAL < time {
            self.clock += CLOCK_INTERVAL;
            self.packets(2, clock_field(0, self.clock), &[]);
        }
        let [program, video] = [IDS[1], IDS[2]].map(|id| (0xe000 | id).to_be_bytes());
        self.table(0, 0, &[[0, 1], program].concat());
        self.table(1, 2, &[&video[..], &[0xf0, 0, self.stream_type], &video, &[0xf0, 0]].concat());
        let shown = ticks(time + DELAY);
        let stamp = 0x21_0001_0001
            | (shown >> 30) << 33
            | (shown >> 15 & 0x7fff) << 17
            | (shown & 0x7fff) << 1;
        let pes = [&[0, 0, 1, 0xe0, 0, 0, 0x84, 0x80, 5][..], &stamp.to_be_bytes()[3..], picture]
            .concat();
        self.packets(2, clock_field(0x40, time), &pes);
        self.clock = time;
        std::mem::take(&mut self.out)
    }
}
