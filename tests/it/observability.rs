//! Metrics, JSON logs and traces.

use std::sync::{Arc, Mutex};

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::trace::v1::Span;
use prost::Message;
use serde_json::{Value, json};

use crate::harness::{
    Envoy, Folder, Keyward, Port, Stack, assert_snapshot, block_on, eventually, wait_until,
};

const CONFIG: &str = "routes: [{path: '/orders/{id}'}]";

#[test]
fn metrics_count_by_route_and_code_and_no_request_adds_a_series() {
    let stack = Stack::around(
        Keyward::start_in(
            &Folder::with_config(CONFIG).env("KEYWARD_LOG_FORMAT", "json"),
            "",
        ),
        &[],
    );
    let key = stack.key(json!({"limits": {"day": 2}}));
    let metrics = || stack.keyward.ops.get("/metrics").answers(200).body;
    let names: String = metrics()
        .lines()
        .filter_map(|line| Some(format!("{}\n", line.strip_prefix("# TYPE ")?)))
        .collect();
    assert_snapshot("tests/snapshots/metrics.txt", &names);

    assert_eq!(
        [(); 3].map(|()| stack.get("/orders/1").key(&key).send().status),
        [200, 200, 429]
    );
    let refusal = stack
        .get("/orders/0")
        .key("guess")
        .refused(401, "key_invalid");
    let series = metrics().lines().count();
    for n in 0..20 {
        stack
            .get(&format!("/orders/{n}"))
            .key(n)
            .refused(401, "key_invalid");
        stack
            .get(&format!("/elsewhere/{n}"))
            .refused(403, "route_not_mapped");
    }
    assert_eq!(metrics().lines().count(), series);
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
    wait_until("usage", || {
        stack
            .keyward
            .metric(r#"keyward_usage_entries_total{outcome="stored"}"#)
            == 3.0
    });

    stack
        .keyward
        .logged(refusal.header("x-keyward-request").unwrap());
    let lines: Vec<Value> = stack
        .keyward
        .log()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(
        lines
            .iter()
            .any(|line| line["instance"] == refusal.json()["instance"]
                && line["code"] == "key_invalid"
                && line["status"] == 401)
    );
}

/// Takes spans over OTLP/HTTP and OTLP/gRPC, on one port.
fn collector() -> (std::net::SocketAddr, Arc<Mutex<Vec<Span>>>) {
    let (listener, spans) = (
        block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap(),
        Arc::<Mutex<Vec<Span>>>::default(),
    );
    let (addr, received) = (listener.local_addr().unwrap(), spans.clone());
    let router =
        axum::Router::new().fallback(async move |uri: axum::http::Uri, body: bytes::Bytes| {
            let export =
                ExportTraceServiceRequest::decode(body.slice(if uri.path() == "/v1/traces" {
                    0..
                } else {
                    5..
                }))
                .unwrap();
            received.lock().unwrap().extend(
                export
                    .resource_spans
                    .into_iter()
                    .flat_map(|of| of.scope_spans)
                    .flat_map(|of| of.spans),
            );
            [("grpc-status", "0")]
        });
    block_on(async { drop(tokio::spawn(axum::serve(listener, router).into_future())) });
    (addr, spans)
}

#[test]
fn spans_continue_envoys_trace_and_a_dead_collector_fails_nothing() {
    let ((addr, spans), dead) = (collector(), Port::reserve());
    for (protocol, endpoint) in [
        ("http/protobuf", addr),
        ("grpc", addr),
        ("http/protobuf", dead.addr),
    ] {
        let folder = Folder::with_config(CONFIG)
            .env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{endpoint}"));
        let folder = folder
            .env("OTEL_EXPORTER_OTLP_PROTOCOL", protocol)
            .env("OTEL_BSP_SCHEDULE_DELAY", 50);
        let mut stack = Stack::around(Keyward::start_in(&folder, ""), &[]);
        stack.envoy = Envoy::edited(stack.keyward.addr("grpc"), stack.upstream.addr, |config| {
            let tracing = "tracing: {provider: {name: otel, typed_config: {'@type': type.googleapis.com/envoy.config.trace.v3.OpenTelemetryConfig, \
                           grpc_service: {envoy_grpc: {cluster_name: collector}}}}}\n          stat_prefix: gateway";
            Envoy::with_cluster(&config, "collector", dead.addr)
                .replace("stat_prefix: gateway", tracing)
        });
        let key = stack.key(json!({}));
        let response = stack.get("/orders/1").key(&key).answers(200);
        if endpoint == addr {
            let seen: crate::harness::Seen = serde_json::from_value(response.json()).unwrap();
            let trace = hex::decode(&seen.header("traceparent").unwrap()[3..35]).unwrap();
            let ours = || {
                spans
                    .lock()
                    .unwrap()
                    .iter()
                    .filter(|span| span.trace_id == trace)
                    .cloned()
                    .collect::<Vec<_>>()
            };
            let ours = eventually("the spans", || Some(ours()).filter(|ours| ours.len() == 2));
            assert_eq!(
                [&ours[0].name, &ours[1].name],
                ["keyward.check", "keyward.rate_limit"]
            );
            let text = format!("{ours:?}");
            assert!(
                !ours[0].parent_span_id.is_empty()
                    && text.contains(response.header("x-keyward-request").unwrap())
                    && !text.contains(&key.secret)
            );
        }
        assert!(stack.keyward.stop("TERM").success());
    }
}
