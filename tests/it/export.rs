//! Each stored request reaches an OpenTelemetry collector, or is counted as dropped.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, StatusCode};
use axum::response::{Html, IntoResponse};
use opentelemetry_proto::tonic::collector::logs::v1::logs_service_server::{
    LogsService, LogsServiceServer,
};
use opentelemetry_proto::tonic::collector::logs::v1::{
    ExportLogsServiceRequest, ExportLogsServiceResponse,
};
use opentelemetry_proto::tonic::common::v1::any_value;
use opentelemetry_proto::tonic::logs::v1::LogRecord;
use prost::Message;
use serde_json::{Value, json};

use crate::durability::send;
use crate::harness::{ACME, Folder, Keyward, Stack, block_on, wait_until};

const TOKEN: &str = "Bearer a-collectors-token";

/// Takes log records over OTLP/HTTP and OTLP/gRPC, on one port.
#[derive(Clone, Default)]
struct Collector {
    records: Arc<Mutex<Vec<Value>>>,
    /// What it answers over HTTP.
    status: Arc<Mutex<StatusCode>>,
}

/// A record's attributes.
fn to_json(record: LogRecord) -> Value {
    let attributes = record.attributes.into_iter().map(|attribute| {
        let value = match attribute.value.unwrap().value.unwrap() {
            any_value::Value::StringValue(text) => json!(text),
            any_value::Value::IntValue(number) => json!(number),
            other => panic!("{other:?}"),
        };
        (attribute.key, value)
    });
    Value::Object(attributes.collect())
}

impl Collector {
    fn serve(&self) -> SocketAddr {
        let listener = block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let addr = listener.local_addr().unwrap();
        let collector = self.clone();
        let over_http = async move |headers: HeaderMap, body: bytes::Bytes| {
            assert_eq!(headers["content-type"], "application/x-protobuf");
            let status = *collector.status.lock().unwrap();
            if status != StatusCode::OK {
                return (status, Html("<p>Sign in</p>")).into_response();
            }
            collector.take(&headers, Message::decode(body).unwrap());
            status.into_response()
        };
        let router = axum::Router::new()
            .route("/v1/logs", axum::routing::post(over_http))
            .fallback_service(LogsServiceServer::new(self.clone()));
        block_on(async {
            tokio::spawn(axum::serve(listener, router).into_future());
        });
        addr
    }

    fn take(&self, headers: &HeaderMap, export: ExportLogsServiceRequest) {
        assert_eq!(headers["authorization"], TOKEN);
        let scopes = export
            .resource_logs
            .into_iter()
            .flat_map(|logs| logs.scope_logs);
        let records = scopes.flat_map(|logs| logs.log_records).map(to_json);
        self.records.lock().unwrap().extend(records);
    }

    fn answer(&self, status: StatusCode) {
        *self.status.lock().unwrap() = status;
    }

    #[track_caller]
    fn wait_for(&self, count: usize) -> Vec<Value> {
        wait_until("the records", || {
            self.records.lock().unwrap().len() == count
        });
        self.records.lock().unwrap().clone()
    }
}

#[tonic::async_trait]
impl LogsService for Collector {
    async fn export(
        &self,
        call: tonic::Request<ExportLogsServiceRequest>,
    ) -> Result<tonic::Response<ExportLogsServiceResponse>, tonic::Status> {
        let (metadata, _, export) = call.into_parts();
        self.take(&metadata.into_headers(), export);
        Ok(tonic::Response::new(ExportLogsServiceResponse::default()))
    }
}

fn folder(otlp: &str) -> Folder {
    Folder::with_config(&format!(
        "usage: {{raw_sample_percent: 0, export: {{otlp: {otlp}}}}}\n\
         routes: [{{path: '/{{*rest}}', cost: 3}}]"
    ))
}

fn start_exporting(collector: &Collector, fields: &str) -> Stack {
    let endpoint = collector.serve();
    let folder = folder(&format!(
        "{{endpoint: 'http://{endpoint}', headers_env: AUTH, {fields}}}"
    ))
    .env(
        "AUTH",
        format!("authorization={}", TOKEN.replace(' ', "%20")),
    );
    Stack::around(Keyward::start_in(&folder, ""), &[])
}

fn exported(stack: &Stack, outcome: &str) -> f64 {
    let series = format!("keyward_usage_exported_total{{outcome=\"{outcome}\"}}");
    stack.keyward.metric(&series)
}

#[test]
fn a_request_without_a_raw_row_is_exported_over_either_protocol() {
    for protocol in ["http/protobuf", "grpc"] {
        let collector = Collector::default();
        let stack = start_exporting(&collector, &format!("protocol: {protocol}"));
        let key = stack.key(json!({}));
        let request = stack
            .get("/orders/1?card=4111")
            .key(&key)
            .header("user-agent", "app/1");
        let response = request.upstream_sets("body", "12345").answers(200);

        let record = &collector.wait_for(1)[0];
        let id = response.header("x-keyward-request").unwrap();
        let expected = json!({
            "keyward.request": id, "log.record.uid": id, "keyward.org": "default",
            "keyward.workspace": "acme", "keyward.key_id": key.id, "http.request.method": "GET",
            "http.route": "/{*rest}", "url.path": "/orders/1", "client.address": "127.0.0.1",
            "user_agent.original": "app/1", "keyward.quota_bucket": "tenant_read_requests",
            "keyward.billing_outcome": "accepted", "http.response.status_code": 200,
            "http.request.body.size": 0, "http.response.body.size": 5,
            "keyward.response_time_ms": record["keyward.response_time_ms"],
            "keyward.billable_units": 3,
        });
        assert_eq!(*record, expected);
        wait_until("the metric", || exported(&stack, "sent") == 1.0);
    }
}

#[test]
fn requests_wait_for_the_collector_through_a_kill_and_are_erased_meanwhile() {
    let collector = Collector::default();
    collector.answer(StatusCode::UNAUTHORIZED);
    let mut stack = start_exporting(&collector, "");
    send(&stack, &stack.key(json!({})), 600);
    assert_eq!(stack.billed_for(600), 1_800);
    stack.keyward.logged("HTTP status 401");
    let erase = format!("{ACME}/usage/erase");
    stack.admin().post(&erase, json!({"ip": "127.0.0.1"})).ok();
    stack.keyward.stop("KILL");
    assert!(!stack.keyward.log().contains("a-collectors-token"));

    collector.answer(StatusCode::OK);
    stack.keyward.start_again();
    let mut records = collector.wait_for(600);
    assert!(
        records
            .iter()
            .all(|record| record["client.address"].is_null())
    );
    records.sort_by_key(|record| record["keyward.request"].to_string());
    records.dedup_by_key(|record| record["keyward.request"].clone());
    assert_eq!(records.len(), 600);
}

#[test]
fn a_deleted_workspaces_last_requests_are_exported_without_personal_data() {
    let collector = Collector::default();
    let stack = start_exporting(&collector, "");
    send(&stack, &stack.key(json!({})), 10);
    stack.admin().delete(ACME).answers(204);
    for record in collector.wait_for(10) {
        assert_eq!(record["keyward.billable_units"], 3);
        assert_eq!(record["client.address"], Value::Null);
    }
}

#[test]
fn what_the_collector_refuses_is_counted_and_holds_up_nothing() {
    let collector = Collector::default();
    collector.answer(StatusCode::BAD_REQUEST);
    let stack = start_exporting(&collector, "");
    let key = stack.key(json!({}));
    send(&stack, &key, 10);
    wait_until("the drop", || exported(&stack, "dropped") == 10.0);
    collector.answer(StatusCode::OK);
    send(&stack, &key, 20);
    collector.wait_for(20);
}

#[test]
fn a_web_page_in_the_collectors_place_is_no_delivery() {
    let collector = Collector::default();
    collector.answer(StatusCode::ACCEPTED);
    let stack = start_exporting(&collector, "");
    send(&stack, &stack.key(json!({})), 10);
    stack.keyward.logged("the answer is a web page");
    collector.answer(StatusCode::OK);
    collector.wait_for(10);
}

#[test]
fn a_full_queue_drops_from_the_export_and_not_from_the_bill() {
    let collector = Collector::default();
    collector.answer(StatusCode::SERVICE_UNAVAILABLE);
    let stack = start_exporting(&collector, "max_queue_mib: 1");
    let key = stack.key(json!({}));
    let long = "x".repeat(500);
    stack.flood(10, 120, |_| {
        stack
            .get(&format!("/{long}"))
            .key(&key)
            .header("user-agent", &long)
    });
    assert_eq!(stack.billed_for(1_200), 3_600);
    let dropped = exported(&stack, "dropped") as usize;
    assert!(dropped > 0);
    stack.keyward.logged("usage.export.otlp.max_queue_mib");
    collector.answer(StatusCode::OK);
    collector.wait_for(1_200 - dropped);
}

#[test]
fn a_bad_setting_is_named() {
    for (otlp, message) in [
        ("collector:4318", "Expected an https:// or http:// URL."),
        ("{protocol: grpc}", "usage.export.otlp.endpoint"),
        (
            "{endpoint: 'https://127.0.0.1:1', protocol: grpc}",
            "can use TLS",
        ),
        (
            "'http://user:secret@127.0.0.1:1'",
            "Give credentials in `headers_env`",
        ),
    ] {
        let output = folder(otlp).run("check", 1);
        assert!(output.contains(message), "{output}");
    }
    let unset = folder("{endpoint: 'http://127.0.0.1:1', headers_env: UNSET}");
    let output = unset.run("serve --ops-addr 127.0.0.1:0", 1);
    assert!(output.contains("UNSET, which is not set"), "{output}");
}
