//! What an access-log entry says of a request's slots.

use super::metadata;
use super::views::AccessLogEntry;
use crate::model::proxy::{ProxyLink, StreamId};
use crate::quota::{SlotKeeper, SlotTicket};

/// The `log_name` of the access log that reports only on slots. Users' Envoy configs have it.
pub const LOG_NAME: &[u8] = b"keyward_slots";

pub enum SlotReport {
    InProgress(SlotTicket),
    Ended(SlotTicket),
    /// It ended before Envoy had its check's answer, so it may hold slots without a ticket.
    Abandoned(StreamId),
}

impl SlotReport {
    /// `is_slot_log` tells which of the two logs the entry came in. Both report a request's end, so
    /// that either may be lost.
    pub fn read(entry: &AccessLogEntry, is_open: bool, is_slot_log: bool) -> Option<Self> {
        if let Some(text) = entry.metadata(metadata::SLOT) {
            let ticket = SlotTicket::from_text(text)?;
            if !is_open {
                return Some(Self::Ended(ticket));
            }
            // The slower log would take a slot again after the faster one has freed it.
            if ticket.has_slot_log != is_slot_log {
                return None;
            }
            return Some(Self::InProgress(ticket));
        }

        if is_open || !may_have_ended_during_its_check(entry) {
            return None;
        }
        let started_at = entry.common_properties.as_ref()?.start_time?;
        let x_request_id = entry.request.as_ref().map(|request| &*request.request_id);
        let stream = StreamId::new(started_at.micros(), x_request_id.unwrap_or_default());
        Some(Self::Abandoned(stream))
    }

    pub async fn apply(self, slots: &SlotKeeper, link: &ProxyLink) {
        match self {
            Self::InProgress(ticket) => slots.keep(ticket, link).await,
            Self::Ended(ticket) => slots.release(ticket).await,
            Self::Abandoned(stream) => slots.report_abandoned(stream),
        }
    }
}

/// A client can leave, time out or send a malformed body while its check is under way. So this is
/// true of every entry that does not show that the check was answered or never made.
fn may_have_ended_during_its_check(entry: &AccessLogEntry) -> bool {
    const SETTLED: [&[u8]; 4] = [
        b"via_upstream",
        b"ext_authz_denied",
        b"route_not_found",
        b"direct_response",
    ];
    let details = entry
        .response
        .as_ref()
        .map(|response| &*response.response_code_details);
    !details.is_some_and(|details| SETTLED.contains(&details))
        && entry.metadata(metadata::REQUEST_ID).is_none()
}
