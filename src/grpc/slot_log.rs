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

        let is_unanswered = entry.response.as_ref().is_none_or(|response| {
            response.response_code.is_none_or(|code| code.value == 0)
                || response.response_code_details == "ext_authz_error"
        });
        if is_open || !is_unanswered || entry.metadata(metadata::REQUEST_ID).is_some() {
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
