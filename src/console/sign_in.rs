//! The sign-in page, signing in with a pasted token, and signing out.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::header::{REFERRER_POLICY, REFRESH, SET_COOKIE};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Uri};
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use maud::{Markup, html};
use tokio::time::timeout;

use super::csrf::check_same_origin;
use super::form_data::FormData;
use super::session::MAX_TOKEN_BYTES;
use super::view::{HtmlPage, render_prose, url_encode};
use super::{Console, HOME_PATH, OIDC_START_PATH, SIGN_IN_PATH, SIGN_OUT_PATH, cookies};
use crate::manage::Result;
use crate::model::problem::{Code, Problem};
use crate::model::time::Timestamp;

/// Anybody can send the sign-in form, so a slow one must not tie up the server for long.
const FORM_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_FORM_BYTES: usize = 4 * MAX_TOKEN_BYTES;
/// `next` must fit in the cookie of a single sign-on.
const MAX_NEXT_BYTES: usize = 1_000;

/// Why the sign-in page is shown again.
pub enum SignInFailure {
    Token(Problem),
    SingleSignOn(Problem),
}

pub(super) async fn show(State(console): State<Arc<Console>>, uri: Uri) -> Response {
    // A query with too many fields costs the caller only the redirect to `next`.
    let query = FormData::parse_query(&uri).unwrap_or_default();
    render_page(&console, query.get("next"), None)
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
        Err(problem) => render_page(&console, next, Some(SignInFailure::Token(problem))),
    }
}

pub(super) async fn sign_out(State(console): State<Arc<Console>>, headers: HeaderMap) -> Response {
    if let Err(problem) = check_same_origin(&headers) {
        return HtmlPage::from(problem).render(None);
    }
    if let Some(id) = console.sessions.id_in(&headers, Timestamp::now())
        && let Err(problem) = console.manager.end_session(id).await
    {
        // The cookie stays, since without it the session could not be ended later.
        return render_sign_out("You are still signed in", problem);
    }
    let cookies = cookies::clear_session(is_https(&console, &headers));
    redirect_with_cookies(SIGN_IN_PATH, cookies)
}

/// For a session that can open no page, and so never sees the top bar's button.
pub(super) fn render_sign_out(title: &'static str, problem: Problem) -> Response {
    let body = html! {
        form.card.empty method="post" action=(SIGN_OUT_PATH) {
            p role="alert" { (render_prose(&problem.reason)) }
            button.primary { "Sign out" }
        }
    };
    HtmlPage::new(title, body)
        .with_problem(Some(problem))
        .render(None)
}

/// A redirect would continue a navigation that another site began, and the browser would withhold
/// the `Strict` cookie from it. A refresh is a new navigation, from our own page.
pub(super) fn render_onward(title: &'static str, next: &str) -> Response {
    let body = html! {
        .card.empty { a.button.primary href=(next) { "Go to the console" } }
    };
    let headers = [
        (REFRESH, format!("0; url={next}")),
        // This page's URL may hold a provider's code.
        (REFERRER_POLICY, "no-referrer".into()),
    ];
    (headers, HtmlPage::new(title, body).render(None)).into_response()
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
    let now = Timestamp::now();
    let replaces = console.sessions.id_in(&head.headers, now);
    let id = console
        .manager
        .begin_token_session(token, replaces, console.client_ip(head), now)
        .await?;
    let secure = is_https(console, &head.headers);
    console.sessions.seal(id, token, now, secure)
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

pub fn redirect_with_cookies(url: &str, cookies: Vec<String>) -> Response {
    let headers = AppendHeaders(cookies.into_iter().map(|cookie| (SET_COOKIE, cookie)));
    (headers, Redirect::to(url)).into_response()
}

/// `next` if it is a page of the console, and otherwise the home page. This prevents an open
/// redirect.
pub fn safe_redirect_target(next: &str) -> &str {
    let is_printable = next.bytes().all(|byte| byte.is_ascii_graphic());
    let may_name_a_host = next.contains('\\') || next.contains("//");
    let is_short = next.len() <= MAX_NEXT_BYTES;
    if is_printable && is_short && !may_name_a_host && next.starts_with("/console/") {
        next
    } else {
        HOME_PATH
    }
}

pub(super) fn render_page(
    console: &Console,
    next: &str,
    failure: Option<SignInFailure>,
) -> Response {
    let next = safe_redirect_target(next);
    let (token_problem, sso_problem) = match failure {
        Some(SignInFailure::Token(problem)) => (Some(problem), None),
        Some(SignInFailure::SingleSignOn(problem)) => (None, Some(problem)),
        None => (None, None),
    };
    let policy = console.manager.gateway.policy.load();
    let body = html! {
        @if let Some(problem) = &sso_problem {
            p.notice.bad role="alert" { (render_prose(&problem.reason)) }
        }
        @if let Some(client) = &policy.oidc {
            // It starts on the host to which the provider will return, or its cookie would be lost.
            // A form could not do this: browsers hold each of its redirects to `form-action`.
            @let origin = client.redirect_url.origin().ascii_serialization();
            .card.empty {
                p { "Use your account at your identity provider." }
                a.button.primary href={ (origin) (OIDC_START_PATH) "?next=" (url_encode(next)) } {
                    "Continue with single sign-on"
                }
            }
            details.card.group open[token_problem.is_some()] {
                summary { "Use a token instead" }
                form.fields method="post" action=(SIGN_IN_PATH) {
                    (token_fields(next, token_problem.as_ref()))
                }
            }
        } @else {
            form.card.padded method="post" action=(SIGN_IN_PATH) {
                (token_fields(next, token_problem.as_ref()))
            }
        }
    };
    HtmlPage::new("Sign in to Keyward", body)
        .with_problem(token_problem.or(sso_problem))
        .render(None)
}

fn token_fields(next: &str, problem: Option<&Problem>) -> Markup {
    html! {
        input type="hidden" name="next" value=(next);
        .field {
            label for="token" { "Admin token, JWT or secret key" }
            input #token type="password" name="token" required autofocus autocomplete="off"
                aria-describedby="token-notes"
                aria-invalid=[problem.is_some().then_some("true")];
            #token-notes {
                @if let Some(problem) = problem {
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
}
