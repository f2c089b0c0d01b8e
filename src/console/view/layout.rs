//! A whole page: its head, the navigation, and the heading above its content.

use std::sync::LazyLock;

use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};

use super::prose;
use crate::console::HOME;
use crate::console::request::PageRequest;
use crate::model::problem::{Code, Problem, RequestId};
use crate::telemetry::log_refusal;

/// Each is a name, a type and the content.
pub const ASSETS: [(&str, &str, &str); 3] = [
    (
        "console.css",
        "text/css",
        include_str!("../assets/console.css"),
    ),
    (
        "console.js",
        "text/javascript",
        include_str!("../assets/console.js"),
    ),
    (
        "icon.svg",
        "image/svg+xml",
        include_str!("../assets/icon.svg"),
    ),
];

/// What `?done=` may say. The address chooses among these, so a link cannot put its own words on a page.
const NEWS: [(&str, &str); 5] = [
    ("created", "Created."),
    ("saved", "Saved. The change is in effect."),
    ("deleted", "Deleted."),
    (
        "revoked",
        "Revoked. Requests with this key are refused from now on.",
    ),
    ("restored", "Restored."),
];

pub struct HtmlPage {
    title: String,
    lead: Markup,
    actions: Markup,
    /// The label and the address of the page above this one.
    parent: Option<(String, String)>,
    body: Markup,
    problem: Option<Problem>,
}

impl From<Problem> for HtmlPage {
    fn from(problem: Problem) -> Self {
        let body = html! {
            .card.empty { p { (prose(&problem.reason)) } a.button href=(HOME) { "Go to the console" } }
        };
        let title = match problem.code {
            Code::NotFound => "Not found",
            Code::AlreadySubmitted => "Done already",
            _ if problem.code.status() >= 500 => "Something went wrong",
            _ => "That cannot be done",
        };
        Self::new(title, body).with_problem(Some(problem))
    }
}

impl HtmlPage {
    pub fn new(title: impl Into<String>, body: Markup) -> Self {
        Self {
            title: title.into(),
            lead: html! {},
            actions: html! {},
            parent: None,
            body,
            problem: None,
        }
    }

    /// One whose content is a form.
    pub fn titled(title: impl Into<String>) -> Self {
        Self::new(title, html! {})
    }

    pub fn lead(self, lead: Markup) -> Self {
        Self { lead, ..self }
    }

    pub fn actions(self, actions: Markup) -> Self {
        Self { actions, ..self }
    }

    pub fn parent(self, label: impl Into<String>, address: String) -> Self {
        Self {
            parent: Some((label.into(), address)),
            ..self
        }
    }

    pub fn prepend(self, first: Markup) -> Self {
        Self {
            body: html! { (first) (self.body) },
            ..self
        }
    }

    /// The page tells of a refusal, and has its status.
    pub fn with_problem(self, problem: Option<Problem>) -> Self {
        Self { problem, ..self }
    }

    pub fn render(self, request: Option<&PageRequest>) -> Response {
        static VERSION: LazyLock<u32> = LazyLock::new(|| {
            crc32fast::hash(ASSETS.map(|(.., content)| content).concat().as_bytes())
        });
        let asset = |name: &str| format!("/console/assets/{name}?v={:x}", *VERSION);
        let news = request.and_then(|request| {
            NEWS.iter()
                .find(|(word, _)| *word == request.query.get("done"))
        });
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    meta name="color-scheme" content="light dark";
                    title { (self.title) " · Keyward" }
                    link rel="icon" href=(asset("icon.svg"));
                    link rel="stylesheet" href=(asset("console.css"));
                    script type="module" src=(asset("console.js")) {}
                }
                body.alone[request.is_none()] {
                    a.skip href="#content" { "Skip to the content" }
                    header.top {
                        a.brand href=(HOME) { img src=(asset("icon.svg")) alt="" width="24" height="24"; "Keyward" }
                        @if let Some(request) = request { (whereabouts(request)) }
                    }
                    @if let Some(request) = request { (navigation(request)) }
                    main #content {
                        @if let Some((_, news)) = news { p.notice.good role="status" { (news) } }
                        header.heading {
                            div {
                                @if let Some((label, address)) = &self.parent { a.parent href=(address) { (label) } }
                                h1 { (self.title) }
                                .lead { (self.lead) }
                            }
                            .actions { (self.actions) }
                        }
                        (self.body)
                    }
                }
            }
        };
        let status = self.problem.as_ref().map_or(200, |problem| {
            log_refusal(
                RequestId::generate(),
                problem,
                true,
                format_args!("a request to the console"),
            );
            // A 401 must challenge for HTTP's own authentication, which a page does not take.
            if problem.code.status() == 401 {
                403
            } else {
                problem.code.status()
            }
        });
        (
            StatusCode::from_u16(status).unwrap_or_default(),
            Html(page.into_string()),
        )
            .into_response()
    }
}

fn whereabouts(request: &PageRequest) -> Markup {
    html! {
        @if let Some(access) = &request.access { a.place href=(request.link("")) { (access.name) } }
        form.who method="post" action="/console/sign-out" {
            span title=(request.capabilities.actor) { (request.capabilities.actor) }
            button { "Sign out" }
        }
    }
}

/// Only the pages that the caller may open.
fn navigation(request: &PageRequest) -> Markup {
    let capabilities = &request.capabilities;
    let pages = match &request.access {
        Some(access) => vec![
            ("Overview", "/usage", access.usage),
            ("Keys", "/keys", access.keys),
            ("Explain", "/explain", access.keys && capabilities.writes),
            ("Subscribers", "/subscribers", access.keys),
            ("Billing", "/billing", access.usage),
            ("Sites", "/sites", access.settings),
            ("Roles", "/roles", access.settings),
            ("Profiles", "/profiles", access.settings),
            ("Audit log", "/audit", access.settings),
            ("Settings", "/settings", access.settings),
        ],
        None => vec![
            ("Workspaces", "/workspaces", true),
            ("Plans", "/plans", true),
            ("Organizations", "/orgs", capabilities.is_root),
            ("Billing", "/billing", capabilities.is_root),
            ("Audit log", "/audit", capabilities.is_root),
            ("Leaked key", "/leak", capabilities.writes),
        ],
    };
    html! {
        nav.side aria-label="Sections" {
            @for (label, rest, _) in pages.iter().filter(|(.., open)| *open) {
                @let address = request.link(rest);
                a href=(address) aria-current=[request.path.starts_with(&address).then_some("page")] { (label) }
            }
            @if request.access.is_some() { a.apart href="/console/workspaces" { "All workspaces" } } @else { a.apart href="/docs" { "REST API" } }
        }
    }
}
