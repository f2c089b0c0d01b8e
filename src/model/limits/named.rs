//! Figures for the config's named limits, and the overrides that the admin token sets.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use utoipa::openapi::Schema;

use super::{LimitEntry, Limits};
use crate::model::form::{Capped, Field, Issues, NonNull, Nullable, form, text_type};
use crate::model::names::check_identifier;
use crate::model::time::Timestamp;

text_type! {
    /// Names a limit of the config.
    LimitName, Some("^[A-Za-z0-9_.-]{1,64}$"), |text| check_identifier(text, 64, "_.-")
}

pub type NamedLimits = BTreeMap<LimitName, Limits>;
pub type NamedLimitsField = Capped<NamedLimits, 256>;

/// Figures that replace the plan's and the config's, up or down.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct LimitOverrides {
    pub limits: Limits,
    pub shared_limits: Limits,
    #[schema(value_type = BTreeMap<String, Limits>)]
    pub named_limits: NamedLimits,
    /// When they end, if ever.
    pub until: Option<Timestamp>,
}

impl LimitOverrides {
    pub fn is_in_force(&self, now: Timestamp) -> bool {
        self.until.is_none_or(|until| now < until)
    }
}

form! {
    /// Replaces the figures that it names, up or down. Only the admin token may set it, and it is
    /// replaced whole.
    pub struct LimitOverridesForm {
        limits: Nullable<Replacements>,
        shared_limits: Nullable<Replacements>,
        named_limits: Nullable<Capped<BTreeMap<LimitName, Replacements>, 256>>,
        /// When it ends. Never, unless given.
        until: Nullable<Timestamp>,
    }
}

const CANNOT_LIFT: &str =
    "An override replaces figures, and cannot lift a limit. Give a large one.";

impl LimitOverridesForm {
    /// `None` if it names no figure.
    pub fn into_overrides(self, issues: &mut Issues) -> Option<LimitOverrides> {
        let set = |given: Option<Nullable<Replacements>>| given.non_null().unwrap_or_default().0;
        let mut named_limits = NamedLimits::new();
        for (name, Replacements(limits)) in self
            .named_limits
            .non_null()
            .into_iter()
            .flat_map(|named| named.0)
        {
            if limits.is_empty() {
                issues.invalid(&format!("named_limits.{name}"), CANNOT_LIFT);
            }
            named_limits.insert(name, limits);
        }
        let overrides = LimitOverrides {
            limits: set(self.limits),
            shared_limits: set(self.shared_limits),
            named_limits,
            until: self.until.non_null(),
        };
        let names_nothing = overrides.limits.is_empty()
            && overrides.shared_limits.is_empty()
            && overrides.named_limits.is_empty();
        if !names_nothing {
            return Some(overrides);
        }
        if overrides.until.is_some() {
            let reason = "Overrides are replaced whole, so give their figures too. To remove them, leave this out.";
            issues.invalid("until", reason);
        }
        None
    }
}

/// A set of limits in an override. Elsewhere `null` means unlimited, so here it is refused.
#[derive(Default)]
pub struct Replacements(Limits);

impl Field for Replacements {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        for (entry, figure) in value.as_object().into_iter().flatten() {
            if figure.is_null() && entry.parse::<LimitEntry>().is_ok() {
                issues.invalid(entry, CANNOT_LIFT);
            }
        }
        Limits::read(value, issues).map(Self)
    }

    fn schema() -> Schema {
        Limits::schema()
    }
}
