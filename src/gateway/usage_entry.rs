//! Completes a request's [`UsageContext`] with what the proxy saw of its response. This decides the
//! status that it is billed under, which is not always the HTTP status.

use std::borrow::Cow;

use percent_encoding::percent_decode;

use crate::model::entry::{UsageContext, UsageEntry};
use crate::model::grpc;
use crate::model::meter::MeterReading;
use crate::model::problem::Code;
use crate::model::secret::{MAX_KEY_BYTES, find_key_prefix};
use crate::model::time::MINUTE;
use crate::telemetry::METRICS;

pub(super) const NO_RESPONSE: u32 = 0;
const CANCELLED: u32 = 499;
const UNAVAILABLE: u32 = 503;
const REPORT_INTERVAL_MS: u64 = 10_000;
const MAX_TEXT_BYTES: usize = 512;
const REFUSAL_DETAILS: &str = "keyward:";

/// The `response_code_details` by which the access log tells of a refusal of a response.
pub fn refusal_details(code: Code) -> String {
    format!("{REFUSAL_DETAILS}{}", code.as_str())
}

/// What the proxy saw of a request and its response.
#[derive(Default)]
pub struct Observed<'a> {
    pub target: &'a [u8],
    pub user_agent: &'a [u8],
    pub request_bytes: u64,
    pub response_bytes: u64,
    pub http_status: Option<u32>,
    /// Envoy's `response_code_details`, such as `via_upstream`.
    pub details: &'a [u8],
    /// The check left the quota to the rate limit service.
    pub has_deferred_quota: bool,
    pub upstream_called: bool,
    pub upstream_answered: bool,
    pub grpc_status_header: Option<&'a [u8]>,
    pub grpc_status_trailer: Option<&'a [u8]>,
    /// Set by the filter `keyward.grpc_status`, which sees a response before it is translated to
    /// gRPC-Web: its `grpc-status` trailer, or `plain` if it was not gRPC.
    pub grpc_web_status: Option<&'a [u8]>,
    /// The `X-Rows-Returned` header.
    pub rows_returned: Option<&'a [u8]>,
    /// The `Idempotent-Replayed` header.
    pub replayed: Option<&'a [u8]>,
    /// The last that ext_proc has reported.
    pub meter_reading: Option<MeterReading>,
    /// The header or trailer that the route's meter reads.
    pub meter_header: Option<&'a [u8]>,
    /// The response is still being sent.
    pub is_open: bool,
    /// `None` until the client has been sent a status.
    pub first_byte_ms: Option<u64>,
    pub elapsed_ms: u64,
}

impl Observed<'_> {
    /// `None` for a response that is still open, unless it is a live stream that has begun: those
    /// are billed as they go.
    pub fn into_entry(self, context: UsageContext) -> Option<UsageEntry> {
        let status = self.billed_status(&context);
        if self.is_open && (!context.live || status == NO_RESPONSE) {
            return None;
        }
        // A stream is billed by the minute, so one report in each is enough.
        if self.is_open
            && context.reported_often
            && self.elapsed_ms % MINUTE as u64 >= REPORT_INTERVAL_MS
        {
            return None;
        }
        let response_ms = if context.live {
            self.first_byte_ms.unwrap_or(0)
        } else {
            self.elapsed_ms
        };
        let mut entry = UsageEntry {
            status,
            response_ms: response_ms.try_into().unwrap_or(u32::MAX),
            request_bytes: self.request_bytes,
            response_bytes: self.response_bytes,
            path: String::new(),
            user_agent: String::new(),
            rows_returned: self
                .rows_returned
                .and_then(|count| str::from_utf8(count).ok()?.parse().ok()),
            replayed: self
                .replayed
                .is_some_and(|value| value.eq_ignore_ascii_case(b"true")),
            open: self.is_open,
            elapsed_ms: self.elapsed_ms,
            metered: None,
            context,
        };
        if let Some(code) = self.refusal_after_check() {
            entry.context.refusal = code.as_str().into();
        }
        if let Some(meter) = &entry.context.meter
            && !self.is_open
        {
            let metered = self.metered(meter, &entry);
            METRICS
                .metered
                .with_label_values(&[&meter.name])
                .inc_by(metered.quantity);
            entry.metered = Some(metered);
        }
        if !entry.context.exposes_key {
            let path = self.target.split(|byte| b"?#".contains(byte)).next();
            entry.path = storable_text(path.unwrap_or_default());
            entry.user_agent = storable_text(self.user_agent);
        }
        Some(entry)
    }

    /// By the rate limit service, or by shaping.
    fn refusal_after_check(&self) -> Option<Code> {
        match self.details {
            b"request_rate_limited" if self.has_deferred_quota => Some(Code::RateLimited),
            b"rate_limiter_error" if self.has_deferred_quota => Some(Code::Unavailable),
            details => Code::from_name(details.strip_prefix(REFUSAL_DETAILS.as_bytes())?),
        }
    }

    /// Envoy followed the redirect itself, as a new request. The client never got this response.
    pub(super) fn was_redirected(&self) -> bool {
        self.details == b"internal_redirect"
    }

    fn billed_status(&self, context: &UsageContext) -> u32 {
        if context.refused_with != 0 {
            return context.refused_with;
        }
        if self.was_redirected() {
            return NO_RESPONSE;
        }
        let mut status = self.http_status.unwrap_or(NO_RESPONSE).min(999);
        if status == 200 && self.grpc_web_status != Some(b"plain") {
            status = self.grpc_outcome(context).unwrap_or(status);
        }
        // Envoy logs the upstream's status although shaping still holds it back. A failure stays
        // one, since a meter charges less for that.
        let is_held_back = self.upstream_answered && self.first_byte_ms.is_none();
        let is_interim = matches!(status, 100 | 102..200);
        if is_interim || (is_held_back && status < 400) {
            return NO_RESPONSE;
        }
        status
    }

    /// gRPC fails under HTTP's 200, so this gives the HTTP status that the call's outcome stands
    /// for. A plain 200 from the upstream must stay a success, or any client could avoid its bill
    /// by naming gRPC's content type.
    fn grpc_outcome(&self, context: &UsageContext) -> Option<u32> {
        if let Some(status) = self.grpc_status_header {
            return Some(grpc::to_http_status(status));
        }
        let has_body = self.response_bytes > 0;
        // Envoy may not be set to log `grpc-status`. An empty answer of its own is a failure all
        // the same.
        if context.grpc
            && !self.upstream_answered
            && !has_body
            && self.details != b"direct_response"
        {
            return Some(UNAVAILABLE);
        }
        // A live stream that has opened is billed for its time, however it ends.
        if context.live {
            return None;
        }
        if let Some(status) = self.grpc_web_status.or(self.grpc_status_trailer) {
            return Some(grpc::to_http_status(status));
        }
        if !context.grpc || matches!(self.details, b"via_upstream" | b"direct_response") {
            return None;
        }
        // What is left is a call that was cut off before its status.
        if self.details.starts_with(b"upstream_reset") {
            return Some(UNAVAILABLE);
        }
        // A client that hangs up pays if it has had some of the response.
        if has_body { None } else { Some(CANCELLED) }
    }
}

/// Whether `finds` holds of the text, as it is or with its percent escapes decoded.
pub(super) fn is_in_plain_or_decoded(text: &[u8], finds: impl Fn(&[u8]) -> bool) -> bool {
    finds(text) || matches!(percent_decode(text).into(), Cow::Owned(decoded) if finds(&decoded))
}

/// The start of the text, or nothing if that would hold any part of a key. PostgreSQL takes neither
/// a NUL nor bytes that are not UTF-8.
fn storable_text(bytes: &[u8]) -> String {
    let searched = &bytes[..bytes
        .len()
        .min(MAX_TEXT_BYTES + "%00".len() * MAX_KEY_BYTES)];
    if is_in_plain_or_decoded(searched, |text| find_key_prefix(text).is_some()) {
        return String::new();
    }
    let mut text = String::from_utf8_lossy(searched).into_owned();
    if text.contains('\0') {
        text = text.replace('\0', "\u{fffd}");
    }
    text.truncate(text.floor_char_boundary(MAX_TEXT_BYTES));
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_text_is_cut_between_characters() {
        let accents = format!("a{}", "é".repeat(400));
        assert_eq!(storable_text(accents.as_bytes()), accents[..511]);
        assert_eq!(storable_text(&[0xff; 600]), "\u{fffd}".repeat(170));
    }

    #[test]
    fn only_a_status_that_ends_the_clients_wait_is_a_response() {
        for (http_status, first_byte_ms, recorded) in [
            (100, Some(1), 0),
            (103, Some(1), 0),
            (101, Some(1), 101),
            (200, Some(1), 200),
            (200, None, 0),
            (500, None, 500),
        ] {
            let observed = Observed {
                http_status: Some(http_status),
                upstream_answered: true,
                first_byte_ms,
                ..Observed::default()
            };
            let entry = observed.into_entry(UsageContext::default()).unwrap();
            assert_eq!(entry.status, recorded, "{http_status} {first_byte_ms:?}");
        }
    }

    #[test]
    fn a_stream_that_is_reported_every_ten_seconds_is_stored_once_a_minute() {
        let is_stored = |seconds: &u64| {
            let observed = Observed {
                target: b"/live",
                http_status: Some(200),
                upstream_answered: true,
                is_open: true,
                first_byte_ms: Some(1),
                elapsed_ms: seconds * 1_000 + 700,
                ..Observed::default()
            };
            let context = UsageContext {
                live: true,
                reported_often: true,
                ..UsageContext::default()
            };
            observed.into_entry(context).is_some()
        };
        let stored: Vec<u64> = (10..200).step_by(10).filter(is_stored).collect();
        assert_eq!(stored, [60, 120, 180]);
    }
}
