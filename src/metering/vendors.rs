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
    /// Some servers that are modelled on OpenAI's give only this, or count reasoning only here.
    total: Option<u64>,
    /// On top of the rest: what Anthropic used to compact the context.
    compaction: Option<Tokens>,
}

impl Counts {
    /// Each is a running total, so a later one replaces an earlier. But some relays write zeros for
    /// the counts that an event does not have.
    pub fn update(&mut self, later: Self) {
        let has_any = |counts: &[Option<u64>]| counts.iter().flatten().any(|count| *count > 0);
        let has_input = has_any(&[later.input, later.cached_input, later.more_input]);
        let has_output = has_any(&[later.output, later.more_output]);
        let choose = |is_news: bool, later: Option<u64>, earlier: Option<u64>| {
            if is_news {
                later.or(earlier)
            } else {
                earlier.or(later)
            }
        };
        *self = Self {
            input: choose(has_input, later.input, self.input),
            cached_input: choose(has_input, later.cached_input, self.cached_input),
            more_input: choose(has_input, later.more_input, self.more_input),
            output: choose(has_output, later.output, self.output),
            more_output: choose(has_output, later.more_output, self.more_output),
            total: choose(has_any(&[later.total]), later.total, self.total),
            compaction: later.compaction.or(self.compaction),
        };
    }

    fn named(&mut self, vendor: Vendor, name: &[u8]) -> Option<&mut Option<u64>> {
        let count = match vendor {
            Vendor::OpenAi => match name {
                b"prompt_tokens" | b"input_tokens" => &mut self.input,
                b"prompt_tokens_details/cached_tokens" | b"input_tokens_details/cached_tokens" => {
                    &mut self.cached_input
                }
                b"completion_tokens" | b"output_tokens" => &mut self.output,
                b"total_tokens" => &mut self.total,
                _ => return None,
            },
            Vendor::Anthropic => match name {
                b"input_tokens" => &mut self.input,
                b"cache_read_input_tokens" => &mut self.cached_input,
                b"cache_creation_input_tokens" => &mut self.more_input,
                b"output_tokens" => &mut self.output,
                _ => return None,
            },
            Vendor::Gemini => match name {
                b"promptTokenCount" => &mut self.input,
                b"cachedContentTokenCount" => &mut self.cached_input,
                b"toolUsePromptTokenCount" => &mut self.more_input,
                b"candidatesTokenCount" => &mut self.output,
                b"thoughtsTokenCount" => &mut self.more_output,
                _ => return None,
            },
        };
        Some(count)
    }

    pub fn has_output(self) -> bool {
        self.output.is_some_and(|count| count > 0)
    }

    /// `None` if the vendor has given no figure.
    pub fn tokens(self, vendor: Vendor) -> Option<Tokens> {
        self.input.or(self.output).or(self.total)?;
        let total = self.total.unwrap_or(0);
        let output = self.output.unwrap_or(0);
        let mut input = self.input.unwrap_or(total.saturating_sub(output));
        let output = output.max(total.saturating_sub(input));
        let mut cached_input = self.cached_input.unwrap_or(0);
        if vendor != Vendor::Anthropic {
            cached_input = cached_input.min(input);
            input -= cached_input;
        }
        let tokens = Tokens {
            input: input + self.more_input.unwrap_or(0),
            cached_input,
            output: output + self.more_output.unwrap_or(0),
        };
        Some(sum(tokens, self.compaction))
    }
}

fn sum(tokens: Tokens, more: Option<Tokens>) -> Tokens {
    let Some(more) = more else {
        return tokens;
    };
    Tokens {
        input: tokens.input.saturating_add(more.input),
        cached_input: tokens.cached_input.saturating_add(more.cached_input),
        output: tokens.output.saturating_add(more.output),
    }
}

/// One of Anthropic's `usage.iterations`.
#[derive(Debug, Default)]
struct Iteration {
    counts: Counts,
    is_compaction: bool,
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
    pub has_choice: bool,
    /// It gives the reason why the model has stopped.
    has_stop_reason: bool,
    pub is_error: bool,
    iteration: Iteration,
}

impl Document {
    /// `path` is from the document's own root. Returns whether to enter the token's container.
    pub fn read(&mut self, vendor: Vendor, path: &[u8], token: Token, json: &JsonScanner) -> bool {
        let is_null = token == Token::Bare && json.text() == b"null";
        if token == Token::Name || is_null {
            return false;
        }
        let envelope: &[u8] = match vendor {
            Vendor::OpenAi => b"/response",
            Vendor::Anthropic => b"/message",
            Vendor::Gemini => b"",
        };
        let inner_path = path.strip_prefix(envelope).unwrap_or(path);
        if vendor == Vendor::Anthropic
            && let Some(item) = inner_path.strip_prefix(b"/usage/iterations/")
        {
            return self.read_iteration(item, token, json);
        }
        if token == Token::Close {
            return false;
        }
        let usage: &[u8] = match vendor {
            Vendor::OpenAi | Vendor::Anthropic => b"/usage/",
            Vendor::Gemini => b"/usageMetadata/",
        };
        if let Some(name) = inner_path.strip_prefix(usage)
            && let Some(count) = self.counts.named(vendor, name)
        {
            self.has_bad_count |= !read_count(count, token, json);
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

    /// `path` starts with the item's index.
    fn read_iteration(&mut self, path: &[u8], token: Token, json: &JsonScanner) -> bool {
        match path.splitn(2, |byte| *byte == b'/').nth(1) {
            None if token == Token::Open => return true,
            None => {
                let Iteration {
                    counts,
                    is_compaction,
                } = std::mem::take(&mut self.iteration);
                if is_compaction && let Some(tokens) = counts.tokens(Vendor::Anthropic) {
                    self.counts.compaction = Some(sum(tokens, self.counts.compaction));
                }
            }
            Some(b"type") => self.iteration.is_compaction = json.text() == b"compaction",
            Some(name) => {
                if let Some(count) = self.iteration.counts.named(Vendor::Anthropic, name) {
                    self.has_bad_count |= !read_count(count, token, json);
                }
            }
        }
        false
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

/// Returns whether it was readable. Some relays give both of OpenAI's names for a count, with a 0
/// under one of them.
fn read_count(count: &mut Option<u64>, token: Token, json: &JsonScanner) -> bool {
    let is_number = token == Token::Bare && json.text().len() <= MAX_TEXT_BYTES;
    let found = is_number.then(|| parse_quantity(json.text())).flatten();
    *count = found.max(*count);
    found.is_some()
}

fn holds_something_wanted(path: &[u8]) -> bool {
    matches!(
        path,
        b"" | b"/usage"
            | b"/usage/prompt_tokens_details"
            | b"/usage/input_tokens_details"
            | b"/usage/iterations"
            | b"/usageMetadata"
            | b"/choices"
            | b"/delta"
            | b"/candidates"
            | b"/candidates/0"
    )
}
