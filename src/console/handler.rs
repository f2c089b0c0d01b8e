//! Runs around every page's handler: finds who the request is from, checks that our own form sent
//! it, loads the workspace that it is about, and renders the result.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::rejection::RawPathParamsRejection;
use axum::extract::{RawPathParams, Request, State};
use axum::http::Method;
use axum::http::request::Parts;
use axum::http::uri::PathAndQuery;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{MethodRouter, get};
use futures_util::future::BoxFuture;

use super::csrf::{check_csrf_token, check_same_origin};
use super::form_data::FormData;
use super::request::PageRequest;
use super::response::PageResponse;
use super::sign_in::{render_onward, render_sign_out, safe_redirect_target};
use super::view::{HtmlPage, url_encode};
use super::{Console, SIGN_IN_PATH};
use crate::manage::Result;
use crate::model::problem::{Code, Problem};
use crate::model::time::Timestamp;
use crate::rest::read_body;

type ExtractedPathParams = std::result::Result<RawPathParams, RawPathParamsRejection>;
type HandlerFuture = BoxFuture<'static, Result<PageResponse>>;

/// The route of a page. One handler shows a form on GET and takes it on POST.
///
/// The handler runs only for a signed-in caller who can reach the workspace in the path, and for a
/// POST only after both CSRF checks. An error that it returns is rendered as a page.
pub fn page<F>(handler: fn(Arc<PageRequest>) -> F) -> MethodRouter<Arc<Console>>
where
    F: Future<Output = Result<PageResponse>> + Send + 'static,
{
    let run = move |State(console): State<Arc<Console>>,
                    path_params: ExtractedPathParams,
                    request: Request| async move {
        let (head, body) = request.into_parts();
        let Ok(path_params) = path_params else {
            return HtmlPage::from(Problem::not_found()).render(None);
        };
        match authenticate(&console, &head, body, sanitize(&path_params)).await {
            Ok(Some(request)) => respond(request, |request| Box::pin(handler(request))).await,
            Ok(None) if is_link_from_another_site(&head) => reload_from_own_page(&head),
            Ok(None) => redirect_to_sign_in(&head),
            Err(problem)
                if matches!(problem.code, Code::WorkspaceSuspended | Code::IpNotAllowed) =>
            {
                render_sign_out("Your key is refused", problem)
            }
            Err(problem) => HtmlPage::from(problem).render(None),
        }
    };
    get(run).post(run)
}

/// Replaces each NUL. No name holds one, and PostgreSQL fails a query that does.
fn sanitize(path_params: &RawPathParams) -> FormData {
    path_params
        .iter()
        .map(|(name, value)| (name.into(), value.replace('\0', "\u{fffd}")))
        .collect()
}

fn is_link_from_another_site(head: &Parts) -> bool {
    let site = head.headers.get("sec-fetch-site");
    head.method == Method::GET && site.is_some_and(|site| site == "cross-site")
}

/// A browser withholds the `Strict` cookie when it follows a link in a mail or a chat, and sends it
/// when our own page leads on. That is safe, since no GET changes anything.
fn reload_from_own_page(head: &Parts) -> Response {
    let target = head.uri.path_and_query().map_or("", PathAndQuery::as_str);
    render_onward("Opening the console", safe_redirect_target(target))
}

fn redirect_to_sign_in(head: &Parts) -> Response {
    // The query is left out, since it may be a search for a whole key.
    let next = url_encode(head.uri.path());
    Redirect::to(&format!("{SIGN_IN_PATH}?next={next}")).into_response()
}

/// Returns `None` if the caller has to sign in. The body is read only once the caller is known.
async fn authenticate(
    console: &Console,
    head: &Parts,
    body: Body,
    path_params: FormData,
) -> Result<Option<PageRequest>> {
    let is_post = head.method == Method::POST;
    if is_post {
        check_same_origin(&head.headers)?;
    }
    let Some(session) = console.sessions.open(&head.headers, Timestamp::now()) else {
        return Ok(None);
    };
    let ip = console.client_ip(head);
    let authenticated = console
        .manager
        .resume_session(session.id, &session.token, ip, Timestamp::now())
        .await;
    let mut call = match authenticated {
        Ok(call) => call,
        Err(problem) if problem.code.status() == 401 => {
            let code = problem.code.as_str();
            tracing::debug!(
                code,
                "ignoring a console session that has ended, or whose token is refused"
            );
            return Ok(None);
        }
        Err(problem) => return Err(problem),
    };

    let mut posted = None;
    if is_post {
        let bytes = read_body(Request::from_parts(head.clone(), body)).await?;
        let form = FormData::parse(&bytes)?;
        let submission_id = check_csrf_token(&session, &form)?;
        // The sender decides how long the body takes, and may have been signed out meanwhile.
        let manager = &console.manager;
        manager.check_session(session.id, Timestamp::now()).await?;
        call = call.with_current_time().with_submission_id(submission_id);
        posted = Some(form);
    }
    Ok(Some(PageRequest {
        capabilities: call.capabilities(),
        call,
        policy: console.manager.gateway.policy.load_full(),
        access: None,
        path: head.uri.path().into(),
        path_params,
        query: FormData::parse_query(&head.uri)?,
        posted,
        now: Timestamp::now(),
        session,
    }))
}

async fn respond(
    mut request: PageRequest,
    handler: impl FnOnce(Arc<PageRequest>) -> HandlerFuture,
) -> Response {
    if !request.slug().is_empty() {
        match request.call.workspace_access(request.slug()).await {
            Ok(access) => request.access = Some(access),
            Err(problem) => return HtmlPage::from(problem).render(Some(&request)),
        }
    }
    let request = Arc::new(request);
    match handler(request.clone()).await {
        Ok(PageResponse::Html(page)) => page.render(Some(&request)),
        Ok(PageResponse::Redirect(url)) => Redirect::to(&url).into_response(),
        Ok(PageResponse::Download(response)) => response,
        Err(problem) => HtmlPage::from(problem).render(Some(&request)),
    }
}
