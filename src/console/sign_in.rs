//! Signing in and out.

use std::sync::Arc;
use std::time::Duration;

use axum::body::to_bytes;
use axum::extract::{Request, State};
use axum::http::header::SET_COOKIE;
use axum::http::{HeaderMap, Uri};
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use maud::html;
use tokio::time::timeout;

use super::form::FormData;
use super::request::check_same_origin;
use super::session::{self, MAX_TOKEN_BYTES};
use super::view::HtmlPage;
use super::{Console, HOME};
use crate::manage::Result;
use crate::model::problem::{Code, Problem};
use crate::model::time::Timestamp;

pub const PATH: &str = "/console/sign-in";
const FORM_DEADLINE: Duration = Duration::from_secs(3);

pub async fn show(address: Uri) -> Response {
    let query = FormData::parse(address.query().unwrap_or_default().as_bytes()).unwrap_or_default();
    form(query.get("next"), None)
}

pub(super) async fn submit(State(console): State<Arc<Console>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let reading = async {
        check_same_origin(&head.headers)?;
        // Anybody can send this form, so it must not hold a place for long.
        let bytes = timeout(FORM_DEADLINE, to_bytes(body, 4 * MAX_TOKEN_BYTES)).await;
        let bytes =
            bytes.map_err(|_| Code::RequestTimeout.because("The form did not arrive in time."))?;
        FormData::parse(
            &bytes.map_err(|_| Code::PayloadTooLarge.because("This is too long to be a token."))?,
        )
    };
    let values = match reading.await {
        Ok(values) => values,
        Err(problem) => return HtmlPage::from(problem).render(None),
    };
    let token = values.get("token").trim();
    let token = token.strip_prefix("Bearer ").unwrap_or(token).as_bytes();
    let beginning = async {
        if !(1..=MAX_TOKEN_BYTES).contains(&token.len()) {
            return Err(Code::KeyMissing
                .because(format!("Paste a token of up to {MAX_TOKEN_BYTES} bytes.")));
        }
        console
            .manager
            .authenticate(token, console.client(&head), Timestamp::now())
            .await?;
        let cookies =
            console
                .sessions
                .seal(token, Timestamp::now(), console.is_secure(&head.headers));
        cookies.ok_or_else(|| Code::Internal.because("The session could not be sealed."))
    };
    match beginning.await {
        Ok(cookies) => setting(cookies, destination(values.get("next"))),
        Err(problem) => form(values.get("next"), Some(problem)),
    }
}

pub(super) async fn leave(State(console): State<Arc<Console>>, headers: HeaderMap) -> Response {
    let left: Result<_> = check_same_origin(&headers)
        .map(|()| setting(session::set("", console.is_secure(&headers)), PATH));
    left.unwrap_or_else(|problem| HtmlPage::from(problem).render(None))
}

impl Console {
    /// A proxy may have ended TLS before us. Believing one that lies only makes the cookie stricter.
    fn is_secure(&self, headers: &HeaderMap) -> bool {
        let says = |name| {
            headers
                .get(name)
                .is_some_and(|value| value.as_bytes().starts_with(b"https"))
        };
        self.tls || says("origin") || says("x-forwarded-proto")
    }
}

fn setting(cookies: Vec<String>, address: &str) -> Response {
    (
        AppendHeaders(cookies.into_iter().map(|cookie| (SET_COOKIE, cookie))),
        Redirect::to(address),
    )
        .into_response()
}

/// Only ever a page of the console.
fn destination(next: &str) -> &str {
    let plain = next
        .bytes()
        .all(|byte| byte.is_ascii_graphic() && byte != b'\\')
        && !next.contains("//");
    if plain && next.starts_with("/console/") {
        next
    } else {
        HOME
    }
}

fn form(next: &str, problem: Option<Problem>) -> Response {
    let body = html! {
        form.card.padded method="post" action=(PATH) {
            input type="hidden" name="next" value=(destination(next));
            .field {
                label for="token" { "Admin token, JWT or secret key" }
                input #token type="password" name="token" required autofocus autocomplete="off"
                    aria-describedby="token-notes" aria-invalid=[problem.as_ref().map(|_| "true")];
                #token-notes {
                    @if let Some(problem) = &problem { p.error role="alert" { (problem.reason) } }
                    p.hint { "A server on its own keeps its admin token in " code.tight { "keyward-data/admin-token" } "." }
                }
            }
            button.primary.wide { "Sign in" }
        }
    };
    HtmlPage::new("Sign in to Keyward", body)
        .with_problem(problem)
        .render(None)
}
