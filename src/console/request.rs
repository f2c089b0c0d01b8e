//! Admits a request to a page: who it is from, whether our own form sent it, and which workspace it is about.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::rejection::RawPathParamsRejection;
use axum::extract::{RawPathParams, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{MethodRouter, get};
use serde_json::{Value, json};

use super::form::FormData;
use super::session::ConsoleSession;
use super::view::{HtmlPage, url_encode};
use super::{Console, sign_in};
use crate::manage::{Call, Capabilities, Result, WorkspaceAccess};
use crate::model::form::{Field, Input};
use crate::model::problem::{Code, Problem};
use crate::model::time::Timestamp;
use crate::policy::Policy;
use crate::rest::{credentials_and_peer, read_body};

/// The hidden field that holds a form's ticket.
pub const CSRF_FIELD: &str = "_ticket";
const PAGE_SIZE: u64 = 50;

pub struct PageRequest {
    pub call: Call,
    pub policy: Arc<Policy>,
    pub capabilities: Capabilities,
    /// On the pages of a workspace.
    pub access: Option<WorkspaceAccess>,
    pub path: String,
    pub query: FormData,
    /// The form, if one was sent.
    pub posted: Option<FormData>,
    pub now: Timestamp,
    parameters: FormData,
    session: ConsoleSession,
}

pub enum PageResponse {
    Html(HtmlPage),
    /// See another page.
    Redirect(String),
    Download(Response),
}

impl PageRequest {
    /// A part of the path, by its name in the route.
    pub fn parameter(&self, name: &str) -> &str {
        self.parameters.get(name)
    }

    pub fn slug(&self) -> &str {
        self.parameter("slug")
    }

    /// The address of a page of this workspace, or of the platform where there is none.
    pub fn link(&self, rest: &str) -> String {
        match &self.access {
            Some(access) => format!("/console/w/{}{rest}", access.slug),
            None => format!("/console{rest}"),
        }
    }

    pub fn may(&self, open: fn(&WorkspaceAccess) -> bool) -> bool {
        self.access.as_ref().is_some_and(open)
    }

    pub fn csrf_token(&self) -> String {
        self.session.csrf_token()
    }

    /// The query for the page of a list that the address asks for, with these further fields.
    pub fn paged<T: Field + Default>(&self, mut fields: Value) -> Input<T> {
        if fields["limit"].is_null() {
            fields["limit"] = json!(PAGE_SIZE);
        }
        fields["cursor"] = self.query.get("cursor").into();
        Input::read(&fields)
    }
}

/// Fails unless one of the console's own pages sent the request. What is not a browser says neither.
pub fn check_same_origin(headers: &HeaderMap) -> Result<()> {
    let text = |name| {
        headers
            .get(name)
            .map(|value| value.to_str().unwrap_or_default())
    };
    let ours = match (text("sec-fetch-site"), text("origin")) {
        (Some(site), _) => site == "same-origin" || site == "none",
        (None, Some(origin)) => origin
            .split_once("://")
            .is_some_and(|(_, host)| Some(host) == text("host")),
        (None, None) => true,
    };
    if ours {
        Ok(())
    } else {
        Err(Code::OriginNotAllowed
            .because("This form came from another site, so nothing was done."))
    }
}

impl Console {
    pub(super) fn client(&self, head: &Parts) -> Option<IpAddr> {
        self.manager
            .gateway
            .policy
            .load()
            .trusted_proxies
            .client(&credentials_and_peer(head))
    }

    /// `None` asks for a sign-in.
    async fn admit(
        &self,
        head: &Parts,
        body: axum::body::Body,
        parameters: FormData,
    ) -> Result<Option<PageRequest>> {
        if head.method == Method::POST {
            check_same_origin(&head.headers)?;
        }
        let Some(session) = self.sessions.open(&head.headers, Timestamp::now()) else {
            return Ok(None);
        };
        let mut call = match self
            .manager
            .authenticate(&session.token, self.client(head), Timestamp::now())
            .await
        {
            Err(problem) if problem.code.status() == 401 => return Ok(None),
            call => call?,
        };
        let mut posted = None;
        if head.method == Method::POST {
            let values =
                FormData::parse(&read_body(Request::from_parts(head.clone(), body)).await?)?;
            let foreign = || {
                Code::OriginNotAllowed
                    .because("This form is from another session. Open its page again.")
            };
            call = call.with_current_time().with_submission_id(
                session
                    .verify_csrf(values.get(CSRF_FIELD))
                    .ok_or_else(foreign)?,
            );
            posted = Some(values);
        }
        Ok(Some(PageRequest {
            capabilities: call.capabilities(),
            call,
            policy: self.manager.gateway.policy.load_full(),
            access: None,
            path: head.uri.path().into(),
            query: FormData::parse(head.uri.query().unwrap_or_default().as_bytes())?,
            posted,
            now: Timestamp::now(),
            parameters,
            session,
        }))
    }
}

/// The route of a page. One handler shows a form and takes it.
pub fn page<F>(handler: fn(Arc<PageRequest>) -> F) -> MethodRouter<Arc<Console>>
where
    F: Future<Output = Result<PageResponse>> + Send + 'static,
{
    type Parameters = std::result::Result<RawPathParams, RawPathParamsRejection>;
    let run = move |State(console): State<Arc<Console>>,
                    parameters: Parameters,
                    request: Request| async move {
        let (head, body) = request.into_parts();
        let Ok(parameters) = parameters else {
            return HtmlPage::from(Problem::not_found()).render(None);
        };
        // No name holds a NUL, and PostgreSQL would fail over one.
        let parameters = parameters
            .iter()
            .map(|(name, value)| (name.into(), value.replace('\0', "\u{fffd}")))
            .collect();
        match console.admit(&head, body, parameters).await {
            Ok(Some(request)) => answer(request, |request| Box::pin(handler(request))).await,
            Ok(None) => {
                // Without its query, which may be a search for a whole key.
                let wanted = head.uri.path();
                Redirect::to(&format!("{}?next={}", sign_in::PATH, url_encode(wanted)))
                    .into_response()
            }
            Err(problem) => HtmlPage::from(problem).render(None),
        }
    };
    get(run).post(run)
}

type HandlerFuture = futures_util::future::BoxFuture<'static, Result<PageResponse>>;

async fn answer(
    mut request: PageRequest,
    handler: impl FnOnce(Arc<PageRequest>) -> HandlerFuture,
) -> Response {
    if !request.slug().is_empty() {
        match request.call.access(request.slug()).await {
            Ok(access) => request.access = Some(access),
            Err(problem) => return HtmlPage::from(problem).render(Some(&request)),
        }
    }
    let request = Arc::new(request);
    match handler(request.clone()).await {
        Ok(PageResponse::Html(page)) => page.render(Some(&request)),
        Ok(PageResponse::Redirect(address)) => Redirect::to(&address).into_response(),
        Ok(PageResponse::Download(response)) => response,
        Err(problem) => HtmlPage::from(problem).render(Some(&request)),
    }
}
