//! Does for a request what its access-log entries do over gRPC: records its usage, settles its
//! holds, and keeps or frees its slots.

use std::time::Duration;

use super::instance::Instance;
use super::stream::{HeaderMap, Stream};
use crate::gateway::{Decision, Observed};
use crate::grpc::metadata;
use crate::model::entry::{UsageContext, UsageEntry};
use crate::model::meter::{MeterReading, Stage};
use crate::model::proxy::ProxyLink;
use crate::policy::request::Headers;

/// When a request is reported on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Moment {
    InProgress,
    Ended,
    /// The filter has reset it, which Envoy's details do not show.
    CutOff,
}

pub fn report_progress(
    instance: &'static Instance,
    decision: &Decision,
    stream: &impl Stream,
    elapsed: Duration,
) {
    if let Some(context) = &decision.usage
        && context.live
        && let Some(entry) = usage_entry(context.clone(), stream, elapsed, Moment::InProgress)
    {
        instance.gateway.recorder.add(&[entry]);
    }
    if let Some(ticket) = decision.slots.clone() {
        let slots = &instance.gateway.slots;
        instance.run_detached(async { slots.keep(ticket, &ProxyLink::never_lost()).await });
    }
}

pub fn report_end(
    instance: &'static Instance,
    mut decision: Decision,
    stream: &impl Stream,
    elapsed: Duration,
    moment: Moment,
) {
    let entry = decision
        .usage
        .take()
        .and_then(|context| usage_entry(context, stream, elapsed, moment));
    let is_meter_settled = decision.holds.is_some()
        && meter_reading(stream).is_some_and(|last| last.stage == Stage::Settled);
    conclude(instance, decision, entry, is_meter_settled);
}

/// For a request that has ended before its decision. That is awaited all the same, since it may
/// have taken slots and holds.
pub fn report_abandoned(
    instance: &'static Instance,
    decision: impl Future<Output = Decision> + Send + 'static,
    stream: &impl Stream,
    elapsed: Duration,
) {
    let request: Headers<'_> = stream.headers(HeaderMap::Request).into_iter().collect();
    let copy = |name| request.get(name).unwrap_or_default().into_owned();
    let target = copy(":path");
    let user_agent = copy("user-agent");
    let http_status = stream.progress().status;
    instance.run_detached(async move {
        let mut decision = decision.await;
        let observed = Observed {
            target: &target,
            user_agent: &user_agent,
            http_status,
            elapsed_ms: millis(elapsed),
            ..Observed::default()
        };
        let entry = decision.usage.take();
        let entry = entry.and_then(|context| observed.into_entry(context));
        let is_meter_settled = false;
        conclude(instance, decision, entry, is_meter_settled);
    });
}

fn conclude(
    instance: &'static Instance,
    Decision { slots, holds, .. }: Decision,
    entry: Option<UsageEntry>,
    is_meter_settled: bool,
) {
    let gateway = &instance.gateway;
    if let Some(ticket) = slots {
        instance.run_detached(gateway.slots.release(ticket));
    }
    let Some(entry) = entry else {
        return;
    };
    gateway.recorder.add(std::slice::from_ref(&entry));
    if let Some(ticket) = holds {
        instance.run_detached(async move {
            gateway
                .settle_ended(&entry, &ticket, is_meter_settled)
                .await;
        });
    }
}

fn usage_entry(
    context: UsageContext,
    stream: &impl Stream,
    elapsed: Duration,
    moment: Moment,
) -> Option<UsageEntry> {
    let read = |map| -> Headers<'_> { stream.headers(map).into_iter().collect() };
    let request = read(HeaderMap::Request);
    let response = read(HeaderMap::Response);
    let trailers = read(HeaderMap::ResponseTrailers);
    let meter_header = context.meter.as_ref().and_then(|meter| {
        response
            .get(&meter.header)
            .or_else(|| trailers.get(&meter.header))
    });
    let target = request.get(":path").unwrap_or_default();
    let user_agent = request.get("user-agent").unwrap_or_default();
    let grpc_status_header = response.get("grpc-status");
    let grpc_status_trailer = trailers.get("grpc-status");
    let rows_returned = response.get("x-rows-returned");
    let replayed = response.get("idempotent-replayed");
    let progress = stream.progress();

    let mut observed = Observed {
        target: &target,
        user_agent: &user_agent,
        request_bytes: progress.request_bytes,
        response_bytes: progress.response_bytes,
        http_status: progress.status,
        details: match moment {
            Moment::CutOff => b"keyward_reset",
            Moment::InProgress | Moment::Ended => progress.details,
        },
        has_deferred_quota: false,
        upstream_called: progress.upstream_called,
        upstream_answered: progress.upstream_answered,
        grpc_status_header: grpc_status_header.as_deref().map(<[u8]>::trim_ascii),
        grpc_status_trailer: grpc_status_trailer.as_deref().map(<[u8]>::trim_ascii),
        grpc_web_status: None,
        rows_returned: rows_returned.as_deref().map(<[u8]>::trim_ascii),
        replayed: replayed.as_deref().map(<[u8]>::trim_ascii),
        meter_reading: None,
        meter_header: meter_header.as_deref().map(<[u8]>::trim_ascii),
        is_open: moment == Moment::InProgress,
        first_byte_ms: progress.first_byte_after.map(millis),
        elapsed_ms: millis(elapsed),
    };
    if context.grpc {
        observed.grpc_web_status = stream.metadata(metadata::NAMESPACE, metadata::GRPC_WEB);
    }
    if context.meter.is_some() {
        observed.meter_reading = meter_reading(stream);
    }
    observed.into_entry(context)
}

fn meter_reading(stream: &impl Stream) -> Option<MeterReading> {
    MeterReading::from_text(stream.metadata(metadata::METER_NAMESPACE, metadata::READING)?)
}

fn millis(length: Duration) -> u64 {
    length.as_millis().try_into().unwrap_or(u64::MAX)
}
