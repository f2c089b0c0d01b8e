//! The overrides of a workspace's or a key's limits, which only the admin token changes.

use super::authority::forbidden;
use super::{Call, Result};
use crate::model::form::{Issues, Nullable};
use crate::model::limits::{LimitOverrides, LimitOverridesForm, NamedLimits};

impl Call {
    /// Replaces `overrides` if the form's field `overrides` was given. Naming what is there already
    /// is no change, so a tenant may send back what it read.
    pub(super) fn set_limit_overrides(
        &self,
        overrides: &mut Option<LimitOverrides>,
        given: Option<Nullable<LimitOverridesForm>>,
        issues: &mut Issues,
    ) -> Result<()> {
        let Some(given) = given else {
            return Ok(());
        };
        let wanted = issues.within("overrides", |issues| {
            given.into_option()?.into_overrides(issues)
        });
        if wanted == *overrides {
            return Ok(());
        }
        if !self.actor.is_root() {
            return Err(forbidden("Only the admin token sets `overrides`."));
        }
        if let Some(wanted) = &wanted {
            let none = NamedLimits::new();
            let named_before = overrides
                .as_ref()
                .map_or(&none, |before| &before.named_limits);
            issues.within("overrides", |issues| {
                if !wanted.is_in_force(self.now) {
                    issues.invalid("until", "This time has passed.");
                }
                self.policy
                    .limits
                    .check_names(&wanted.named_limits, named_before, issues);
            });
        }
        *overrides = wanted;
        Ok(())
    }
}
