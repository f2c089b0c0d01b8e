//! Figures for the config's named limits, and the overrides that the admin token sets.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Limits;
use crate::model::form::{Capped, Issues, NonNull, Nullable, form, text_type};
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

    /// `None` if the form names no figure.
    pub fn from_form(form: Nullable<LimitOverridesForm>) -> Option<Self> {
        let form = form.into_option()?;
        let overrides = Self {
            limits: form.limits.non_null().unwrap_or_default(),
            shared_limits: form.shared_limits.non_null().unwrap_or_default(),
            named_limits: form
                .named_limits
                .non_null()
                .map(|named| named.0)
                .unwrap_or_default(),
            until: form.until.non_null(),
        };
        let names_nothing = overrides.limits.is_empty()
            && overrides.shared_limits.is_empty()
            && overrides.named_limits.is_empty();
        if names_nothing { None } else { Some(overrides) }
    }

    pub fn check_not_ended(&self, now: Timestamp, issues: &mut Issues) {
        if !self.is_in_force(now) {
            issues.invalid("until", "This time has passed.");
        }
    }
}

form! {
    /// Replaces the figures that it names, up or down. Only the admin token may set it, and it is
    /// replaced whole.
    pub struct LimitOverridesForm {
        limits: Nullable<Limits>,
        shared_limits: Nullable<Limits>,
        named_limits: Nullable<NamedLimitsField>,
        /// When it ends. Never, unless given.
        until: Nullable<Timestamp>,
    }
}
