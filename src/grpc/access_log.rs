//! `envoy.service.accesslog.v3.AccessLogService`: turns Envoy's log entries into usage entries, and
//! into news of the slots and the holds that requests have.

use std::sync::Arc;

use bytes::Bytes;
use envoy_types::pb::envoy::data::accesslog::v3::AccessLogType;
use envoy_types::pb::envoy::service::accesslog::v3::StreamAccessLogsResponse;
use prost::Message;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};

use super::slot_log::{self, SlotReport};
use super::views::access_log_service_server::{AccessLogService, AccessLogServiceServer};
use super::views::{AccessLogEntry, AccessLogs, Pair, Time};
use super::{metadata, router};
use crate::gateway::{Gateway, Observed};
use crate::model::entry::{UsageContext, UsageEntry};
use crate::model::meter::{MeterReading, Stage};
use crate::model::proxy::ProxyLink;
use crate::model::time::Timestamp;
use crate::quota::HoldTicket;
use crate::telemetry::Throttle;

/// Envoy sends what it has buffered in one message, which is large after an outage.
const MAX_MESSAGE_BYTES: usize = 64 << 20;
/// Checks share this thread, and get their turn between the parts of a large message.
const ENTRIES_PER_TURN: usize = 128;

/// Why a log entry could not be read. Its request shows as `unreported`.
#[derive(Debug, thiserror::Error)]
enum BadEntry {
    #[error("it is not an HTTP access-log entry: {0}")]
    Protobuf(#[from] prost::DecodeError),
    #[error("its `usage` metadata is not what ext_authz wrote")]
    Usage,
}

pub struct AccessLog {
    gateway: Arc<Gateway>,
    /// Envoy never ends its stream, so a drain must.
    draining: CancellationToken,
}

pub fn access_log_service(
    gateway: Arc<Gateway>,
    draining: CancellationToken,
) -> AccessLogServiceServer<AccessLog> {
    AccessLogServiceServer::new(AccessLog { gateway, draining })
        .max_decoding_message_size(MAX_MESSAGE_BYTES)
}

#[tonic::async_trait]
impl AccessLogService for AccessLog {
    async fn stream_access_logs(
        &self,
        call: Request<Streaming<AccessLogs>>,
    ) -> Result<Response<StreamAccessLogsResponse>, Status> {
        let link = LostOnDrop(router::current_link());
        let mut stream = call.into_inner();
        let mut is_slot_log = false;
        tracing::debug!("an access-log stream has opened");
        loop {
            let Some(message) = self.draining.run_until_cancelled(stream.message()).await else {
                break;
            };
            let Some(logs) = message? else {
                break;
            };
            if let Some(identifier) = &logs.identifier {
                is_slot_log = identifier.log_name == slot_log::LOG_NAME;
            }
            let received = Timestamp::now();
            let entries = logs.http_logs.unwrap_or_default().log_entry;
            for (index, part) in entries.chunks(ENTRIES_PER_TURN).enumerate() {
                if index > 0 {
                    tokio::task::yield_now().await;
                }
                let reports = read_entries(part, is_slot_log, received);
                if !reports.usage.is_empty() {
                    self.gateway.recorder.add(&reports.usage);
                }
                for holds in &reports.holds {
                    let entry = &reports.usage[holds.entry];
                    self.gateway
                        .settle_ended(entry, &holds.ticket, holds.is_meter_settled)
                        .await;
                }
                for report in reports.slots {
                    report.apply(&self.gateway.slots, &link.0).await;
                }
            }
        }
        tracing::debug!("an access-log stream has ended");
        Ok(Response::new(StreamAccessLogsResponse::default()))
    }
}

/// Envoy keeps a log's stream open for as long as it lives, even on a connection that it has been
/// asked to close. So the stream's end is a sign of its death where the connection's is not.
struct LostOnDrop(ProxyLink);

impl Drop for LostOnDrop {
    fn drop(&mut self) {
        self.0.mark_lost();
    }
}

/// What the entries of a message say.
#[derive(Default)]
struct LogReports {
    usage: Vec<UsageEntry>,
    slots: Vec<SlotReport>,
    holds: Vec<HoldReport>,
}

/// The holds of a request that has ended.
struct HoldReport {
    /// Its place in [`LogReports::usage`].
    entry: usize,
    ticket: HoldTicket,
    is_meter_settled: bool,
}

/// Each entry is decoded by itself, so that a bad one costs no other.
fn read_entries(entries: &[Bytes], is_slot_log: bool, received: Timestamp) -> LogReports {
    static LINES: Throttle = Throttle::per_second(1);
    let mut reports = LogReports::default();
    for bytes in entries {
        if let Err(error) = reports.add(bytes.clone(), is_slot_log, received)
            && LINES.allows()
        {
            tracing::warn!(%error, "an access-log entry was skipped");
        }
    }
    reports
}

impl LogReports {
    fn add(
        &mut self,
        bytes: Bytes,
        is_slot_log: bool,
        received: Timestamp,
    ) -> Result<(), BadEntry> {
        let mut entry = AccessLogEntry::decode(bytes)?;
        let Some(common) = &entry.common_properties else {
            return Ok(());
        };
        let is_open = match common.access_log_type.try_into() {
            Ok(AccessLogType::NotSet | AccessLogType::DownstreamEnd) => false,
            Ok(AccessLogType::DownstreamPeriodic) => true,
            _ => return Ok(()),
        };
        self.slots
            .extend(SlotReport::read(&entry, is_open, is_slot_log));
        if is_slot_log {
            return Ok(());
        }
        let Some(usage) = read_usage(&mut entry, is_open, received)? else {
            return Ok(());
        };
        if !is_open
            && let Some(ticket) = entry
                .metadata(metadata::HOLD)
                .and_then(HoldTicket::from_text)
        {
            self.holds.push(HoldReport {
                entry: self.usage.len(),
                ticket,
                is_meter_settled: meter_reading(&entry)
                    .is_some_and(|last| last.stage == Stage::Settled),
            });
        }
        self.usage.push(usage);
        Ok(())
    }
}

/// `None` for a request that is not tracked, and for a report that usage has no need of.
fn read_usage(
    entry: &mut AccessLogEntry,
    is_open: bool,
    received: Timestamp,
) -> Result<Option<UsageEntry>, BadEntry> {
    let request = entry.request.take().unwrap_or_default();
    let response = entry.response.take().unwrap_or_default();
    let Some((common, usage)) = entry
        .common_properties
        .as_ref()
        .zip(entry.metadata(metadata::USAGE))
    else {
        return Ok(None);
    };
    let context = UsageContext::from_text(usage).ok_or(BadEntry::Usage)?;
    let elapsed_ms = if is_open {
        // Envoy gives no duration until the end.
        let started = common.start_time.map_or(context.at as u64, Time::millis);
        (received.0 as u64).saturating_sub(started)
    } else {
        common.duration.map_or(0, Time::millis)
    };
    let meter_header = context.meter.as_ref().and_then(|meter| {
        find_value(&response.response_headers, &meter.header)
            .or_else(|| find_value(&response.response_trailers, &meter.header))
    });

    let observed = Observed {
        target: &request.path,
        user_agent: &request.user_agent,
        request_bytes: request.request_body_bytes,
        response_bytes: response.response_body_bytes,
        http_status: response.response_code.map(|code| code.value),
        details: &response.response_code_details,
        has_deferred_quota: [metadata::QUOTA, metadata::QUOTA_STRICT]
            .iter()
            .any(|name| entry.metadata(name).is_some()),
        upstream_called: common.time_to_first_upstream_tx_byte.is_some(),
        upstream_answered: common.time_to_first_upstream_rx_byte.is_some(),
        grpc_status_header: find_value(&response.response_headers, "grpc-status"),
        grpc_status_trailer: find_value(&response.response_trailers, "grpc-status"),
        grpc_web_status: entry.metadata(metadata::GRPC_WEB),
        rows_returned: find_value(&response.response_headers, "x-rows-returned"),
        replayed: find_value(&response.response_headers, "idempotent-replayed"),
        meter_reading: meter_reading(entry),
        meter_header,
        is_open,
        first_byte_ms: common.time_to_first_downstream_tx_byte.map(Time::millis),
        elapsed_ms,
    };
    Ok(observed.into_entry(context))
}

fn meter_reading(entry: &AccessLogEntry) -> Option<MeterReading> {
    MeterReading::from_text(entry.metadata_in(metadata::METER_NAMESPACE, metadata::READING)?)
}

/// The value of a header or a trailer that Envoy is set to log.
fn find_value<'a>(fields: &'a [Pair], name: &str) -> Option<&'a [u8]> {
    let pair = fields.iter().find(|pair| pair.key == *name)?;
    Some(pair.value.trim_ascii())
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
            metadata::NAMESPACE.into(),
            metadata::to_struct([("usage", context.to_text())]),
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
        let view = AccessLogs::decode(&message.encode_to_vec()[..]).unwrap();
        let read = read_entries(
            &view.http_logs.unwrap().log_entry,
            false,
            Timestamp(161_000),
        )
        .usage;

        let end = UsageEntry {
            metered: None,
            context,
            status: 201,
            response_ms: 7,
            request_bytes: 3,
            response_bytes: 4,
            path: "/a".into(),
            user_agent: "c\u{fffd}".into(),
            rows_returned: Some(5),
            replayed: true,
            open: false,
            elapsed_ms: 90_000,
        };
        assert_eq!(
            read,
            [
                UsageEntry {
                    open: true,
                    elapsed_ms: 61_000,
                    ..end.clone()
                },
                end
            ]
        );
    }
}
