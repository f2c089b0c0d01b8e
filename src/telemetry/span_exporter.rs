//! The OTLP exporter of spans, as the `OTEL_EXPORTER_OTLP_` variables describe it.

use std::time::Duration;
use std::{fs, io};

use opentelemetry_otlp::{
    ExporterBuildError, Protocol, SpanExporter, WithExportConfig, WithHttpConfig, WithTonicConfig,
};
use reqwest::header::HeaderMap;
use reqwest::{Certificate, Identity};
use tonic::metadata::MetadataMap;

use super::export_failures::{FaultRecordingClient, NetworkFault, WarningExporter};
use super::otel_env::{self, exporter_option};
use super::otlp_endpoint;

const DEFAULT_TIMEOUT_MS: u32 = 10_000;

#[derive(Debug, thiserror::Error)]
pub enum ExporterError {
    /// It has no source, since that quotes the URL, which may hold a token.
    #[error("the OTLP endpoint is not an http:// or https:// URL")]
    Endpoint,
    #[error(
        "gRPC is exported only without TLS; use the protocol http/protobuf, or an endpoint that \
         starts with http://"
    )]
    GrpcOverTls,
    #[error("cannot read {0}: {1}")]
    File(String, #[source] io::Error),
    #[error("the certificates or the key for OTLP are not usable PEM")]
    Certificates(#[from] reqwest::Error),
    #[error(transparent)]
    Internal(ExporterBuildError),
}

pub fn build() -> Result<WarningExporter, ExporterError> {
    let timeout = match exporter_option("TIMEOUT", |name| otel_env::number(name, 0..=u32::MAX)) {
        // Zero means no limit.
        Some(0) => u32::MAX,
        given => given.unwrap_or(DEFAULT_TIMEOUT_MS),
    };
    let timeout = Duration::from_millis(timeout.into());
    // The SDK reads these too, but there an empty variable for traces hides the general one.
    let headers = exporter_option("HEADERS", |name| {
        otel_env::parsed(name, "name=value,name=value", otel_env::parse_headers)
    });
    let mut headers = headers.unwrap_or_default();
    let protocol = exporter_option("PROTOCOL", |name| {
        otel_env::word(name, &["http/protobuf", "grpc"])
    });

    let fault = NetworkFault::default();
    let built = if protocol == Some("grpc") {
        warn_of_compression_other_than(&["none"]);
        let mut url = otlp_endpoint::for_grpc()?;
        otlp_endpoint::move_credentials(&mut url, &mut headers)?;
        SpanExporter::builder()
            .with_tonic()
            .with_protocol(Protocol::Grpc)
            .with_endpoint(url)
            .with_timeout(timeout)
            .with_metadata(MetadataMap::from_headers(headers))
            .build()
    } else {
        warn_of_compression_other_than(&["none", "gzip"]);
        let mut url = otlp_endpoint::for_http()?;
        otlp_endpoint::move_credentials(&mut url, &mut headers)?;
        SpanExporter::builder()
            .with_http()
            .with_protocol(Protocol::HttpBinary)
            .with_endpoint(url)
            .with_timeout(timeout)
            .with_http_client(FaultRecordingClient {
                client: http_client(timeout, headers)?,
                fault: fault.clone(),
            })
            .build()
    };
    let exporter = built.map_err(|error| match error {
        ExporterBuildError::InvalidConfiguration(_) => ExporterError::Endpoint,
        internal => ExporterError::Internal(internal),
    })?;
    Ok(WarningExporter::new(exporter, fault))
}

/// The SDK applies the setting, and passes over a bad one in silence.
fn warn_of_compression_other_than(supported: &[&'static str]) {
    exporter_option("COMPRESSION", |name| otel_env::word(name, supported));
}

fn http_client(
    timeout: Duration,
    headers: HeaderMap,
) -> Result<reqwest::blocking::Client, ExporterError> {
    let mut client = reqwest::blocking::Client::builder()
        .timeout(timeout)
        .default_headers(headers);
    if let Some(authorities) = read_file("CERTIFICATE")? {
        client = client.tls_certs_only(Certificate::from_pem_bundle(&authorities)?);
    }
    let identity = [read_file("CLIENT_CERTIFICATE")?, read_file("CLIENT_KEY")?];
    if identity.iter().any(Option::is_some) {
        let pem = identity.map(Option::unwrap_or_default).join(&b'\n');
        client = client.identity(Identity::from_pem(&pem)?);
    }
    Ok(client.build()?)
}

fn read_file(option: &str) -> Result<Option<Vec<u8>>, ExporterError> {
    let Some(file) = exporter_option(option, otel_env::text) else {
        return Ok(None);
    };
    match fs::read(&file) {
        Ok(bytes) => Ok(Some(bytes)),
        Err(error) => Err(ExporterError::File(file, error)),
    }
}
