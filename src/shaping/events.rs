//! Shapes one stream of events, and holds back those that are delayed.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use super::sse::{Block, Splitter, fields};
use super::{MAX_BYTES, Reservation, Shaper, Withheld};

/// What holding an event costs besides its text.
const OVERHEAD: usize = 64;

/// The stream holds back more than it may, and must end.
#[derive(Debug)]
pub struct Overflow;

pub struct EventShaper {
    splitter: Splitter,
    /// By type, each as it arrived. They are shaped as they leave, by the profile of that moment.
    held: BTreeMap<String, VecDeque<(Instant, Vec<u8>)>>,
    held_bytes: usize,
    reservation: Reservation,
    /// Events that could not be shaped, since the caller last took the count.
    pub dropped: u64,
}

impl EventShaper {
    pub fn new(reservation: Reservation) -> Self {
        Self {
            splitter: Splitter::default(),
            held: BTreeMap::new(),
            held_bytes: 0,
            reservation,
            dropped: 0,
        }
    }

    /// Takes in a chunk, which may be empty, and returns all that may leave now.
    pub fn push(
        &mut self,
        chunk: &[u8],
        shaper: &Shaper<'_>,
        now: Instant,
    ) -> Result<Vec<u8>, Overflow> {
        let (mut out, mut blocks, restricted) =
            (Vec::new(), Vec::new(), shaper.profile.restricts_anything());
        self.release(shaper, now, &mut out);
        self.splitter.push(chunk, |block| blocks.push(block));
        for block in blocks {
            match block {
                Block::TooLarge => self.dropped += 1,
                Block::Lines(lines) if restricted => self.admit(lines, shaper, now, &mut out),
                Block::Lines(lines) => out.extend(lines),
            }
        }
        let fits = self.held_bytes <= MAX_BYTES
            && self
                .reservation
                .resize(self.held_bytes + self.splitter.pending_bytes());
        if fits { Ok(out) } else { Err(Overflow) }
    }

    /// How much a push may have to shape besides its chunk.
    pub fn unsent_bytes(&self) -> usize {
        self.held_bytes + self.splitter.pending_bytes()
    }

    /// When the next event that is held may leave.
    pub fn next_due(&self, shaper: &Shaper<'_>) -> Option<Instant> {
        self.held
            .iter()
            .filter_map(|(name, queue)| Some(queue.front()?.0 + shaper.profile.delay(name)))
            .min()
    }

    fn admit(&mut self, block: Vec<u8>, shaper: &Shaper<'_>, now: Instant, out: &mut Vec<u8>) {
        let values = |wanted: &'static [u8]| {
            fields(&block)
                .filter(move |(field, ..)| *field == wanted)
                .map(|(_, value, _)| value)
        };
        let names: Vec<&[u8]> = values(b"event").collect();
        if names.is_empty() && values(b"data").next().is_none() {
            return write(&block, None, out);
        }
        let known = shaper
            .profile
            .schema
            .live
            .types
            .iter()
            .find(|known| names == [known.as_bytes()]);
        let Some(name) = known else {
            return self.dropped += 1;
        };
        let Some(data) = self.shape(name, &block, shaper) else {
            return;
        };
        if shaper.profile.delay(name).is_zero() {
            return write(&block, Some(&data), out);
        }
        self.held_bytes += block.len() + OVERHEAD;
        self.held
            .entry(name.to_string())
            .or_default()
            .push_back((now, block));
    }

    fn release(&mut self, shaper: &Shaper<'_>, now: Instant, out: &mut Vec<u8>) {
        let mut held = std::mem::take(&mut self.held);
        for (name, queue) in &mut held {
            while let Some((_, block)) =
                queue.pop_front_if(|(arrived, _)| *arrived + shaper.profile.delay(name) <= now)
            {
                self.held_bytes -= block.len() + OVERHEAD;
                self.shape(name, &block, shaper)
                    .inspect(|data| write(&block, Some(data), out));
            }
        }
        held.retain(|_, queue| !queue.is_empty());
        self.held = held;
    }

    fn shape(&mut self, name: &str, block: &[u8], shaper: &Shaper<'_>) -> Option<String> {
        let data: Vec<&[u8]> = fields(block)
            .filter(|(field, ..)| *field == b"data")
            .map(|(_, value, _)| value)
            .collect();
        let shaped = shaper.shape(name, "", &data.join(&b'\n'));
        self.dropped += u64::from(matches!(shaped, Err(Withheld::Unshapeable(_))));
        // An event with no record left would still tell that something happened.
        shaped.ok().filter(|data| data != "[]")
    }
}

/// Writes a block with this data in place of its own, and without the fields that events do not have.
fn write(block: &[u8], mut data: Option<&str>, out: &mut Vec<u8>) {
    for (field, _, line) in fields(block) {
        match field {
            b"" | b"event" | b"id" | b"retry" => out.extend_from_slice(line),
            b"data" => out.extend(
                data.take()
                    .into_iter()
                    .flat_map(|data| ["data: ", data, "\n"])
                    .flat_map(str::bytes),
            ),
            _ => {}
        }
    }
}
