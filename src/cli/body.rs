//! Builds a request's JSON from flags. It holds only what was given, and the server is the judge of the values.

use serde::Serialize;
use serde_json::{Map, Value};

use super::exit::UsageError;
use crate::model::limits::Window;

#[derive(Default, Serialize)]
pub struct JsonBody(Map<String, Value>);

impl JsonBody {
    pub fn with(mut self, field: &str, value: Option<impl Into<Value>>) -> Self {
        self.0
            .extend(value.map(|value| (field.to_owned(), value.into())));
        self
    }

    pub fn with_list(self, field: &str, items: Vec<String>) -> Self {
        self.with(field, Some(items).filter(|items| !items.is_empty()))
    }

    pub fn with_map(self, field: &str, entries: Vec<(String, impl Into<Value>)>) -> Self {
        let map: Map<_, _> = entries
            .into_iter()
            .map(|(name, value)| (name, value.into()))
            .collect();
        self.with(field, Some(map).filter(|map| !map.is_empty()))
    }

    /// Finishes a body, and sets each of the `cleared` fields to its `empty` value.
    pub fn into_edit(
        mut self,
        cleared: &[String],
        empty: impl Fn(&str) -> Value,
    ) -> Result<Self, UsageError> {
        if let Some(field) = cleared.iter().find(|field| self.0.contains_key(*field)) {
            return Err(UsageError(format!("`{field}` is both set and cleared")));
        }
        self.0
            .extend(cleared.iter().map(|field| (field.clone(), empty(field))));
        if self.0.is_empty() {
            Err(UsageError(
                "name something to change; --help lists the flags".into(),
            ))
        } else {
            Ok(self)
        }
    }
}

/// Parses `NAME=VALUE`.
pub fn pair(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("Expected NAME=VALUE.")?;
    Ok((name.trim().into(), value.into()))
}

/// Parses `NAME`, `NAME=true` or `NAME=false`.
pub fn switch(text: &str) -> Result<(String, bool), String> {
    let (name, value) = text.split_once('=').unwrap_or((text, "true"));
    Ok((
        name.trim().into(),
        value
            .parse()
            .map_err(|_| "Expected NAME=true or NAME=false.")?,
    ))
}

/// Parses `WINDOW=COUNT`.
pub fn limit(text: &str) -> Result<(String, u64), String> {
    const EXPECTED: &str = "Expected a window and a whole number, such as hour=1000.";
    let (window, count) = text.split_once('=').ok_or(EXPECTED)?;
    Ok((
        window.trim().parse::<Window>()?.to_string(),
        count.trim().parse().map_err(|_| EXPECTED)?,
    ))
}
