//! Reads untrusted JSON or YAML into typed values, and names every bad field.
//!
//! serde would not do: it stops at the first error, and a validation crate runs only on input that
//! serde has accepted. Here the good fields are kept, so that later checks can add to one answer.
//!
//! A type that implements [`Field`] also describes itself, so the OpenAPI document and the config
//! schema cannot drift from what is accepted.

mod declare;
mod fields;
mod issues;
mod nullable;

use serde_json::Value;
use utoipa::openapi::Schema;

pub(crate) use self::declare::{choice, form, text_type};
pub use self::fields::{Capped, Int, OneOrMany, object_schema, text_schema, with_description};
pub use self::issues::{Issues, suggestion};
pub use self::nullable::{NonNull, Nullable, set_if_given, set_or_clear};
pub use super::problem::FieldIssue;
use super::problem::Problem;

/// A type that can be read from input, and that describes what it accepts.
pub trait Field: Sized {
    /// Returns `None` only after it has recorded an issue. A form returns `Some` even then, with
    /// its bad fields unset, so only `issues` tells whether the input was valid.
    fn read(value: &Value, issues: &mut Issues) -> Option<Self>;
    fn schema() -> Schema;
}

/// The good fields of an input and the issues with the rest. Checks that need the database can add
/// to the issues before the input is refused.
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

    /// Returns the form, or fails with every issue.
    pub fn into_result(self) -> Result<T, Problem> {
        self.issues.finish_with(Some(self.form))
    }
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
