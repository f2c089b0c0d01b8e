//! Where spans are sent, as `OTEL_EXPORTER_OTLP_ENDPOINT` and its variant for traces say.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::percent_decode_str;
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue};
use url::Url;

use super::otel_env::{self, exporter_option};
use super::span_exporter::ExporterError;

const DEFAULT_GRPC_ENDPOINT: &str = "http://localhost:4317";
const DEFAULT_HTTP_ENDPOINT: &str = "http://localhost:4318";

pub fn given() -> Option<String> {
    exporter_option("ENDPOINT", otel_env::text)
}

/// The endpoint for traces is used as it is. The general one gets their path, before any query.
pub fn for_http() -> Result<Url, ExporterError> {
    if let Some(endpoint) = otel_env::text("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT") {
        return parse(&endpoint);
    }
    let mut url = parse(given().as_deref().unwrap_or(DEFAULT_HTTP_ENDPOINT))?;
    url.set_path(&format!("{}/v1/traces", url.path().trim_end_matches('/')));
    Ok(url)
}

/// One without a scheme means TLS, unless it is marked as insecure.
pub fn for_grpc() -> Result<Url, ExporterError> {
    let mut endpoint = given().unwrap_or_else(|| DEFAULT_GRPC_ENDPOINT.into());
    if !endpoint.contains("://") {
        let is_insecure = exporter_option("INSECURE", otel_env::flag) == Some(true);
        let scheme = if is_insecure { "http" } else { "https" };
        endpoint = format!("{scheme}://{endpoint}");
    }
    let url = Url::parse(&endpoint).map_err(|_| ExporterError::Endpoint)?;
    if url.scheme() == "https" {
        return Err(ExporterError::GrpcOverTls);
    }
    Ok(url)
}

fn parse(endpoint: &str) -> Result<Url, ExporterError> {
    let url = Url::parse(endpoint).map_err(|_| ExporterError::Endpoint)?;
    if !matches!(url.scheme(), "http" | "https") || endpoint.contains(char::is_whitespace) {
        return Err(ExporterError::Endpoint);
    }
    Ok(url)
}

/// Turns the URL's user and password, which the SDK would drop, into Basic authentication.
pub fn move_credentials(url: &mut Url, headers: &mut HeaderMap) -> Result<(), ExporterError> {
    if url.username().is_empty() && url.password().is_none() {
        return Ok(());
    }
    let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    url.set_password(None)
        .and_then(|()| url.set_username(""))
        .map_err(|()| ExporterError::Endpoint)?;
    if headers.contains_key(AUTHORIZATION) {
        tracing::warn!(
            "the OTLP endpoint's user and password are not sent, since the headers have an \
             `authorization`"
        );
        return Ok(());
    }
    let pair: Vec<u8> = percent_decode_str(&pair).collect();
    let mut value = HeaderValue::try_from(format!("Basic {}", STANDARD.encode(pair)))
        .map_err(|_| ExporterError::Endpoint)?;
    value.set_sensitive(true);
    headers.insert(AUTHORIZATION, value);
    Ok(())
}
