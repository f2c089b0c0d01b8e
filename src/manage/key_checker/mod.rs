//! The checks that a new, imported or edited key must pass before it is stored.

use std::collections::{HashMap, HashSet};

use crate::config::unknown_use_case;
use crate::manage::actor::Actor;
use crate::manage::authority::forbidden;
use crate::manage::scope::WorkspaceScope;
use crate::manage::{Call, Result, or_not_found};
use crate::model::form::Issues;
use crate::model::key::{Key, KeyDefaults, KeyFields, KeyType, NewKey};
use crate::model::limits::Window;
use crate::model::names::{Checked, DEFAULT, KeyId, KeyName, RoleName, SubscriberId};
use crate::model::permission::ADMIN;
use crate::model::permission::manages_keys;
use crate::model::plan::Terms;
use crate::model::problem::Code;
use crate::model::profile::{ProfileId, ProfileKind, Profiles, SystemProfile};
use crate::model::tenant::Role;
use crate::model::time::{DAY, Lifetime, Timestamp};
use crate::store::Tx;

/// What the checks read, loaded once for any number of keys.
pub struct KeyChecker<'a> {
    call: &'a Call,
    scope: &'a WorkspaceScope,
    pub(super) plan: Terms,
    pub(super) max_lifetime_days: Option<u64>,
    pub(super) roles: HashMap<RoleName, Role>,
    pub(super) profiles: Profiles,
    /// Those named so far that exist, each with its own plan.
    subscribers: HashMap<SubscriberId, Option<Terms>>,
}

impl<'a> KeyChecker<'a> {
    pub async fn load(call: &'a Call, db: &mut Tx, scope: &'a WorkspaceScope) -> Result<Self> {
        let workspace = &scope.workspace;
        let roles = db
            .roles(workspace.id)
            .await?
            .into_iter()
            .chain(Role::all_built_in());
        Ok(Self {
            call,
            scope,
            plan: or_not_found(db.plan(&workspace.effective_plan).await?)?,
            max_lifetime_days: or_not_found(db.org(&workspace.org).await?)?.max_key_lifetime_days,
            roles: roles.map(|role| (role.name.clone(), role)).collect(),
            profiles: db.profiles(workspace.id).await?,
            subscribers: HashMap::new(),
        })
    }

    pub async fn load_subscriber(&mut self, db: &mut Tx, id: Option<&SubscriberId>) -> Result<()> {
        if let Some(id) = id.filter(|id| !self.subscribers.contains_key(*id))
            && let Some(subscriber) = db.subscriber(self.scope.workspace.id, id).await?
        {
            let plan = match &subscriber.plan {
                Some(name) => db.plan(name).await?,
                None => None,
            };
            self.subscribers.insert(subscriber.id, plan);
        }
        Ok(())
    }

    /// The key that a form describes. It is good only if there is no issue.
    pub fn new_key(&self, form: NewKey, defaults: &KeyDefaults, issues: &mut Issues) -> Key {
        let mut lifetime = form.expires_in.flatten();
        if form.expires_in.is_none() && form.expires_at.is_none() {
            lifetime = self.default_lifetime(defaults);
        }
        let mut key = Key {
            name: form.name.unwrap_or_else(|| KeyName::trusted("")),
            r#type: form.r#type.unwrap_or(defaults.r#type),
            org_wide: form.org_wide.unwrap_or(false),
            subscriber: form.subscriber.flatten(),
            expires_at: self.expiry(lifetime, form.expires_at.flatten(), issues),
            ..self.blank_key(defaults)
        };
        if key
            .subscriber
            .as_ref()
            .is_some_and(|id| !self.subscribers.contains_key(id))
        {
            issues.invalid("subscriber", "This workspace has no such subscriber.");
        }
        self.apply(form.fields, &mut key, issues);
        self.check_defaults_exist(&key, issues);
        key
    }

    /// What a new key starts from: the defaults, within the plan and without the data that the caller lacks.
    pub(super) fn blank_key(&self, defaults: &KeyDefaults) -> Key {
        let Self { call, scope, .. } = self;
        let mut key = Key {
            r#type: defaults.r#type,
            role: defaults.role.clone(),
            settings: defaults.settings.clone(),
            created_at: call.now,
            created_by: call.actor.name(),
            ..Key::new(KeyId::generate(), scope.workspace.id, KeyName::trusted(""))
        };
        let within_plan = |(window, limit): (Window, u64)| {
            (
                window,
                limit.min(self.plan.limits.get(window).unwrap_or(limit)),
            )
        };
        key.settings.limits = defaults.settings.limits.iter().map(within_plan).collect();

        let withheld = call
            .policy
            .use_cases
            .keys()
            .filter(|name| !scope.authority.has_use_case(name, &call.policy));
        key.settings
            .use_cases
            .extend(withheld.map(|name| (name.clone(), false)));
        if let Actor::Key(own, tenant) = &call.actor
            && let Some(profiles) = own.profiles.as_deref()
            && tenant.id == key.workspace_id
            && !scope.authority.holds(ADMIN)
        {
            key.settings.profiles = profiles.clone();
        }
        key
    }

    pub(super) fn default_lifetime(&self, defaults: &KeyDefaults) -> Option<Lifetime> {
        let longest = self.max_lifetime_days.map(|days| days as i64 * DAY);
        defaults
            .lifetime
            .map(|Lifetime(millis)| Lifetime(millis.into_iter().chain(longest).min()))
    }

    /// The config's defaults are for all workspaces, and this one may lack what they name.
    fn check_defaults_exist(&self, key: &Key, issues: &mut Issues) {
        let mut missing = Vec::new();
        if key.role.is_some() && self.role_of(key).is_none() {
            missing.push("role".to_owned());
        }
        for &kind in ProfileKind::ALL {
            let (id, _) = key.settings.profiles.of(kind);
            let (default, _) = self.call.policy.key_defaults.settings.profiles.of(kind);
            if id == default && id.is_some_and(|id| !self.has_profile(kind, id)) {
                missing.push(format!("{kind}_profile"));
            }
        }
        for field in missing {
            if !issues.names_any(&[&field]) {
                issues
                    .invalid(&field, "This workspace lacks the one in the config's `key_defaults`. Give one, or null.");
            }
        }
    }

    fn has_profile(&self, kind: ProfileKind, id: &ProfileId) -> bool {
        id.parse::<SystemProfile>().is_ok()
            || self
                .profiles
                .own
                .iter()
                .any(|own| own.kind == kind && own.id == *id)
    }

    fn expiry(
        &self,
        lifetime: Option<Lifetime>,
        instant: Option<Timestamp>,
        issues: &mut Issues,
    ) -> Option<Timestamp> {
        let now = self.call.now;
        let field = if instant.is_some() {
            "expires_at"
        } else {
            "expires_in"
        };
        let expiry = instant.or(lifetime
            .and_then(|lifetime| lifetime.0)
            .map(|millis| now.plus(millis)));
        if lifetime.is_some() && instant.is_some() {
            issues.invalid(field, "Give `expires_in` or `expires_at`, not both.");
        } else if expiry.is_some_and(|expiry| expiry <= now) {
            issues.invalid(field, "This time has passed.");
        } else if let Some(days) = self.max_lifetime_days
            && expiry.is_none_or(|expiry| expiry > now.plus(days as i64 * DAY))
            && !issues.names_any(&["expires_in", "expires_at"])
        {
            issues.invalid(
                field,
                format!("This organization's keys must expire within {days} days."),
            );
        }
        expiry
    }

    /// Checks only the fields that the form names, so that a plan that has shrunk does not block a rename.
    pub fn apply(&self, fields: KeyFields, key: &mut Key, issues: &mut Issues) {
        for name in fields.use_cases.iter().flat_map(|map| map.0.keys()) {
            if let Some(reason) = unknown_use_case(name, &self.call.policy.use_cases) {
                issues.invalid(&format!("use_cases.{name}"), reason);
            }
        }
        let own_plan = key
            .subscriber
            .as_ref()
            .and_then(|id| self.subscribers.get(id)?.as_ref());
        for (window, limit) in fields.limits.flatten().unwrap_or_default().iter() {
            let ceiling = own_plan
                .into_iter()
                .chain([&self.plan])
                .filter_map(|plan| plan.limits.get(window))
                .min();
            if let Some(ceiling) = ceiling.filter(|ceiling| limit > *ceiling) {
                issues.invalid(
                    &format!("limits.{window}"),
                    format!("The plan allows at most {ceiling}."),
                );
            }
        }
        match fields
            .role
            .iter()
            .flatten()
            .next()
            .map(|name| self.roles.get(name))
        {
            Some(None) => issues.invalid("role", "This workspace has no such role."),
            Some(Some(role))
                if key.r#type == KeyType::Publishable
                    && role.permissions.iter().any(|held| manages_keys(held)) =>
            {
                issues
                    .invalid("role", "A publishable key cannot hold `admin` or `keys:manage`, which this role gives.");
            }
            _ => {}
        }
        for (kind, id) in [
            (ProfileKind::Historical, &fields.historical_profile),
            (ProfileKind::Live, &fields.live_profile),
        ] {
            if let Some(Some(id)) = id
                && !self.has_profile(kind, id)
            {
                issues.invalid(
                    &format!("{kind}_profile"),
                    "This workspace has no such profile.",
                );
            }
        }
        let overrides = fields.profile_overrides.is_some();
        fields.apply(key);
        if overrides {
            self.call
                .policy
                .profiles
                .check_overrides(&key.settings.profiles, issues);
        }
        key.check(issues);
    }

    fn role_of(&self, key: &Key) -> Option<&Role> {
        self.roles.get(key.role.as_ref()?)
    }

    /// Fails if the key is stronger than the caller.
    pub fn check_not_stronger(&self, key: &Key) -> Result<()> {
        self.check_not_stronger_with(key, self.role_of(key))
    }

    fn check_not_stronger_with(&self, key: &Key, role: Option<&Role>) -> Result<()> {
        let (authority, policy) = (&self.scope.authority, &self.call.policy);
        authority.check_covers(key, role, policy)?;
        let (Actor::Key(own, tenant), false) = (&self.call.actor, authority.holds(ADMIN)) else {
            return Ok(());
        };
        for &kind in ProfileKind::ALL {
            let theirs =
                policy
                    .profiles
                    .resolve(kind, Some(&key.settings.profiles), &self.profiles);
            let mut ours = policy
                .profiles
                .resolve(kind, own.profiles.as_deref(), &tenant.profiles);
            if tenant.id != key.workspace_id {
                ours = ours.visiting(&self.profiles);
            }
            if !theirs.is_within(ours) {
                return Err(forbidden(format!(
                    "That key would have, or has, a {kind} profile that shows more than yours."
                )));
            }
        }
        Ok(())
    }

    /// Fails unless the caller may put these keys, as they now are, into somebody's hands.
    pub fn check_issuable<'k>(&self, keys: impl IntoIterator<Item = &'k Key>) -> Result<()> {
        let mut checked_roles = HashSet::new();
        for key in keys {
            // A role with many grants is costly to check, and an import may name it a thousand times.
            let unchecked = self
                .role_of(key)
                .filter(|role| checked_roles.insert(&role.name));
            self.check_not_stronger_with(key, unchecked)?;
            self.scope
                .authority
                .check_inherits_restrictions(key, self.role_of(key))?;
        }
        Ok(())
    }

    /// Fails unless the caller may add all these keys. Writes take turns, so no other can slip past a cap meanwhile.
    pub async fn check_addable(&self, db: &mut Tx, keys: &[&Key]) -> Result<()> {
        if self.call.actor.is_root() {
            return Ok(());
        }
        let workspace = &self.scope.workspace;
        // The commit checks this too, but a dry run has none, and a refusal says more than a full workspace does.
        self.check_issuable(keys.iter().copied())?;
        let mut added: HashMap<Option<&SubscriberId>, u64> = HashMap::new();
        for key in keys {
            if key.org_wide && &*workspace.org == DEFAULT {
                return Err(forbidden(
                    "The organization `default` holds strangers, so only the admin token makes a key that spans it.",
                ));
            }
            *added.entry(key.subscriber.as_ref()).or_default() += 1;
        }
        for (subscriber, added) in added {
            let (holder, held, cap) = match subscriber {
                None => (
                    "workspace",
                    workspace.key_count,
                    workspace.max_keys.or(self.plan.max_keys),
                ),
                Some(id) => {
                    let plan = self
                        .subscribers
                        .get(id)
                        .and_then(Option::as_ref)
                        .unwrap_or(&self.plan);
                    (
                        "subscriber",
                        db.subscriber_key_count(workspace.id, id).await?,
                        plan.max_keys,
                    )
                }
            };
            if let Some(cap) = cap.filter(|cap| held + added > *cap) {
                return Err(Code::KeyLimitReached.because(format!(
                    "This {holder} has {held} of its {cap} keys, revoked ones included. Delete a key to make room, or move to a larger plan."
                )));
            }
        }
        Ok(())
    }
}
