//! What an actor holds in a workspace, and how that compares with a key.
//! `key_checker/escalation.rs` builds the rule that nobody gains power from these comparisons.

use std::borrow::Cow;
use std::sync::Arc;

use super::Result;
use super::actor::Actor;
use crate::model::key::Key;
use crate::model::names::{SiteId, UseCase};
use crate::model::permission::{ADMIN, Permission, manages_keys};
use crate::model::problem::{Code, Problem};
use crate::model::tenant::{Grant, Role};
use crate::policy::Policy;
use crate::policy::addresses::AddressList;
use crate::policy::key_rules::KeyRules;
use crate::policy::permissions::PermissionSet;
use crate::policy::tenant::RoleRules;

pub fn forbidden(reason: impl Into<Cow<'static, str>>) -> Problem {
    Code::InsufficientPermissions.because(reason)
}

#[derive(Clone)]
pub struct Authority {
    permissions: PermissionSet,
    /// A key has at most one.
    roles: Vec<RoleRules>,
    /// The actor holds all this in every workspace of the organization.
    pub org_wide: bool,
    /// If the actor is a key, its expiry, addresses and use cases limit what it hands out.
    calling_key: Option<Arc<KeyRules>>,
}

impl Authority {
    /// `person_roles` are those of a person's roles that the workspace has.
    pub(super) fn for_actor(actor: &Actor, person_roles: &[Role]) -> Self {
        match actor {
            Actor::Root | Actor::PlatformAdmin(_) => Self::org_admin(),
            Actor::Person(person) if person.is_admin() => Self {
                org_wide: person.workspace.is_none(),
                ..Self::org_admin()
            },
            Actor::Person(_) => Self {
                permissions: PermissionSet::default(),
                roles: person_roles.iter().map(RoleRules::from).collect(),
                org_wide: false,
                calling_key: None,
            },
            Actor::Key(key, tenant) => {
                let role = key.role.as_ref().and_then(|name| tenant.role(name));
                Self {
                    permissions: key.permissions(tenant, None).into_owned(),
                    roles: role.into_iter().cloned().collect(),
                    org_wide: key.org_wide,
                    calling_key: Some(key.clone()),
                }
            }
        }
    }

    fn org_admin() -> Self {
        Self {
            permissions: [ADMIN].into_iter().collect(),
            roles: Vec::new(),
            org_wide: true,
            calling_key: None,
        }
    }

    /// Whether the actor holds a permission throughout the workspace.
    pub fn holds(&self, permission: &str) -> bool {
        let mut by_role = self.roles.iter().map(|role| &role.everywhere);
        self.permissions.allows(permission) || by_role.any(|set| set.allows(permission))
    }

    fn holds_on_site(&self, site: &SiteId, permission: &str) -> bool {
        let mut on_site = self.roles.iter().flat_map(|role| role.on_site(site));
        self.holds(permission) || on_site.any(|set| set.allows(permission))
    }

    /// Only a key without `admin` can lack a use case.
    pub fn has_use_case(&self, name: &UseCase, policy: &Policy) -> bool {
        match &self.calling_key {
            Some(key) if !self.holds(ADMIN) => policy.has_use_case(key, name),
            _ => true,
        }
    }

    pub fn is_calling_key(&self, key: &Key) -> bool {
        self.calling_key
            .as_ref()
            .is_some_and(|own| own.id == key.id && own.workspace_id == key.workspace_id)
    }

    /// Fails if the key, with its role, has a workspace, permission or use case that the actor
    /// lacks.
    pub fn check_covers(&self, key: &Key, role: Option<&Role>, policy: &Policy) -> Result<()> {
        if key.org_wide && !self.org_wide {
            return Err(actor_lacks("the whole organization in its reach"));
        }
        for permission in workspace_permissions(key, role) {
            if !self.holds(permission) {
                return Err(actor_lacks(&format!("the permission `{permission}`")));
            }
        }
        if let Some(role) = role {
            for grant in &role.grants {
                self.check_covers_grant(grant)?;
            }
        }
        for (name, by_default) in &policy.use_cases {
            let key_has_it = *key.settings.use_cases.get(name).unwrap_or(by_default);
            if key_has_it && !self.has_use_case(name, policy) {
                return Err(actor_lacks(&format!("the use case `{name}`")));
            }
        }
        Ok(())
    }

    fn check_covers_grant(&self, grant: &Grant) -> Result<()> {
        for site in &grant.sites {
            for permission in &grant.permissions {
                if !self.holds_on_site(site, permission) {
                    return Err(actor_lacks(&format!(
                        "the permission `{permission}` on the site `{site}`"
                    )));
                }
            }
        }
        Ok(())
    }

    /// Whether the actor is a key that will end, or that works only from some addresses.
    pub fn is_restricted(&self) -> bool {
        let Some(own) = &self.calling_key else {
            return false;
        };
        let every_address = AddressList::default();
        own.ends_at().is_some() || !own.addresses.includes(&every_address)
    }

    /// Fails if the key could make keys after the calling key has ended, or from an address that
    /// the calling key cannot use. A key that cannot manage keys passes.
    pub fn check_inherits_restrictions(&self, key: &Key, role: Option<&Role>) -> Result<()> {
        let Some(own) = &self.calling_key else {
            return Ok(());
        };
        let can_manage_keys =
            !key.is_external() && workspace_permissions(key, role).any(|held| manages_keys(held));
        if !can_manage_keys {
            return Ok(());
        }
        if let Some(end) = own.ends_at()
            && key.expires_at.is_none_or(|expiry| expiry > end)
        {
            return Err(forbidden(format!(
                "A key that manages keys may not outlive yours, which ends on {end}."
            )));
        }
        let addresses = AddressList::new(&key.settings.allowed_ips);
        if !own.addresses.includes(&addresses) {
            return Err(forbidden(
                "A key that manages keys may not work from more addresses than yours.",
            ));
        }
        Ok(())
    }
}

fn actor_lacks(what: &str) -> Problem {
    forbidden(format!(
        "That key would have, or has, {what}, which you lack."
    ))
}

/// What a key holds throughout its workspace, itself or by its role. Grants on sites are left out.
fn workspace_permissions<'a>(
    key: &'a Key,
    role: Option<&'a Role>,
) -> impl Iterator<Item = &'a Permission> {
    let from_role = role.into_iter().flat_map(|role| &role.permissions);
    key.settings.permissions.iter().chain(from_role)
}
