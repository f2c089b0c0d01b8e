//! Reads untrusted JSON or YAML into typed values, and names every bad field instead of stopping at the first.
//!
//! A type that implements [`Field`] also describes itself, so the OpenAPI document and the config schema cannot
//! drift from what is accepted.

mod declare;
mod fields;

use std::fmt::Write;
use std::str::FromStr;

use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;
use utoipa::openapi::Schema;

pub(crate) use declare::{choice, form, text_type};
pub use fields::{Capped, Int, OneOrMany, described, object_schema, text_schema};

use super::problem::Problem;

/// Past this many issues the input is not a near miss, and the rest would only cost memory.
const MAX_ISSUES: usize = 5_000;

/// One bad field. `reason` never repeats the value, which could be a secret pasted in the wrong place.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
pub struct FieldIssue {
    /// `required`, `unknown_field`, `immutable`, `wrong_type` or `invalid`.
    pub code: &'static str,
    pub reason: String,
    /// Dotted, such as `limits.hour` or `allowed_ips[2]`.
    pub path: String,
}

pub trait Field: Sized {
    /// Returns `None` only after it has recorded an issue.
    fn read(value: &Value, issues: &mut Issues) -> Option<Self>;
    fn schema() -> Schema;
}

/// The issues found so far, and the place being read.
#[derive(Debug, Default)]
pub struct Issues {
    found: Vec<FieldIssue>,
    path: String,
}

impl Issues {
    pub fn add(&mut self, code: &'static str, reason: impl Into<String>) {
        if self.found.len() < MAX_ISSUES {
            self.found.push(FieldIssue {
                code,
                reason: reason.into(),
                path: self.path.clone(),
            });
        }
    }

    /// Records that `field`, below the current place, is well formed but not acceptable.
    pub fn invalid(&mut self, field: &str, reason: impl Into<String>) {
        self.within(field, |issues| issues.add("invalid", reason));
    }

    /// Unwraps the result of a check of the current place.
    pub fn check<T>(&mut self, result: Result<T, impl Into<String>>) -> Option<T> {
        result.map_err(|reason| self.add("invalid", reason)).ok()
    }

    pub fn within<T>(&mut self, field: &str, read: impl FnOnce(&mut Self) -> T) -> T {
        let outer = self.path.len();
        if outer > 0 {
            self.path.push('.');
        }
        self.path.push_str(field);
        let result = read(self);
        self.path.truncate(outer);
        result
    }

    pub fn at_index<T>(&mut self, index: usize, read: impl FnOnce(&mut Self) -> T) -> T {
        let outer = self.path.len();
        let _ = write!(self.path, "[{index}]");
        let result = read(self);
        self.path.truncate(outer);
        result
    }

    pub fn unknown_field(&mut self, field: &str, known: &[&str], immutable: &[&str]) {
        let shown: String = field.chars().take(40).collect();
        self.within(&shown, |issues| {
            if immutable.contains(&field) {
                issues.add("immutable", "This field cannot be changed.");
            } else {
                issues.add(
                    "unknown_field",
                    format!("This field is not known.{}", suggestion(field, known)),
                );
            }
        });
    }

    /// Reads the name that a PUT has in its path, which the body may repeat in `field`.
    pub fn name_in_path<T: FromStr<Err = String> + PartialEq>(
        &mut self,
        field: &str,
        text: &str,
        repeated: Option<&T>,
    ) -> Option<T> {
        let agreeing = |name: T| match repeated {
            Some(other) if *other != name => Err("This differs from the path.".to_owned()),
            _ => Ok(name),
        };
        self.within(field, |issues| {
            issues.check(text.parse().and_then(agreeing))
        })
    }

    /// Whether one of these fields, below the current place, has an issue already.
    pub fn names_any(&self, fields: &[&str]) -> bool {
        let below = self
            .found
            .iter()
            .filter_map(|issue| issue.path.strip_prefix(&self.path));
        below
            .into_iter()
            .any(|rest| fields.contains(&rest.trim_start_matches('.')))
    }

    /// The failure of an input with one bad field.
    pub fn only(field: &str, reason: impl Into<String>) -> Problem {
        Problem::validation(vec![FieldIssue {
            code: "invalid",
            reason: reason.into(),
            path: field.into(),
        }])
    }

    pub fn is_empty(&self) -> bool {
        self.found.is_empty()
    }

    pub fn into_vec(self) -> Vec<FieldIssue> {
        self.found
    }

    /// Fails with one `validation_failed` that holds everything found.
    pub fn finish(self) -> Result<(), Problem> {
        self.finish_with(Some(()))
    }

    /// As [`Self::finish`], and hands over a value that is absent only when there is an issue.
    pub fn finish_with<T>(self, value: Option<T>) -> Result<T, Problem> {
        value
            .filter(|_| self.found.is_empty())
            .ok_or_else(|| Problem::validation(self.found))
    }
}

/// The good fields of an input and the issues with the rest, to which checks that need the database can add.
pub struct Input<T> {
    pub form: T,
    pub issues: Issues,
}

impl<T: Field + Default> Input<T> {
    pub fn read(value: &Value) -> Self {
        let mut issues = Issues::default();
        let form = T::read(value, &mut issues).unwrap_or_default();
        Self { form, issues }
    }

    /// An input that could not be parsed at all.
    pub fn unreadable(reason: impl Into<String>) -> Self {
        let mut issues = Issues::default();
        issues.add("invalid", reason);
        Self {
            form: T::default(),
            issues,
        }
    }

    pub fn valid(self) -> Result<T, Problem> {
        self.issues.finish_with(Some(self.form))
    }
}

/// A sentence, with a leading space, that names the nearest known word if one is near.
pub fn suggestion(word: &str, known: &[&str]) -> String {
    let word: String = word.chars().take(64).flat_map(char::to_lowercase).collect();
    known
        .iter()
        .map(|candidate| {
            (
                strsim::jaro_winkler(&word, &candidate.to_lowercase()),
                candidate,
            )
        })
        .filter(|(likeness, _)| *likeness > 0.78)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, nearest)| format!(" Did you mean `{nearest}`?"))
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::model::key::NewKey;

    #[test]
    fn every_bad_field_is_named() {
        let body =
            json!({"alowed_ips": [], "allowed_ips": ["10.0.0.1", 7, "x"], "limits": {"hour": -1}});
        let issues = Input::<NewKey>::read(&body).issues.into_vec();
        let found: Vec<_> = issues
            .iter()
            .map(|issue| (issue.path.as_str(), issue.code))
            .collect();
        let expected = [
            ("alowed_ips", "unknown_field"),
            ("name", "required"),
            ("allowed_ips[1]", "wrong_type"),
            ("allowed_ips[2]", "invalid"),
            ("limits.hour", "invalid"),
        ];
        assert_eq!(found, expected);
        assert_eq!(
            issues[0].reason,
            "This field is not known. Did you mean `allowed_ips`?"
        );
    }
}
