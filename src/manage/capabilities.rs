//! What a caller may do, for an interface that offers nothing else. The operations still check for themselves.

use super::actor::Actor;
use super::authority::Authority;
use super::scope::Area;
use super::{Call, Result};
use crate::model::names::{Name, Slug};

pub struct Capabilities {
    /// As the audit log names the caller.
    pub actor: String,
    pub is_root: bool,
    pub is_key: bool,
    pub writes: bool,
    /// They may add workspaces.
    pub can_create_workspaces: bool,
}

/// A workspace, and the parts of it that the caller may open.
pub struct WorkspaceAccess {
    pub slug: Slug,
    pub name: Name,
    pub keys: bool,
    pub usage: bool,
    pub settings: bool,
}

impl Call {
    pub fn capabilities(&self) -> Capabilities {
        let is_key = matches!(self.actor, Actor::Key(..));
        Capabilities {
            actor: self.actor.name(),
            is_root: self.actor.is_root(),
            is_key,
            writes: self.check_not_read_only().is_ok(),
            can_create_workspaces: !is_key && Authority::for_actor(&self.actor, None).org_wide,
        }
    }

    pub async fn access(&self, slug: &str) -> Result<WorkspaceAccess> {
        let scope = self.read_scope(slug).await?;
        let [keys, usage, settings] = [Area::Keys, Area::Usage, Area::Settings]
            .map(|area| scope.authority.holds(area.permission()));
        Ok(WorkspaceAccess {
            slug: scope.workspace.slug,
            name: scope.workspace.name,
            keys,
            usage,
            settings,
        })
    }
}
