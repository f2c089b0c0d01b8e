//! A blocking client of the REST API. A path is the list of its segments after `/v1`.

use std::error::Error;
use std::fmt;
use std::path::Path;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::header::{AUTHORIZATION, HeaderMap, RETRY_AFTER};
use reqwest::{Certificate, Method, RequestBuilder, StatusCode, redirect};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::runtime::{self, Runtime};
use url::{Host, Url};

use super::exit::UsageError;
use super::output::printable;
use super::{Failure, token};
use crate::config::text;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
const CONNECT_DEADLINE: Duration = Duration::from_secs(10);
const ANSWER_DEADLINE: Duration = Duration::from_secs(120);

pub type QueryParams<'a> = [(&'a str, &'a str)];

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("{1}")]
    Refused(StatusCode, Refusal),
    #[error(
        "no answer from {url}: {cause}\nIs Keyward running there? --url or KEYWARD_URL names another server."
    )]
    Unreachable { url: String, cause: String },
    #[error(
        "{url} answered {status}, and not as Keyward's REST API does. Check --url. Redirects are not followed."
    )]
    Foreign { url: String, status: StatusCode },
}

impl CallError {
    /// Whether the fault lies with the server or the way to it, so that the same call may work later.
    pub fn is_outage(&self) -> bool {
        match self {
            Self::Refused(status, _) | Self::Foreign { status, .. } => status.is_server_error(),
            Self::Unreachable { .. } => true,
        }
    }
}

#[derive(Debug, Deserialize)]
pub struct Refusal {
    code: String,
    reason: String,
    #[serde(default)]
    pub field_issues: Vec<BadField>,
    /// A 429's `Retry-After`.
    #[serde(skip)]
    pub wait: Option<Duration>,
}

#[derive(Debug, Deserialize)]
pub struct BadField {
    pub path: String,
    pub reason: String,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", printable(&self.code), printable(&self.reason))?;
        let mut issues = self.field_issues.iter();
        issues.try_for_each(|issue| {
            write!(
                f,
                "\n  {}: {}",
                printable(&issue.path),
                printable(&issue.reason)
            )
        })
    }
}

pub struct ApiClient {
    runtime: Runtime,
    http: reqwest::Client,
    base: Url,
}

impl ApiClient {
    pub fn new(base: Url, ca_file: Option<&Path>) -> Result<Self, Failure> {
        let local = is_loopback(&base);
        let mut http = reqwest::Client::builder()
            .user_agent(concat!("keyward/", env!("CARGO_PKG_VERSION")))
            .default_headers(HeaderMap::from_iter([(
                AUTHORIZATION,
                token::authorization(local)?,
            )]))
            .redirect(redirect::Policy::none())
            .connect_timeout(CONNECT_DEADLINE)
            .timeout(ANSWER_DEADLINE);
        if local {
            // A proxy from the environment would carry the token off this machine.
            http = http.no_proxy();
        }
        if let Some(file) = ca_file {
            http = http.tls_certs_only(certificates(file)?);
        } else if base.scheme() == "http" {
            // Loading the system's certificates fails in an image that has none.
            http = http.tls_certs_only([]);
        }
        let http = http
            .build()
            .map_err(|error| format!("cannot set up TLS: {}", root_cause(&error)))?;
        Ok(Self {
            runtime: runtime::Builder::new_current_thread()
                .enable_all()
                .build()?,
            http,
            base,
        })
    }

    pub fn get(&self, path: &[&str], query: &QueryParams<'_>) -> Result<Value, Failure> {
        self.send(self.request(Method::GET, path)?.query(query))
    }

    /// The items of every page.
    pub fn list(&self, path: &[&str], query: &QueryParams<'_>) -> Result<Vec<Value>, Failure> {
        #[derive(Deserialize)]
        struct Page {
            items: Vec<Value>,
            next_cursor: Option<String>,
        }
        let (mut items, mut cursor) = (Vec::new(), None::<String>);
        loop {
            let paging = [("limit", "500")]
                .into_iter()
                .chain(cursor.as_deref().map(|cursor| ("cursor", cursor)));
            let page = self.get(
                path,
                &query.iter().copied().chain(paging).collect::<Vec<_>>(),
            )?;
            let page: Page =
                serde_json::from_value(page).map_err(|_| self.foreign(StatusCode::OK))?;
            items.extend(page.items);
            match page.next_cursor {
                None => return Ok(items),
                next if next == cursor => return Err(self.foreign(StatusCode::OK).into()),
                next => cursor = next,
            }
        }
    }

    pub fn post(
        &self,
        path: &[&str],
        query: &QueryParams<'_>,
        body: &impl Serialize,
    ) -> Result<Value, Failure> {
        self.send(self.request(Method::POST, path)?.query(query).json(body))
    }

    /// A POST without a body.
    pub fn act(&self, path: &[&str]) -> Result<Value, Failure> {
        self.send(self.request(Method::POST, path)?)
    }

    pub fn put(&self, path: &[&str], body: &impl Serialize) -> Result<Value, Failure> {
        self.send(self.request(Method::PUT, path)?.json(body))
    }

    pub fn patch(&self, path: &[&str], body: &impl Serialize) -> Result<Value, Failure> {
        self.send(self.request(Method::PATCH, path)?.json(body))
    }

    pub fn delete(&self, path: &[&str], query: &QueryParams<'_>) -> Result<(), Failure> {
        self.send(self.request(Method::DELETE, path)?.query(query))
            .map(drop)
    }

    fn request(&self, method: Method, segments: &[&str]) -> Result<RequestBuilder, UsageError> {
        let mut path = format!("{}/v1", self.base.path().trim_end_matches('/'));
        for segment in segments {
            // No escaping keeps a URL parser from resolving these, which would aim the call at another resource.
            if matches!(*segment, "" | "." | "..") {
                return Err(UsageError(format!("`{segment}` is not a name or an id")));
            }
            path.push('/');
            path.extend(utf8_percent_encode(segment, ESCAPED));
        }
        let mut url = self.base.clone();
        url.set_path(&path);
        Ok(self.http.request(method, url))
    }

    fn send(&self, request: RequestBuilder) -> Result<Value, Failure> {
        let exchange = self.runtime.block_on(async {
            let response = request.send().await?;
            let retry_after = response
                .headers()
                .get(RETRY_AFTER)
                .and_then(|value| value.to_str().ok()?.parse().ok());
            Ok::<_, reqwest::Error>((response.status(), retry_after, response.bytes().await?))
        });
        let (status, retry_after, body) = exchange.map_err(|error| CallError::Unreachable {
            url: self.base.to_string(),
            cause: root_cause(&error),
        })?;
        if status == StatusCode::NO_CONTENT {
            Ok(Value::Null)
        } else if status.is_success() {
            Ok(serde_json::from_slice(&body).map_err(|_| self.foreign(status))?)
        } else {
            let mut refusal: Refusal =
                serde_json::from_slice(&body).map_err(|_| self.foreign(status))?;
            if status == StatusCode::TOO_MANY_REQUESTS {
                refusal.wait = retry_after.map(Duration::from_secs);
            }
            Err(CallError::Refused(status, refusal).into())
        }
    }

    fn foreign(&self, status: StatusCode) -> CallError {
        CallError::Foreign {
            url: self.base.to_string(),
            status,
        }
    }
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.to_canonical().is_loopback(),
        None => false,
    }
}

fn certificates(file: &Path) -> Result<Vec<Certificate>, UsageError> {
    let parse = |pem: String| {
        let found = Certificate::from_pem_bundle(pem.as_bytes())
            .ok()
            .filter(|found| !found.is_empty());
        found.ok_or_else(|| "Expected certificates in PEM form.".to_owned())
    };
    let found = text::read_to_string(file, 4 << 20)
        .map_err(|error| error.to_string())
        .and_then(parse);
    found.map_err(|reason| UsageError(format!("--ca-file {}: {reason}", file.display())))
}

/// The outer errors say only that a request failed.
fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |&error| error.source())
        .last()
        .unwrap_or(error)
        .to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_machine_is_loopback() {
        let local = |host| is_loopback(&format!("http://{host}:8081").parse().unwrap());
        assert!(["localhost", "127.0.0.1", "[::1]"].into_iter().all(local));
        assert!(
            !["localhost.example", "127.0.0.1.example", "192.0.2.1"]
                .into_iter()
                .any(local)
        );
    }
}
