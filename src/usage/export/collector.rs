//! The client of an OpenTelemetry collector. The SDK's own exporter cannot tell its caller which
//! records arrived, nor whether to send them again.

use std::env;
use std::error::Error;
use std::time::Duration;

use opentelemetry_proto::tonic::collector::logs::v1::logs_service_client::LogsServiceClient;
use opentelemetry_proto::tonic::collector::logs::v1::{
    ExportLogsPartialSuccess, ExportLogsServiceRequest, ExportLogsServiceResponse,
};
use prost::Message;
use reqwest::StatusCode;
use reqwest::header::{CONTENT_TYPE, HeaderMap};
use reqwest::redirect::Policy;
use tonic::metadata::MetadataMap;
use tonic::transport::{Channel, Endpoint};
use url::Url;

use crate::config::{OtlpProtocol, OtlpSettings};
use crate::telemetry::parse_headers;

const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum ExportSetupError {
    #[error("usage.export.otlp.headers_env names {0}, which is not set")]
    NoHeaders(String),
    #[error("{0} must hold the headers for the collector as name=value,name=value")]
    BadHeaders(String),
    #[error("cannot export usage: {0}")]
    Http(#[from] reqwest::Error),
    #[error("cannot export usage: {0}")]
    Grpc(#[from] tonic::transport::Error),
}

pub enum SendError {
    /// The collector objects to these records.
    Refused(String),
    /// It is away or busy, or the address or the credentials are wrong, which can be mended.
    TryAgain(String),
}

enum Transport {
    Http(reqwest::Client, Url),
    /// It connects on first use, on the runtime that uses it.
    Grpc(Box<Endpoint>, Option<LogsServiceClient<Channel>>),
}

pub struct Collector {
    transport: Transport,
    headers: HeaderMap,
}

fn read_headers(variable: &str) -> Result<HeaderMap, ExportSetupError> {
    let text = env::var(variable).map_err(|_| ExportSetupError::NoHeaders(variable.into()))?;
    parse_headers(&text).ok_or_else(|| ExportSetupError::BadHeaders(variable.into()))
}

/// A URL's path or query may hold a token, so the message leaves it out.
fn unreachable(error: reqwest::Error) -> SendError {
    let error = error.without_url();
    let mut cause: &dyn Error = &error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    SendError::TryAgain(cause.to_string())
}

impl Collector {
    pub fn new(settings: &OtlpSettings) -> Result<Self, ExportSetupError> {
        let headers = settings
            .headers_env
            .as_deref()
            .map(read_headers)
            .transpose()?;
        let transport = match settings.protocol {
            OtlpProtocol::Http => {
                let client = reqwest::Client::builder()
                    .timeout(TIMEOUT)
                    .user_agent(concat!("keyward/", env!("CARGO_PKG_VERSION")))
                    .redirect(Policy::none())
                    .build()?;
                Transport::Http(client, settings.url.clone())
            }
            OtlpProtocol::Grpc => {
                let endpoint = Endpoint::from_shared(settings.url.to_string())?
                    .connect_timeout(TIMEOUT)
                    .timeout(TIMEOUT);
                Transport::Grpc(Box::new(endpoint), None)
            }
        };
        Ok(Self {
            transport,
            headers: headers.unwrap_or_default(),
        })
    }

    /// Returns how many of the records the collector rejected, and why.
    pub async fn send(
        &mut self,
        export: ExportLogsServiceRequest,
    ) -> Result<ExportLogsPartialSuccess, SendError> {
        let headers = self.headers.clone();
        let response = match &mut self.transport {
            Transport::Http(client, url) => {
                post(client.post(url.clone()).headers(headers), &export).await?
            }
            Transport::Grpc(endpoint, connected) => {
                let mut client = connected
                    .take()
                    .unwrap_or_else(|| LogsServiceClient::new(endpoint.connect_lazy()));
                let mut call = tonic::Request::new(export);
                *call.metadata_mut() = MetadataMap::from_headers(headers);
                // After a failure it connects anew, as the old connection may lead nowhere.
                let response = client.export(call).await.map_err(from_status)?;
                *connected = Some(client);
                response.into_inner()
            }
        };
        Ok(response.partial_success.unwrap_or_default())
    }
}

fn from_status(status: tonic::Status) -> SendError {
    let cause = format!("gRPC status {:?}", status.code());
    match status.code() {
        tonic::Code::InvalidArgument => SendError::Refused(cause),
        _ => SendError::TryAgain(cause),
    }
}

async fn post(
    request: reqwest::RequestBuilder,
    export: &ExportLogsServiceRequest,
) -> Result<ExportLogsServiceResponse, SendError> {
    let mut response = request
        .header(CONTENT_TYPE, "application/x-protobuf")
        .body(export.encode_to_vec())
        .send()
        .await
        .map_err(unreachable)?;
    let cause = format!("HTTP status {}", response.status());
    match response.status() {
        status if status.is_success() => {}
        StatusCode::BAD_REQUEST | StatusCode::PAYLOAD_TOO_LARGE => {
            return Err(SendError::Refused(cause));
        }
        _ => return Err(SendError::TryAgain(cause)),
    }
    let content_type = response.headers().get(CONTENT_TYPE);
    if content_type.is_some_and(|kind| kind.as_bytes().starts_with(b"text/html")) {
        return Err(SendError::TryAgain(
            "the answer is a web page, and not a collector's".into(),
        ));
    }
    // The answer is a few bytes. The records have arrived, whatever it is.
    let body = response.chunk().await.ok().flatten().unwrap_or_default();
    Ok(ExportLogsServiceResponse::decode(body).unwrap_or_default())
}
