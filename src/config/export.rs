//! The section `usage.export`.

use serde_json::Value;
use url::Url;
use utoipa::openapi::Schema;
use utoipa::openapi::schema::AnyOfBuilder;

use super::issuer::parse_http_url;
use crate::model::form::{Field, Int, Issues, Nullable, choice, form};

const LOGS_PATH: &str = "/v1/logs";

choice! {
    OtlpProtocol { Http = "http/protobuf", Grpc = "grpc", }
}

form! {
    pub struct ExportSection {
        /// Sends each request to an OpenTelemetry collector, as a log record. Its URL is enough.
        otlp: Nullable<OtlpSettings>,
    }
}

form! {
    pub struct OtlpSection {
        /// Such as `http://collector:4318`. Over HTTP, a URL without a path gets `/v1/logs`.
        endpoint: String [required],
        /// `http/protobuf` unless given. Only that can use TLS.
        protocol: OtlpProtocol,
        /// An environment variable that holds headers to send, as `name=value,name=value`.
        headers_env: String,
        /// The most that waits on disk while the collector is away.
        max_queue_mib: Int<1, 1_000_000>,
    }
}

#[derive(Debug, Clone)]
pub struct OtlpSettings {
    pub url: Url,
    pub protocol: OtlpProtocol,
    pub headers_env: Option<String>,
    pub max_queue_bytes: u64,
}

fn parse_endpoint(text: &str, protocol: OtlpProtocol) -> Result<Url, &'static str> {
    let mut url = parse_http_url(text)?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err("Give credentials in `headers_env`, and not in the URL.");
    }
    match protocol {
        OtlpProtocol::Http if url.path() == "/" => url.set_path(LOGS_PATH),
        OtlpProtocol::Http => {}
        OtlpProtocol::Grpc if url.scheme() == "https" => {
            return Err("Only the protocol `http/protobuf` can use TLS.");
        }
        OtlpProtocol::Grpc if url.path() != "/" => return Err("A gRPC endpoint has no path."),
        OtlpProtocol::Grpc => {}
    }
    Ok(url)
}

impl Field for OtlpSettings {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let section = match value {
            Value::String(_) => OtlpSection::default(),
            _ => OtlpSection::read(value, issues)?,
        };
        let protocol = section.protocol.unwrap_or_default();
        let url = match value {
            Value::String(endpoint) => issues.check(parse_endpoint(endpoint, protocol)),
            _ => {
                let parsed = parse_endpoint(&section.endpoint?, protocol);
                issues.within("endpoint", |issues| issues.check(parsed))
            }
        };
        Some(Self {
            url: url?,
            protocol,
            headers_env: section.headers_env,
            max_queue_bytes: section.max_queue_mib.map_or(1_024, |size| size.0) << 20,
        })
    }

    fn schema() -> Schema {
        AnyOfBuilder::new()
            .item(String::schema())
            .item(<OtlpSection as Field>::schema())
            .build()
            .into()
    }
}
