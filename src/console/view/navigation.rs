//! The top bar and the sidebar of a signed-in caller.

use maud::{Markup, html};

use super::csrf_input;
use crate::console::request::PageRequest;
use crate::manage::WorkspaceAccess;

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

    /// Every page is under the home page's URL, so that one must match exactly.
    fn is_current(&self, url: &str, path: &str) -> bool {
        path == url || (!self.suffix.is_empty() && path.starts_with(url))
    }
}

/// The current workspace, the search, the caller's name and the sign-out button.
pub fn account_bar(request: &PageRequest) -> Markup {
    let actor = &request.capabilities.actor;
    let hint = if request.can_view_keys() {
        "Search keys, or paste an error"
    } else {
        "Search workspaces, or paste an error"
    };
    html! {
        @if let Some(access) = &request.access {
            a.place href=(request.link("")) { (access.name) }
        }
        form.find role="search" method="post" action=(request.link("/search")) autocomplete="off" {
            (csrf_input(request))
            input type="search" name="q" placeholder=(hint) aria-label=(hint) spellcheck="false";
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
        Some(access) => workspace_links(request, access),
        None => platform_links(request),
    };
    html! {
        nav.side aria-label="Sections" {
            @for link in links.iter().filter(|link| link.visible) {
                @let url = request.link(link.suffix);
                @let is_current = link.is_current(&url, &request.path);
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

fn workspace_links(request: &PageRequest, access: &WorkspaceAccess) -> Vec<NavLink> {
    let capabilities = &request.capabilities;
    let features = &request.policy.features;
    let has_log = !request.call.log_retention().is_off();
    let has_profiles = !features.profiles.is_empty();
    vec![
        NavLink::new("Overview", "/usage").only_if(access.usage),
        NavLink::new("Keys", "/keys").only_if(access.keys),
        NavLink::new("Requests", "/requests").only_if(access.usage && has_log),
        NavLink::new("Explain", "/explain").only_if(access.keys && capabilities.can_write),
        NavLink::new("Subscribers", "/subscribers").only_if(access.keys),
        NavLink::new("Billing", "/billing").only_if(access.usage),
        NavLink::new("Credits", "/credits").only_if(access.usage && access.uses_credits),
        NavLink::new("Sites", "/sites").only_if(access.settings && features.sites),
        NavLink::new("Roles", "/roles").only_if(access.settings),
        NavLink::new("Profiles", "/profiles").only_if(access.settings && has_profiles),
        NavLink::new("Audit log", "/audit").only_if(access.settings),
        NavLink::new("Settings", "/settings").only_if(access.settings),
    ]
}

fn platform_links(request: &PageRequest) -> Vec<NavLink> {
    let capabilities = &request.capabilities;
    let call = &request.call;
    let has_log = call.may_list_every_request() && !call.log_retention().is_off();
    vec![
        NavLink::new("Home", "").only_if(capabilities.can_create_workspaces),
        NavLink::new("Workspaces", "/workspaces"),
        NavLink::new("Requests", "/requests").only_if(has_log),
        NavLink::new("Plans", "/plans"),
        NavLink::new("Organizations", "/orgs").only_if(capabilities.is_root),
        NavLink::new("Billing", "/billing").only_if(capabilities.is_root),
        NavLink::new("Audit log", "/audit").only_if(capabilities.is_root),
        NavLink::new("Leaked key", "/leak").only_if(capabilities.can_write),
    ]
}
