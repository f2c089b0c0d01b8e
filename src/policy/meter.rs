//! The config's meters: where each finds its quantity in a response, and how it weighs tokens.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::model::form::{choice, suggestion};
use crate::model::meter::{MAX_QUANTITY, MeterName, REQUESTS};

choice! {
    /// An API that reports tokens in its own way.
    Vendor { OpenAi = "openai", Anthropic = "anthropic", Gemini = "gemini", }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum MeterSource {
    Vendor(Vendor),
    /// A JSON pointer.
    Json(String),
    /// A response header or trailer, in lower case.
    Header(String),
    ResponseBytes,
}

/// A response's tokens. No token is in two of the three.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Tokens {
    pub input: u64,
    pub cached_input: u64,
    pub output: u64,
}

/// What each token counts, for the models that fit a pattern.
#[derive(Debug, Clone)]
pub struct Weights {
    /// `*` stands for any text.
    pub pattern: String,
    pub per_token: Tokens,
}

#[derive(Debug)]
pub struct Meter {
    pub name: MeterName,
    pub source: MeterSource,
    pub reserve: u64,
    /// The first that fits applies. With none at all, each token counts 1.
    pub weights: Vec<Weights>,
}

impl Meter {
    /// Otherwise the access log is enough.
    pub fn needs_body(&self) -> bool {
        matches!(self.source, MeterSource::Vendor(_) | MeterSource::Json(_))
    }

    /// `None` if no pattern fits the model, or the result is too large.
    pub fn weigh(&self, tokens: Tokens, model: &str) -> Option<u64> {
        let mut weights = Tokens {
            input: 1,
            cached_input: 1,
            output: 1,
        };
        if !self.weights.is_empty() {
            let mut all = self.weights.iter();
            weights = all.find(|weights| fits(&weights.pattern, model))?.per_token;
        }
        let input = tokens.input.checked_mul(weights.input)?;
        let cached_input = tokens.cached_input.checked_mul(weights.cached_input)?;
        let output = tokens.output.checked_mul(weights.output)?;
        let quantity = input.checked_add(cached_input)?.checked_add(output)?;
        (quantity <= MAX_QUANTITY).then_some(quantity)
    }
}

fn fits(pattern: &str, model: &str) -> bool {
    let Some((start, after_start)) = pattern.split_once('*') else {
        return pattern == model;
    };
    let (middle, end) = after_start.rsplit_once('*').unwrap_or(("", after_start));
    let between = model
        .strip_prefix(start)
        .and_then(|rest| rest.strip_suffix(end));
    let Some(mut rest) = between else {
        return false;
    };
    for part in middle.split('*') {
        match rest.split_once(part) {
            Some((_, after)) => rest = after,
            None => return false,
        }
    }
    true
}

/// The config's `meters`.
#[derive(Debug, Default)]
pub struct MeterCatalog(pub BTreeMap<MeterName, Arc<Meter>>);

impl MeterCatalog {
    /// `None` for the built-in `requests`. An error is the sentence that the user is shown.
    pub fn find(&self, name: &str) -> Result<Option<&Arc<Meter>>, String> {
        if name == REQUESTS {
            return Ok(None);
        }
        if let Some(meter) = self.0.get(name) {
            return Ok(Some(meter));
        }
        let known: Vec<&str> = self.names().collect();
        let mut advice = suggestion(name, &known);
        if advice.is_empty() {
            advice = " Add it under `meters` there.".into();
        }
        Err(format!("The config has no meter named `{name}`.{advice}"))
    }

    /// With `requests` first.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        std::iter::once(REQUESTS).chain(self.0.keys().map(|name| &**name))
    }
}

#[cfg(test)]
mod tests {
    use super::fits;

    #[test]
    fn a_star_stands_for_any_text() {
        let cases = [
            ("*", "", true),
            ("large", "large", true),
            ("large", "large-2", false),
            ("large-*", "large-2", true),
            ("large-*", "extra-large-2", false),
            ("*-mini-*", "gpt-mini-2", true),
            ("a*b*c*d", "a-c-b-d", false),
            ("ab*ba", "aba", false),
        ];
        for (pattern, model, expected) in cases {
            assert_eq!(fits(pattern, model), expected, "{pattern} {model}");
        }
    }
}
