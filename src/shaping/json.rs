//! Walks JSON as text, so that what is kept stays as it was written: the order of keys, and every digit of a number.

use std::borrow::Cow;

use serde_json::value::RawValue;

/// Past this, a client's parser may give up or disagree.
const MAX_DEPTH: usize = 128;

/// One valid value, without space around it. Nothing here has to cope with bad syntax.
#[derive(Debug, Clone, Copy)]
pub struct Json<'a>(&'a str);

/// What a rewrite does with a member of an object.
pub enum Edit {
    Keep,
    Remove,
    Replace(String),
}

/// The end of the token at `at`: a string, a number, a word or one mark.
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
            .position(|byte| is_gap(*byte) || b"}]".contains(byte))
            .map_or(text.len(), |length| at + length),
    }
}

/// The name that a step of a JSON pointer stands for.
fn unescaped(step: &str) -> String {
    step.replace("~1", "/").replace("~0", "~")
}

fn is_gap(byte: u8) -> bool {
    matches!(byte, b',' | b':' | b' ' | b'\t' | b'\n' | b'\r')
}

/// The start of the next token, or the end of the text.
fn next_token(text: &[u8], at: usize) -> usize {
    text[at..]
        .iter()
        .position(|byte| !is_gap(*byte))
        .map_or(text.len(), |gap| at + gap)
}

/// The end of the value at `at`, and how deep it goes.
fn value_end(text: &[u8], mut at: usize) -> (usize, usize) {
    let (mut depth, mut deepest) = (0, 0);
    loop {
        match text[at] {
            b'{' | b'[' => (depth, deepest) = (depth + 1, deepest.max(depth + 1)),
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        at = token_end(text, at);
        if depth == 0 {
            return (at, deepest);
        }
        at = next_token(text, at);
    }
}

impl<'a> Json<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let text = str::from_utf8(bytes).ok()?;
        let text = serde_json::from_str::<&RawValue>(text.strip_prefix('\u{feff}').unwrap_or(text))
            .ok()?
            .get();
        (value_end(text.as_bytes(), 0).1 <= MAX_DEPTH).then_some(Self(text))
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

    /// Orders the parts of one text.
    pub fn position(self) -> usize {
        self.0.as_ptr().addr()
    }

    /// Of two parts of one text: whether either holds the other.
    pub fn overlaps(self, other: Json<'_>) -> bool {
        let (own, other) = (
            self.0.as_bytes().as_ptr_range(),
            other.0.as_bytes().as_ptr_range(),
        );
        own.start < other.end && other.start < own.end
    }

    /// A string's content, or a number or a truth value as it is written.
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
    pub fn parts(self) -> impl Iterator<Item = Self> {
        let (text, mut at) = (
            self.0.as_bytes(),
            if self.is_list() || self.is_object() {
                1
            } else {
                self.0.len()
            },
        );
        std::iter::from_fn(move || {
            let start = next_token(text, at);
            (start + 1 < text.len()).then(|| {
                at = value_end(text, start).0;
                Self(&self.0[start..at])
            })
        })
    }

    /// With each name unescaped. One that holds half a character equals no other, and is left out.
    pub fn members(self) -> impl Iterator<Item = (Cow<'a, str>, Self)> {
        let mut parts = self.parts().take_while(move |_| self.is_object());
        std::iter::from_fn(move || parts.next().zip(parts.next()))
            .filter_map(|(name, value)| Some((name.scalar()?, value)))
    }

    /// Follows a JSON pointer. A name that is repeated on the way leads nowhere, since parsers pick different copies.
    pub fn at(self, pointer: &str) -> Option<Self> {
        pointer.split('/').skip(1).try_fold(self, |parent, step| {
            if parent.is_list() {
                return parent.parts().nth(step.parse().ok()?);
            }
            let step = unescaped(step);
            let mut copies = parent.members().filter(|(name, _)| *name == step);
            copies
                .next()
                .filter(|_| copies.next().is_none())
                .map(|(_, value)| value)
        })
    }

    /// Adds everything that a pointer could mean, in the order of the text: each copy of a repeated name, each item or
    /// member for the step `*`, and what the rest of the pointer finds in each item of a list that it does not index.
    pub fn find_all(self, pointer: &str, found: &mut Vec<Self>) {
        let Some(steps) = pointer.strip_prefix('/') else {
            return found.push(self);
        };
        let (step, rest) = steps.split_at(steps.find('/').unwrap_or(steps.len()));
        if !self.is_list() {
            let wanted = unescaped(step);
            let members = self
                .members()
                .filter(|(name, _)| step == "*" || *name == wanted);
            return members.for_each(|(_, value)| value.find_all(rest, found));
        }
        match step.parse() {
            Ok(index) => self
                .parts()
                .skip(index)
                .take(1)
                .for_each(|item| item.find_all(rest, found)),
            Err(_) => self
                .parts()
                .for_each(|item| item.find_all(if step == "*" { rest } else { pointer }, found)),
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
                    return Some(Self(&self.0[at..value_end(text, at).0]));
                }
            }
            None
        })
    }

    /// Nothing but the way to a pointer that [`Self::at`] has followed, and an empty list at its end.
    pub fn emptied_at(self, pointer: &str) -> String {
        let Some(steps) = pointer.strip_prefix('/') else {
            return "[]".into();
        };
        let (step, rest) = pointer.split_at(steps.find('/').map_or(pointer.len(), |at| at + 1));
        let inner = self
            .at(step)
            .map_or_else(|| "[]".into(), |child| child.emptied_at(rest));
        if self.is_list() {
            format!(
                "[{}{inner}]",
                "null,".repeat(step[1..].parse().unwrap_or(0))
            )
        } else {
            format!(
                "{{{}:{inner}}}",
                serde_json::Value::from(unescaped(&step[1..]))
            )
        }
    }

    /// Appends the value without its white space, asking `edit` about each member at every depth. The `omitted` items
    /// and members' values are parts of this value, in the order of its text.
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
            let start = if is_name { next } else { at };
            let value = || Self(&self.0[start..value_end(text, start).0]);
            while omitted.next_if(|passed| *passed < start).is_some() {}
            let change = if omitted.peek() == Some(&start) {
                Edit::Remove
            } else if is_name && let Some(name) = Self(token).scalar() {
                edit(&name, &value)
            } else {
                Edit::Keep
            };
            if !matches!(change, Edit::Remove) {
                if !matches!(token, "}" | "]") && !out.is_empty() && !out.ends_with(['{', '[', ':'])
                {
                    out.push(',');
                }
                out.push_str(token);
                out.extend(is_name.then_some(':'));
            }
            if let Edit::Replace(replacement) = &change {
                out.push_str(replacement);
            }
            if !matches!(change, Edit::Keep) {
                end = value_end(text, start).0;
            }
            at = next_token(text, end);
        }
    }
}
