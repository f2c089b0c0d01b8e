//! What a request has taken from counters whose use is known only afterwards. The ticket goes to
//! Envoy in ext_authz's metadata and comes back with the response, so any replica can settle it.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use prost::Message;

use super::charge::{Action, Charge};
use super::claims::Claim;
use super::descriptor::protobuf::ChargeMessage;
use super::result::QuotaResult;
use super::rule::{Measure, Rule};
use crate::model::credits::BalanceId;
use crate::model::entry::DedupId;
use crate::model::meter::MAX_QUANTITY;
use crate::model::time::Timestamp;
use crate::policy::limit::LimitLabel;

/// The parts of a ticket, each of which is settled by itself. Their numbers are in claims.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum HoldKind {
    /// Of the route's meter.
    Meter = 0,
    BillableUnits = 1,
    /// The route's cost in the limits of a plan that has refunds.
    Cost = 2,
}

impl HoldKind {
    fn of(rule: &Rule) -> Option<Self> {
        match rule.meter {
            Some(_) if rule.is_hold => Some(Self::Meter),
            Some(_) => Some(Self::BillableUnits),
            None if rule.label == LimitLabel::Plan && rule.measure != Measure::Slots => {
                Some(Self::Cost)
            }
            None => None,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HoldTicket {
    /// Each rule's cost is what it took.
    charge: Charge,
    /// By the counters' own clock.
    spent_at: Timestamp,
    is_fallback: bool,
}

/// Replicas of two releases read each other's. So add fields, and never renumber one.
#[derive(Message)]
struct TicketMessage {
    #[prost(message, optional, tag = "1")]
    charge: Option<ChargeMessage>,
    #[prost(int64, tag = "2")]
    spent_at: i64,
    #[prost(bool, tag = "3")]
    is_fallback: bool,
}

/// Replaces one kind of a request's holds with what it has used.
#[derive(Debug)]
pub struct Settlement {
    pub(super) claim: Claim,
    pub(super) action: Action,
    pub(super) charge: Charge,
    /// The holds are on a replica's own counters, since Redis was away.
    pub(super) is_fallback: bool,
}

impl Settlement {
    /// Those that it takes from.
    pub fn balances(&self) -> impl Iterator<Item = BalanceId> {
        self.charge.rules.iter().filter_map(Rule::balance_id)
    }

    /// What to read afterwards, to find the thresholds that it has reached.
    pub fn windows_with_thresholds(&self) -> Charge {
        self.charge.settled_windows()
    }
}

impl HoldTicket {
    /// `None` if the admitted request has nothing to settle.
    pub fn new(result: &QuotaResult<'_>, has_refunds: bool) -> Option<Self> {
        let spent_at = result.readings.now;
        let mut rules = Vec::new();
        for (rule, reading) in result.all_counters() {
            let is_held = match HoldKind::of(rule) {
                Some(HoldKind::Meter | HoldKind::BillableUnits) => rule.cost > 0,
                Some(HoldKind::Cost) => has_refunds && rule.cost > 0,
                None => false,
            };
            if is_held {
                let mut held = rule.clone();
                held.cost = reading.taken(rule, spent_at);
                if rule.measure == Measure::Balance {
                    // Settling needs no allowance, and a ticket could not carry a large one.
                    held.limit = 0;
                    held.enforced_limit = None;
                }
                rules.push(held);
            }
        }
        if rules.is_empty() {
            return None;
        }
        Some(Self {
            charge: result.charge.with_rules(rules),
            spent_at,
            is_fallback: result.is_fallback,
        })
    }

    /// `None` if the ticket has no hold of this kind.
    pub fn settlement(
        &self,
        request: DedupId,
        kind: HoldKind,
        quantity: u64,
    ) -> Option<Settlement> {
        let charge = self.charge.keeping(|rule| HoldKind::of(rule) == Some(kind));
        if charge.rules.is_empty() {
            return None;
        }
        Some(Settlement {
            claim: Claim::new(request, kind as u64),
            action: Action::Settle {
                spent_at: self.spent_at,
                quantity: quantity.min(MAX_QUANTITY),
            },
            charge,
            is_fallback: self.is_fallback,
        })
    }

    pub fn to_text(&self) -> String {
        let message = TicketMessage {
            charge: Some(ChargeMessage::new(&self.charge)),
            spent_at: self.spent_at.0,
            is_fallback: self.is_fallback,
        };
        URL_SAFE_NO_PAD.encode(message.encode_to_vec())
    }

    /// `None` for text that is not a ticket.
    pub fn from_text(text: &[u8]) -> Option<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
        let message = TicketMessage::decode(&bytes[..]).ok()?;
        Some(Self {
            charge: message.charge?.into_charge()?,
            spent_at: Timestamp(message.spent_at),
            is_fallback: message.is_fallback,
        })
    }
}
