//! An authenticated request, as a page's handler sees it.

use std::sync::Arc;

use serde_json::{Value, json};

use super::form_data::FormData;
use super::session::ConsoleSession;
use crate::manage::{Call, Capabilities, Result, WorkspaceAccess};
use crate::model::form::{Field, Input};
use crate::model::problem::Code;
use crate::model::time::Timestamp;
use crate::policy::Policy;

const PAGE_SIZE: u64 = 50;

pub struct PageRequest {
    pub call: Call,
    pub policy: Arc<Policy>,
    pub capabilities: Capabilities,
    /// Set on the pages of a workspace.
    pub access: Option<WorkspaceAccess>,
    pub path: String,
    pub path_params: FormData,
    pub query: FormData,
    /// The form of a POST. It has passed both CSRF checks.
    pub posted: Option<FormData>,
    pub now: Timestamp,
    pub session: ConsoleSession,
}

impl PageRequest {
    /// A segment of the path, by its name in the route. Empty if the route has no such name.
    pub fn path_param(&self, name: &str) -> &str {
        self.path_params.get(name)
    }

    /// The workspace's slug. Empty on the platform's pages.
    pub fn slug(&self) -> &str {
        self.path_param("slug")
    }

    /// The URL of a page of this workspace, or of the platform where there is none.
    pub fn link(&self, suffix: &str) -> String {
        match &self.access {
            Some(access) => format!("/console/w/{}{suffix}", access.slug),
            None => format!("/console{suffix}"),
        }
    }

    pub fn can_view_keys(&self) -> bool {
        self.access.as_ref().is_some_and(|access| access.keys)
    }

    pub fn can_view_usage(&self) -> bool {
        self.access.as_ref().is_some_and(|access| access.usage)
    }

    pub fn is_suspended(&self) -> bool {
        self.access
            .as_ref()
            .is_some_and(|access| access.is_suspended)
    }

    pub fn is_first_page(&self) -> bool {
        self.query.get("cursor").is_empty()
    }

    /// The query of a list: these fields, the URL's cursor, and a default `limit`.
    pub fn list_query<T: Field + Default>(&self, mut fields: Value) -> Input<T> {
        if fields["limit"].is_null() {
            fields["limit"] = json!(PAGE_SIZE);
        }
        fields["cursor"] = self.query.get("cursor").into();
        Input::read(&fields)
    }
}

/// Refuses a page whose only use is a write that the caller may not make. It spares them a form
/// that would fail: `manage` authorizes the write itself.
pub fn require_permission(allowed: bool) -> Result<()> {
    if !allowed {
        return Err(Code::InsufficientPermissions.because("You may not change this."));
    }
    Ok(())
}
