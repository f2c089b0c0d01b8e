//! Any charge, as a protobuf message.
//!
//! Replicas of two releases read each other's. So add fields, and never renumber one. What an
//! earlier release must not ignore needs a new `measure`, which it refuses.

use prost::Message;

use super::{Descriptor, within_max_limit};
use crate::model::billing_day::Turns;
use crate::model::limits::{FigureSource, Scope};
use crate::model::limits::{LimitName, Window};
use crate::model::names::WorkspaceId;
use crate::model::problem::RequestId;
use crate::policy::limit::LimitLabel;
use crate::quota::charge::Charge;
use crate::quota::rule::{Measure, Period, Rule};

/// More than the limits of any request come to.
const MAX_RULES: usize = 4_096;

const FIXED_WINDOW: u32 = 0;
const SLIDING_WINDOW: u32 = 1;
const BUCKET: u32 = 2;
const SLOTS: u32 = 3;
const BALANCE: u32 = 4;

#[derive(Message)]
struct DescriptorMessage {
    #[prost(bytes = "vec", tag = "1")]
    request: Vec<u8>,
    #[prost(bool, tag = "2")]
    fails_closed: bool,
    #[prost(message, optional, tag = "3")]
    charge: Option<ChargeMessage>,
}

#[derive(Message)]
pub struct ChargeMessage {
    #[prost(sfixed64, tag = "1")]
    workspace: i64,
    #[prost(fixed64, tag = "2")]
    holder: u64,
    #[prost(message, repeated, tag = "3")]
    rules: Vec<RuleMessage>,
}

#[derive(Message)]
struct RuleMessage {
    /// What clients are told: the limit's name, `route`, or nothing for the plan.
    #[prost(string, tag = "1")]
    name: String,
    #[prost(uint32, tag = "2")]
    scope: u32,
    #[prost(fixed64, tag = "3")]
    owner_high: u64,
    #[prost(fixed64, tag = "4")]
    owner_low: u64,
    #[prost(uint32, tag = "5")]
    measure: u32,
    /// 0 for a month.
    #[prost(uint32, tag = "6")]
    window_seconds: u32,
    /// Those of a billing month, in days since 1970.
    #[prost(int32, repeated, tag = "7")]
    turns: Vec<i32>,
    #[prost(uint64, tag = "8")]
    rate: u64,
    #[prost(uint64, tag = "9")]
    limit: u64,
    #[prost(uint64, optional, tag = "10")]
    enforced_limit: Option<u64>,
    #[prost(uint64, tag = "11")]
    cost: u64,
    #[prost(bool, tag = "12")]
    is_hold: bool,
    #[prost(string, optional, tag = "13")]
    meter: Option<String>,
}

pub fn encode(descriptor: &Descriptor, bytes: &mut Vec<u8>) {
    let message = DescriptorMessage {
        request: descriptor.request.0.to_be_bytes().into(),
        fails_closed: descriptor.fails_closed,
        charge: Some(ChargeMessage::new(&descriptor.charge)),
    };
    // A `Vec` never lacks room.
    let _ = message.encode(bytes);
}

pub fn decode(body: &[u8]) -> Option<Descriptor> {
    let message = DescriptorMessage::decode(body).ok()?;
    let charge = message.charge?.into_charge()?;
    // Only a check can take slots and holds, since it must also hand out their tickets.
    let has_balance = charge
        .rules
        .iter()
        .any(|rule| rule.measure == Measure::Balance);
    if charge.takes_slots() || charge.counts_a_meter() || has_balance {
        return None;
    }
    Some(Descriptor {
        request: RequestId::from_bytes(&message.request)?,
        fails_closed: message.fails_closed,
        charge: Charge {
            holder: 0,
            ..charge
        },
    })
}

impl ChargeMessage {
    pub fn new(charge: &Charge) -> Self {
        Self {
            workspace: charge.workspace.0,
            holder: charge.holder,
            rules: charge.rules.iter().map(RuleMessage::new).collect(),
        }
    }

    /// `None` if it has a rule that this release cannot count.
    pub fn into_charge(self) -> Option<Charge> {
        if self.rules.len() > MAX_RULES {
            return None;
        }
        let rules = self.rules.into_iter().map(RuleMessage::into_rule);
        Some(Charge {
            workspace: WorkspaceId(self.workspace),
            holder: self.holder,
            rules: rules.collect::<Option<_>>()?,
        })
    }
}

impl RuleMessage {
    fn new(rule: &Rule) -> Self {
        let (measure, period, rate) = match rule.measure {
            Measure::Window {
                period,
                sliding: false,
            } => (FIXED_WINDOW, Some(period), 0),
            Measure::Window {
                period,
                sliding: true,
            } => (SLIDING_WINDOW, Some(period), 0),
            Measure::Bucket { period, rate } => (BUCKET, Some(period), rate),
            Measure::Slots => (SLOTS, None, 0),
            Measure::Balance => (BALANCE, None, 0),
        };
        let turns = period.and_then(|period| period.turns);
        Self {
            name: match &rule.label {
                LimitLabel::Plan => String::new(),
                label => label.name().into(),
            },
            scope: rule.scope.number().into(),
            owner_high: (rule.owner >> 64) as u64,
            owner_low: rule.owner as u64,
            measure,
            window_seconds: period.map_or(0, |period| period.window.to_seconds()),
            turns: turns.map_or_else(Vec::new, |turns| turns.days().into()),
            rate,
            limit: rule.limit,
            enforced_limit: rule.enforced_limit,
            cost: rule.cost,
            is_hold: rule.is_hold,
            meter: rule.meter.as_ref().map(ToString::to_string),
        }
    }

    fn into_rule(self) -> Option<Rule> {
        let period = self.period()?;
        let measure = match self.measure {
            FIXED_WINDOW => Measure::Window {
                period,
                sliding: false,
            },
            SLIDING_WINDOW if period.turns.is_none() => Measure::Window {
                period,
                sliding: true,
            },
            BUCKET => Measure::Bucket {
                period,
                rate: within_max_limit(self.rate)?,
            },
            SLOTS => Measure::Slots,
            BALANCE => Measure::Balance,
            _ => return None,
        };
        let label = match self.name.as_str() {
            "" => LimitLabel::Plan,
            "route" => LimitLabel::Route("".into()),
            name => LimitLabel::Named((*name.parse::<LimitName>().ok()?).into()),
        };
        let owner = (u128::from(self.owner_high) << 64) | u128::from(self.owner_low);
        Some(Rule {
            label,
            scope: Scope::from_number(self.scope.try_into().ok()?)?,
            owner: owner & !0xff,
            measure,
            limit: within_max_limit(self.limit)?,
            enforced_limit: match self.enforced_limit {
                Some(limit) => Some(within_max_limit(limit)?),
                None => None,
            },
            source: FigureSource::default(),
            cost: within_max_limit(self.cost)?,
            is_hold: self.is_hold,
            meter: self.meter.map(|name| name.parse()).transpose().ok()?,
        })
    }

    fn period(&self) -> Option<Period> {
        let mut period = Period::from(Window::from_seconds(self.window_seconds)?);
        if period.window == Window::MONTH && !self.turns.is_empty() {
            period.turns = Some(Turns::from_days(self.turns[..].try_into().ok()?)?);
        }
        Some(period)
    }
}
