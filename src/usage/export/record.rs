//! A request as an OpenTelemetry log record. Users' pipelines go by these names.

use opentelemetry_proto::tonic::collector::logs::v1::ExportLogsServiceRequest;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, InstrumentationScope, KeyValue};
use opentelemetry_proto::tonic::logs::v1::{LogRecord, ResourceLogs, ScopeLogs, SeverityNumber};
use opentelemetry_proto::tonic::resource::v1::Resource;

use crate::model::entry::UsageEntry;
use crate::model::time::Timestamp;

fn attribute(name: &str, value: Value) -> KeyValue {
    KeyValue {
        key: name.into(),
        value: Some(AnyValue { value: Some(value) }),
        ..KeyValue::default()
    }
}

fn nanoseconds(millis: i64) -> u64 {
    u64::try_from(millis).unwrap_or(0).saturating_mul(1_000_000)
}

/// What a request lacks is left out.
fn attributes(entry: &UsageEntry) -> Vec<KeyValue> {
    let context = &entry.context;
    let id = hex::encode(&context.request_id);
    let texts = [
        ("keyward.request", &*id),
        ("log.record.uid", &id),
        ("keyward.org", &context.org),
        ("keyward.workspace", &context.workspace),
        ("keyward.key_id", context.key_id().unwrap_or_default()),
        ("keyward.subscriber", &context.subscriber),
        ("keyward.site", &context.site),
        ("http.request.method", &context.method),
        ("http.route", &context.endpoint),
        ("url.path", &entry.path),
        ("client.address", &context.ip),
        ("user_agent.original", &entry.user_agent),
        ("keyward.refusal", &context.refusal),
        ("keyward.meter", entry.meter_name().unwrap_or_default()),
        ("keyward.quota_bucket", entry.bucket().as_str()),
        ("keyward.billing_outcome", entry.outcome().as_str()),
    ];
    let numbers = [
        ("http.response.status_code", Some(entry.status.into())),
        ("http.request.body.size", Some(entry.request_bytes)),
        ("http.response.body.size", Some(entry.response_bytes)),
        ("keyward.response_time_ms", Some(entry.response_ms.into())),
        ("keyward.rows_returned", entry.rows_returned),
        ("keyward.billable_units", Some(entry.billable_units())),
        (
            "keyward.quantity",
            entry.metered.map(|metered| metered.quantity),
        ),
        (
            "keyward.live_minutes",
            context.live.then(|| entry.minutes()),
        ),
    ];
    let texts = texts
        .into_iter()
        .filter(|(_, text)| !text.is_empty())
        .map(|(name, text)| attribute(name, Value::StringValue(text.into())));
    let numbers = numbers.into_iter().filter_map(|(name, number)| {
        let number = i64::try_from(number?).unwrap_or(i64::MAX);
        Some(attribute(name, Value::IntValue(number)))
    });
    let estimated = entry
        .metered
        .map(|metered| attribute("keyward.estimated", Value::BoolValue(metered.estimated)));
    texts.chain(numbers).chain(estimated).collect()
}

fn to_record(entry: &UsageEntry, now: Timestamp) -> LogRecord {
    let context = &entry.context;
    let line = format!("{} {} {}", context.method, context.endpoint, entry.status);
    LogRecord {
        time_unix_nano: nanoseconds(context.at),
        observed_time_unix_nano: nanoseconds(now.0),
        severity_number: SeverityNumber::Info.into(),
        event_name: "keyward.request".into(),
        body: Some(AnyValue {
            value: Some(Value::StringValue(line)),
        }),
        attributes: attributes(entry),
        ..LogRecord::default()
    }
}

pub fn to_export(entries: &[UsageEntry], now: Timestamp) -> ExportLogsServiceRequest {
    let resource = Resource {
        attributes: vec![attribute(
            "service.name",
            Value::StringValue("keyward".into()),
        )],
        ..Resource::default()
    };
    let logs = ScopeLogs {
        scope: Some(InstrumentationScope {
            name: "keyward.usage".into(),
            version: env!("CARGO_PKG_VERSION").into(),
            ..InstrumentationScope::default()
        }),
        log_records: entries.iter().map(|entry| to_record(entry, now)).collect(),
        ..ScopeLogs::default()
    };
    ExportLogsServiceRequest {
        resource_logs: vec![ResourceLogs {
            resource: Some(resource),
            scope_logs: vec![logs],
            ..ResourceLogs::default()
        }],
    }
}
