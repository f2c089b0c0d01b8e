//! A whole HTML page: its head, the heading above its content, and its status.

use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};

use super::assets::{ICON, SCRIPT, STYLESHEET};
use super::navigation::{account_bar, sidebar};
use super::render_prose;
use crate::console::HOME_PATH;
use crate::console::request::PageRequest;
use crate::model::problem::{Code, Problem, RequestId};
use crate::telemetry::log_refusal;

pub struct HtmlPage {
    title: String,
    /// The line under the title.
    lead: Markup,
    /// The buttons beside the title.
    actions: Markup,
    parent: Option<Breadcrumb>,
    body: Markup,
    problem: Option<Problem>,
}

struct Breadcrumb {
    label: String,
    url: String,
}

impl From<Problem> for HtmlPage {
    fn from(problem: Problem) -> Self {
        let body = html! {
            .card.empty {
                p { (render_prose(&problem.reason)) }
                a.button href=(HOME_PATH) { "Go to the console" }
            }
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

    /// A page with no body yet, for a form to fill.
    pub fn titled(title: impl Into<String>) -> Self {
        Self::new(title, html! {})
    }

    pub fn lead(self, lead: Markup) -> Self {
        Self { lead, ..self }
    }

    pub fn actions(self, actions: Markup) -> Self {
        Self { actions, ..self }
    }

    /// Links to the page above this one.
    pub fn parent(self, label: impl Into<String>, url: String) -> Self {
        let label = label.into();
        Self {
            parent: Some(Breadcrumb { label, url }),
            ..self
        }
    }

    pub fn prepend(self, first: Markup) -> Self {
        Self {
            body: html! { (first) (self.body) },
            ..self
        }
    }

    /// Gives the page the problem's status, and has it logged. The body must tell of the problem.
    pub fn with_problem(self, problem: Option<Problem>) -> Self {
        Self { problem, ..self }
    }

    /// Without a request, the page has no navigation.
    pub fn render(self, request: Option<&PageRequest>) -> Response {
        let document = self.render_document(request);
        if let Some(problem) = &self.problem {
            let details = format_args!("a request to the console");
            log_refusal(RequestId::generate(), problem, true, details);
        }
        (self.status(), Html(document.into_string())).into_response()
    }

    fn status(&self) -> StatusCode {
        let Some(problem) = &self.problem else {
            return StatusCode::OK;
        };
        match problem.code.status() {
            // A 401 must challenge for HTTP's own authentication, which a page does not take.
            401 => StatusCode::FORBIDDEN,
            status => StatusCode::from_u16(status).unwrap_or_default(),
        }
    }

    fn render_document(&self, request: Option<&PageRequest>) -> Markup {
        html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    meta name="color-scheme" content="light dark";
                    title { (self.title) " · Keyward" }
                    link rel="icon" href=(ICON.versioned_url());
                    link rel="stylesheet" href=(STYLESHEET.versioned_url());
                    script type="module" src=(SCRIPT.versioned_url()) {}
                }
                body.alone[request.is_none()] {
                    a.skip href="#content" { "Skip to the content" }
                    header.top {
                        a.brand href=(HOME_PATH) {
                            img src=(ICON.versioned_url()) alt="" width="24" height="24";
                            "Keyward"
                        }
                        @if let Some(request) = request { (account_bar(request)) }
                    }
                    @if let Some(request) = request { (sidebar(request)) }
                    main #content {
                        @if let Some(message) = request.and_then(flash_message) {
                            p.notice.good role="status" { (message) }
                        }
                        @if request.is_some_and(PageRequest::is_suspended) {
                            p.notice.bad { "This workspace is suspended. All of its keys are refused." }
                        }
                        (self.render_heading())
                        (self.body)
                    }
                }
            }
        }
    }

    fn render_heading(&self) -> Markup {
        html! {
            header.heading {
                div {
                    @if let Some(parent) = &self.parent {
                        a.parent href=(parent.url) { (parent.label) }
                    }
                    h1 { (self.title) }
                    .lead { (self.lead) }
                }
                .actions { (self.actions) }
            }
        }
    }
}

/// `?done=` only chooses among fixed messages, so a link cannot put its own words on a page.
fn flash_message(request: &PageRequest) -> Option<&'static str> {
    match request.query.get("done") {
        "created" => Some("Created."),
        "saved" => Some("Saved. The change is in effect."),
        "deleted" => Some("Deleted."),
        "revoked" => Some("Revoked. Requests with this key are refused from now on."),
        "restored" => Some("Restored."),
        _ => None,
    }
}
