//! The names and values that a browser sent in a query or a form.

use axum::http::Uri;

use crate::manage::Result;
use crate::model::problem::Code;

/// The largest form has a few hundred fields.
const MAX_FIELDS: usize = 2_000;

#[derive(Default)]
pub struct FormData(Vec<(String, String)>);

impl FromIterator<(String, String)> for FormData {
    fn from_iter<I: IntoIterator<Item = (String, String)>>(pairs: I) -> Self {
        Self(pairs.into_iter().collect())
    }
}

impl FormData {
    /// Parses `application/x-www-form-urlencoded`. Line breaks become `\n`.
    pub fn parse(encoded: &[u8]) -> Result<Self> {
        let pairs = url::form_urlencoded::parse(encoded).take(MAX_FIELDS + 1);
        let values: Self = pairs
            .map(|(name, value)| (name.into_owned(), value.replace("\r\n", "\n")))
            .collect();
        if values.0.len() > MAX_FIELDS {
            return Err(
                Code::PayloadTooLarge.because(format!("A form may have {MAX_FIELDS} fields."))
            );
        }
        Ok(values)
    }

    pub fn parse_query(uri: &Uri) -> Result<Self> {
        Self::parse(uri.query().unwrap_or_default().as_bytes())
    }

    /// The first value of this name, or an empty string.
    pub fn get(&self, name: &str) -> &str {
        self.all(name).next().unwrap_or_default()
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.iter()
            .filter(move |(found, _)| *found == name)
            .map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }
}
