//! Cuts a stream of server-sent events into blocks, wherever its chunks happen to end.

use super::MAX_BYTES;

/// Whole lines, each ending in `\n` whatever it ended in before. An event's last line is blank.
#[derive(Debug, PartialEq)]
pub enum Block {
    Lines(Vec<u8>),
    TooLarge,
}

#[derive(Default)]
pub struct Splitter {
    block: Vec<u8>,
    in_line: bool,
    /// A line feed that comes next ends no line.
    after_return: bool,
    too_large: bool,
    started: bool,
}

impl Splitter {
    pub fn pending_bytes(&self) -> usize {
        self.block.len()
    }

    pub fn push(&mut self, chunk: &[u8], mut emit: impl FnMut(Block)) {
        for piece in chunk.split_inclusive(|byte| b"\r\n".contains(byte)) {
            let ending = piece.last().filter(|last| b"\r\n".contains(last));
            if std::mem::replace(&mut self.after_return, ending == Some(&b'\r')) && piece == b"\n" {
                continue;
            }
            let text = &piece[..piece.len() - usize::from(ending.is_some())];
            self.in_line |= !text.is_empty();
            self.too_large |= self.block.len() + text.len() > MAX_BYTES;
            if self.too_large {
                self.block = Vec::new();
            } else {
                self.block.extend_from_slice(text);
            }
            if ending.is_some() {
                self.end_line(&mut emit);
            }
        }
    }

    fn end_line(&mut self, emit: &mut impl FnMut(Block)) {
        if !std::mem::replace(&mut self.started, true)
            && self.block.starts_with("\u{feff}".as_bytes())
        {
            self.block.drain(..3);
            self.in_line = !self.block.is_empty();
        }
        self.block.push(b'\n');
        let blank = !std::mem::take(&mut self.in_line);
        if self.too_large {
            self.block.clear();
            if blank {
                self.too_large = false;
                emit(Block::TooLarge);
            }
        // A comment between events is a heartbeat, and must not wait for a blank line.
        } else if blank || self.block.starts_with(b":") {
            emit(Block::Lines(std::mem::take(&mut self.block)));
        }
    }
}

/// Each line's field and value, and the line itself. A comment's field is empty.
pub fn fields(block: &[u8]) -> impl Iterator<Item = (&[u8], &[u8], &[u8])> {
    block.split_inclusive(|byte| *byte == b'\n').map(|line| {
        let mut parts = line[..line.len() - 1].splitn(2, |byte| *byte == b':');
        let (field, value) = (
            parts.next().unwrap_or_default(),
            parts.next().unwrap_or_default(),
        );
        (field, value.strip_prefix(b" ").unwrap_or(value), line)
    })
}
