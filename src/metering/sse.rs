//! Splits server-sent events into their data, piece by piece, and keeps none of it.

const DATA_FIELD: &[u8] = b"data:";

#[derive(Debug, PartialEq, Eq)]
pub enum Piece<'a> {
    /// Some of an event's data. A line's comes with its line break and any space before it.
    Data(&'a [u8]),
    /// The blank line after an event.
    EventEnd,
    /// The second half of a line break, which belongs with the piece before it.
    LineFeed,
    Other,
}

#[derive(Debug, Clone, Copy)]
enum Line {
    /// So many bytes of [`DATA_FIELD`] have come.
    Start(usize),
    Data,
    Other,
}

pub struct SseScanner {
    line: Line,
    is_after_return: bool,
}

impl Default for SseScanner {
    fn default() -> Self {
        Self {
            line: Line::Start(0),
            is_after_return: false,
        }
    }
}

impl SseScanner {
    /// Returns the first piece of the input, which must not be empty, and its length.
    pub fn next<'a>(&mut self, input: &'a [u8]) -> (Piece<'a>, usize) {
        let first = input[0];
        if std::mem::take(&mut self.is_after_return) && first == b'\n' {
            return (Piece::LineFeed, 1);
        }
        if let Line::Start(matched) = self.line {
            if matched == 0 && is_line_break(&first) {
                self.is_after_return = first == b'\r';
                return (Piece::EventEnd, 1);
            }
            if first == DATA_FIELD[matched] {
                self.line = match matched + 1 {
                    all if all == DATA_FIELD.len() => Line::Data,
                    some => Line::Start(some),
                };
                return (Piece::Other, 1);
            }
            self.line = Line::Other;
        }

        let line_break = input.iter().position(is_line_break);
        let len = line_break.map_or(input.len(), |index| index + 1);
        let piece = match self.line {
            Line::Data => Piece::Data(&input[..len]),
            Line::Start(_) | Line::Other => Piece::Other,
        };
        if let Some(index) = line_break {
            self.line = Line::Start(0);
            self.is_after_return = input[index] == b'\r';
        }
        (piece, len)
    }
}

fn is_line_break(byte: &u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}
