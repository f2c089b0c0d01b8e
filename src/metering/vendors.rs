//! Where each vendor's API puts its tokens, and how it says that they are final.

use super::json::{JsonScanner, MAX_TEXT_BYTES, Token};
use crate::model::meter::parse_quantity;
use crate::policy::meter::{Tokens, Vendor};

/// The counts as the vendor gives them. `None` is one that it has not given.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Counts {
    input: Option<u64>,
    /// Anthropic's are on top of `input`. The others' are a part of it.
    cached_input: Option<u64>,
    /// On top of `input`: Anthropic's writes to its cache, and the results of Gemini's tools.
    more_input: Option<u64>,
    output: Option<u64>,
    /// On top of `output`: Gemini's thoughts.
    more_output: Option<u64>,
    /// Read only if there is nothing else, as from some servers that are modelled on OpenAI's.
    total: Option<u64>,
}

impl Counts {
    /// Each is a running total, so a later one replaces an earlier.
    pub fn update(&mut self, later: Self) {
        *self = Self {
            input: later.input.or(self.input),
            cached_input: later.cached_input.or(self.cached_input),
            more_input: later.more_input.or(self.more_input),
            output: later.output.or(self.output),
            more_output: later.more_output.or(self.more_output),
            total: later.total.or(self.total),
        };
    }

    /// `None` if the vendor has given no figure.
    pub fn tokens(self, vendor: Vendor) -> Option<Tokens> {
        let mut input = match self.output {
            Some(_) => self.input.unwrap_or(0),
            None => self.input.or(self.total)?,
        };
        let mut cached_input = self.cached_input.unwrap_or(0);
        if vendor != Vendor::Anthropic {
            cached_input = cached_input.min(input);
            input -= cached_input;
        }
        Some(Tokens {
            input: input + self.more_input.unwrap_or(0),
            cached_input,
            output: self.output.unwrap_or(0) + self.more_output.unwrap_or(0),
        })
    }
}

/// What one JSON document says: a whole response, or one event of a stream.
#[derive(Debug, Default)]
pub struct Document {
    pub counts: Counts,
    /// One of the counts is negative, no number, or too large.
    pub has_bad_count: bool,
    pub model: Option<String>,
    /// Its `type`.
    kind: Option<String>,
    /// OpenAI's `choices` has an item.
    has_choice: bool,
    /// It gives the reason why the model has stopped.
    has_stop_reason: bool,
    pub is_error: bool,
}

impl Document {
    /// `path` is from the document's own root. Returns whether to enter the token's container.
    pub fn read(&mut self, vendor: Vendor, path: &[u8], token: Token, json: &JsonScanner) -> bool {
        let is_null = token == Token::Bare && json.text() == b"null";
        if matches!(token, Token::Name | Token::Close) || is_null {
            return false;
        }
        let envelope: &[u8] = match vendor {
            Vendor::OpenAi => b"/response",
            Vendor::Anthropic => b"/message",
            Vendor::Gemini => b"",
        };
        let inner_path = path.strip_prefix(envelope).unwrap_or(path);
        if let Some(count) = self.count_at(vendor, inner_path) {
            let is_number = token == Token::Bare && json.text().len() <= MAX_TEXT_BYTES;
            *count = is_number.then(|| parse_quantity(json.text())).flatten();
            self.has_bad_count |= count.is_none();
            return false;
        }
        match (path, inner_path) {
            (b"/type", _) if token == Token::String => self.kind = json.string(),
            (_, b"/model" | b"/modelVersion") if token == Token::String => {
                self.model = json.string();
            }
            (b"/choices/0", _) => self.has_choice = true,
            (b"/delta/stop_reason" | b"/candidates/0/finishReason", _) => {
                self.has_stop_reason = true;
            }
            (b"/error", _) => self.is_error = true,
            _ => {}
        }
        token == Token::Open && holds_something_wanted(inner_path)
    }

    fn count_at(&mut self, vendor: Vendor, path: &[u8]) -> Option<&mut Option<u64>> {
        let counts = &mut self.counts;
        let count = match vendor {
            Vendor::OpenAi => match path.strip_prefix(b"/usage/")? {
                b"prompt_tokens" | b"input_tokens" => &mut counts.input,
                b"prompt_tokens_details/cached_tokens" | b"input_tokens_details/cached_tokens" => {
                    &mut counts.cached_input
                }
                b"completion_tokens" | b"output_tokens" => &mut counts.output,
                b"total_tokens" => &mut counts.total,
                _ => return None,
            },
            Vendor::Anthropic => match path.strip_prefix(b"/usage/")? {
                b"input_tokens" => &mut counts.input,
                b"cache_read_input_tokens" => &mut counts.cached_input,
                b"cache_creation_input_tokens" => &mut counts.more_input,
                b"output_tokens" => &mut counts.output,
                _ => return None,
            },
            Vendor::Gemini => match path.strip_prefix(b"/usageMetadata/")? {
                b"promptTokenCount" => &mut counts.input,
                b"cachedContentTokenCount" => &mut counts.cached_input,
                b"toolUsePromptTokenCount" => &mut counts.more_input,
                b"candidatesTokenCount" => &mut counts.output,
                b"thoughtsTokenCount" => &mut counts.more_output,
                _ => return None,
            },
        };
        Some(count)
    }

    pub fn has_counts(&self) -> bool {
        self.has_bad_count || self.counts != Counts::default()
    }

    /// Whether it holds something that OpenAI's client has asked for, as far as it has been read.
    pub fn has_content(&self) -> bool {
        self.has_choice || self.kind.is_some() || self.is_error
    }

    /// Whether its counts are the response's final ones.
    pub fn is_final(&self, vendor: Vendor) -> bool {
        match vendor {
            Vendor::OpenAi => self.has_counts() && !self.has_content(),
            Vendor::Anthropic => self.has_stop_reason || self.kind.as_deref() == Some("message"),
            Vendor::Gemini => self.has_stop_reason && self.has_counts(),
        }
    }

    /// Whether it is the event that closes a stream.
    pub fn is_last(&self) -> bool {
        matches!(
            self.kind.as_deref(),
            Some("message_stop" | "response.completed" | "response.incomplete" | "response.failed")
        )
    }

    /// Whether its counts are only those that a stream starts with.
    pub fn is_opening(&self) -> bool {
        self.kind.as_deref() == Some("message_start")
    }
}

fn holds_something_wanted(path: &[u8]) -> bool {
    matches!(
        path,
        b"" | b"/usage"
            | b"/usage/prompt_tokens_details"
            | b"/usage/input_tokens_details"
            | b"/usageMetadata"
            | b"/choices"
            | b"/delta"
            | b"/candidates"
            | b"/candidates/0"
    )
}
