//! Who makes an admin call, and which tenants they can see.

use std::sync::Arc;

use crate::model::names::Slug;
use crate::policy::key_rules::KeyRules;
use crate::policy::tenant::Tenant;
use crate::store::TenantFilter;

const ADMIN_TOKEN_NAME: &str = "admin-token";
const PLATFORM_ADMIN_PREFIX: &str = "admin:";

#[derive(Clone)]
pub enum Actor {
    /// The holder of the admin token.
    Root,
    /// A person with all of the admin token's power, and their name.
    PlatformAdmin(String),
    Person(Person),
    /// A secret key, and the workspace that it belongs to.
    Key(Arc<KeyRules>, Arc<Tenant>),
}

/// The claims of a verified JWT.
#[derive(Clone)]
pub struct Person {
    pub sub: String,
    pub org: Slug,
    /// At least one. The person holds all that any of them gives.
    pub roles: Vec<String>,
    /// Limits the person to one workspace of the organization.
    pub workspace: Option<Slug>,
}

impl Person {
    pub fn is_admin(&self) -> bool {
        self.admin_role().is_some()
    }

    /// The one that stands for them all, where there is room for only one.
    pub fn main_role(&self) -> Option<&String> {
        self.admin_role().or(self.roles.first())
    }

    fn admin_role(&self) -> Option<&String> {
        let mut roles = self.roles.iter();
        roles.find(|role| matches!(role.as_str(), "owner" | "admin"))
    }
}

impl Actor {
    /// The actor's name in the audit log.
    pub fn name(&self) -> String {
        match self {
            Self::Root => ADMIN_TOKEN_NAME.into(),
            Self::PlatformAdmin(name) => format!("{PLATFORM_ADMIN_PREFIX}{name}"),
            Self::Person(person) => format!("user:{}", person.sub),
            Self::Key(key, _) => format!("key:{}", key.id),
        }
    }

    /// Whether the actor has the admin token's power.
    pub fn is_root(&self) -> bool {
        matches!(self, Self::Root | Self::PlatformAdmin(_))
    }

    /// Whether an actor who was recorded under this name had that power.
    pub fn was_root(name: &str) -> bool {
        name == ADMIN_TOKEN_NAME || name.starts_with(PLATFORM_ADMIN_PREFIX)
    }

    pub fn is_key(&self) -> bool {
        matches!(self, Self::Key(..))
    }

    /// The tenants that the actor can see. Any other is reported as not found, never as forbidden.
    pub fn tenant_filter(&self) -> TenantFilter<'_> {
        match self {
            Self::Root | Self::PlatformAdmin(_) => TenantFilter::default(),
            Self::Person(person) => TenantFilter {
                org: Some(&person.org),
                workspace: person.workspace.as_ref(),
            },
            Self::Key(key, tenant) if key.org_wide => TenantFilter {
                org: Some(&tenant.org),
                workspace: None,
            },
            Self::Key(_, tenant) => TenantFilter {
                org: Some(&tenant.org),
                workspace: Some(&tenant.slug),
            },
        }
    }
}
