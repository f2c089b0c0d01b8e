//! The gateway's side of meters: whether a response can be metered, how much of it Keyward must see
//! for that, and what a request is charged once it has ended.

use super::context::RequestContext;
use super::decision::Decision;
use super::usage_entry::{NO_RESPONSE, Observed};
use crate::model::entry::UsageEntry;
use crate::model::meter::{
    MAX_QUANTITY, MeterContext, MeterReading, Metered, Stage, parse_quantity,
};
use crate::model::problem::{Code, Problem};
use crate::policy::meter::{Meter, MeterSource, Vendor};
use crate::telemetry::METRICS;

/// What must pass through Keyward.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MeteringMode {
    /// The response's headers and trailers.
    Headers,
    Response,
    /// The request too, which may need an edit.
    Both,
}

pub(super) fn check_meterable(context: &RequestContext<'_>, meter: &Meter) -> Result<(), Problem> {
    let request = context.request;
    if !meter.needs_body() {
        return Ok(());
    }
    if request.is_upgrade() {
        return Err(Code::UpgradeNotAllowed.because(
            "The response to this request is metered, which an upgraded connection cannot be.",
        ));
    }
    if !request.proxy.metering {
        return Err(Code::MeteringNotWired
            .because("The response must be metered, and Envoy has no ext_proc filter for that."));
    }
    Ok(())
}

/// Call it once the decision has its shaping.
pub(super) fn route_through_meter(
    context: &RequestContext<'_>,
    meter: &Meter,
    decision: &mut Decision,
) {
    let request = context.request;
    let mode = match meter.source {
        _ if !request.proxy.metering || request.is_upgrade() => None,
        MeterSource::Vendor(Vendor::OpenAi) if request.method == b"POST" => {
            Some(MeteringMode::Both)
        }
        _ if meter.needs_body() || decision.shaping.is_some() => Some(MeteringMode::Response),
        MeterSource::Header(_) => Some(MeteringMode::Headers),
        _ => None,
    };
    decision.metering = mode;
    if mode == Some(MeteringMode::Both) {
        // They would not fit a body that is edited.
        let digests = ["content-md5", "content-digest", "repr-digest", "digest"];
        decision.remove_headers.extend(digests.map(Into::into));
    }
    // A part of the body, or one in a coding that cannot be read, would have no figure.
    if meter.needs_body() && decision.shaping.is_none() {
        let partial_or_compressed = ["accept-encoding", "range", "if-range"];
        decision
            .remove_headers
            .extend(partial_or_compressed.map(Into::into));
    }
}

pub(super) fn describe(meter: &Meter, prepaid: bool) -> MeterContext {
    MeterContext {
        name: meter.name.to_string(),
        reserve: meter.reserve,
        header: match &meter.source {
            MeterSource::Header(name) => name.clone(),
            _ => String::new(),
        },
        counts_bytes: meter.source == MeterSource::ResponseBytes,
        prepaid,
    }
}

impl Observed<'_> {
    /// What an ended request is charged on its meter.
    pub(super) fn metered(&self, meter: &MeterContext, entry: &UsageEntry) -> Metered {
        let exactly = |quantity| Metered {
            quantity,
            estimated: false,
        };
        let reading = self
            .meter_reading
            .or_else(|| self.logged_reading(meter, entry));
        let is_free = entry.replayed || !entry.context.refusal.is_empty();
        match reading {
            Some(reading) if reading.stage == Stage::Settled => exactly(reading.quantity),
            _ if is_free || self.was_redirected() => exactly(0),
            Some(reading) if reading.stage == Stage::Final => exactly(reading.quantity),
            None if self.has_failed_outright(entry) || is_only_a_pointer(self.http_status) => {
                exactly(0)
            }
            _ => {
                let cause = if self.was_cut_off() {
                    "interrupted"
                } else {
                    "unreadable"
                };
                let labels = [&meter.name, cause];
                METRICS.meter_estimates.with_label_values(&labels).inc();
                Metered {
                    quantity: meter.reserve.max(reading.map_or(0, |seen| seen.quantity)),
                    estimated: true,
                }
            }
        }
    }

    fn logged_reading(&self, meter: &MeterContext, entry: &UsageEntry) -> Option<MeterReading> {
        if !meter.counts_bytes {
            return parse_quantity(self.meter_header?).map(MeterReading::complete);
        }
        if self.has_failed_outright(entry) {
            return None;
        }
        // A WebSocket has no other end than that one side hangs up.
        let stage = if self.was_cut_off() && entry.status != 101 {
            Stage::Running
        } else {
            Stage::Final
        };
        let quantity = self.response_bytes.min(MAX_QUANTITY);
        Some(MeterReading { quantity, stage })
    }

    fn was_cut_off(&self) -> bool {
        !matches!(self.details, b"via_upstream" | b"direct_response")
    }

    /// A gRPC call that was cut off, or that its client has ended after a message, is billed as a
    /// failure. Here it counts as any broken stream.
    fn has_failed_outright(&self, entry: &UsageEntry) -> bool {
        if entry.status == NO_RESPONSE {
            return !self.upstream_called;
        }
        let is_ended_by_client = matches!(entry.status, 499 | 504) && self.response_bytes > 0;
        let is_broken_call = self.http_status == Some(200)
            && self.upstream_answered
            && (self.was_cut_off() || is_ended_by_client);
        entry.status >= 400 && !is_broken_call
    }
}

/// It tells the client to ask elsewhere, or to use its own copy. A 302 or a 303 may follow work.
fn is_only_a_pointer(status: Option<u32>) -> bool {
    matches!(status, Some(301 | 304 | 307 | 308))
}
