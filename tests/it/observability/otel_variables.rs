//! The `OTEL_` variables mean what OpenTelemetry's specification says.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use axum::http::StatusCode;
use envoy_types::pb::envoy::service::auth::v3::CheckRequest;
use envoy_types::pb::envoy::service::auth::v3::authorization_client::AuthorizationClient;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};

use super::{CONFIG, Collector, Export};
use crate::harness::{CertificateAuthority, Folder, Keyward, Port, block_on, wait_until};

/// A server that has decided one sampled request.
struct Run {
    keyward: Keyward,
    collector: Collector,
}

impl Run {
    fn start(variables: &str) -> Self {
        Self::start_in(Folder::with_config(CONFIG), Collector::start(), variables)
    }

    /// `variables` is `NAME=value;NAME=value`, without `OTEL_`, and with `OTLP_` for
    /// `EXPORTER_OTLP_`. `ADDR` is the collector's, which is also the endpoint unless that is given.
    fn start_in(mut folder: Folder, collector: Collector, variables: &str) -> Self {
        println!("{variables}");
        let all = format!("OTLP_ENDPOINT=http://ADDR;BSP_SCHEDULE_DELAY=20;{variables}")
            .replace("OTLP_", "EXPORTER_OTLP_")
            .replace("ADDR", &collector.addr.to_string());
        for variable in all.split(';') {
            let (name, value) = variable.split_once('=').unwrap();
            folder = folder.env(&format!("OTEL_{name}"), value);
        }
        let keyward = Keyward::start_in(&folder, "");
        let run = Self { keyward, collector };
        run.decide();
        run
    }

    fn decide(&self) {
        let mut check = tonic::Request::new(CheckRequest::default());
        let parent = "00-0123456789abcdef0123456789abcdef-0123456789abcdef-01";
        let metadata = check.metadata_mut();
        metadata.insert("traceparent", parent.parse().unwrap());
        let url = format!("http://{}", self.keyward.addr("grpc"));
        let mut client = block_on(AuthorizationClient::connect(url)).unwrap();
        block_on(client.check(check)).unwrap();
    }

    fn export(&self) -> Export {
        let exports = &self.collector.exports;
        wait_until("the span", || !exports.lock().unwrap().is_empty());
        exports.lock().unwrap().remove(0)
    }

    /// A stop sends whatever is queued.
    #[track_caller]
    fn assert_no_export(&mut self) {
        assert!(self.keyward.stop("TERM").success());
        assert!(self.collector.exports.lock().unwrap().is_empty());
    }

    /// The variables that it said it ignores.
    fn ignored(&self) -> Vec<String> {
        let log = self.keyward.log();
        let names = log.lines().filter_map(|line| {
            let (before, _) = line.split_once(" is ignored")?;
            Some(
                before
                    .rsplit_once("OTEL_")?
                    .1
                    .replace("EXPORTER_OTLP", "OTLP"),
            )
        });
        let mut names: Vec<String> = names.collect();
        names.sort();
        names
    }
}

impl Export {
    fn attribute(&self, name: &str) -> Option<&str> {
        let resource = self.request.resource_spans[0].resource.as_ref()?;
        let found = resource.attributes.iter().find(|pair| pair.key == name)?;
        match found.value.as_ref()?.value.as_ref()? {
            Value::StringValue(text) => Some(text),
            _ => None,
        }
    }
}

#[test]
fn traces_can_be_turned_off_although_an_endpoint_is_set() {
    for variables in [
        "SDK_DISABLED=TRUE",
        "TRACES_EXPORTER=None",
        "TRACES_SAMPLER=ALWAYS_OFF",
        "TRACES_SAMPLER=traceidratio;TRACES_SAMPLER_ARG=0",
        "PROPAGATORS=none",
    ] {
        let mut run = Run::start(variables);
        run.assert_no_export();
        assert_eq!(run.ignored(), [""; 0]);
    }
}

#[test]
fn an_empty_variable_counts_as_unset() {
    let run = Run::start(
        "SDK_DISABLED=;TRACES_EXPORTER=;SERVICE_NAME=;RESOURCE_ATTRIBUTES=;TRACES_SAMPLER=;\
         OTLP_TRACES_ENDPOINT=;OTLP_TRACES_PROTOCOL=;OTLP_TRACES_HEADERS=;OTLP_TRACES_INSECURE=;\
         OTLP_ENDPOINT=ADDR;OTLP_INSECURE=True;OTLP_PROTOCOL=GRPC;OTLP_HEADERS=x-team=a%20b",
    );
    let export = run.export();
    assert_eq!(export.headers["content-type"], "application/grpc");
    assert_eq!(export.headers["x-team"], "a b");
    assert_eq!(export.attribute("service.name"), Some("keyward"));
    assert_eq!(run.ignored(), [""; 0]);
}

#[test]
fn a_value_that_cannot_be_used_is_warned_of_and_ignored() {
    let variables = [
        "BSP_MAX_EXPORT_BATCH_SIZE=0",
        "BSP_MAX_QUEUE_SIZE=0",
        "OTLP_COMPRESSION=brotli",
        "OTLP_HEADERS=a-secret",
        "OTLP_PROTOCOL=http/json",
        "OTLP_TIMEOUT=10s",
        "OTLP_TRACES_PROTOCOL=thrift",
        "PROPAGATORS=b3, tracecontext",
        "RESOURCE_ATTRIBUTES=service.name=edge,oops",
        "SDK_DISABLED=1",
        "TRACES_EXPORTER=zipkin,OTLP",
        "TRACES_SAMPLER=xray",
    ];
    let run = Run::start(&variables.join(";"));
    let export = run.export();
    assert_eq!(export.headers["content-type"], "application/x-protobuf");
    assert_eq!(export.attribute("service.name"), Some("keyward"));
    let names = variables.map(|variable| variable.split_once('=').unwrap().0);
    assert_eq!(run.ignored(), names);
    assert!(!run.keyward.log().contains("a-secret"));
}

#[test]
fn the_service_name_comes_from_its_own_variable_or_else_from_the_attributes() {
    let attributes = "RESOURCE_ATTRIBUTES=service.name=edge, team = a%2Cb";
    let export = Run::start(attributes).export();
    assert_eq!(export.attribute("service.name"), Some("edge"));
    assert_eq!(export.attribute("team"), Some("a,b"));
    let export = Run::start(&format!("{attributes};SERVICE_NAME=gate")).export();
    assert_eq!(export.attribute("service.name"), Some("gate"));
}

#[test]
fn a_variable_for_traces_outranks_the_general_one_and_zero_is_no_timeout() {
    let run = Run::start(
        "OTLP_PROTOCOL=grpc;OTLP_TRACES_PROTOCOL=http/protobuf;OTLP_TRACES_COMPRESSION=gzip;\
         OTLP_HEADERS=x-general=1;OTLP_TRACES_HEADERS=x-traces=1;OTLP_TIMEOUT=0",
    );
    let headers = run.export().headers;
    assert_eq!(headers["content-encoding"], "gzip");
    assert!(headers.contains_key("x-traces"));
    assert!(!headers.contains_key("x-general"));
}

#[test]
fn an_exporter_that_cannot_be_made_stops_only_the_traces() {
    for (variables, cause) in [
        ("OTLP_ENDPOINT=http://ADDR/a secret", "not an http://"),
        ("OTLP_ENDPOINT=ADDR", "not an http://"),
        (
            "OTLP_ENDPOINT=https://ADDR;OTLP_PROTOCOL=grpc",
            "without TLS",
        ),
        ("OTLP_CERTIFICATE=none.crt", "cannot read none.crt"),
    ] {
        let mut run = Run::start(variables);
        assert!(run.keyward.logged("no traces are exported").contains(cause));
        run.assert_no_export();
        assert!(!run.keyward.log().contains("a secret"));
    }
}

/// Ends TLS with `server.crt` for clients that have a certificate from `ca.crt`.
fn start_mutual_tls(folder: &Folder, backend: SocketAddr) -> SocketAddr {
    let acceptor = CertificateAuthority::acceptor(folder, "server", Some(&folder.path("ca.crt")));
    let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let addr = listener.local_addr().unwrap();
    let serve_one = async move {
        let mut client = loop {
            let (client, _) = listener.accept().await?;
            if let Ok(client) = acceptor.accept(client).await {
                break client;
            }
        };
        copy_bidirectional(&mut client, &mut TcpStream::connect(backend).await?).await
    };
    block_on(async { drop(tokio::spawn(serve_one)) });
    addr
}

#[test]
fn spans_reach_a_collector_with_a_private_authority_and_client_certificates() {
    let folder = Folder::with_config(CONFIG);
    let authority = CertificateAuthority::new(&folder, "ca");
    authority.issue(&folder, "server");
    authority.issue(&folder, "client");
    let collector = Collector::start();
    let front = start_mutual_tls(&folder, collector.addr);
    let variables = format!(
        "OTLP_ENDPOINT=https://{front};OTLP_CERTIFICATE=ca.crt;\
         OTLP_CLIENT_CERTIFICATE=client.crt;OTLP_CLIENT_KEY=client.key"
    );
    let export = Run::start_in(folder, collector, &variables).export();
    assert_eq!(export.attribute("service.name"), Some("keyward"));
}

#[test]
fn the_path_for_traces_goes_before_the_query_of_the_general_endpoint() {
    for (variables, uri) in [
        ("OTLP_ENDPOINT=http://ADDR", "/v1/traces"),
        ("OTLP_ENDPOINT=http://ADDR/otlp/?k=v", "/otlp/v1/traces?k=v"),
        ("OTLP_TRACES_ENDPOINT=http://ADDR/spans?k=v", "/spans?k=v"),
    ] {
        assert_eq!(Run::start(variables).export().uri, uri);
    }
}

#[test]
fn an_endpoints_user_and_password_are_sent_unless_a_header_takes_their_place() {
    let endpoint = "OTLP_ENDPOINT=http://user:p%40ss@ADDR";
    for protocol in ["http/protobuf", "grpc"] {
        let export = Run::start(&format!("{endpoint};OTLP_PROTOCOL={protocol}")).export();
        assert_eq!(export.headers["authorization"], "Basic dXNlcjpwQHNz");
    }
    let run = Run::start(&format!("{endpoint};OTLP_HEADERS=Authorization=Bearer%20x"));
    assert_eq!(run.export().headers["authorization"], "Bearer x");
    run.keyward.logged("user and password are not sent");
}

#[test]
fn a_collector_that_refuses_is_warned_of_once_and_without_secrets() {
    let calls = Arc::new(AtomicUsize::new(0));
    let counted = calls.clone();
    let refuse = async move || {
        counted.fetch_add(1, Relaxed);
        (StatusCode::UNAUTHORIZED, "a-secret is wrong")
    };
    let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let addr = listener.local_addr().unwrap();
    let serve = axum::serve(listener, axum::Router::new().fallback(refuse));
    block_on(async { drop(tokio::spawn(serve.into_future())) });

    let mut run = Run::start(&format!("OTLP_ENDPOINT=http://u:a-secret@{addr}"));
    assert!(run.keyward.logged("spans are dropped").contains("401"));
    run.decide();
    wait_until("the second export", || calls.load(Relaxed) == 2);
    assert!(run.keyward.stop("TERM").success());
    let log = run.keyward.log();
    assert_eq!(log.matches("spans are dropped").count(), 1);
    assert!(!log.contains("a-secret"));
}

#[test]
fn a_collector_that_cannot_be_reached_is_warned_of_with_the_cause() {
    let folder = Folder::with_config(CONFIG);
    CertificateAuthority::new(&folder, "ca").issue(&folder, "server");
    CertificateAuthority::new(&folder, "other");
    let dead = Port::reserve();
    let closed = dead.addr;
    let untrusted = start_mutual_tls(&folder, closed);
    for (endpoint, cause) in [
        (
            format!("https://{untrusted}/?a-secret;OTLP_CERTIFICATE=other.crt"),
            "certificate",
        ),
        (format!("http://{closed}/?a-secret"), "refused"),
        (
            format!("http://u:a-secret@{closed};OTLP_PROTOCOL=grpc"),
            "refused",
        ),
    ] {
        let variables = format!("OTLP_TIMEOUT=1000;OTLP_ENDPOINT={endpoint}");
        let mut run = Run::start_in(folder.clone(), Collector::start(), &variables);
        let line = run.keyward.logged("spans are dropped");
        assert!(line.contains(cause), "{line}");
        run.assert_no_export();
        assert!(!run.keyward.log().contains("a-secret"));
    }
}
