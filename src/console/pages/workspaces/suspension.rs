//! Suspending a workspace, and resuming it.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::json;

use crate::console::request::{PageRequest, require_permission};
use crate::console::response::PageResponse;
use crate::console::view::{HtmlPage, StatusColor, cancel_button, confirmation};
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::tenant::WorkspaceStatus;

pub async fn suspend(request: Arc<PageRequest>) -> Result<PageResponse> {
    let consequences = html! {
        ul.consequences {
            li { "All of its keys are refused at once, with " code { "workspace_suspended" } "." }
            li { "Its live streams end." }
            li { "Nothing is deleted, and its plan's base price still applies." }
            li { "You can resume it at any time." }
        }
    };
    let status = WorkspaceStatus::Suspended;
    set_status(
        &request,
        status,
        "Suspend",
        StatusColor::Danger,
        consequences,
    )
    .await
}

pub async fn resume(request: Arc<PageRequest>) -> Result<PageResponse> {
    let consequences =
        html! { p { "Its keys work again at once, unless they are revoked or have expired." } };
    let status = WorkspaceStatus::Active;
    set_status(
        &request,
        status,
        "Resume",
        StatusColor::Neutral,
        consequences,
    )
    .await
}

async fn set_status(
    request: &PageRequest,
    status: WorkspaceStatus,
    verb: &str,
    color: StatusColor,
    consequences: Markup,
) -> Result<PageResponse> {
    let workspace = request.call.workspace(request.slug()).await?;
    require_permission(request.capabilities.is_root)?;
    if request.posted.is_some() {
        let input = Input::read(&json!({"status": status}));
        request.call.edit_workspace(request.slug(), input).await?;
        return Ok(PageResponse::Redirect(request.link("/settings?done=saved")));
    }
    let settings_url = request.link("/settings");
    let cancel = cancel_button(&settings_url);
    let body = confirmation(request, consequences, verb, color, cancel);
    let title = format!("{verb} {}?", workspace.name);
    Ok(HtmlPage::new(title, body)
        .parent("Settings", settings_url)
        .into())
}
