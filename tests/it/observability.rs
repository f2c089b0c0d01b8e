//! Metrics, JSON logs and traces.

mod otel_variables;

use std::io::Read;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, Uri};
use flate2::read::GzDecoder;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::trace::v1::Span;
use prost::Message;
use serde_json::{Value, json};

use crate::harness::{
    Envoy, Folder, Keyward, Port, Stack, UpstreamRequest, assert_snapshot, block_on, wait_until,
};

const CONFIG: &str = "routes: [{path: '/orders/{id}'}]";

fn scrape(keyward: &Keyward) -> String {
    keyward.ops.get("/metrics").answers(200).body
}

#[test]
fn each_metrics_name_and_type_is_pinned() {
    let stack = Stack::start(CONFIG);
    let names: String = scrape(&stack.keyward)
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE "))
        .flat_map(|name| [name, "\n"])
        .collect();
    assert_snapshot("tests/snapshots/metrics.txt", &names);
}

#[test]
fn metrics_count_by_route_and_code_and_no_request_adds_a_series() {
    let stack = Stack::start(CONFIG);
    let key = stack.key(json!({"limits": {"day": 2}}));

    assert_eq!(
        [(); 3].map(|()| stack.get("/orders/1").key(&key).send().status),
        [200, 200, 429]
    );
    stack
        .get("/orders/0")
        .key("guess")
        .refused(401, "key_invalid");
    let series = scrape(&stack.keyward).lines().count();
    for n in 0..20 {
        stack
            .get(&format!("/orders/{n}"))
            .key(n)
            .refused(401, "key_invalid");
        stack
            .get(&format!("/elsewhere/{n}"))
            .refused(403, "route_not_mapped");
    }
    assert_eq!(scrape(&stack.keyward).lines().count(), series);
    for (name, value) in [
        (
            r#"keyward_decisions_total{code="allowed",route="/orders/{id}"}"#,
            3,
        ),
        (
            r#"keyward_decisions_total{code="key_invalid",route="/orders/{id}"}"#,
            21,
        ),
        (
            r#"keyward_decisions_total{code="route_not_mapped",route=""}"#,
            20,
        ),
        ("keyward_decision_duration_seconds_count", 44),
        (r#"keyward_rate_limit_calls_total{code="rate_limited"}"#, 1),
        (r#"keyward_cache_lookups_total{tier="memory"}"#, 2),
        (r#"keyward_cache_lookups_total{tier="database"}"#, 22),
    ] {
        assert_eq!(stack.keyward.metric(name), f64::from(value), "{name}");
    }
    let stored = r#"keyward_usage_entries_total{outcome="stored"}"#;
    wait_until("usage", || stack.keyward.metric(stored) == 3.0);
}

#[test]
fn a_json_log_holds_only_json_and_has_each_refusal_by_its_request_id() {
    let folder = Folder::with_config(CONFIG).env("KEYWARD_LOG_FORMAT", "json");
    let stack = Stack::around(Keyward::start_in(&folder, ""), &[]);
    let key = stack.key(json!({"limits": {"day": 1}}));
    stack.get("/orders/1").key(&key).passes();
    stack
        .get("/orders/1")
        .key(&key)
        .refused(429, "rate_limited");
    stack.get("/elsewhere").refused(403, "route_not_mapped");
    stack.recorded(2);
    let refusal = stack
        .get("/orders/0")
        .key("guess")
        .refused(401, "key_invalid");

    stack
        .keyward
        .logged(refusal.header("x-keyward-request").unwrap());
    let log = stack.keyward.log();
    let lines: Vec<Value> = log
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    let instance = &refusal.json()["instance"];
    let line = lines
        .iter()
        .find(|line| line["instance"] == *instance)
        .unwrap();
    assert_eq!(line["code"], "key_invalid");
    assert_eq!(line["status"], 401);
}

/// Takes spans over OTLP/HTTP and OTLP/gRPC, on one port.
struct Collector {
    addr: SocketAddr,
    exports: Arc<Mutex<Vec<Export>>>,
}

impl Collector {
    fn start() -> Self {
        let listener = block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let addr = listener.local_addr().unwrap();
        let exports = Arc::<Mutex<Vec<Export>>>::default();
        let received = exports.clone();
        let receive = async move |uri: Uri, headers: HeaderMap, body: bytes::Bytes| {
            let export = Export::decode(uri, headers, &body);
            received.lock().unwrap().push(export);
            [("grpc-status", "0")]
        };
        let router = axum::Router::new().fallback(receive);
        block_on(async {
            tokio::spawn(axum::serve(listener, router).into_future());
        });
        Self { addr, exports }
    }

    fn spans_of(&self, trace_id: &[u8]) -> Vec<Span> {
        let exports = self.exports.lock().unwrap();
        exports
            .iter()
            .flat_map(|export| &export.request.resource_spans)
            .flat_map(|resource| &resource.scope_spans)
            .flat_map(|scope| &scope.spans)
            .filter(|span| span.trace_id == trace_id)
            .cloned()
            .collect()
    }
}

struct Export {
    uri: Uri,
    headers: HeaderMap,
    request: ExportTraceServiceRequest,
}

impl Export {
    fn decode(uri: Uri, headers: HeaderMap, body: &[u8]) -> Self {
        let mut unzipped = Vec::new();
        let message = if headers.contains_key("content-encoding") {
            GzDecoder::new(body).read_to_end(&mut unzipped).unwrap();
            &unzipped
        } else if headers["content-type"] == "application/x-protobuf" {
            body
        } else {
            // Over gRPC, a message follows a prefix of five bytes.
            &body[5..]
        };
        let request = ExportTraceServiceRequest::decode(message).unwrap();
        Self {
            uri,
            headers,
            request,
        }
    }
}

const ENVOY_TRACING: &str = "tracing: {provider: {name: otel, typed_config: {\
    '@type': type.googleapis.com/envoy.config.trace.v3.OpenTelemetryConfig, \
    grpc_service: {envoy_grpc: {cluster_name: collector}}}}}";

/// A stack whose Keyward exports spans to `collector`. Its Envoy starts the traces, and sends its
/// own spans to `dead`, so that only Keyward's arrive.
fn start_tracing(protocol: &str, collector: SocketAddr, dead: &Port) -> Stack {
    let folder = Folder::with_config(CONFIG)
        .env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{collector}"))
        .env("OTEL_EXPORTER_OTLP_PROTOCOL", protocol)
        .env("OTEL_BSP_SCHEDULE_DELAY", 50);
    let mut stack = Stack::around(Keyward::start_in(&folder, ""), &[]);
    stack.envoy = Envoy::edited(stack.keyward.addr("grpc"), stack.upstream.addr, |config| {
        let with_tracing = format!("{ENVOY_TRACING}\n          stat_prefix: gateway");
        Envoy::with_cluster(&config, "collector", dead.addr)
            .replace("stat_prefix: gateway", &with_tracing)
    });
    stack
}

#[test]
fn spans_continue_envoys_trace_over_http_and_grpc() {
    let collector = Collector::start();
    let dead = Port::reserve();
    for protocol in ["http/protobuf", "grpc"] {
        let mut stack = start_tracing(protocol, collector.addr, &dead);
        let key = stack.key(json!({}));
        let response = stack.get("/orders/1").key(&key).answers(200);

        let seen: UpstreamRequest = serde_json::from_value(response.json()).unwrap();
        let trace_id = hex::decode(&seen.header("traceparent").unwrap()[3..35]).unwrap();
        wait_until("the spans", || collector.spans_of(&trace_id).len() == 2);
        let spans = collector.spans_of(&trace_id);
        assert_eq!(spans[0].name, "keyward.check");
        assert_eq!(spans[1].name, "keyward.rate_limit");
        assert!(!spans[0].parent_span_id.is_empty());
        let text = format!("{spans:?}");
        assert!(text.contains(response.header("x-keyward-request").unwrap()));
        assert!(!text.contains(&key.secret));
        assert!(stack.keyward.stop("TERM").success());
    }
}

#[test]
fn a_dead_collector_fails_neither_a_request_nor_a_clean_stop() {
    let dead = Port::reserve();
    let mut stack = start_tracing("http/protobuf", dead.addr, &dead);
    let key = stack.key(json!({}));
    stack.get("/orders/1").key(&key).answers(200);
    assert!(stack.keyward.stop("TERM").success());
}
