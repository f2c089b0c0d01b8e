//! A client of the gateway under test. It never has the admin token.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, COOKIE, HOST, HeaderMap};
use reqwest::{RequestBuilder, Response, StatusCode, redirect};
use secrecy::ExposeSecret;
use serde::Deserialize;
use tokio::runtime::{self, Runtime};
use tokio::time::timeout;
use url::Url;

use super::DoctorError;
use super::sandbox::TemporaryKey;
use super::target::Target;
use crate::cli::client::{is_loopback, load_certificates};
use crate::cli::error::CliError;
use crate::manage::GatewayView;
use crate::model::problem;

/// Longer than Envoy Gateway's default wait for ext_authz, so that its answer is seen.
const HEAD_TIMEOUT: Duration = Duration::from_secs(15);
const BODY_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_BODY_BYTES: usize = 16 << 20;

pub struct GatewayClient<'a> {
    runtime: Runtime,
    http: reqwest::Client,
    config: &'a GatewayView,
    origin: String,
    headers: HeaderMap,
    /// As the gateway sees it: in lower case, and without a port.
    pub host: String,
}

/// A refusal by Keyward, or by the shipped Envoy config in its place.
#[derive(Deserialize)]
pub struct Refusal {
    pub code: String,
    pub reason: String,
    pub limit: Option<String>,
    instance: String,
}

pub struct Answer {
    pub status: StatusCode,
    pub refusal: Option<Refusal>,
    /// It has the header that Keyward adds to each response that it knows of.
    pub has_request_id: bool,
    /// It tells of a limit, as only one that got past the key's checks does.
    pub has_quota: bool,
    /// It has the header with which Envoy's router marks an upstream's response, unless told not to.
    pub is_from_upstream: bool,
    pub is_event_stream: bool,
    /// Unless it was read for a refusal.
    response: Option<Response>,
}

impl Answer {
    pub fn is_refused_with(&self, code: &str) -> bool {
        self.refusal.as_ref().is_some_and(|it| it.code == code)
    }
}

impl std::fmt::Display for Answer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.status.as_u16())?;
        match &self.refusal {
            Some(refusal) => write!(f, " {}", refusal.code),
            None => Ok(()),
        }
    }
}

impl<'a> GatewayClient<'a> {
    pub fn new(
        url: &Url,
        headers: HeaderMap,
        config: &'a GatewayView,
        ca_file: Option<&Path>,
    ) -> Result<Self, CliError> {
        let mut http = reqwest::Client::builder()
            .user_agent(concat!("keyward-doctor/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .read_timeout(HEAD_TIMEOUT)
            // A new connection for each request, so that a balancer spreads them over its proxies.
            .pool_max_idle_per_host(0);
        if is_loopback(url) {
            http = http.no_proxy();
        }
        if url.scheme() == "http" {
            http = http.tls_certs_only([]);
        } else if let Some(file) = ca_file {
            http = http.tls_certs_merge(load_certificates(file)?);
        }
        let named_host = headers.get(HOST).and_then(|host| {
            let url = Url::parse(&format!("http://{}", host.to_str().ok()?)).ok()?;
            url.host_str().map(str::to_owned)
        });
        Ok(Self {
            runtime: runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .map_err(CliError::Runtime)?,
            http: http.build().map_err(CliError::Tls)?,
            config,
            origin: url.origin().ascii_serialization(),
            host: named_host.unwrap_or(url.host_str().unwrap_or_default().into()),
            headers,
        })
    }

    /// Those that the operator named, but for the host.
    pub fn further_headers(&self) -> BTreeMap<&str, &str> {
        let headers = self.headers.iter().filter(|(name, _)| **name != HOST);
        headers
            .filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?)))
            .collect()
    }

    pub fn send(
        &self,
        target: &Target<'_>,
        key: Option<&TemporaryKey>,
    ) -> Result<Answer, DoctorError> {
        let url = format!("{}{}", self.origin, target.path);
        let mut request = self.http.request(target.method.clone(), url);
        request = request.headers(self.headers.clone());
        if let Some(site) = target.site {
            request = request.header("x-site-id", site);
        }
        if let Some(key) = key {
            request = self.add_key(request, key.secret.expose_secret());
        }
        let response = self.runtime.block_on(async { request.send().await });
        let response = response.map_err(|source| DoctorError::Unreachable {
            origin: self.origin.clone(),
            // The URL may hold the key.
            source: source.without_url(),
        })?;
        Ok(self.read_answer(response))
    }

    /// Puts it in the first place that Keyward looks in.
    fn add_key(&self, request: RequestBuilder, secret: &str) -> RequestBuilder {
        let config = self.config;
        if let Some(name) = config.headers.first() {
            return request.header(name, secret);
        }
        match (
            config.schemes.first().map(String::as_str),
            &config.query_param,
        ) {
            (Some("basic"), _) => request.basic_auth("", Some(secret)),
            (Some("bare"), _) => request.header(AUTHORIZATION, secret),
            (Some(scheme), _) => request.header(AUTHORIZATION, format!("{scheme} {secret}")),
            (None, Some(name)) => request.query(&[(name, secret)]),
            (None, None) => {
                let name = config.cookie.as_deref().unwrap_or_default();
                request.header(COOKIE, format!("{name}={secret}"))
            }
        }
    }

    fn read_answer(&self, response: Response) -> Answer {
        let headers = response.headers();
        let text = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
        let has_request_id = text(&self.config.request_id_header).is_some();
        // A gRPC call is refused with the status 200.
        let grpc_refusal = text("x-keyward-code").map(|code| Refusal {
            code: code.into(),
            reason: percent_decode_str(text("grpc-message").unwrap_or_default())
                .decode_utf8_lossy()
                .into(),
            limit: None,
            instance: String::new(),
        });
        let content_type = text(CONTENT_TYPE.as_str()).unwrap_or_default();
        let is_problem = content_type.starts_with(problem::CONTENT_TYPE);
        let mut answer = Answer {
            status: response.status(),
            refusal: grpc_refusal,
            has_request_id,
            is_from_upstream: text("x-envoy-upstream-service-time").is_some(),
            has_quota: text("x-ratelimit-limit")
                .or(text("ratelimit-policy"))
                .is_some(),
            is_event_stream: content_type.starts_with("text/event-stream"),
            response: Some(response),
        };
        if is_problem && let Some(body) = self.read_body(&mut answer) {
            // The upstream may send problem documents too, but not with an id like Keyward's. It can
            // differ from the header's, if two proxies check the request.
            let is_keywards = |refusal: &Refusal| {
                let id = &refusal.instance;
                has_request_id && id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit())
            };
            answer.refusal = serde_json::from_slice(&body).ok().filter(is_keywards);
        }
        answer
    }

    /// `None` if it does not end soon, or is too long.
    pub fn read_body(&self, answer: &mut Answer) -> Option<Vec<u8>> {
        let mut response = answer.response.take()?;
        let read = async {
            let mut body = Vec::new();
            while let Some(chunk) = response.chunk().await.ok()? {
                body.extend_from_slice(&chunk);
                if body.len() > MAX_BODY_BYTES {
                    return None;
                }
            }
            Some(body)
        };
        self.runtime
            .block_on(async { timeout(BODY_TIMEOUT, read).await.ok()? })
    }

    /// Whether the body ends, or is cut, within this time.
    pub fn ends_within(&self, answer: &mut Answer, patience: Duration) -> bool {
        let Some(response) = &mut answer.response else {
            return true;
        };
        let drain = async { while let Ok(Some(_)) = response.chunk().await {} };
        self.runtime
            .block_on(async { timeout(patience, drain).await.is_ok() })
    }
}
