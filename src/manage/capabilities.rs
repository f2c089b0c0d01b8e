//! What an actor may do, so that the console offers nothing else. These are hints: each operation
//! makes its own checks.

use super::authority::Authority;
use super::scope::Area;
use super::{Call, Result};
use crate::model::credits::HolderKinds;
use crate::model::names::{Name, Slug};
use crate::model::tenant::WorkspaceStatus;
use crate::policy::tenant::Tenant;

pub struct Capabilities {
    /// The actor's name in the audit log.
    pub actor: String,
    pub is_root: bool,
    pub is_key: bool,
    /// False for a read-only key.
    pub can_write: bool,
    pub can_create_workspaces: bool,
    pub can_view_overview: bool,
}

/// A workspace, and the areas of it that the actor has access to.
pub struct WorkspaceAccess {
    pub slug: Slug,
    pub name: Name,
    pub is_suspended: bool,
    pub keys: bool,
    pub usage: bool,
    pub settings: bool,
    /// It has a balance, or the config has a meter.
    pub uses_credits: bool,
}

impl Call {
    pub fn capabilities(&self) -> Capabilities {
        let is_key = self.actor.is_key();
        Capabilities {
            actor: self.actor.name(),
            is_root: self.actor.is_root(),
            is_key,
            can_write: self.check_not_read_only().is_ok(),
            can_view_overview: self.check_admin_throughout().is_ok(),
            can_create_workspaces: !is_key && Authority::for_actor(&self.actor, &[]).org_wide,
        }
    }

    pub async fn workspace_access(&self, slug: &str) -> Result<WorkspaceAccess> {
        let scope = self.read_scope(slug).await?;
        let tenant = self
            .gateway()
            .cache
            .get::<Tenant>(&scope.workspace.id)
            .await?;
        let has_balance =
            tenant.is_some_and(|tenant| tenant.credit_holders != HolderKinds::default());
        Ok(WorkspaceAccess {
            uses_credits: has_balance || !self.policy.meters.0.is_empty(),
            is_suspended: scope.workspace.status == WorkspaceStatus::Suspended,
            slug: scope.workspace.slug,
            name: scope.workspace.name,
            keys: scope.authority.holds(Area::Keys.permission()),
            usage: scope.authority.holds(Area::Usage.permission()),
            settings: scope.authority.holds(Area::Settings.permission()),
        })
    }
}
