//! A blocking client of the REST API. A path is the list of its segments after `/v1`.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::header::{AUTHORIZATION, HeaderMap, RETRY_AFTER};
use reqwest::{Certificate, Method, RequestBuilder, Response, StatusCode, redirect};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::runtime::{self, Runtime};
use url::{Host, Url};

use super::api_error::ApiError;
use super::error::{CliError, UsageError};
use super::missing::name_what_is_missing;
use super::token;
use crate::config::text;
use crate::model::secret::is_generated;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_CA_FILE_BYTES: u64 = 4 << 20;
const NO_BODY: Option<&()> = None;

pub type QueryParams<'a> = [(&'a str, &'a str)];

/// The query parameters whose flags were given.
pub fn given_params<'a>(params: &[(&'a str, &'a Option<String>)]) -> Vec<(&'a str, &'a str)> {
    params
        .iter()
        .filter_map(|(name, value)| Some((*name, value.as_deref()?)))
        .collect()
}

/// Reads the fields that a command needs from a successful reply.
pub fn decode<'a, T: Deserialize<'a>>(reply: &'a Value) -> Result<T, ApiError> {
    T::deserialize(reply).map_err(ApiError::UnexpectedJson)
}

/// In a URL, a key's secret would reach the logs of every proxy on the way.
pub fn check_not_secret(text: &str) -> Result<(), UsageError> {
    if is_generated(text.trim().as_bytes()) {
        return Err(UsageError::SecretInPlaceOfId);
    }
    Ok(())
}

pub struct ApiClient {
    runtime: Runtime,
    http: reqwest::Client,
    base: Url,
}

impl ApiClient {
    pub fn new(base: Url, ca_file: Option<&Path>) -> Result<Self, CliError> {
        let is_local = is_loopback(&base);
        let authorization = token::authorization_header(is_local).map_err(UsageError::Token)?;
        let mut http = reqwest::Client::builder()
            .user_agent(concat!("keyward/", env!("CARGO_PKG_VERSION")))
            .default_headers(HeaderMap::from_iter([(AUTHORIZATION, authorization)]))
            .redirect(redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .timeout(REQUEST_TIMEOUT);
        if is_local {
            // A proxy from the environment would carry the token off this machine.
            http = http.no_proxy();
        }
        if let Some(file) = ca_file {
            http = http.tls_certs_only(load_certificates(file)?);
        } else if base.scheme() == "http" {
            // Loading the system's certificates fails in an image that has none.
            http = http.tls_certs_only([]);
        }
        let http = http.build().map_err(CliError::Tls)?;
        let runtime = runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(CliError::Runtime)?;
        Ok(Self {
            runtime,
            http,
            base,
        })
    }

    pub fn get(&self, path: &[&str], query: &QueryParams<'_>) -> Result<Value, CliError> {
        self.call(Method::GET, path, query, NO_BODY)
    }

    /// For a reply that is not JSON.
    pub fn get_text(&self, path: &[&str], query: &QueryParams<'_>) -> Result<String, CliError> {
        let (_, bytes) = self.send(Method::GET, path, query, NO_BODY)?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    pub fn post(
        &self,
        path: &[&str],
        query: &QueryParams<'_>,
        body: &impl Serialize,
    ) -> Result<Value, CliError> {
        self.call(Method::POST, path, query, Some(body))
    }

    pub fn post_empty(&self, path: &[&str]) -> Result<Value, CliError> {
        self.call(Method::POST, path, &[], NO_BODY)
    }

    pub fn put(&self, path: &[&str], body: &impl Serialize) -> Result<Value, CliError> {
        self.put_with_query(path, &[], body)
    }

    pub fn put_with_query(
        &self,
        path: &[&str],
        query: &QueryParams<'_>,
        body: &impl Serialize,
    ) -> Result<Value, CliError> {
        self.call(Method::PUT, path, query, Some(body))
    }

    pub fn patch(&self, path: &[&str], body: &impl Serialize) -> Result<Value, CliError> {
        self.call(Method::PATCH, path, &[], Some(body))
    }

    pub fn delete(&self, path: &[&str], query: &QueryParams<'_>) -> Result<(), CliError> {
        self.call(Method::DELETE, path, query, NO_BODY)?;
        Ok(())
    }

    /// The error for a successful reply that Keyward would not send.
    pub fn unexpected_reply(&self) -> CliError {
        self.not_keyward(StatusCode::OK, None).into()
    }

    /// The JSON of a successful reply, which for a 204 is null.
    fn call(
        &self,
        method: Method,
        path: &[&str],
        query: &QueryParams<'_>,
        body: Option<&impl Serialize>,
    ) -> Result<Value, CliError> {
        let (status, bytes) = self.send(method, path, query, body)?;
        if status == StatusCode::NO_CONTENT {
            return Ok(Value::Null);
        }
        serde_json::from_slice(&bytes).map_err(|error| self.not_keyward(status, Some(error)).into())
    }

    /// The status and the body of a successful reply.
    fn send(
        &self,
        method: Method,
        path: &[&str],
        query: &QueryParams<'_>,
        body: Option<&impl Serialize>,
    ) -> Result<(StatusCode, Bytes), CliError> {
        for (_, value) in query {
            check_not_secret(value)?;
        }
        let mut request = self.http.request(method, self.url(path)?).query(query);
        if let Some(body) = body {
            request = request.json(body);
        }
        let mut outcome = self.runtime.block_on(self.exchange(request));
        if let Err(ApiError::Refused { body: refusal, .. }) = &mut outcome {
            let sent = serde_json::to_value(body).unwrap_or_default();
            name_what_is_missing(refusal, path, &sent);
        }
        Ok(outcome?)
    }

    fn url(&self, segments: &[&str]) -> Result<Url, UsageError> {
        let mut path = format!("{}/v1", self.base.path().trim_end_matches('/'));
        for &segment in segments {
            check_not_secret(segment)?;
            // A URL parser resolves these however they are escaped, which would aim the call at
            // another resource.
            if matches!(segment, "" | "." | "..") {
                return Err(UsageError::InvalidPathSegment(segment.into()));
            }
            path.push('/');
            path.extend(utf8_percent_encode(segment, ESCAPED));
        }
        let mut url = self.base.clone();
        url.set_path(&path);
        Ok(url)
    }

    async fn exchange(&self, request: RequestBuilder) -> Result<(StatusCode, Bytes), ApiError> {
        let unreachable = |source| ApiError::Unreachable {
            url: self.base.to_string(),
            source,
        };
        let response = request.send().await.map_err(unreachable)?;
        let status = response.status();
        let retry_after = retry_after(&response);
        let bytes = response.bytes().await.map_err(unreachable)?;
        if status.is_success() {
            return Ok((status, bytes));
        }
        let not_keyward = |error| self.not_keyward(status, Some(error));
        Err(ApiError::Refused {
            status,
            body: serde_json::from_slice(&bytes).map_err(not_keyward)?,
            retry_after,
        })
    }

    fn not_keyward(&self, status: StatusCode, source: Option<serde_json::Error>) -> ApiError {
        ApiError::NotKeyward {
            url: self.base.to_string(),
            status,
            source,
        }
    }
}

/// How long a 429 says to wait. Keyward gives it in seconds. A 429 that does not is reported as a
/// refusal, and not retried.
fn retry_after(response: &Response) -> Option<Duration> {
    if response.status() != StatusCode::TOO_MANY_REQUESTS {
        return None;
    }
    let seconds = response.headers().get(RETRY_AFTER)?.to_str().ok()?;
    seconds.parse().ok().map(Duration::from_secs)
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.to_canonical().is_loopback(),
        None => false,
    }
}

pub fn load_certificates(file: &Path) -> Result<Vec<Certificate>, UsageError> {
    let unreadable = |source| UsageError::UnreadableCaFile {
        file: file.into(),
        source,
    };
    let pem = text::read_to_string(file, MAX_CA_FILE_BYTES).map_err(unreadable)?;
    match Certificate::from_pem_bundle(pem.as_bytes()) {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        parsed => Err(UsageError::InvalidCaFile {
            file: file.into(),
            source: parsed.err(),
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url_of(host: &str) -> Url {
        format!("http://{host}:8081").parse().unwrap()
    }

    #[test]
    fn this_machine_is_loopback() {
        for host in ["localhost", "127.0.0.1", "[::1]"] {
            assert!(is_loopback(&url_of(host)), "{host}");
        }
    }

    #[test]
    fn no_other_host_is_loopback() {
        for host in ["localhost.example", "127.0.0.1.example", "192.0.2.1"] {
            assert!(!is_loopback(&url_of(host)), "{host}");
        }
    }
}
