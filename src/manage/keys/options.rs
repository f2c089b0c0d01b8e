//! What a caller may put on a key, and do to one.

use std::collections::BTreeSet;

use super::view::KeyView;
use crate::manage::key_checker::KeyChecker;
use crate::manage::scope::Area;
use crate::manage::{Call, Result, or_not_found};
use crate::model::key::{Key, KeyDefaults, KeyStatus};
use crate::model::limits::Limits;
use crate::model::names::{Checked, DEFAULT, Name, RoleName, UseCase};
use crate::model::permission::{ADMIN, ANALYTICS_READ, KEYS_MANAGE, Permission};
use crate::model::profile::{ProfileId, ProfileKind};
use crate::model::time::Lifetime;

pub struct KeyOptions {
    pub roles: Vec<RoleName>,
    /// Those that a route or Keyward itself asks for.
    pub permissions: Vec<Permission>,
    pub use_cases: Vec<UseCase>,
    pub profiles: Vec<(ProfileKind, ProfileId, Name)>,
    /// What a new key starts with.
    pub blank: KeyView,
    /// The config's default.
    pub lifetime: Option<Lifetime>,
    /// The plan's.
    pub limits: Limits,
    pub max_lifetime_days: Option<u64>,
    pub org_wide: bool,
}

pub struct KeyActions {
    pub edit: bool,
    pub rotate: bool,
    pub revoke: bool,
    pub restore: bool,
    pub delete: bool,
}

impl Call {
    pub async fn key_options(&self, slug: &str) -> Result<KeyOptions> {
        let (mut tx, scope) = self.begin_read(slug, Area::Keys).await?;
        let (checker, authority) = (
            KeyChecker::load(self, &mut tx.db, &scope).await?,
            &scope.authority,
        );
        let plain = checker.blank_key(&KeyDefaults::default());
        let mut blank = checker.blank_key(&self.policy.key_defaults);
        blank.settings.profiles.profile_overrides = None;
        let grantable = |role: &&RoleName| {
            checker
                .check_not_stronger(&Key {
                    role: Some((*role).clone()),
                    ..plain.clone()
                })
                .is_ok()
        };
        let roles: BTreeSet<_> = checker.roles.keys().filter(grantable).cloned().collect();

        let routes = self.policy.routes.routes();
        let services = routes.iter().filter_map(|route| route.service.as_ref());
        let mut permissions: BTreeSet<_> = routes
            .iter()
            .flat_map(|route| route.permissions.iter().cloned())
            .collect();
        permissions.extend(services.flat_map(|name| {
            ["read", "write"].map(|verb| Permission::trusted(&format!("{name}:{verb}")))
        }));
        permissions.extend([ADMIN, ANALYTICS_READ, KEYS_MANAGE].map(Permission::trusted));

        let use_cases = self
            .policy
            .use_cases
            .keys()
            .filter(|name| authority.has_use_case(name, &self.policy));
        Ok(KeyOptions {
            roles: roles.into_iter().collect(),
            permissions: permissions
                .into_iter()
                .filter(|name| authority.holds(name))
                .collect(),
            use_cases: use_cases.cloned().collect(),
            profiles: checker
                .profiles
                .own
                .iter()
                .map(|own| (own.kind, own.id.clone(), own.name.clone()))
                .collect(),
            blank: self.key_view(blank),
            lifetime: checker.default_lifetime(&self.policy.key_defaults),
            limits: checker.plan.limits,
            max_lifetime_days: checker.max_lifetime_days,
            org_wide: self.actor.is_root()
                || authority.org_wide && &*scope.workspace.org != DEFAULT,
        })
    }

    pub async fn key_and_actions(&self, slug: &str, id: &str) -> Result<(KeyView, KeyActions)> {
        let (mut tx, scope) = self.begin_read(slug, Area::Keys).await?;
        let key = or_not_found(tx.db.key(scope.workspace.id, id).await?)?;
        let checker = KeyChecker::load(self, &mut tx.db, &scope).await?;
        let covered = self
            .check_not_read_only()
            .and_then(|()| checker.check_not_stronger(&key))
            .is_ok();
        let (issuable, status) = (
            covered && !key.replaced && checker.check_issuable([&key]).is_ok(),
            key.status(self.now),
        );
        let actions = KeyActions {
            edit: covered && !key.replaced && !scope.authority.is_calling_key(&key),
            rotate: issuable && status != KeyStatus::Expired,
            revoke: covered && status == KeyStatus::Active,
            restore: issuable && status == KeyStatus::Revoked,
            delete: covered,
        };
        Ok((self.key_view(key), actions))
    }
}
