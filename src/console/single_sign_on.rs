//! The browser's side of single sign-on: sending it to the provider, and taking it back.
//!
//! All that the second step needs is sealed in a cookie. So any replica can take it, and a stranger
//! who begins a sign-in has nothing stored.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header::SET_COOKIE;
use axum::http::{HeaderMap, Uri};
use axum::response::{AppendHeaders, IntoResponse, Response};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::cookies::{self, SIGN_IN_LIFETIME};
use super::form_data::FormData;
use super::sign_in::{
    SignInFailure, redirect_with_cookies, render_onward, render_page, safe_redirect_target,
};
use super::view::HtmlPage;
use super::{Console, HOME_PATH};
use crate::manage::{Result, SessionId};
use crate::model::problem::{Code, Problem};
use crate::model::time::Timestamp;
use crate::oidc::{AuthorizationResponse, PendingSignIn};
use crate::policy::issuer::OidcClient;

#[derive(Serialize, Deserialize)]
struct SignInCookie {
    pending: PendingSignIn,
    /// The page to show afterwards.
    next: String,
    /// The browser's earlier session, whose `Strict` cookie it will not send on its way back.
    replaces: Option<SessionId>,
}

pub(super) async fn start(
    State(console): State<Arc<Console>>,
    uri: Uri,
    headers: HeaderMap,
) -> Response {
    let policy = console.manager.gateway.policy.load_full();
    let Some(client) = &policy.oidc else {
        return HtmlPage::from(Problem::not_found()).render(None);
    };
    let query = FormData::parse_query(&uri).unwrap_or_default();
    let next = safe_redirect_target(query.get("next"));
    match redirect_to_provider(&console, client, &headers, next).await {
        Ok(response) => response,
        Err(problem) => render_failure(&console, next, problem),
    }
}

pub(super) async fn callback(
    State(console): State<Arc<Console>>,
    uri: Uri,
    headers: HeaderMap,
) -> Response {
    let policy = console.manager.gateway.policy.load_full();
    let Some(client) = &policy.oidc else {
        return HtmlPage::from(Problem::not_found()).render(None);
    };
    let query = FormData::parse_query(&uri).unwrap_or_default();
    // Nothing else of the query is read before this, so a link cannot put its own words on a page.
    let Some(cookie) = open_cookie(&console, &headers, query.get("state")) else {
        let reason = "This sign-in took too long, or did not begin in this browser. Try again.";
        return render_failure(&console, HOME_PATH, Code::KeyInvalid.because(reason));
    };
    let page = match begin_session(&console, client, &cookie, &query).await {
        Ok(session_cookies) => render_success(&cookie.next, session_cookies),
        Err(problem) => render_failure(&console, &cookie.next, problem),
    };
    let spent = cookies::clear_sign_in(is_https(client));
    (AppendHeaders([(SET_COOKIE, spent)]), page).into_response()
}

async fn redirect_to_provider(
    console: &Console,
    client: &OidcClient,
    headers: &HeaderMap,
    next: &str,
) -> Result<Response> {
    let (url, pending) = console.relying_party.begin(client).await?;
    let now = Timestamp::now();
    let cookie = SignInCookie {
        pending,
        next: next.into(),
        replaces: console.sessions.id_in(headers, now),
    };
    let content = json!(cookie).to_string();
    let expiry = now.plus(SIGN_IN_LIFETIME);
    let value = console
        .sign_ins
        .seal(&rand::random(), content.as_bytes(), expiry)?;
    let set_cookie = cookies::set_sign_in(&value, is_https(client));
    Ok(redirect_with_cookies(url.as_str(), vec![set_cookie]))
}

/// `None` unless this browser began the sign-in that has this `state`.
fn open_cookie(console: &Console, headers: &HeaderMap, state: &str) -> Option<SignInCookie> {
    let value = cookies::read_sign_in(headers)?;
    let (_, content) = console.sign_ins.open(&value, Timestamp::now())?;
    let cookie: SignInCookie = serde_json::from_slice(&content).ok()?;
    if !cookie.pending.has_state(state) {
        return None;
    }
    Some(cookie)
}

/// Returns the session's `Set-Cookie` values.
async fn begin_session(
    console: &Console,
    client: &OidcClient,
    cookie: &SignInCookie,
    query: &FormData,
) -> Result<Vec<String>> {
    let response = AuthorizationResponse {
        code: query.get("code"),
        iss: query.get("iss"),
        error: query.get("error"),
        error_description: query.get("error_description"),
    };
    let identity = console
        .relying_party
        .finish(client, &cookie.pending, &response)
        .await?;
    let now = Timestamp::now();
    let id = console
        .manager
        .begin_oidc_session(identity, cookie.replaces, now)
        .await?;
    console.sessions.seal(id, b"", now, is_https(client))
}

fn is_https(client: &OidcClient) -> bool {
    client.redirect_url.scheme() == "https"
}

fn render_success(next: &str, session_cookies: Vec<String>) -> Response {
    let cookies = session_cookies.into_iter();
    let cookies = AppendHeaders(cookies.map(|cookie| (SET_COOKIE, cookie)));
    (cookies, render_onward("You are signed in", next)).into_response()
}

fn render_failure(console: &Console, next: &str, problem: Problem) -> Response {
    render_page(console, next, Some(SignInFailure::SingleSignOn(problem)))
}
