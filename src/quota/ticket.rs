//! The slots that one request holds. The ticket goes to Envoy in ext_authz's metadata and comes
//! back in the access log, so any replica can free them.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use prost::Message;

use super::charge::Charge;
use super::descriptor::protobuf::ChargeMessage;
use super::rule::Measure;
use crate::model::proxy::StreamId;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SlotTicket {
    /// It has only the rules for slots.
    pub(super) charge: Charge,
    pub(super) stream: StreamId,
    /// The proxy has the access log for slots. That reports the request's end at once, and as a
    /// rule reports it often enough until then to keep its leases.
    pub has_slot_log: bool,
}

/// Replicas of two releases read each other's. So add fields, and never renumber one.
#[derive(Message)]
struct TicketMessage {
    #[prost(message, optional, tag = "1")]
    charge: Option<ChargeMessage>,
    #[prost(fixed64, tag = "2")]
    stream: u64,
    #[prost(bool, tag = "3")]
    has_slot_log: bool,
}

impl SlotTicket {
    /// Also makes the charge the holder of the ticket's slots.
    pub fn new(charge: &mut Charge, stream: StreamId, has_slot_log: bool) -> Self {
        charge.holder = rand::random();
        Self {
            charge: charge.keeping(|rule| rule.measure == Measure::Slots),
            stream,
            has_slot_log,
        }
    }

    pub fn to_text(&self) -> String {
        let message = TicketMessage {
            charge: Some(ChargeMessage::new(&self.charge)),
            stream: self.stream.0,
            has_slot_log: self.has_slot_log,
        };
        URL_SAFE_NO_PAD.encode(message.encode_to_vec())
    }

    /// `None` for text that is not a ticket.
    pub fn from_text(text: &[u8]) -> Option<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
        let message = TicketMessage::decode(&bytes[..]).ok()?;
        let mut charge = message.charge?.into_charge()?;
        charge.rules.retain(|rule| rule.measure == Measure::Slots);
        Some(Self {
            charge,
            stream: StreamId(message.stream),
            has_slot_log: message.has_slot_log,
        })
    }
}
