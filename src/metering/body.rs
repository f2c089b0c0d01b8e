//! Finds the JSON documents in a body, and leaves out the event that only Keyward has asked for.

use std::sync::Arc;

use super::figures::Figures;
use super::sse::{Piece, SseScanner};
use crate::policy::meter::Meter;

pub const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
const DONE: &[u8] = b"[DONE]";
/// An event that is longer is more than usage.
const MAX_HELD_BYTES: usize = 16 << 10;

/// Known from the first byte, since upstreams do not always name the right type.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Framing {
    Unknown,
    Json,
    Events,
}

pub struct BodyReader {
    pub figures: Figures,
    framing: Framing,
    sse: SseScanner,
    /// The start of the event's data, without white space.
    data_start: Vec<u8>,
    /// Set if the event with the usage is left out.
    filter: Option<UsageFilter>,
}

impl BodyReader {
    pub fn new(meter: Arc<Meter>, hides_usage: bool) -> Self {
        Self {
            figures: Figures::new(meter),
            framing: Framing::Unknown,
            sse: SseScanner::default(),
            data_start: Vec::new(),
            filter: hides_usage.then(UsageFilter::default),
        }
    }

    /// If it hides the usage, it adds to `shown` what the client may have. Otherwise it adds nothing.
    pub fn push(&mut self, mut input: &[u8], shown: &mut Vec<u8>) {
        while let Some(&first) = input.first() {
            let len = match self.framing {
                Framing::Events => self.read_piece(input, shown),
                Framing::Json => {
                    self.figures.push(input);
                    self.show(input, shown)
                }
                Framing::Unknown => self.find_framing(first, shown),
            };
            input = &input[len..];
        }
    }

    /// Gives up the start of an event that never ended.
    pub fn flush(&mut self, shown: &mut Vec<u8>) {
        if let Some(filter) = &mut self.filter {
            shown.append(&mut filter.held);
        }
    }

    /// Returns how many bytes it has consumed, as do the next two.
    fn find_framing(&mut self, byte: u8, shown: &mut Vec<u8>) -> usize {
        if byte.is_ascii_whitespace() || BYTE_ORDER_MARK.contains(&byte) {
            return self.show(&[byte], shown);
        }
        self.framing = match byte {
            b'{' | b'[' | b'0'..=b'9' => Framing::Json,
            _ => Framing::Events,
        };
        0
    }

    fn show(&self, bytes: &[u8], shown: &mut Vec<u8>) -> usize {
        if self.filter.is_some() {
            shown.extend_from_slice(bytes);
        }
        bytes.len()
    }

    fn read_piece(&mut self, input: &[u8], shown: &mut Vec<u8>) -> usize {
        let (piece, len) = self.sse.next(input);
        let mut is_usage = false;
        match piece {
            Piece::Data(data) => self.read_data(data),
            Piece::EventEnd => {
                self.data_start.clear();
                is_usage = self.figures.end_event();
            }
            Piece::LineFeed | Piece::Other => {}
        }
        if let Some(filter) = &mut self.filter {
            let bytes = &input[..len];
            match piece {
                Piece::EventEnd => filter.end_event(bytes, is_usage, shown),
                Piece::LineFeed if filter.held.is_empty() => filter.end_line(bytes, shown),
                _ => filter.push(bytes, self.figures.has_content(), shown),
            }
        }
        len
    }

    fn read_data(&mut self, data: &[u8]) {
        let room = DONE.len() - self.data_start.len();
        let marks = data.iter().filter(|byte| !byte.is_ascii_whitespace());
        self.data_start.extend(marks.take(room));
        if self.data_start == DONE {
            self.figures.close();
        }
        self.figures.push(data);
    }
}

/// Holds an event only for as long as it could turn out to be the usage.
#[derive(Default)]
struct UsageFilter {
    held: Vec<u8>,
    /// Some of this event has been shown, so all of it is.
    is_showing: bool,
    has_dropped_last_event: bool,
}

impl UsageFilter {
    fn push(&mut self, bytes: &[u8], has_content: bool, shown: &mut Vec<u8>) {
        self.has_dropped_last_event = false;
        self.is_showing |= has_content || self.held.len() + bytes.len() > MAX_HELD_BYTES;
        if self.is_showing {
            shown.append(&mut self.held);
            shown.extend_from_slice(bytes);
        } else {
            self.held.extend_from_slice(bytes);
        }
    }

    fn end_event(&mut self, bytes: &[u8], is_usage: bool, shown: &mut Vec<u8>) {
        self.has_dropped_last_event = is_usage && !self.is_showing;
        self.is_showing = false;
        if self.has_dropped_last_event {
            self.held.clear();
        } else {
            shown.append(&mut self.held);
            shown.extend_from_slice(bytes);
        }
    }

    fn end_line(&self, bytes: &[u8], shown: &mut Vec<u8>) {
        if !self.has_dropped_last_event {
            shown.extend_from_slice(bytes);
        }
    }
}
