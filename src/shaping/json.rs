//! Walks JSON as text, so that what is kept stays as it was written: the order of keys, repeated
//! keys, and every digit of a number. `serde_json` validates the text first, so nothing here meets
//! bad syntax.

use std::borrow::Cow;

use serde_json::value::RawValue;

use super::only_copy;

/// Past this, a client's parser may give up or disagree.
const MAX_DEPTH: usize = 128;

/// One valid value, without space around it: a slice of the text that was parsed.
#[derive(Debug, Clone, Copy)]
pub struct Json<'a>(&'a str);

/// What a rewrite does with a member of an object.
pub enum Edit {
    Keep,
    Remove,
    Replace(String),
}

/// The end of the token at `at`: a string, a number, a literal, or one bracket or brace.
fn token_end(text: &[u8], mut at: usize) -> usize {
    match text[at] {
        b'"' => loop {
            at += 1 + text[at + 1..]
                .iter()
                .position(|byte| matches!(byte, b'"' | b'\\'))
                .unwrap_or(0);
            if text[at] == b'"' {
                return at + 1;
            }
            at += 1;
        },
        b'{' | b'}' | b'[' | b']' => at + 1,
        _ => text[at..]
            .iter()
            .position(|byte| is_separator(*byte) || b"}]".contains(byte))
            .map_or(text.len(), |length| at + length),
    }
}

/// The name that a step of a JSON pointer stands for.
fn unescape_step(step: &str) -> String {
    step.replace("~1", "/").replace("~0", "~")
}

/// `/a/b/c` gives `a` and `/b/c`. `None` for the empty pointer.
fn split_first_step(pointer: &str) -> Option<(&str, &str)> {
    let steps = pointer.strip_prefix('/')?;
    Some(steps.split_at(steps.find('/').unwrap_or(steps.len())))
}

fn is_separator(byte: u8) -> bool {
    matches!(byte, b',' | b':' | b' ' | b'\t' | b'\n' | b'\r')
}

/// The start of the next token, or the end of the text.
fn next_token(text: &[u8], at: usize) -> usize {
    text[at..]
        .iter()
        .position(|byte| !is_separator(*byte))
        .map_or(text.len(), |gap| at + gap)
}

/// The end of the value at `at`.
fn value_end(text: &[u8], at: usize) -> usize {
    scan_value(text, at).end
}

struct Extent {
    end: usize,
    max_depth: usize,
}

fn scan_value(text: &[u8], mut at: usize) -> Extent {
    let mut depth = 0;
    let mut max_depth = 0;
    loop {
        match text[at] {
            b'{' | b'[' => {
                depth += 1;
                max_depth = max_depth.max(depth);
            }
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        at = token_end(text, at);
        if depth == 0 {
            return Extent { end: at, max_depth };
        }
        at = next_token(text, at);
    }
}

impl<'a> Json<'a> {
    /// `None` if it is not JSON, or is nested too deep. The cause is dropped, since it may quote
    /// the body.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let text = str::from_utf8(bytes).ok()?;
        let text = text.strip_prefix('\u{feff}').unwrap_or(text);
        let text = serde_json::from_str::<&RawValue>(text).ok()?.get();
        if scan_value(text.as_bytes(), 0).max_depth > MAX_DEPTH {
            return None;
        }
        Some(Self(text))
    }

    pub fn is_null(self) -> bool {
        self.0 == "null"
    }

    pub fn text(self) -> &'a str {
        self.0
    }

    pub fn is_list(self) -> bool {
        self.0.starts_with('[')
    }

    pub fn is_object(self) -> bool {
        self.0.starts_with('{')
    }

    /// Where it starts. This means something only against another slice of the same text.
    pub fn position(self) -> usize {
        self.0.as_ptr().addr()
    }

    /// Whether either holds the other. Both must be slices of the same text.
    pub fn overlaps(self, other: Json<'_>) -> bool {
        let own = self.0.as_bytes().as_ptr_range();
        let other = other.0.as_bytes().as_ptr_range();
        own.start < other.end && other.start < own.end
    }

    /// A string's content, or a number or a boolean as it is written.
    pub fn scalar(self) -> Option<Cow<'a, str>> {
        match self.0.as_bytes()[0] {
            b'{' | b'[' | b'n' => None,
            b'"' if self.0.contains('\\') => {
                serde_json::from_str::<String>(self.0).ok().map(Cow::Owned)
            }
            b'"' => Some(self.0[1..self.0.len() - 1].into()),
            _ => Some(self.0.into()),
        }
    }

    /// A list's items, or an object's names and values in turn.
    pub fn children(self) -> impl Iterator<Item = Self> {
        let text = self.0.as_bytes();
        let is_container = self.is_list() || self.is_object();
        let mut at = if is_container { 1 } else { text.len() };
        std::iter::from_fn(move || {
            let start = next_token(text, at);
            // The last byte closes the container.
            if start + 1 >= text.len() {
                return None;
            }
            at = value_end(text, start);
            Some(Self(&self.0[start..at]))
        })
    }

    /// An object's members, with each name unescaped. A name with a lone surrogate equals no other,
    /// and is left out.
    pub fn members(self) -> impl Iterator<Item = (Cow<'a, str>, Self)> {
        let mut children = self.children();
        std::iter::from_fn(move || {
            while self.is_object() {
                let name = children.next()?;
                let value = children.next()?;
                if let Some(name) = name.scalar() {
                    return Some((name, value));
                }
            }
            None
        })
    }

    /// Follows a JSON pointer. A name that is repeated on the way leads nowhere, since parsers pick
    /// different copies.
    pub fn at(self, pointer: &str) -> Option<Self> {
        pointer.split('/').skip(1).try_fold(self, Self::child)
    }

    fn child(self, step: &str) -> Option<Self> {
        if self.is_list() {
            return self.children().nth(step.parse().ok()?);
        }
        let wanted = unescape_step(step);
        let copies = self.members().filter(|(name, _)| *name == wanted);
        only_copy(copies).map(|(_, value)| value)
    }

    /// Adds everything that a pointer could mean, in the order of the text: each copy of a repeated
    /// name, each item or member for the step `*`, and what the rest of the pointer finds in each
    /// item of a list that it does not index.
    pub fn find_all(self, pointer: &str, found: &mut Vec<Self>) {
        let Some((step, rest)) = split_first_step(pointer) else {
            found.push(self);
            return;
        };
        if !self.is_list() {
            let wanted = unescape_step(step);
            for (name, value) in self.members() {
                if step == "*" || name == wanted {
                    value.find_all(rest, found);
                }
            }
        } else if let Ok(index) = step.parse() {
            if let Some(item) = self.children().nth(index) {
                item.find_all(rest, found);
            }
        } else {
            let inner_pointer = if step == "*" { rest } else { pointer };
            for item in self.children() {
                item.find_all(inner_pointer, found);
            }
        }
    }

    /// The value of each member of this name, however deep.
    pub fn values_at_any_depth(self, name: &str) -> impl Iterator<Item = Self> {
        let text = self.0.as_bytes();
        let mut at = 0;
        std::iter::from_fn(move || {
            while at < text.len() {
                let end = token_end(text, at);
                let token = Self(&self.0[at..end]);
                at = next_token(text, end);
                if text[end..at].contains(&b':')
                    && token.scalar().is_some_and(|found| found == name)
                {
                    return Some(Self(&self.0[at..value_end(text, at)]));
                }
            }
            None
        })
    }

    /// A document with only the containers that lead to `pointer`, and an empty list there.
    /// [`Self::at`] must have found the pointer.
    pub fn emptied_at(self, pointer: &str) -> String {
        let Some((step, rest)) = split_first_step(pointer) else {
            return "[]".into();
        };
        let inner = self
            .child(step)
            .map_or_else(|| "[]".into(), |child| child.emptied_at(rest));
        if self.is_list() {
            let earlier_items = "null,".repeat(step.parse().unwrap_or(0));
            format!("[{earlier_items}{inner}]")
        } else {
            let name = serde_json::Value::from(unescape_step(step));
            format!("{{{name}:{inner}}}")
        }
    }

    /// Appends the value to `out` without its white space, in one pass over its tokens.
    ///
    /// `omitted` lists items and members' values to leave out: slices of this value, in the order
    /// of its text. `edit` is asked about every other member, at any depth, with its name and a
    /// function that finds its value.
    pub fn rewrite(
        self,
        out: &mut String,
        omitted: &[Self],
        edit: &impl Fn(&str, &dyn Fn() -> Self) -> Edit,
    ) {
        let text = self.0.as_bytes();
        let mut omitted = omitted
            .iter()
            .map(|part| part.position() - self.position())
            .peekable();
        let mut at = 0;
        while at < text.len() {
            let mut end = token_end(text, at);
            let token = &self.0[at..end];
            let next = next_token(text, end);
            let is_name = text[end..next].contains(&b':');
            // Where the member's value starts, or the item itself.
            let start = if is_name { next } else { at };
            let value = || Self(&self.0[start..value_end(text, start)]);
            // Some may have been inside a value that was skipped.
            while omitted.next_if(|passed| *passed < start).is_some() {}
            let change = if omitted.peek() == Some(&start) {
                Edit::Remove
            } else if is_name && let Some(name) = Self(token).scalar() {
                edit(&name, &value)
            } else {
                Edit::Keep
            };
            if !matches!(change, Edit::Remove) {
                let is_closing = matches!(token, "}" | "]");
                let follows_sibling = !out.is_empty() && !out.ends_with(['{', '[', ':']);
                if follows_sibling && !is_closing {
                    out.push(',');
                }
                out.push_str(token);
                if is_name {
                    out.push(':');
                }
            }
            if let Edit::Replace(replacement) = &change {
                out.push_str(replacement);
            }
            if !matches!(change, Edit::Keep) {
                end = value_end(text, start);
            }
            at = next_token(text, end);
        }
    }
}
