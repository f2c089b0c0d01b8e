//! Builds a request's JSON from flags. It holds only what was given, and the server validates the
//! values.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::{Map, Value};

use super::error::UsageError;

#[derive(Default, Serialize)]
pub struct RequestBody(Map<String, Value>);

impl RequestBody {
    /// `None` leaves the field out.
    pub fn with(mut self, field: &str, value: Option<impl Into<Value>>) -> Self {
        if let Some(value) = value {
            self.0.insert(field.to_owned(), value.into());
        }
        self
    }

    /// An empty list leaves the field out.
    pub fn with_list(self, field: &str, items: Vec<String>) -> Self {
        if items.is_empty() {
            return self;
        }
        self.with(field, Some(items))
    }

    /// An empty map leaves the field out.
    pub fn with_map(self, field: &str, entries: Vec<(String, impl Into<Value>)>) -> Self {
        if entries.is_empty() {
            return self;
        }
        self.with(field, Some(Value::from_iter(entries)))
    }

    /// As [`Self::with_map`], for objects. Those of one name are merged.
    pub fn with_merged_maps(self, field: &str, entries: Vec<(String, Map<String, Value>)>) -> Self {
        let mut merged: BTreeMap<String, Map<String, Value>> = BTreeMap::new();
        for (name, object) in entries {
            merged.entry(name).or_default().extend(object);
        }
        self.with_map(field, merged.into_iter().collect())
    }

    pub fn into_fields(self) -> Map<String, Value> {
        self.0
    }

    /// For an object inside another body. `None` if it has no field.
    pub fn into_value(self) -> Option<Value> {
        if self.0.is_empty() {
            None
        } else {
            Some(self.0.into())
        }
    }

    /// Finishes a body by setting each field that `--clear` names to its empty value. Fails if one
    /// of them is also set, or if the body would be empty.
    pub fn finish(
        mut self,
        cleared: &[String],
        empty_value: impl Fn(&str) -> Value,
    ) -> Result<Self, UsageError> {
        if let Some(field) = cleared.iter().find(|field| self.0.contains_key(*field)) {
            return Err(UsageError::SetAndCleared(field.clone()));
        }
        for field in cleared {
            self.0.insert(field.clone(), empty_value(field));
        }
        if self.0.is_empty() {
            return Err(UsageError::NothingToChange);
        }
        Ok(self)
    }
}
