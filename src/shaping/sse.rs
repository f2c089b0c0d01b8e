//! Cuts a stream of server-sent events into blocks, wherever its chunks happen to end.
//!
//! SSE crates are clients: they drop comments and the lines as written, which a proxy must pass on,
//! and they do not bound the size of an event.

use super::MAX_BYTES;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

#[derive(Debug, PartialEq)]
pub enum Block {
    /// An event up to its blank line, or one comment between events. Each line ends in `\n`,
    /// whatever it ended in before.
    Lines(Vec<u8>),
    /// An event that was longer than [`MAX_BYTES`], and has been skipped.
    TooLarge,
}

#[derive(Default)]
pub struct Splitter {
    block: Vec<u8>,
    line_has_text: bool,
    /// The last byte was `\r`, so a `\n` that comes next ends no line.
    after_return: bool,
    too_large: bool,
    past_first_line: bool,
}

impl Splitter {
    pub fn pending_bytes(&self) -> usize {
        self.block.len()
    }

    pub fn push(&mut self, chunk: &[u8], mut emit: impl FnMut(Block)) {
        for piece in chunk.split_inclusive(|byte| matches!(byte, b'\r' | b'\n')) {
            let completes_crlf = self.after_return && piece == b"\n";
            self.after_return = piece.ends_with(b"\r");
            if completes_crlf {
                continue;
            }
            match piece {
                [text @ .., b'\r' | b'\n'] => {
                    self.append(text);
                    self.end_line(&mut emit);
                }
                text => self.append(text),
            }
        }
    }

    fn append(&mut self, text: &[u8]) {
        self.line_has_text |= !text.is_empty();
        self.too_large |= self.block.len() + text.len() > MAX_BYTES;
        if self.too_large {
            self.block = Vec::new();
        } else {
            self.block.extend_from_slice(text);
        }
    }

    fn end_line(&mut self, emit: &mut impl FnMut(Block)) {
        if !self.past_first_line && self.block.starts_with(BYTE_ORDER_MARK) {
            self.block.drain(..BYTE_ORDER_MARK.len());
            self.line_has_text = !self.block.is_empty();
        }
        self.past_first_line = true;
        let is_blank = !self.line_has_text;
        self.line_has_text = false;

        if self.too_large {
            if is_blank {
                self.too_large = false;
                emit(Block::TooLarge);
            }
            return;
        }
        self.block.push(b'\n');
        // A comment between events is a heartbeat, and must not wait for a blank line.
        if is_blank || self.block.starts_with(b":") {
            emit(Block::Lines(std::mem::take(&mut self.block)));
        }
    }
}

pub struct Line<'a> {
    /// Empty for a comment and for a blank line.
    pub field: &'a [u8],
    pub value: &'a [u8],
    /// The whole line, with its `\n`.
    pub raw: &'a [u8],
}

/// The lines of a [`Block::Lines`].
pub fn lines(block: &[u8]) -> impl Iterator<Item = Line<'_>> {
    block.split_inclusive(|byte| *byte == b'\n').map(|raw| {
        let mut parts = raw[..raw.len() - 1].splitn(2, |byte| *byte == b':');
        let field = parts.next().unwrap_or_default();
        let value = parts.next().unwrap_or_default();
        Line {
            field,
            value: value.strip_prefix(b" ").unwrap_or(value),
            raw,
        }
    })
}
