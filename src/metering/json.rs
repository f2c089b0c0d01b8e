//! Scans JSON that arrives in pieces. Parsers keep each string whole, and one here may be an image
//! of many megabytes, so this keeps only the start of each.
//!
//! Documents may follow one another. It accepts what Python's parser does, such as `NaN`, since a
//! request that only the upstream can read would go unmetered.

use std::io::Write;

/// How much of a name, a string or a number is kept.
pub const MAX_TEXT_BYTES: usize = 256;
const MAX_DEPTH: usize = 10_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Token {
    /// A member's name and its colon. Its value is next.
    Name,
    /// The start of an object or a list. What is in it gives no tokens, unless it is entered.
    Open,
    Close,
    String,
    /// A number, `true`, `false` or `null`.
    Bare,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Value,
    ValueOrClose,
    Name,
    NameOrClose,
    Colon,
    CommaOrClose,
    InString {
        is_name: bool,
        is_escaped: bool,
    },
    InBare,
    Invalid,
}

/// A container that has been entered.
struct Entered {
    path_len: usize,
    items: u64,
}

#[derive(Default)]
pub struct JsonScanner {
    state: State,
    /// The bracket that closes each open container, from the outermost.
    closers: Vec<u8>,
    /// The first few of those containers.
    entered: Vec<Entered>,
    path: Vec<u8>,
    text: Vec<u8>,
}

impl JsonScanner {
    /// Consumes input up to the end of the next token. `None` once all of it is consumed.
    pub fn next(&mut self, input: &mut &[u8]) -> Option<Token> {
        while let Some(&byte) = input.first() {
            let token = match self.state {
                State::Invalid => {
                    *input = &[];
                    None
                }
                State::InString {
                    is_name,
                    is_escaped,
                } => self.read_string(input, is_name, is_escaped),
                State::InBare => self.read_bare(input),
                _ => {
                    *input = &input[1..];
                    self.read_mark(byte)
                }
            };
            if token.is_some() {
                return token;
            }
        }
        None
    }

    /// Call it at the end of the input, where a number has no delimiter.
    pub fn finish(&mut self) -> Option<Token> {
        self.next(&mut &b" "[..])
    }

    /// Call it after [`Token::Open`], to get the tokens inside.
    pub fn enter(&mut self) {
        self.entered.push(Entered {
            path_len: self.path.len(),
            items: 0,
        });
    }

    /// The last token's, as a JSON pointer.
    pub fn path(&self) -> &[u8] {
        &self.path
    }

    /// The last token's, without quotes and still escaped. One that was too long is cut to a byte
    /// more than [`MAX_TEXT_BYTES`].
    pub fn text(&self) -> &[u8] {
        &self.text
    }

    /// The value of the last string, or `None` if it is too long or not well formed.
    pub fn string(&self) -> Option<String> {
        if self.text.len() > MAX_TEXT_BYTES {
            return None;
        }
        serde_json::from_slice(&[b"\"", &self.text[..], b"\""].concat()).ok()
    }

    /// How many containers are open.
    pub fn depth(&self) -> usize {
        self.closers.len()
    }

    pub fn is_in_list(&self) -> bool {
        self.closers.last() == Some(&b']')
    }

    pub fn is_invalid(&self) -> bool {
        self.state == State::Invalid
    }

    pub fn is_between_documents(&self) -> bool {
        self.state == State::Value && self.closers.is_empty()
    }

    /// Starts afresh, and keeps its buffers.
    pub fn reset(&mut self) {
        self.state = State::Value;
        self.closers.clear();
        self.entered.clear();
        self.path.clear();
    }

    fn is_shown(&self) -> bool {
        self.entered.len() == self.closers.len()
    }

    fn read_mark(&mut self, byte: u8) -> Option<Token> {
        let may_close = matches!(
            self.state,
            State::ValueOrClose | State::NameOrClose | State::CommaOrClose
        );
        match (self.state, byte) {
            (_, b' ' | b'\t' | b'\r' | b'\n') => {}
            _ if may_close && self.closers.last() == Some(&byte) => return self.close(),
            (State::Value | State::ValueOrClose, _) => return self.begin_value(byte),
            (State::Name | State::NameOrClose, b'"') => self.begin_string(true),
            (State::Colon, b':') => return self.end_name(),
            (State::CommaOrClose, b',') if self.is_in_list() => self.state = State::Value,
            (State::CommaOrClose, b',') => self.state = State::Name,
            _ => self.state = State::Invalid,
        }
        None
    }

    fn begin_value(&mut self, byte: u8) -> Option<Token> {
        let is_shown = self.is_shown();
        if is_shown
            && self.is_in_list()
            && let Some(list) = self.entered.last_mut()
        {
            self.path.truncate(list.path_len);
            // A `Vec` never lacks room.
            let _ = write!(self.path, "/{}", list.items);
            list.items += 1;
        }
        let (closer, state) = match byte {
            b'{' => (b'}', State::NameOrClose),
            b'[' => (b']', State::ValueOrClose),
            b'"' => {
                self.begin_string(false);
                return None;
            }
            _ => {
                self.text.clear();
                self.text.push(byte);
                self.state = State::InBare;
                return None;
            }
        };
        if self.closers.len() == MAX_DEPTH {
            self.state = State::Invalid;
            return None;
        }
        self.closers.push(closer);
        self.state = state;
        is_shown.then_some(Token::Open)
    }

    fn close(&mut self) -> Option<Token> {
        if self.is_shown()
            && let Some(container) = self.entered.pop()
        {
            self.path.truncate(container.path_len);
        }
        self.closers.pop();
        self.end_value(Token::Close)
    }

    fn end_value(&mut self, token: Token) -> Option<Token> {
        self.state = if self.closers.is_empty() {
            State::Value
        } else {
            State::CommaOrClose
        };
        self.is_shown().then_some(token)
    }

    fn begin_string(&mut self, is_name: bool) {
        self.text.clear();
        self.state = State::InString {
            is_name,
            is_escaped: false,
        };
    }

    fn read_string(&mut self, input: &mut &[u8], is_name: bool, is_escaped: bool) -> Option<Token> {
        let start = usize::from(is_escaped);
        let found = input[start..]
            .iter()
            .position(|byte| matches!(byte, b'"' | b'\\'));
        let end = found.map_or(input.len(), |offset| start + offset);
        let mark = input.get(end).copied();
        self.keep(&input[..end]);
        *input = &input[input.len().min(end + 1)..];
        match mark {
            Some(b'"') if is_name => self.state = State::Colon,
            Some(b'"') => return self.end_value(Token::String),
            _ => {
                self.keep(mark.as_slice());
                self.state = State::InString {
                    is_name,
                    is_escaped: mark.is_some(),
                };
            }
        }
        None
    }

    fn end_name(&mut self) -> Option<Token> {
        self.state = State::Value;
        if !self.is_shown() {
            return None;
        }
        let mut unescaped = None;
        if self.text.contains(&b'\\') {
            unescaped = self.string();
        }
        self.path.truncate(self.entered.last()?.path_len);
        self.path.push(b'/');
        for byte in unescaped.as_ref().map_or(&self.text[..], String::as_bytes) {
            match byte {
                b'~' => self.path.extend(b"~0"),
                b'/' => self.path.extend(b"~1"),
                _ => self.path.push(*byte),
            }
        }
        Some(Token::Name)
    }

    fn read_bare(&mut self, input: &mut &[u8]) -> Option<Token> {
        let is_part = |byte: &u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
        let end = input.iter().position(|byte| !is_part(byte));
        let (part, rest) = input.split_at(end.unwrap_or(input.len()));
        self.keep(part);
        *input = rest;
        // It may go on in the next piece.
        end?;
        let is_literal = matches!(
            &self.text[..],
            b"true" | b"false" | b"null" | b"NaN" | b"Infinity" | [b'-' | b'0'..=b'9', ..]
        );
        if !is_literal {
            self.state = State::Invalid;
            return None;
        }
        self.end_value(Token::Bare)
    }

    fn keep(&mut self, bytes: &[u8]) {
        let room = MAX_TEXT_BYTES + 1 - self.text.len();
        self.text.extend_from_slice(&bytes[..bytes.len().min(room)]);
    }
}
