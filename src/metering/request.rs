//! Sets `stream_options.include_usage` in a request for a streamed completion, without which OpenAI
//! reports no tokens.
//!
//! The body streams through. Only what lies after the place to edit is held back, since the rest of
//! the body decides whether to edit: `stream` may come later, and a body that is not JSON goes on
//! unchanged.

use std::ops::Range;

use serde_json::{Map, Value};

use super::body::BYTE_ORDER_MARK;
use super::json::{JsonScanner, Token};

/// Past this, the editor acts on what it knows.
const MAX_HELD_BYTES: usize = 32 << 10;
const NEW_MEMBER: &[u8] = br#","stream_options":{"include_usage":true}"#;

#[derive(Default)]
pub struct RequestEditor {
    json: JsonScanner,
    /// Something other than a byte order mark has come.
    has_begun: bool,
    /// The path or the body shows it to be a completion. Other APIs refuse the option.
    is_completion: bool,
    is_streamed: bool,
    /// The last `stream_options` that the upstream gets has `include_usage`.
    includes_usage: bool,
    /// Keyward has set that, and the client has not.
    has_added_usage: bool,
    held: Vec<u8>,
    /// Where the value of `stream_options` is in `held`. It is empty until the value has ended.
    options: Option<Range<usize>>,
    /// Where the body's closing brace is in `held`.
    closing_brace: Option<usize>,
    has_closed: bool,
    /// The rest passes unread.
    has_given_up: bool,
}

impl RequestEditor {
    pub fn new(is_completion: bool) -> Self {
        Self {
            is_completion,
            ..Self::default()
        }
    }

    /// If so, the response has an event that the client does not expect.
    pub fn has_added_usage(&self) -> bool {
        self.has_added_usage
    }

    /// Returns what the upstream may have now.
    pub fn push(&mut self, mut input: &[u8]) -> Vec<u8> {
        let mut output = Vec::with_capacity(input.len());
        if !self.has_begun {
            let len = input
                .iter()
                .take_while(|byte| BYTE_ORDER_MARK.contains(byte))
                .count();
            output.extend_from_slice(&input[..len]);
            input = &input[len..];
            self.has_begun = !input.is_empty();
        }
        while !self.has_given_up && !input.is_empty() {
            // A step is short, so that `held` never grows far past its bound.
            let step = &input[..input.len().min(MAX_HELD_BYTES / 4)];
            let mut rest = step;
            let token = self.json.next(&mut rest);
            let (consumed, unread) = input.split_at(step.len() - rest.len());
            input = unread;
            self.held.extend_from_slice(consumed);
            if let Some(token) = token {
                self.read(token, &mut output);
            }
            self.has_given_up |= self.json.is_invalid();
            if self.has_given_up || (self.options.is_none() && self.closing_brace.is_none()) {
                self.release(&mut output);
            } else if self.held.len() > MAX_HELD_BYTES {
                self.edit_and_release(&mut output);
            }
        }
        output.extend_from_slice(input);
        output
    }

    /// Adds the rest of the body to `output`.
    pub fn finish(&mut self, output: &mut Vec<u8>) {
        if self.has_closed && self.json.is_between_documents() {
            self.edit_and_release(output);
        }
        self.release(output);
    }

    fn read(&mut self, token: Token, output: &mut Vec<u8>) {
        let depth = self.json.depth();
        // Go's parser ignores the case of names.
        let is_at = |path: &str| self.json.path().eq_ignore_ascii_case(path.as_bytes());
        match token {
            _ if self.has_closed => self.has_given_up = true,
            Token::Open if depth == 1 && !self.json.is_in_list() => self.json.enter(),
            Token::Close if depth == 0 && self.json.path().is_empty() => {
                self.has_closed = true;
                self.closing_brace = Some(self.held.len() - 1);
            }
            _ if self.json.path().is_empty() => self.has_given_up = true,
            Token::Name if is_at("/messages") => self.is_completion = true,
            Token::Name if is_at("/stream_options") => {
                self.release(output);
                self.options = Some(0..0);
                self.includes_usage = false;
                self.has_added_usage = false;
            }
            // Some servers take `1` or `"yes"` for true.
            Token::Bare | Token::String if is_at("/stream") => {
                self.is_streamed = !matches!(self.json.text(), b"false" | b"null" | b"0");
            }
            Token::Bare | Token::String | Token::Close if is_at("/stream_options") => {
                if let Some(options) = &mut self.options {
                    options.end = self.held.len();
                    let value: Option<Value> = serde_json::from_slice(&self.held).ok();
                    self.includes_usage = value.is_some_and(|value| value["include_usage"] == true);
                }
            }
            _ => {}
        }
    }

    fn release(&mut self, output: &mut Vec<u8>) {
        output.extend(std::mem::take(&mut self.held));
        self.options = None;
        self.closing_brace = None;
    }

    fn edit_and_release(&mut self, output: &mut Vec<u8>) {
        if self.is_completion && self.is_streamed && !self.includes_usage {
            let in_place = self.options.clone().and_then(|range| {
                let edited = with_usage(&self.held[range.clone()])?;
                Some((range, edited))
            });
            // If the client's options have gone on already, parsers take the later of the two.
            let at_the_end = self.closing_brace.map(|at| (at..at, NEW_MEMBER.to_vec()));
            if let Some((range, text)) = in_place.or(at_the_end) {
                self.held.splice(range, text);
                self.includes_usage = true;
                self.has_added_usage = true;
            }
        }
        self.release(output);
    }
}

/// `None` if the options are neither an object nor null.
fn with_usage(options: &[u8]) -> Option<Vec<u8>> {
    let options: Option<Map<String, Value>> = serde_json::from_slice(options).ok()?;
    let mut options = options.unwrap_or_default();
    options.insert("include_usage".into(), true.into());
    serde_json::to_vec(&options).ok()
}
