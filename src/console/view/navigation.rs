//! The top bar and the sidebar of a signed-in caller.

use maud::{Markup, html};

use crate::console::request::PageRequest;
use crate::manage::{Capabilities, WorkspaceAccess};

struct NavLink {
    label: &'static str,
    /// What follows the workspace's or the platform's URL.
    suffix: &'static str,
    visible: bool,
}

impl NavLink {
    fn new(label: &'static str, suffix: &'static str) -> Self {
        Self {
            label,
            suffix,
            visible: true,
        }
    }

    fn only_if(self, visible: bool) -> Self {
        Self { visible, ..self }
    }
}

/// The current workspace, the caller's name and the sign-out button.
pub fn account_bar(request: &PageRequest) -> Markup {
    let actor = &request.capabilities.actor;
    html! {
        @if let Some(access) = &request.access {
            a.place href=(request.link("")) { (access.name) }
        }
        form.who method="post" action="/console/sign-out" {
            span title=(actor) { (actor) }
            button { "Sign out" }
        }
    }
}

/// Links to the pages that the caller may open.
pub fn sidebar(request: &PageRequest) -> Markup {
    let links = match &request.access {
        Some(access) => workspace_links(access, &request.capabilities),
        None => platform_links(&request.capabilities),
    };
    html! {
        nav.side aria-label="Sections" {
            @for link in links.iter().filter(|link| link.visible) {
                @let url = request.link(link.suffix);
                @let is_current = request.path.starts_with(&url);
                a href=(url) aria-current=[is_current.then_some("page")] { (link.label) }
            }
            @if request.access.is_some() {
                a.apart href="/console/workspaces" { "All workspaces" }
            } @else {
                a.apart href="/docs" { "REST API" }
            }
        }
    }
}

fn workspace_links(access: &WorkspaceAccess, capabilities: &Capabilities) -> Vec<NavLink> {
    vec![
        NavLink::new("Overview", "/usage").only_if(access.usage),
        NavLink::new("Keys", "/keys").only_if(access.keys),
        NavLink::new("Explain", "/explain").only_if(access.keys && capabilities.can_write),
        NavLink::new("Subscribers", "/subscribers").only_if(access.keys),
        NavLink::new("Billing", "/billing").only_if(access.usage),
        NavLink::new("Credits", "/credits").only_if(access.usage && access.uses_credits),
        NavLink::new("Sites", "/sites").only_if(access.settings),
        NavLink::new("Roles", "/roles").only_if(access.settings),
        NavLink::new("Profiles", "/profiles").only_if(access.settings),
        NavLink::new("Audit log", "/audit").only_if(access.settings),
        NavLink::new("Settings", "/settings").only_if(access.settings),
    ]
}

fn platform_links(capabilities: &Capabilities) -> Vec<NavLink> {
    vec![
        NavLink::new("Workspaces", "/workspaces"),
        NavLink::new("Plans", "/plans"),
        NavLink::new("Organizations", "/orgs").only_if(capabilities.is_root),
        NavLink::new("Billing", "/billing").only_if(capabilities.is_root),
        NavLink::new("Audit log", "/audit").only_if(capabilities.is_root),
        NavLink::new("Leaked key", "/leak").only_if(capabilities.can_write),
    ]
}
