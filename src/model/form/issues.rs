//! Collects what is wrong with an input, each issue with the path of its field.

use std::fmt::Write;
use std::str::FromStr;

use crate::model::problem::{FieldIssue, Problem};

/// Further issues are dropped: they would help nobody, and only cost memory.
const MAX_ISSUES: usize = 5_000;
/// The Jaro-Winkler similarity above which a known word is suggested.
const MIN_SIMILARITY: f64 = 0.78;

/// The issues found so far, and the path of the field being read.
#[derive(Debug, Default)]
pub struct Issues {
    found: Vec<FieldIssue>,
    path: String,
}

impl Issues {
    /// Records an issue at the current path. [`FieldIssue::code`] lists the codes.
    pub fn add(&mut self, code: &'static str, reason: impl Into<String>) {
        if self.found.len() < MAX_ISSUES {
            self.found.push(FieldIssue {
                code,
                reason: reason.into(),
                path: self.path.clone(),
            });
        }
    }

    /// Records that `field`, below the current path, is well formed but not acceptable.
    pub fn invalid(&mut self, field: &str, reason: impl Into<String>) {
        self.within(field, |issues| issues.add("invalid", reason));
    }

    /// Returns the result's value, or records its error at the current path.
    pub fn check<T>(&mut self, result: Result<T, impl Into<String>>) -> Option<T> {
        match result {
            Ok(value) => Some(value),
            Err(reason) => {
                self.add("invalid", reason);
                None
            }
        }
    }

    /// Runs `read` with `.field` added to the current path.
    pub fn within<T>(&mut self, field: &str, read: impl FnOnce(&mut Self) -> T) -> T {
        let outer_len = self.path.len();
        if outer_len > 0 {
            self.path.push('.');
        }
        self.path.push_str(field);
        let result = read(self);
        self.path.truncate(outer_len);
        result
    }

    /// Runs `read` with `[index]` added to the current path.
    pub fn at_index<T>(&mut self, index: usize, read: impl FnOnce(&mut Self) -> T) -> T {
        let outer_len = self.path.len();
        let _ = write!(self.path, "[{index}]");
        let result = read(self);
        self.path.truncate(outer_len);
        result
    }

    /// Records a field that the form does not have.
    pub fn unknown_field(&mut self, field: &str, known: &[&str], immutable: &[&str]) {
        let shown: String = field.chars().take(40).collect();
        self.within(&shown, |issues| {
            if immutable.contains(&field) {
                issues.add("immutable", "This field cannot be changed.");
            } else {
                let reason = format!("This field is not known.{}", suggestion(field, known));
                issues.add("unknown_field", reason);
            }
        });
    }

    /// Parses the name that a PUT has in its URL. If the body has it too, in `field`, the two must
    /// be equal.
    pub fn parse_name_from_url<T: FromStr<Err = String> + PartialEq>(
        &mut self,
        field: &str,
        in_url: &str,
        in_body: Option<&T>,
    ) -> Option<T> {
        self.within(field, |issues| {
            let name = issues.check(in_url.parse::<T>())?;
            if in_body.is_some_and(|other| *other != name) {
                issues.add("invalid", "This differs from the path.");
                return None;
            }
            Some(name)
        })
    }

    /// Whether one of these fields, below the current path, has an issue already.
    pub fn has_issue_in(&self, fields: &[&str]) -> bool {
        self.found
            .iter()
            .filter_map(|issue| issue.path.strip_prefix(&self.path))
            .any(|rest| fields.contains(&rest.trim_start_matches('.')))
    }

    /// The refusal of an input with one bad field.
    pub fn single_field_problem(field: &str, reason: impl Into<String>) -> Problem {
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

    /// Fails with one `validation_failed` that holds every issue, if there is any.
    pub fn finish(self) -> Result<(), Problem> {
        self.finish_with(Some(()))
    }

    /// As [`Self::finish`], and unwraps a value that may be `None` only if there is an issue.
    pub fn finish_with<T>(self, value: Option<T>) -> Result<T, Problem> {
        match value {
            Some(value) if self.found.is_empty() => Ok(value),
            _ => Err(Problem::validation(self.found)),
        }
    }
}

/// A sentence, with a leading space, that names the nearest known word. Empty if none is near.
pub fn suggestion(word: &str, known: &[&str]) -> String {
    let word: String = word.chars().take(64).flat_map(char::to_lowercase).collect();
    let similarity_to = |candidate: &str| strsim::jaro_winkler(&word, &candidate.to_lowercase());
    known
        .iter()
        .map(|candidate| (similarity_to(candidate), candidate))
        .filter(|(similarity, _)| *similarity > MIN_SIMILARITY)
        .max_by(|(one, _), (other, _)| one.total_cmp(other))
        .map(|(_, nearest)| format!(" Did you mean `{nearest}`?"))
        .unwrap_or_default()
}
