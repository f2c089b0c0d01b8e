//! What a caller holds in a workspace, and the rule that nobody hands out more.

use std::borrow::Cow;
use std::sync::Arc;

use super::Result;
use super::actor::Actor;
use crate::model::key::Key;
use crate::model::names::{SiteId, UseCase};
use crate::model::permission::{ADMIN, Permission, manages_keys};
use crate::model::problem::{Code, Problem};
use crate::model::tenant::Role;
use crate::policy::Policy;
use crate::policy::addresses::AddressList;
use crate::policy::permissions::PermissionSet;
use crate::policy::principal::{KeyRules, RoleRules};

pub fn forbidden(reason: impl Into<Cow<'static, str>>) -> Problem {
    Code::InsufficientPermissions.because(reason)
}

#[derive(Clone)]
pub struct Authority {
    own: PermissionSet,
    role: RoleRules,
    /// What it holds, it holds in every workspace of the organization.
    pub org_wide: bool,
    /// The calling key, whose life, addresses and use cases bound what it hands out.
    key: Option<Arc<KeyRules>>,
}

impl Authority {
    /// `role` is what a person's role means in the workspace at hand.
    pub(super) fn for_actor(actor: &Actor, role: Option<&Role>) -> Self {
        match actor {
            Actor::Root => Self::admin(true),
            Actor::Person(person) if person.is_admin() => Self::admin(person.workspace.is_none()),
            Actor::Person(_) => Self {
                own: PermissionSet::default(),
                role: role.map(Into::into).unwrap_or_default(),
                ..Self::admin(false)
            },
            Actor::Key(key, tenant) => Self {
                own: key.permissions(tenant, None).into_owned(),
                role: key
                    .role
                    .as_ref()
                    .and_then(|name| tenant.role(name))
                    .cloned()
                    .unwrap_or_default(),
                org_wide: key.org_wide,
                key: Some(key.clone()),
            },
        }
    }

    fn admin(org_wide: bool) -> Self {
        Self {
            own: [ADMIN].into_iter().collect(),
            role: RoleRules::default(),
            org_wide,
            key: None,
        }
    }

    pub fn holds(&self, wanted: &str) -> bool {
        self.own.allows(wanted) || self.role.everywhere.allows(wanted)
    }

    fn holds_on(&self, site: &SiteId, wanted: &str) -> bool {
        self.holds(wanted)
            || self
                .role
                .on_site(site)
                .any(|granted| granted.allows(wanted))
    }

    pub fn has_use_case(&self, name: &UseCase, policy: &Policy) -> bool {
        self.holds(ADMIN)
            || self
                .key
                .as_ref()
                .is_none_or(|key| policy.has_use_case(key, name))
    }

    pub fn is_calling_key(&self, key: &Key) -> bool {
        self.key
            .as_ref()
            .is_some_and(|own| own.id == key.id && own.workspace_id == key.workspace_id)
    }

    /// Fails if the key, with its role, can do anything that the caller cannot.
    pub fn check_covers(&self, key: &Key, role: Option<&Role>, policy: &Policy) -> Result<()> {
        let beyond = |what: String| {
            Err(forbidden(format!(
                "That key would have, or has, {what}, which you lack."
            )))
        };
        if key.org_wide && !self.org_wide {
            return beyond("the whole organization in its reach".into());
        }
        if let Some(permission) = everywhere(key, role).find(|wanted| !self.holds(wanted)) {
            return beyond(format!("the permission `{permission}`"));
        }
        for grant in role.iter().flat_map(|role| &role.grants) {
            let mut pairs = grant
                .sites
                .iter()
                .flat_map(|site| grant.permissions.iter().map(move |wanted| (site, wanted)));
            if let Some((site, permission)) =
                pairs.find(|(site, wanted)| !self.holds_on(site, wanted))
            {
                return beyond(format!(
                    "the permission `{permission}` on the site `{site}`"
                ));
            }
        }
        let mut use_cases = policy
            .use_cases
            .iter()
            .filter(|(name, default)| *key.settings.use_cases.get(*name).unwrap_or(default));
        match use_cases.find(|(name, _)| !self.has_use_case(name, policy)) {
            Some((name, _)) => beyond(format!("the use case `{name}`")),
            None => Ok(()),
        }
    }

    /// Whether the caller's own life or addresses are limited.
    pub fn is_restricted(&self) -> bool {
        self.key.as_ref().is_some_and(|own| {
            own.ends_at().is_some() || !own.addresses.includes(&AddressList::default())
        })
    }

    /// Fails if the key could make keys after the calling key has ended, or from where it cannot.
    pub fn check_inherits_restrictions(&self, key: &Key, role: Option<&Role>) -> Result<()> {
        let manages = !key.is_external() && everywhere(key, role).any(|held| manages_keys(held));
        let Some(own) = self.key.as_ref().filter(|_| manages) else {
            return Ok(());
        };
        if let Some(end) = own
            .ends_at()
            .filter(|end| key.expires_at.is_none_or(|expiry| expiry > *end))
        {
            return Err(forbidden(format!(
                "A key that manages keys may not outlive yours, which ends on {end}."
            )));
        }
        if !own
            .addresses
            .includes(&AddressList::new(&key.settings.allowed_ips))
        {
            return Err(forbidden(
                "A key that manages keys may not work from more addresses than yours.",
            ));
        }
        Ok(())
    }
}

fn everywhere<'a>(key: &'a Key, role: Option<&'a Role>) -> impl Iterator<Item = &'a Permission> {
    key.settings
        .permissions
        .iter()
        .chain(role.into_iter().flat_map(|role| &role.permissions))
}
