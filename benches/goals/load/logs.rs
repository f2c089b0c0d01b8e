//! Access logs as Envoy would stream them, paced so that the sink drops none.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use envoy_types::pb::envoy::config::core::v3::{Metadata, RequestMethod};
use envoy_types::pb::envoy::data::accesslog::v3 as log;
use envoy_types::pb::envoy::service::accesslog::v3::StreamAccessLogsMessage;
use envoy_types::pb::envoy::service::accesslog::v3::stream_access_logs_message::{
    HttpAccessLogEntries, LogEntries,
};
use envoy_types::pb::google::protobuf;
use prost::Message;
use tokio::time::{sleep, timeout};

use super::calls::{REQUEST_ID, loopback, metadata, metadata_of_each_key};
use super::grpc::{Connection, frame, read_answer};
use super::template::Template;
use super::traffic::{HEADERS, HOST, PATH};
use crate::servers::keyward::Keyward;
use crate::servers::process::HANG_TIMEOUT;

const METHOD: &str = "envoy.service.accesslog.v3.AccessLogService/StreamAccessLogs";
/// About what fills Envoy's buffer of 16 KiB.
const PER_MESSAGE: usize = 20;
/// The most that may be sent and not yet stored. The spool holds it.
const BACKLOG: usize = 500_000;
/// The same at a fixed rate. The queue of release 0.1.0 holds 120,000.
const PACED_BACKLOG: usize = 115_000;
/// Large, so that every serial takes as many bytes.
const FIRST_SERIAL: i64 = 1 << 40;
const DAY_MILLIS: i64 = 86_400_000;

/// The fields of `model::entry::UsageContext` that a plain read by a secret key has.
#[derive(Clone, Message)]
struct UsageContext {
    #[prost(message, required, tag = "1")]
    dedup_id: DedupId,
    #[prost(int64, tag = "2")]
    at: i64,
    #[prost(bytes = "vec", tag = "3")]
    request_id: Vec<u8>,
    #[prost(sfixed64, tag = "4")]
    workspace_id: i64,
    #[prost(string, tag = "5")]
    workspace: String,
    #[prost(string, tag = "6")]
    org: String,
    #[prost(string, tag = "7")]
    credential: String,
    #[prost(string, tag = "10")]
    endpoint: String,
    #[prost(string, tag = "11")]
    method: String,
    #[prost(string, tag = "12")]
    ip: String,
    #[prost(uint64, tag = "13")]
    cost: u64,
}

#[derive(Clone, Message)]
struct DedupId {
    #[prost(sfixed64, tag = "1")]
    origin: i64,
    #[prost(int64, tag = "2")]
    serial: i64,
}

/// Sends access-log entries straight to the sink. While it is sending, nothing else may report to
/// its server.
pub struct LogSender<'a> {
    keyward: &'a Keyward,
    /// They get a message each in turn, so each block of serials goes to all of them.
    pub sinks: Vec<SocketAddr>,
    /// One for each key. All encode to one length.
    contexts: RefCell<Vec<UsageContext>>,
    template: Template,
    sent: Cell<usize>,
}

impl<'a> LogSender<'a> {
    pub async fn new(keyward: &'a Keyward) -> Result<Self> {
        let dedup_id = DedupId {
            origin: rand::random(),
            serial: FIRST_SERIAL,
        };
        let copy = |(index, text): (usize, &String)| {
            let real = UsageContext::decode(&URL_SAFE_NO_PAD.decode(text)?[..])?;
            Ok(UsageContext {
                dedup_id: dedup_id.clone(),
                ip: format!("198.51.100.{}", 100 + index % 100),
                ..real
            })
        };
        let texts = metadata_of_each_key(keyward.addr(), &keyward.traffic, "usage").await?;
        let contexts = texts
            .iter()
            .enumerate()
            .map(copy)
            .collect::<Result<Vec<_>>>()?;
        let length = contexts.first().context("no keys")?.encoded_len();
        ensure!(
            contexts
                .iter()
                .all(|context| context.encoded_len() == length),
            "the tickets differ in length"
        );

        // As long as an encoded context, and unlike anything else in the message.
        let marker = format!(
            "<{:#<1$}",
            "",
            URL_SAFE_NO_PAD.encode(vec![0; length]).len() - 1
        );
        let entries = LogEntries::HttpLogs(HttpAccessLogEntries {
            log_entry: vec![entry(&marker); PER_MESSAGE],
        });
        let message = frame(&StreamAccessLogsMessage {
            identifier: None,
            log_entries: Some(entries),
        });
        Ok(Self {
            keyward,
            sinks: vec![keyward.addr()],
            contexts: contexts.into(),
            template: Template::new(message, &[&marker]),
            sent: Cell::new(0),
        })
    }

    /// Sends this many entries for each of the last `days` days, and waits until exactly those are
    /// stored.
    pub async fn send_history(&self, days: i64, per_day: usize) -> Result<()> {
        let others = self.stored_by_others().await?;
        for days_ago in (0..days).rev() {
            let end = self.sent.get() + per_day;
            self.stream(others, days_ago, None, |_| self.sent.get() < end)
                .await?;
        }
        self.keyward.await_recorded(others + self.sent.get()).await
    }

    /// Sends this many entries a second, and waits until they are stored. Returns how many.
    pub async fn send_at_rate(&self, rate: f64, length: Duration) -> Result<usize> {
        let others = self.stored_by_others().await?;
        let before = self.sent.get();
        let end = before + (rate * length.as_secs_f64()) as usize;
        self.stream(others, 0, Some(rate), |_| self.sent.get() < end)
            .await?;
        self.keyward
            .await_recorded(others + self.sent.get())
            .await?;
        Ok(self.sent.get() - before)
    }

    /// Keeps the sink busy for at least this long, and returns the entries that it stored each
    /// second. `busy` is set from when it starts storing. The wait for the last part-filled batch
    /// is left out of both.
    pub async fn saturate(&self, length: Duration, busy: &Cell<bool>) -> Result<f64> {
        let others = self.stored_by_others().await?;
        let before = self.sent.get();
        let mut first = None;
        let mut rate = None;
        let more = |stored: usize| {
            if stored > before {
                let (began, base) = *first.get_or_insert((Instant::now(), stored));
                let elapsed = began.elapsed();
                rate = if elapsed >= length && stored > base {
                    Some((stored - base) as f64 / elapsed.as_secs_f64())
                } else {
                    None
                };
                busy.set(rate.is_none());
            }
            rate.is_none()
        };
        self.stream(others, 0, None, more).await?;
        self.keyward
            .await_recorded(others + self.sent.get())
            .await?;
        rate.context("nothing was stored")
    }

    /// The stored entries that are not this sender's.
    async fn stored_by_others(&self) -> Result<usize> {
        Ok(self.keyward.recorded().await? - self.sent.get())
    }

    /// A stream to each sink, for as long as `more` holds of how many of this sender's entries are
    /// stored. Without a `rate`, it sends as fast as they are.
    async fn stream(
        &self,
        others: usize,
        days_ago: i64,
        rate: Option<f64>,
        mut more: impl FnMut(usize) -> bool,
    ) -> Result<()> {
        // Asking costs the database CPU, which a run at a fixed rate measures.
        let (backlog, poll_interval) = match rate {
            Some(_) => (PACED_BACKLOG, Duration::from_secs(1)),
            None => (BACKLOG, Duration::from_millis(100)),
        };
        let mut streams = Vec::new();
        for sink in &self.sinks {
            let connection = Connection::open(*sink, METHOD).await?;
            let (response, body) = connection.begin().await?;
            streams.push((connection, response, body));
        }
        let poll = async || anyhow::Ok(self.keyward.recorded().await? - others);
        let mut stored = poll().await?;
        let before = self.sent.get();
        let began = Instant::now();
        let mut polled = began;
        let mut progressed = began;
        while more(stored) {
            let sent = self.sent.get();
            let is_ahead = rate
                .is_some_and(|rate| (sent - before) as f64 > rate * began.elapsed().as_secs_f64());
            if is_ahead || sent + PER_MESSAGE > stored + backlog {
                ensure!(
                    progressed.elapsed() < HANG_TIMEOUT,
                    "the sink stopped at {stored} of {sent} entries"
                );
                sleep(Duration::from_millis(10)).await;
            } else {
                let (_, _, body) = &mut streams[sent / PER_MESSAGE % self.sinks.len()];
                // Without this wait, `h2` would buffer without bound.
                let message = self.message(days_ago)?;
                body.reserve_capacity(message.len());
                while body.capacity() == 0 {
                    timeout(HANG_TIMEOUT, poll_fn(|cx| body.poll_capacity(cx)))
                        .await?
                        .context("the sink hung up")??;
                }
                body.send_data(message.into(), false)?;
                tokio::task::yield_now().await;
                progressed = Instant::now();
            }
            if polled.elapsed() >= poll_interval {
                stored = poll().await?;
                polled = Instant::now();
            }
        }
        for (_connection, response, mut body) in streams {
            body.send_data(bytes::Bytes::new(), true)?;
            read_answer(response).await?;
        }
        Ok(())
    }

    fn message(&self, days_ago: i64) -> Result<Vec<u8>> {
        let at = SystemTime::now().duration_since(UNIX_EPOCH)?.as_millis() as i64
            - days_ago * DAY_MILLIS;
        let mut encoded = Vec::new();
        let mut contexts = self.contexts.borrow_mut();
        let keys = contexts.len();
        Ok(self.template.fill(|_, slot| {
            let context = &mut contexts[rand::random_range(0..keys)];
            context.dedup_id.serial = FIRST_SERIAL + self.sent.get() as i64;
            context.at = at;
            // As the gateway makes it: the time, and then random bytes.
            context.request_id[..6].copy_from_slice(&at.to_be_bytes()[2..]);
            rand::fill(&mut context.request_id[6..]);
            encoded.clear();
            // Neither fails: a `Vec` grows, and every context fits its slot. If one did not, the
            // totals would show it.
            let _ = context.encode(&mut encoded);
            let _ = URL_SAFE_NO_PAD.encode_slice(&encoded, slot);
            self.sent.update(|sent| sent + 1);
        }))
    }
}

/// With the fields that Envoy fills in, which the sink must read or skip.
fn entry(context: &str) -> log::HttpAccessLogEntry {
    let after = |nanos| Some(protobuf::Duration { seconds: 0, nanos });
    let ours = metadata([
        ("usage", context),
        ("request_id", REQUEST_ID),
        ("quota", &"q".repeat(139)),
    ]);
    let filter_metadata = [
        ("envoy.filters.http.ext_authz".into(), ours),
        (
            "envoy.filters.http.ratelimit".into(),
            metadata([("admitted", "true")]),
        ),
    ];
    let common = log::AccessLogCommon {
        downstream_remote_address: loopback(50_000),
        downstream_direct_remote_address: loopback(50_000),
        downstream_local_address: loopback(8_080),
        upstream_remote_address: loopback(3_000),
        upstream_local_address: loopback(50_001),
        upstream_cluster: "upstream".into(),
        start_time: Some(protobuf::Timestamp {
            seconds: 1_800_000_000,
            nanos: 1_000,
        }),
        time_to_last_rx_byte: after(20_000),
        time_to_first_upstream_tx_byte: after(900_000),
        time_to_last_upstream_tx_byte: after(910_000),
        time_to_first_upstream_rx_byte: after(7_000_000),
        time_to_last_upstream_rx_byte: after(7_010_000),
        time_to_first_downstream_tx_byte: after(7_050_000),
        time_to_last_downstream_tx_byte: after(7_060_000),
        duration: after(7_100_000),
        metadata: Some(Metadata {
            filter_metadata: filter_metadata.into(),
            ..Metadata::default()
        }),
        stream_id: REQUEST_ID.into(),
        access_log_type: log::AccessLogType::DownstreamEnd.into(),
        ..Default::default()
    };
    let [.., (_, user_agent)] = HEADERS;
    let request = log::HttpRequestProperties {
        request_method: RequestMethod::Get.into(),
        scheme: "http".into(),
        authority: HOST.into(),
        path: PATH.into(),
        user_agent: user_agent.into(),
        forwarded_for: "127.0.0.1".into(),
        request_id: REQUEST_ID.into(),
        request_headers_bytes: 600,
        ..Default::default()
    };
    let response = log::HttpResponseProperties {
        response_code: Some(protobuf::UInt32Value { value: 200 }),
        response_headers_bytes: 300,
        response_body_bytes: 2,
        response_code_details: "via_upstream".into(),
        ..Default::default()
    };
    log::HttpAccessLogEntry {
        common_properties: Some(common),
        protocol_version: log::http_access_log_entry::HttpVersion::Http11.into(),
        request: Some(request),
        response: Some(response),
    }
}
