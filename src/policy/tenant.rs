//! A workspace and its roles in the parsed form that is cached.

use std::sync::LazyLock;

use foldhash::{HashMap, HashSet};

use super::permissions::PermissionSet;
use crate::model::billing_day::BillingSchedule;
use crate::model::credits::HolderKinds;
use crate::model::limits::LimitOverrides;
use crate::model::names::{PlanName, RoleName, SiteId, Slug, WorkspaceId};
use crate::model::permission::Permission;
use crate::model::problem::{Code, Problem};
use crate::model::profile::Profiles;
use crate::model::tenant::{Role, TenantRecord, WorkspaceStatus};

/// What a decision needs to know of a role.
#[derive(Debug, Clone, Default)]
pub struct RoleRules {
    /// The permissions that count whatever the site.
    pub everywhere: PermissionSet,
    grants: Vec<SiteGrant>,
}

#[derive(Debug, Clone)]
struct SiteGrant {
    sites: HashSet<SiteId>,
    permissions: PermissionSet,
}

impl From<&Role> for RoleRules {
    fn from(role: &Role) -> Self {
        let grants = role.grants.iter().map(|grant| SiteGrant {
            sites: grant.sites.iter().cloned().collect(),
            permissions: permission_set(&grant.permissions),
        });
        Self {
            everywhere: permission_set(&role.permissions),
            grants: grants.collect(),
        }
    }
}

impl RoleRules {
    /// The further permissions that the role grants on this site.
    pub fn on_site(&self, site: &SiteId) -> impl Iterator<Item = &PermissionSet> {
        self.grants
            .iter()
            .filter(move |grant| grant.sites.contains(site))
            .map(|grant| &grant.permissions)
    }
}

pub(super) fn permission_set(permissions: &[Permission]) -> PermissionSet {
    permissions.iter().map(|held| &**held).collect()
}

/// What a decision needs to know of a workspace.
#[derive(Debug)]
pub struct Tenant {
    pub id: WorkspaceId,
    pub slug: Slug,
    pub org: Slug,
    pub status: WorkspaceStatus,
    pub plan: PlanName,
    pub profiles: Profiles,
    pub limit_overrides: Option<LimitOverrides>,
    pub billing: BillingSchedule,
    pub credit_holders: HolderKinds,
    roles: HashMap<RoleName, RoleRules>,
}

impl From<TenantRecord> for Tenant {
    fn from(record: TenantRecord) -> Self {
        let roles = record
            .roles
            .iter()
            .map(|role| (role.name.clone(), role.into()))
            .collect();
        Self {
            id: record.id,
            slug: record.slug,
            org: record.org,
            status: record.status,
            plan: record.plan,
            profiles: record.profiles,
            limit_overrides: record.limit_overrides,
            billing: record.billing,
            credit_holders: record.credit_holders,
            roles,
        }
    }
}

impl Tenant {
    pub fn check_not_suspended(&self) -> Result<(), Problem> {
        if self.status == WorkspaceStatus::Suspended {
            let reason = format!("The workspace `{}` is suspended.", self.slug);
            return Err(Code::WorkspaceSuspended.because(reason));
        }
        Ok(())
    }

    /// A built-in role, or else one of the workspace's own.
    pub fn role(&self, name: &str) -> Option<&RoleRules> {
        static BUILT_IN: LazyLock<HashMap<RoleName, RoleRules>> = LazyLock::new(|| {
            Role::all_built_in()
                .map(|role| (role.name.clone(), RoleRules::from(&role)))
                .collect()
        });
        BUILT_IN.get(name).or_else(|| self.roles.get(name))
    }
}
