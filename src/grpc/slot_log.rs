//! What an access-log entry says of a request's slots.

use super::metadata;
use super::views::AccessLogEntry;
use crate::model::proxy::ProxyLink;
use crate::quota::{SlotKeeper, SlotTicket};

/// The `log_name` of the access log that reports only on slots. Users' Envoy configs have it.
pub const LOG_NAME: &[u8] = b"keyward_slots";

pub enum SlotReport {
    InProgress(SlotTicket),
    Ended(SlotTicket),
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

        None
    }

    pub async fn apply(self, slots: &SlotKeeper, link: &ProxyLink) {
        match self {
            Self::InProgress(ticket) => slots.keep(ticket, link).await,
            Self::Ended(ticket) => slots.release(ticket).await,
        }
    }
}
