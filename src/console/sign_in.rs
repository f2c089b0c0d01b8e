//! Signing in and out.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::header::SET_COOKIE;
use axum::http::request::Parts;
use axum::http::{HeaderMap, Uri};
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use maud::html;
use tokio::time::timeout;

use super::csrf::check_same_origin;
use super::form_data::FormData;
use super::session::MAX_TOKEN_BYTES;
use super::view::HtmlPage;
use super::{Console, HOME_PATH, SIGN_IN_PATH, cookies};
use crate::manage::Result;
use crate::model::problem::{Code, Problem};
use crate::model::time::Timestamp;

/// Anybody can send the sign-in form, so a slow one must not tie up the server for long.
const FORM_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_FORM_BYTES: usize = 4 * MAX_TOKEN_BYTES;

pub async fn show(uri: Uri) -> Response {
    // A query with too many fields costs the caller only the redirect to `next`.
    let query = FormData::parse_query(&uri).unwrap_or_default();
    render_form(query.get("next"), None)
}

pub(super) async fn submit(State(console): State<Arc<Console>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let form = match read_form(&head, body).await {
        Ok(form) => form,
        Err(problem) => return HtmlPage::from(problem).render(None),
    };
    let next = form.get("next");
    let token = form.get("token").trim();
    let token = token.strip_prefix("Bearer ").unwrap_or(token);
    match start_session(&console, &head, token.as_bytes()).await {
        Ok(cookies) => redirect_with_cookies(safe_redirect_target(next), cookies),
        Err(problem) => render_form(next, Some(problem)),
    }
}

pub(super) async fn sign_out(State(console): State<Arc<Console>>, headers: HeaderMap) -> Response {
    if let Err(problem) = check_same_origin(&headers) {
        return HtmlPage::from(problem).render(None);
    }
    let cookies = cookies::clear_session(is_https(&console, &headers));
    redirect_with_cookies(SIGN_IN_PATH, cookies)
}

async fn read_form(head: &Parts, body: Body) -> Result<FormData> {
    check_same_origin(&head.headers)?;
    let bytes = timeout(FORM_TIMEOUT, to_bytes(body, MAX_FORM_BYTES))
        .await
        .map_err(|_| Code::RequestTimeout.because("The form did not arrive in time."))?
        .map_err(|_| Code::PayloadTooLarge.because("This is too long to be a token."))?;
    FormData::parse(&bytes)
}

/// Authenticates the token, and returns the `Set-Cookie` values of its session.
async fn start_session(console: &Console, head: &Parts, token: &[u8]) -> Result<Vec<String>> {
    if token.is_empty() {
        return Err(Code::KeyMissing.because("Paste a token."));
    }
    if token.len() > MAX_TOKEN_BYTES {
        let reason = format!(
            "This token has {} bytes, and a session holds up to {MAX_TOKEN_BYTES}. Have its issuer \
             send fewer groups or other claims.",
            token.len()
        );
        return Err(Code::KeyMissing.because(reason));
    }
    console
        .manager
        .authenticate(token, console.client_ip(head), Timestamp::now())
        .await?;
    console
        .sessions
        .seal(token, Timestamp::now(), is_https(console, &head.headers))
        .map_err(|_| Code::Internal.because("The session could not be sealed."))
}

/// A proxy may have ended TLS before us. Believing one that lies only makes the cookie stricter.
fn is_https(console: &Console, headers: &HeaderMap) -> bool {
    let says_https = |name| {
        headers
            .get(name)
            .is_some_and(|value| value.as_bytes().starts_with(b"https"))
    };
    console.tls || says_https("origin") || says_https("x-forwarded-proto")
}

fn redirect_with_cookies(url: &str, cookies: Vec<String>) -> Response {
    let headers = AppendHeaders(cookies.into_iter().map(|cookie| (SET_COOKIE, cookie)));
    (headers, Redirect::to(url)).into_response()
}

/// `next` if it is a page of the console, and otherwise the home page. This prevents an open
/// redirect.
fn safe_redirect_target(next: &str) -> &str {
    let is_printable = next.bytes().all(|byte| byte.is_ascii_graphic());
    let may_name_a_host = next.contains('\\') || next.contains("//");
    if is_printable && !may_name_a_host && next.starts_with("/console/") {
        next
    } else {
        HOME_PATH
    }
}

fn render_form(next: &str, problem: Option<Problem>) -> Response {
    let body = html! {
        form.card.padded method="post" action=(SIGN_IN_PATH) {
            input type="hidden" name="next" value=(safe_redirect_target(next));
            .field {
                label for="token" { "Admin token, JWT or secret key" }
                input #token type="password" name="token" required autofocus autocomplete="off"
                    aria-describedby="token-notes"
                    aria-invalid=[problem.is_some().then_some("true")];
                #token-notes {
                    @if let Some(problem) = &problem {
                        p.error role="alert" { (problem.reason) }
                    }
                    p.hint {
                        "A server on its own keeps its admin token in "
                        code.tight { "keyward-data/admin-token" } "."
                    }
                }
            }
            button.primary.wide { "Sign in" }
        }
    };
    HtmlPage::new("Sign in to Keyward", body)
        .with_problem(problem)
        .render(None)
}
