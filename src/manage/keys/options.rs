//! What an actor may put on a key and do to one, so that the console offers nothing else. These are
//! hints: each operation makes its own checks.

use std::collections::BTreeSet;

use super::view::KeyView;
use crate::manage::key_checker::KeyChecker;
use crate::manage::scope::Area;
use crate::manage::{Call, Result, or_no_such};
use crate::model::key::{KeyDefaults, KeyStatus};
use crate::model::limits::{Limits, NamedLimits};
use crate::model::names::{Checked, DEFAULT_NAME, Name, RoleName, UseCase};
use crate::model::permission::{ADMIN, ANALYTICS_READ, KEYS_MANAGE, Permission};
use crate::model::profile::{ProfileId, ProfileKind};
use crate::model::time::Lifetime;
use crate::policy::Policy;

pub struct KeyOptions {
    pub roles: Vec<RoleName>,
    /// Those that the actor holds, of those that a route or Keyward itself asks for. Sorted.
    pub permissions: Vec<Permission>,
    /// Likewise.
    pub use_cases: Vec<UseCase>,
    pub profiles: Vec<(ProfileKind, ProfileId, Name)>,
    /// What a new key starts with.
    pub blank: KeyView,
    /// The config's default, within the organization's maximum.
    pub lifetime: Option<Lifetime>,
    /// The limits of the workspace's plan.
    pub limits: Limits,
    /// What a key has of each limit of the config that it may lower.
    pub named_limits: NamedLimits,
    pub max_lifetime_days: Option<u64>,
    /// Whether the actor may make a key that spans the organization.
    pub org_wide: bool,
}

pub struct KeyActions {
    pub edit: bool,
    pub rotate: bool,
    /// A rotation may give it a later expiry.
    pub renew: bool,
    pub end_previous_secret: bool,
    pub revoke: bool,
    pub restore: bool,
    pub delete: bool,
}

impl Call {
    pub async fn key_options(&self, slug: &str) -> Result<KeyOptions> {
        let (mut tx, scope) = self.begin_read(slug, Area::Keys).await?;
        let checker = KeyChecker::load(self, &mut tx.db, &scope).await?;
        let authority = &scope.authority;
        let policy = &self.policy;

        let mut blank = checker.blank_key(&policy.key_defaults);
        blank.settings.profiles.profile_overrides = None;
        let permissions = known_permissions(policy)
            .into_iter()
            .filter(|name| authority.holds(name));
        let use_cases = policy
            .features
            .use_cases
            .iter()
            .filter(|name| authority.has_use_case(name, policy));
        let own_profiles = checker.profiles.own.iter();
        let profiles = own_profiles.map(|own| (own.kind, own.id.clone(), own.name.clone()));
        let is_in_default_org = &*scope.workspace.org == DEFAULT_NAME;
        Ok(KeyOptions {
            roles: grantable_roles(&checker),
            permissions: permissions.collect(),
            use_cases: use_cases.cloned().collect(),
            profiles: profiles.collect(),
            blank: self.key_view(blank),
            lifetime: checker.default_lifetime(&policy.key_defaults),
            limits: checker.workspace_limits(),
            named_limits: policy
                .limits
                .settable()
                .map(|(name, limit)| (name.clone(), checker.workspace_named_limit(name, limit)))
                .collect(),
            max_lifetime_days: checker.max_lifetime_days,
            org_wide: self.actor.is_root() || (authority.org_wide && !is_in_default_org),
        })
    }

    pub async fn key_and_actions(&self, slug: &str, id: &str) -> Result<(KeyView, KeyActions)> {
        let (mut tx, scope) = self.begin_read(slug, Area::Keys).await?;
        let key = or_no_such("key", tx.db.key(scope.workspace.id, id).await?)?;
        let checker = KeyChecker::load(self, &mut tx.db, &scope).await?;
        let may_change =
            self.check_not_read_only().is_ok() && checker.check_not_stronger(&key).is_ok();
        let may_issue = may_change && !key.replaced && checker.check_issuable([&key]).is_ok();
        let status = key.status(self.now);
        let may_renew = may_issue && checker.check_renewable(&key, None).is_ok();
        let actions = KeyActions {
            edit: may_change && !key.replaced && !scope.authority.is_calling_key(&key),
            rotate: may_renew || (may_issue && status != KeyStatus::Expired),
            renew: may_renew,
            end_previous_secret: may_change && !key.replaced,
            revoke: may_change && status == KeyStatus::Active,
            restore: may_issue && status == KeyStatus::Revoked,
            delete: may_change,
        };
        let mut view = self.key_view(key);
        self.add_previous_secret(&mut tx, &scope, &mut view).await?;
        Ok((view, actions))
    }
}

/// The roles that do not make a plain key stronger than the actor, sorted by name.
fn grantable_roles(checker: &KeyChecker<'_>) -> Vec<RoleName> {
    let mut plain_key = checker.blank_key(&KeyDefaults::default());
    let mut roles = Vec::new();
    for name in checker.roles.keys() {
        plain_key.role = Some(name.clone());
        if checker.check_not_stronger(&plain_key).is_ok() {
            roles.push(name.clone());
        }
    }
    roles.sort();
    roles
}

/// The permissions that a route or Keyward itself asks for.
pub(super) fn known_permissions(policy: &Policy) -> BTreeSet<Permission> {
    let mut permissions = BTreeSet::new();
    for route in policy.routes.routes() {
        permissions.extend(route.permissions.iter().cloned());
        if let Some(service) = &route.service {
            permissions.insert(Permission::new_unchecked(&format!("{service}:read")));
            permissions.insert(Permission::new_unchecked(&format!("{service}:write")));
        }
    }
    permissions.extend([ADMIN, ANALYTICS_READ, KEYS_MANAGE].map(Permission::new_unchecked));
    permissions
}
