//! Builds a key from a form and the defaults, and checks its fields against the workspace.

use super::KeyChecker;
use crate::config::unknown_use_case;
use crate::manage::Result;
use crate::manage::actor::Actor;
use crate::model::form::{Issues, NonNull};
use crate::model::key::{Key, KeyDefaults, KeyFields, KeyType, NewKey};
use crate::model::names::{Checked, KeyId, KeyName, RoleName};
use crate::model::permission::{ADMIN, manages_keys};
use crate::model::profile::{ProfileId, ProfileKind, SystemProfile};
use crate::model::time::{DAY, Lifetime, Timestamp};

impl KeyChecker<'_> {
    /// The key that a form describes. It must not be stored unless `issues` stays empty.
    pub fn new_key(
        &self,
        form: NewKey,
        defaults: &KeyDefaults,
        issues: &mut Issues,
    ) -> Result<Key> {
        let lifetime = if form.expires_in.is_none() && form.expires_at.is_none() {
            self.default_lifetime(defaults)
        } else {
            form.expires_in.non_null()
        };
        let mut key = Key {
            name: form.name.unwrap_or_else(|| KeyName::new_unchecked("")),
            r#type: form.r#type.unwrap_or(defaults.r#type),
            org_wide: form.org_wide.unwrap_or(false),
            subscriber: form.subscriber.non_null(),
            expires_at: self.resolve_expiry(lifetime, form.expires_at.non_null(), issues),
            ..self.blank_key(defaults)
        };
        if let Some(id) = &key.subscriber
            && !self.subscribers.contains_key(id)
        {
            issues.invalid("subscriber", "This workspace has no such subscriber.");
        }
        self.call
            .set_limit_overrides(&mut key.settings.overrides, form.overrides, issues)?;
        self.apply_fields(form.fields, &mut key, issues);
        self.check_defaults_exist(&key, issues);
        Ok(key)
    }

    /// What a new key starts from: the defaults, cut down to the plan's limits and to the use cases
    /// and profiles that the actor has.
    pub(in crate::manage) fn blank_key(&self, defaults: &KeyDefaults) -> Key {
        let workspace_id = self.scope.workspace.id;
        let authority = &self.scope.authority;
        let policy = &self.call.policy;
        let mut key = Key {
            r#type: defaults.r#type,
            role: defaults.role.clone(),
            settings: defaults.settings.clone(),
            created_at: self.call.now,
            created_by: self.call.actor.name(),
            ..Key::new(KeyId::generate(), workspace_id, KeyName::new_unchecked(""))
        };
        self.clamp_to_plan(&mut key.settings);
        for name in policy.use_cases.keys() {
            if !authority.has_use_case(name, policy) {
                key.settings.use_cases.insert(name.clone(), false);
            }
        }
        if let Actor::Key(calling_key, tenant) = &self.call.actor
            && let Some(profiles) = calling_key.profiles.as_deref()
            && tenant.id == workspace_id
            && !authority.holds(ADMIN)
        {
            key.settings.profiles = profiles.clone();
        }
        key
    }

    /// The config's default lifetime, shortened to the organization's maximum.
    pub(in crate::manage) fn default_lifetime(&self, defaults: &KeyDefaults) -> Option<Lifetime> {
        let Lifetime(default_millis) = defaults.lifetime?;
        let max_millis = self.max_lifetime_days.map(|days| days as i64 * DAY);
        let shortest = [default_millis, max_millis].into_iter().flatten().min();
        Some(Lifetime(shortest))
    }

    /// When a new or renewed key expires, or `None` for never.
    pub fn resolve_expiry(
        &self,
        expires_in: Option<Lifetime>,
        expires_at: Option<Timestamp>,
        issues: &mut Issues,
    ) -> Option<Timestamp> {
        let now = self.call.now;
        let (field, expiry) = match (expires_at, expires_in) {
            (Some(instant), _) => ("expires_at", Some(instant)),
            (None, Some(Lifetime(Some(millis)))) => ("expires_in", Some(now.plus(millis))),
            (None, _) => ("expires_in", None),
        };
        if expires_in.is_some() && expires_at.is_some() {
            issues.invalid(field, "Give `expires_in` or `expires_at`, not both.");
        } else if expiry.is_some_and(|expiry| expiry <= now) {
            issues.invalid(field, "This time has passed.");
        } else if let Some(days) = self.max_lifetime_days
            && expiry.is_none_or(|expiry| expiry > now.plus(days as i64 * DAY))
            && !issues.has_issue_in(&["expires_in", "expires_at"])
        {
            let reason = format!("This organization's keys must expire within {days} days.");
            issues.invalid(field, reason);
        }
        expiry
    }

    /// Sets the fields that the form names. It checks only those against the workspace, so that a
    /// plan that has shrunk does not block a rename.
    pub fn apply_fields(&self, fields: KeyFields, key: &mut Key, issues: &mut Issues) {
        let policy = &self.call.policy;
        for name in fields.use_cases.iter().flat_map(|map| map.0.keys()) {
            if let Some(reason) = unknown_use_case(name, &policy.use_cases) {
                issues.invalid(&format!("use_cases.{name}"), reason);
            }
        }
        if let Some(limits) = fields.limits.as_non_null() {
            self.check_limits(limits, key, issues);
        }
        if let Some(named) = fields.named_limits.as_non_null() {
            self.check_named_limits(&named.0, key, issues);
        }
        if let Some(role) = fields.role.as_non_null() {
            self.check_role(role, key, issues);
        }
        if let Some(id) = fields.historical_profile.as_non_null() {
            self.check_profile(ProfileKind::Historical, id, issues);
        }
        if let Some(id) = fields.live_profile.as_non_null() {
            self.check_profile(ProfileKind::Live, id, issues);
        }
        let names_overrides = fields.profile_overrides.is_some();
        fields.apply(key);
        if names_overrides {
            let choice = &key.settings.profiles;
            policy.profiles.check_overrides(choice, issues);
        }
        key.check(issues);
    }

    fn check_role(&self, name: &RoleName, key: &Key, issues: &mut Issues) {
        let Some(role) = self.roles.get(name) else {
            issues.invalid("role", "This workspace has no such role.");
            return;
        };
        if key.r#type == KeyType::Publishable
            && role.permissions.iter().any(|held| manages_keys(held))
        {
            issues.invalid(
                "role",
                "A publishable key cannot hold `admin` or `keys:manage`, which this role gives.",
            );
        }
    }

    fn check_profile(&self, kind: ProfileKind, id: &ProfileId, issues: &mut Issues) {
        if !self.has_profile(kind, id) {
            let field = format!("{kind}_profile");
            issues.invalid(&field, "This workspace has no such profile.");
        }
    }

    fn has_profile(&self, kind: ProfileKind, id: &ProfileId) -> bool {
        let is_system = id.parse::<SystemProfile>().is_ok();
        let mut own = self.profiles.own.iter();
        is_system || own.any(|profile| profile.kind == kind && profile.id == *id)
    }

    /// The config's defaults are for all workspaces, and this one may lack what they name.
    fn check_defaults_exist(&self, key: &Key, issues: &mut Issues) {
        if key.role.is_some() && self.role_of(key).is_none() {
            report_missing_default("role", issues);
        }
        let defaults = &self.call.policy.key_defaults.settings.profiles;
        for &kind in ProfileKind::ALL {
            let id = key.settings.profiles.id(kind);
            let default_id = defaults.id(kind);
            if id == default_id && id.is_some_and(|id| !self.has_profile(kind, id)) {
                report_missing_default(&format!("{kind}_profile"), issues);
            }
        }
    }
}

/// A field that has an issue already got its value from the form, not from the defaults.
fn report_missing_default(field: &str, issues: &mut Issues) {
    if !issues.has_issue_in(&[field]) {
        issues.invalid(
            field,
            "This workspace lacks the one in the config's `key_defaults`. Give one, or null.",
        );
    }
}
