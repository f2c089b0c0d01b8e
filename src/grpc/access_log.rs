//! `envoy.service.accesslog.v3.AccessLogService`.

use std::sync::Arc;

use bytes::Bytes;
use envoy_types::pb::envoy::data::accesslog::v3::AccessLogType;
use envoy_types::pb::envoy::service::accesslog::v3::StreamAccessLogsResponse;
use prost::Message;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};

use super::outcome::{self, Logged};
use super::views::access_log_entry::Time;
use super::views::access_log_service_server::{AccessLogService, AccessLogServiceServer};
use super::views::{AccessLogEntry, AccessLogs};
use crate::model::entry::{UsageContext, UsageEntry};
use crate::model::secret::{MAX_KEY_BYTES, mentioned_key};
use crate::model::time::Timestamp;
use crate::usage::Recorder;

/// Envoy sends what it has buffered in one message, which is large after an outage.
const MAX_MESSAGE_BYTES: usize = 64 << 20;
const MAX_TEXT_BYTES: usize = 512;

pub struct AccessLog {
    recorder: Arc<Recorder>,
    /// Envoy never ends its stream, so a drain must.
    draining: CancellationToken,
}

pub fn access_log_service(
    recorder: Arc<Recorder>,
    draining: CancellationToken,
) -> AccessLogServiceServer<AccessLog> {
    AccessLogServiceServer::new(AccessLog { recorder, draining })
        .max_decoding_message_size(MAX_MESSAGE_BYTES)
}

#[tonic::async_trait]
impl AccessLogService for AccessLog {
    async fn stream_access_logs(
        &self,
        call: Request<Streaming<AccessLogs>>,
    ) -> Result<Response<StreamAccessLogsResponse>, Status> {
        let mut stream = call.into_inner();
        while let Some(logs) = self
            .draining
            .run_until_cancelled(stream.message())
            .await
            .transpose()?
            .flatten()
        {
            let (entries, now) = (
                logs.http_logs.into_iter().flat_map(|logs| logs.log_entry),
                Timestamp::now(),
            );
            self.recorder
                .add(entries.filter_map(|bytes| entry(bytes, now)).collect());
        }
        Ok(Response::new(StreamAccessLogsResponse::default()))
    }
}

fn millis(time: Time) -> u64 {
    time.seconds
        .saturating_mul(1_000)
        .saturating_add(i64::from(time.nanos) / 1_000_000)
        .max(0)
        .unsigned_abs()
}

/// `None` for what is not ours, or is no news.
pub fn entry(bytes: Bytes, received: Timestamp) -> Option<UsageEntry> {
    let AccessLogEntry {
        common_properties: common,
        request,
        response,
    } = AccessLogEntry::decode(bytes).ok()?;
    let (common, request, response) = (
        common?,
        request.unwrap_or_default(),
        response.unwrap_or_default(),
    );
    let ours = common
        .metadata?
        .filter_metadata
        .into_iter()
        .find(|namespace| namespace.key == super::AUTHZ_NAMESPACE)?;
    let fields = ours.value?.fields;
    let field = |name: &str| {
        Some(
            &*fields
                .iter()
                .find(|field| field.key == name)?
                .value
                .as_ref()?
                .string_value,
        )
    };
    let context = UsageContext::from_text(field("usage")?)?;
    let upstream_answered = common.time_to_first_upstream_rx_byte.is_some();
    let status = outcome::status(
        &context,
        &Logged {
            response: &response,
            upstream_answered,
            web_note: field("grpc_web"),
        },
    );
    let open = match common.access_log_type.try_into().ok()? {
        AccessLogType::NotSet | AccessLogType::DownstreamEnd => false,
        AccessLogType::DownstreamPeriodic if context.live && status != 0 => true,
        _ => return None,
    };
    // Envoy gives no duration until the end.
    let so_far =
        || (received.0 as u64).saturating_sub(common.start_time.map_or(context.at as u64, millis));
    let elapsed_ms = if open {
        so_far()
    } else {
        common.duration.map_or(0, millis)
    };
    let response_ms = if context.live {
        common.time_to_first_downstream_tx_byte.map_or(0, millis)
    } else {
        elapsed_ms
    };
    let header = |name: &str| outcome::value(&response.response_headers, name);
    let text = |bytes: &[u8]| {
        if context.exposes_key {
            String::new()
        } else {
            storable(bytes)
        }
    };
    Some(UsageEntry {
        status,
        response_ms: response_ms.try_into().unwrap_or(u32::MAX),
        request_bytes: request.request_body_bytes,
        response_bytes: response.response_body_bytes,
        path: text(
            request
                .path
                .split(|byte| b"?#".contains(byte))
                .next()
                .unwrap_or_default(),
        ),
        user_agent: text(&request.user_agent),
        rows_returned: header("x-rows-returned")
            .and_then(|count| str::from_utf8(count).ok()?.parse().ok()),
        replayed: header("idempotent-replayed")
            .is_some_and(|value| value.eq_ignore_ascii_case(b"true")),
        open,
        elapsed_ms,
        context,
    })
}

/// Nothing if the stored part would hold any of a key. PostgreSQL takes neither a NUL nor bytes that are not UTF-8.
fn storable(bytes: &[u8]) -> String {
    if mentioned_key(&bytes[..bytes.len().min(MAX_TEXT_BYTES + MAX_KEY_BYTES)]).is_some() {
        return String::new();
    }
    let text = String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_TEXT_BYTES)]);
    if text.contains('\0') {
        text.replace('\0', "\u{fffd}")
    } else {
        text.into_owned()
    }
}

#[cfg(test)]
mod tests {
    use envoy_types::pb::envoy::config::core::v3::Metadata;
    use envoy_types::pb::envoy::data::accesslog::v3 as log;
    use envoy_types::pb::envoy::service::accesslog::v3::StreamAccessLogsMessage;
    use envoy_types::pb::envoy::service::accesslog::v3::stream_access_logs_message::{
        HttpAccessLogEntries, LogEntries,
    };
    use envoy_types::pb::google::protobuf;

    use super::*;

    #[test]
    fn the_view_reads_what_envoy_types_writes() {
        let context = UsageContext {
            credential: "k".into(),
            live: true,
            ..UsageContext::default()
        };
        let ours = (
            crate::grpc::AUTHZ_NAMESPACE.into(),
            crate::grpc::metadata([("usage", context.to_text())]),
        );
        let written = |kind: AccessLogType| log::HttpAccessLogEntry {
            common_properties: Some(log::AccessLogCommon {
                metadata: Some(Metadata {
                    filter_metadata: [ours.clone()].into(),
                    ..Default::default()
                }),
                access_log_type: kind.into(),
                start_time: Some(protobuf::Timestamp {
                    seconds: 100,
                    nanos: 0,
                }),
                time_to_first_downstream_tx_byte: Some(protobuf::Duration {
                    seconds: 0,
                    nanos: 7_000_000,
                }),
                duration: Some(protobuf::Duration {
                    seconds: 90,
                    nanos: 0,
                }),
                ..Default::default()
            }),
            request: Some(log::HttpRequestProperties {
                path: "/a?key=b".into(),
                user_agent: "c\0".into(),
                request_body_bytes: 3,
                ..Default::default()
            }),
            response: Some(log::HttpResponseProperties {
                response_code: Some(protobuf::UInt32Value { value: 201 }),
                response_body_bytes: 4,
                response_headers: [
                    ("x-rows-returned".into(), "5".into()),
                    ("idempotent-replayed".into(), "True".into()),
                ]
                .into(),
                ..Default::default()
            }),
            ..Default::default()
        };
        let log_entry = [
            AccessLogType::DownstreamStart,
            AccessLogType::DownstreamPeriodic,
            AccessLogType::DownstreamEnd,
        ]
        .map(written)
        .into();
        let message = StreamAccessLogsMessage {
            identifier: None,
            log_entries: Some(LogEntries::HttpLogs(HttpAccessLogEntries { log_entry })),
        };
        let view = AccessLogs::decode(&message.encode_to_vec()[..])
            .unwrap()
            .http_logs
            .unwrap();
        let read: Vec<_> = view
            .log_entry
            .into_iter()
            .map(|bytes| entry(bytes, Timestamp(161_000)))
            .collect();

        let (path, user_agent) = ("/a".into(), "c\u{fffd}".into());
        let (status, response_ms, request_bytes, response_bytes, rows_returned) =
            (201, 7, 3, 4, Some(5));
        let end = UsageEntry {
            context,
            status,
            response_ms,
            request_bytes,
            response_bytes,
            path,
            user_agent,
            rows_returned,
            replayed: true,
            open: false,
            elapsed_ms: 90_000,
        };
        assert_eq!(
            read,
            [
                None,
                Some(UsageEntry {
                    open: true,
                    elapsed_ms: 61_000,
                    ..end.clone()
                }),
                Some(end)
            ]
        );
    }
}
