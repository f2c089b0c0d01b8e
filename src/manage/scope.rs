//! A workspace as one actor sees it, and the areas into which permissions divide it.

use super::authority::Authority;
use crate::model::permission::{ADMIN, ANALYTICS_READ, KEYS_MANAGE};
use crate::model::tenant::Workspace;

/// A part of a workspace that one permission gives access to.
#[derive(Debug, Clone, Copy)]
pub enum Area {
    Keys,
    Usage,
    Settings,
}

impl Area {
    pub(super) fn permission(self) -> &'static str {
        match self {
            Self::Keys => KEYS_MANAGE,
            Self::Usage => ANALYTICS_READ,
            Self::Settings => ADMIN,
        }
    }
}

/// A workspace that the actor can see, and what they hold there.
#[derive(Clone)]
pub(super) struct WorkspaceScope {
    pub workspace: Workspace,
    pub authority: Authority,
}
