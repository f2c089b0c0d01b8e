//! Shapes one stream of events, and holds back those that are delayed.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use super::sse::{Block, Splitter, lines};
use super::{MAX_BYTES, Reservation, Shaper, Withheld};

/// What holding an event costs besides its text.
const EVENT_OVERHEAD_BYTES: usize = 64;

/// The stream holds back more than it may, and must end.
#[derive(Debug)]
pub struct Overflow;

struct HeldEvent {
    arrived: Instant,
    block: Vec<u8>,
}

pub struct EventShaper {
    splitter: Splitter,
    /// Delayed events by type, unshaped. They are shaped as they leave, by the profile of that
    /// moment.
    held: BTreeMap<String, VecDeque<HeldEvent>>,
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
        let mut out = Vec::new();
        self.release_due(shaper, now, &mut out);

        let is_restricted = shaper.profile.restricts_anything();
        let mut blocks = Vec::new();
        self.splitter.push(chunk, |block| blocks.push(block));
        for block in blocks {
            match block {
                Block::TooLarge => self.dropped += 1,
                Block::Lines(block) if is_restricted => {
                    self.send_or_hold(block, shaper, now, &mut out)
                }
                Block::Lines(block) => out.extend(block),
            }
        }
        if self.held_bytes > MAX_BYTES || !self.reservation.resize(self.unsent_bytes()) {
            return Err(Overflow);
        }
        Ok(out)
    }

    /// How much a push may have to shape besides its chunk.
    pub fn unsent_bytes(&self) -> usize {
        self.held_bytes + self.splitter.pending_bytes()
    }

    /// When the next event that is held may leave.
    pub fn next_due(&self, shaper: &Shaper<'_>) -> Option<Instant> {
        self.held
            .iter()
            .filter_map(|(name, queue)| Some(queue.front()?.arrived + shaper.profile.delay(name)))
            .min()
    }

    fn send_or_hold(
        &mut self,
        block: Vec<u8>,
        shaper: &Shaper<'_>,
        now: Instant,
        out: &mut Vec<u8>,
    ) {
        let names: Vec<&[u8]> = values(&block, b"event").collect();
        let is_event = !names.is_empty() || values(&block, b"data").next().is_some();
        if !is_event {
            write_block(&block, None, out);
            return;
        }
        // Without exactly one known name, there are no rules to shape it by.
        let known_types = &shaper.profile.schema.live.types;
        let Some(name) = known_types.iter().find(|known| names == [known.as_bytes()]) else {
            self.dropped += 1;
            return;
        };
        let Some(data) = self.shape_data(name, &block, shaper) else {
            return;
        };
        if shaper.profile.delay(name).is_zero() {
            write_block(&block, Some(&data), out);
            return;
        }
        self.held_bytes += block.len() + EVENT_OVERHEAD_BYTES;
        let queue = self.held.entry(name.to_string()).or_default();
        queue.push_back(HeldEvent {
            arrived: now,
            block,
        });
    }

    fn release_due(&mut self, shaper: &Shaper<'_>, now: Instant, out: &mut Vec<u8>) {
        let mut held = std::mem::take(&mut self.held);
        for (name, queue) in &mut held {
            let delay = shaper.profile.delay(name);
            while let Some(event) = queue.pop_front_if(|event| event.arrived + delay <= now) {
                self.held_bytes -= event.block.len() + EVENT_OVERHEAD_BYTES;
                if let Some(data) = self.shape_data(name, &event.block, shaper) {
                    write_block(&event.block, Some(&data), out);
                }
            }
        }
        held.retain(|_, queue| !queue.is_empty());
        self.held = held;
    }

    /// `None` if the event is not to be sent.
    fn shape_data(&mut self, name: &str, block: &[u8], shaper: &Shaper<'_>) -> Option<String> {
        let data = values(block, b"data").collect::<Vec<_>>().join(&b'\n');
        match shaper.shape(name, "", &data) {
            // An event with no record left would still tell that something happened.
            Ok(shaped) if shaped == "[]" => None,
            Ok(shaped) => Some(shaped),
            Err(Withheld::Unshapeable(_)) => {
                self.dropped += 1;
                None
            }
            Err(Withheld::Hidden | Withheld::Unavailable) => None,
        }
    }
}

fn values<'a>(block: &'a [u8], field: &'static [u8]) -> impl Iterator<Item = &'a [u8]> {
    lines(block)
        .filter(move |line| line.field == field)
        .map(|line| line.value)
}

/// Writes a block with `data` in place of its own, and without the fields that SSE does not define.
fn write_block(block: &[u8], mut data: Option<&str>, out: &mut Vec<u8>) {
    for line in lines(block) {
        match line.field {
            b"" | b"event" | b"id" | b"retry" => out.extend_from_slice(line.raw),
            b"data" => {
                if let Some(data) = data.take() {
                    out.extend_from_slice(b"data: ");
                    out.extend_from_slice(data.as_bytes());
                    out.push(b'\n');
                }
            }
            _ => {}
        }
    }
}
