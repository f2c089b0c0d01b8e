//! Organizations, workspaces, and what a workspace holds besides keys: sites, roles and
//! subscribers.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::billing_day::BillingSchedule;
use super::credits::HolderKinds;
use super::form::{Capped, Int, Issues, Nullable, choice, form};
use super::limits::{LimitOverrides, LimitOverridesForm};
use super::names::{
    Checked, KeyPrefix, Name, PlanName, RoleName, SiteId, Slug, SubscriberId, WorkspaceId,
};
use super::permission::{ANALYTICS_READ, KEYS_MANAGE, PROXY_WRITE, Permission, joined_len};
use super::plan::Cap;
use super::profile::Profiles;
use super::time::Timestamp;

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Org {
    pub slug: Slug,
    pub name: Name,
    pub plan: Option<PlanName>,
    pub max_key_lifetime_days: Option<u64>,
    pub created_at: Timestamp,
}

form! {
    pub struct OrgEdit {
        name: Name,
        /// For its workspaces that have none of their own.
        plan: Nullable<PlanName>,
        /// Makes an expiry mandatory on new keys, and caps it.
        max_key_lifetime_days: Nullable<Int<1, 36_500>>,
    }
    immutable ["slug", "created_at"]
}

form! {
    pub struct NewOrg {
        slug: Slug [required],
        ..edit: OrgEdit,
    }
}

choice! {
    /// Every key and site id of a suspended workspace is refused.
    WorkspaceStatus { Active = "active", Suspended = "suspended", }
}

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Workspace {
    #[serde(skip)]
    pub id: WorkspaceId,
    pub slug: Slug,
    pub name: Name,
    pub org: Slug,
    pub status: WorkspaceStatus,
    /// Its own plan. Without one it uses its organization's, else `default`.
    pub plan: Option<PlanName>,
    /// The plan that applies.
    pub effective_plan: PlanName,
    /// Overrides the plan's.
    pub max_keys: Option<u64>,
    pub overrides: Option<LimitOverrides>,
    /// The day of the month on which its `month` windows turn. A change waits for the next turn.
    #[serde(
        rename = "billing_day",
        serialize_with = "BillingSchedule::serialize_day"
    )]
    #[schema(value_type = u8)]
    pub billing: BillingSchedule,
    pub key_prefix: Option<KeyPrefix>,
    /// The keys that count toward `max_keys`.
    pub key_count: u64,
    pub subscriber_count: u64,
    pub created_at: Timestamp,
}

form! {
    pub struct WorkspaceSettings {
        /// Once the workspace exists, only the admin token may change it.
        org: Slug,
        /// Only the admin token may set it.
        plan: Nullable<PlanName>,
        /// Overrides the plan's. Only the admin token may set it.
        max_keys: Nullable<Cap>,
        overrides: Nullable<LimitOverridesForm>,
        /// The day of the month on which its `month` windows turn, from their next turn on. A
        /// shorter month turns on its last day. Only the admin token may set it.
        billing_day: Int<1, 31>,
        key_prefix: Nullable<KeyPrefix>,
    }
}

form! {
    pub struct NewWorkspace {
        slug: Slug [required],
        name: Name [required],
        ..settings: WorkspaceSettings,
    }
}

form! {
    pub struct WorkspaceEdit {
        name: Name,
        /// Only the admin token may change it.
        status: WorkspaceStatus,
        ..settings: WorkspaceSettings,
    }
    immutable ["slug", "effective_plan", "key_count", "subscriber_count", "created_at"]
}

/// A property or an environment of a workspace.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Site {
    #[serde(skip)]
    pub workspace_id: WorkspaceId,
    pub id: SiteId,
    pub name: Name,
    /// Its id is never a credential.
    pub require_key: bool,
    pub created_at: Timestamp,
}

form! {
    pub struct SiteEdit {
        name: Name,
        /// Its id is never a credential.
        require_key: bool,
    }
    immutable ["id", "created_at"]
}

form! {
    pub struct NewSite {
        id: SiteId [required],
        ..edit: SiteEdit,
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Role {
    pub name: RoleName,
    pub permissions: Vec<Permission>,
    pub grants: Vec<Grant>,
    pub built_in: bool,
}

/// Permissions that count only on requests bound to one of the sites.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Grant {
    pub sites: Vec<SiteId>,
    pub permissions: Vec<Permission>,
}

const BUILT_IN_ROLES: [(&str, &[&str]); 5] = [
    ("admin", &[PROXY_WRITE, ANALYTICS_READ, KEYS_MANAGE]),
    ("developer", &[PROXY_WRITE, ANALYTICS_READ]),
    ("member", &[PROXY_WRITE, ANALYTICS_READ]),
    ("owner", &[PROXY_WRITE, ANALYTICS_READ, KEYS_MANAGE]),
    ("viewer", &[ANALYTICS_READ]),
];

/// For a role's permissions. Together with the bound on a key's own, it keeps the identity headers
/// inside Envoy's default of 60 KiB.
const MAX_ROLE_BYTES: usize = 16 << 10;
const MAX_GRANTED_PAIRS: usize = 16_384;

impl Role {
    pub fn check_size(&self, issues: &mut Issues) {
        let granted = self.grants.iter().flat_map(|grant| &grant.permissions);
        if joined_len(&self.permissions) + joined_len(granted) > MAX_ROLE_BYTES {
            let reason = format!(
                "A role's permissions, with its grants, may total {} KiB.",
                MAX_ROLE_BYTES >> 10
            );
            issues.invalid("permissions", reason);
        }
        let granted_pairs: usize = self
            .grants
            .iter()
            .map(|grant| grant.sites.len() * grant.permissions.len())
            .sum();
        if granted_pairs > MAX_GRANTED_PAIRS {
            issues.invalid(
                "grants",
                format!("A role may grant {MAX_GRANTED_PAIRS} pairs of a site and a permission."),
            );
        }
    }

    pub fn all_built_in() -> impl Iterator<Item = Self> {
        BUILT_IN_ROLES.into_iter().map(|(name, permissions)| Self {
            name: RoleName::new_unchecked(name),
            permissions: permissions
                .iter()
                .map(|permission| Permission::new_unchecked(permission))
                .collect(),
            grants: Vec::new(),
            built_in: true,
        })
    }

    pub fn built_in(name: &str) -> Option<Self> {
        Self::all_built_in().find(|role| &*role.name == name)
    }
}

pub type Permissions = Capped<Vec<Permission>, 256>;

form! {
    pub struct GrantForm {
        sites: Capped<Vec<SiteId>, 256> [required],
        permissions: Permissions [required],
    }
}

form! {
    pub struct RoleForm {
        /// If given, the same as in the path.
        name: RoleName,
        permissions: Permissions,
        /// Permissions that count only on requests bound to one of the sites.
        grants: Capped<Vec<GrantForm>, 64>,
    }
}

choice! {
    /// Only an active subscriber's keys work.
    SubscriberStatus { Active = "active", Suspended = "suspended", Cancelled = "cancelled", }
}

/// An end user who holds keys.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Subscriber {
    pub id: SubscriberId,
    pub plan: Option<PlanName>,
    pub status: SubscriberStatus,
    pub created_at: Timestamp,
}

form! {
    pub struct SubscriberForm {
        /// If given, the same as in the path.
        id: SubscriberId,
        /// It can only lower the workspace's plan, unless that lists it in `subscriber_plans`.
        plan: Nullable<PlanName>,
        status: SubscriberStatus,
    }
    immutable ["created_at"]
}

/// What decisions need to know of a workspace.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TenantRecord {
    pub id: WorkspaceId,
    pub slug: Slug,
    pub org: Slug,
    pub status: WorkspaceStatus,
    pub plan: PlanName,
    /// Those that the workspace made itself.
    pub roles: Vec<Role>,
    pub profiles: Profiles,
    pub limit_overrides: Option<LimitOverrides>,
    pub billing: BillingSchedule,
    pub credit_holders: HolderKinds,
}

/// Without the roles, profiles and balances, which are in other tables.
impl From<Workspace> for TenantRecord {
    fn from(workspace: Workspace) -> Self {
        Self {
            id: workspace.id,
            slug: workspace.slug,
            org: workspace.org,
            status: workspace.status,
            plan: workspace.effective_plan,
            roles: Vec::new(),
            profiles: Profiles::default(),
            limit_overrides: workspace.overrides,
            billing: workspace.billing,
            credit_holders: HolderKinds::default(),
        }
    }
}

/// What decisions need to know of a site.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SiteRecord {
    pub id: SiteId,
    pub workspace_id: WorkspaceId,
    pub require_key: bool,
}
