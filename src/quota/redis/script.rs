//! Encodes a call of `spend.lua`, and decodes its reply. Numbers are little-endian doubles unless a
//! size in bytes is given, and times are in milliseconds since 1970.
//!
//! ```text
//! argument  a deadline, the starts of five calendar months around now, and each charge
//! charge    its action 1, its count of rules 2, and each rule
//! rule      its key's index 2, the number of its terms 2, those terms if the call has not had them
//!           yet, and where it applies the holder 8 of slots, an id 16 in a page or a balance's limit
//! terms     the key's layout 1, the measure 1, the time of spending or -1 for now, the window's
//!           length, what the rule needs, its cost, and its enforced limit or -1. Then, where they
//!           apply: the five turns of a billing month, and a bucket's rate, size and most use
//! reply     the time. Then, unless the deadline has passed, for each charge whether it was
//!           admitted 1, and if it was spent, read or seeded, each rule's `Reading` as three numbers
//! ```
//!
//! Where a charge is settled or given back, what a rule needs is what replaces its cost.
//!
//! A window's length is 0 for a calendar month, and -1 for a billing month. Callers on one plan
//! have the same terms, so Redis reads those once for the whole batch. No two balances have one
//! limit, so that is not part of their terms.

use bytes::{Buf, BufMut, TryGetError};
use foldhash::HashMap;

use super::keys::{KeyContents, RedisKey};
use crate::model::billing_day::Turns;
use crate::model::time::{SECOND, Timestamp};
use crate::quota::charge::{Action, Charge};
use crate::quota::reading::{Reading, Readings};
use crate::quota::rule::{Measure, Period, Rule};

/// Redis has no modules, so each file becomes a function, and the main one is given the others.
pub const SOURCE: &str = concat!(
    "return (function(...)\n",
    include_str!("lua/spend.lua"),
    "end)(function(...)\n",
    include_str!("lua/adjust.lua"),
    "end, function(...)\n",
    include_str!("lua/balances.lua"),
    "end, function(...)\n",
    include_str!("lua/buckets.lua"),
    "end, function(...)\n",
    include_str!("lua/clock_step.lua"),
    "end, function(...)\n",
    include_str!("lua/pages.lua"),
    "end, function(...)\n",
    include_str!("lua/slots.lua"),
    "end)\n",
);

const OWN_LAYOUT: u8 = 5;
const PAGE_LAYOUT: u8 = 6;
const SLOT_SET_LAYOUT: u8 = 7;

pub struct ScriptCall {
    pub keys: Vec<String>,
    pub argument: Vec<u8>,
    /// The place of each key in `keys`, from 1, as Lua counts.
    indexes: HashMap<RedisKey, u16>,
    /// The number of each of the terms in `argument`, from 1, by their encoding.
    term_numbers: HashMap<Vec<u8>, u16>,
}

pub enum ScriptReply {
    /// One for each charge.
    Applied {
        now: Timestamp,
        readings: Vec<Readings>,
    },
    /// By Redis's clock the call came after its deadline, so it counted nothing.
    TooLate { now: Timestamp },
}

impl ScriptReply {
    /// By Redis's clock.
    pub fn now(&self) -> Timestamp {
        match self {
            Self::Applied { now, .. } | Self::TooLate { now } => *now,
        }
    }
}

impl ScriptCall {
    /// `now` need only be within a month of Redis's time. Otherwise the call counts as late.
    pub fn new(now: Timestamp, deadline: Timestamp) -> Self {
        let mut call = Self {
            keys: Vec::new(),
            argument: Vec::with_capacity(512),
            indexes: HashMap::default(),
            term_numbers: HashMap::default(),
        };
        put_time(&mut call.argument, deadline);
        // Redis's Lua has no calendar.
        put_turns(&mut call.argument, Turns::of_calendar(now));
        call
    }

    pub fn add(&mut self, action: Action, charge: &Charge) {
        let number = match action {
            Action::Spend => 0,
            Action::Read => 1,
            Action::Settle { .. } => 2,
            Action::GiveBack { .. } => 3,
            Action::Renew => 4,
            Action::Retake => 5,
            Action::Seed => 6,
        };
        self.argument.put_u8(number);
        self.argument.put_u16_le(charge.rules.len() as u16);
        for rule in &charge.rules {
            self.put_rule(rule, charge, action);
        }
    }

    fn put_rule(&mut self, rule: &Rule, charge: &Charge, action: Action) {
        let key = RedisKey::of(rule, charge.workspace);
        let index = *self.indexes.entry(key).or_insert_with(|| {
            self.keys.push(key.to_string());
            self.keys.len() as u16
        });
        let layout = match key.contents {
            KeyContents::Page(_) => PAGE_LAYOUT,
            _ if rule.measure == Measure::Slots => SLOT_SET_LAYOUT,
            _ => rule.basic_number().unwrap_or(OWN_LAYOUT),
        };
        self.argument.put_u16_le(index);

        // The terms are written as new ones, and taken back if the call has them already.
        let next_number = self.term_numbers.len() as u16 + 1;
        let number_start = self.argument.len();
        self.argument.put_u16_le(next_number);
        let terms_start = self.argument.len();
        put_terms(&mut self.argument, rule, layout, action);
        let terms = &self.argument[terms_start..];
        if let Some(&number) = self.term_numbers.get(terms) {
            self.argument.truncate(number_start);
            self.argument.put_u16_le(number);
        } else {
            self.term_numbers.insert(terms.to_vec(), next_number);
        }

        match layout {
            PAGE_LAYOUT => self.argument.put_u128(rule.counter_id().0),
            SLOT_SET_LAYOUT => self.argument.put_u64_le(charge.holder),
            _ if rule.measure == Measure::Balance => {
                put_limit(&mut self.argument, rule.enforced_limit);
            }
            _ => {}
        }
    }
}

fn put_terms(argument: &mut Vec<u8>, rule: &Rule, layout: u8, action: Action) {
    let (spent_at, needs) = match action {
        Action::Settle { spent_at, quantity } => (Some(spent_at), quantity),
        Action::GiveBack { spent_at } => (Some(spent_at), 0),
        _ => (None, rule.needs()),
    };
    // A bucket always refills at the rate of the present period.
    let (measure, period, spent_at) = match rule.measure {
        Measure::Window { period, sliding } => (sliding.into(), Some(period), spent_at),
        Measure::Bucket { period, .. } => (2, Some(period), None),
        Measure::Slots => (3, None, None),
        Measure::Balance => (4, None, spent_at),
    };
    argument.put_u8(layout);
    argument.put_u8(measure);
    argument.put_f64_le(spent_at.map_or(-1.0, |time| time.0 as f64));
    argument.put_f64_le(period.map_or(0.0, encoded_length));
    argument.put_f64_le(needs as f64);
    argument.put_f64_le(rule.cost as f64);
    let is_shared = rule.measure != Measure::Balance;
    put_limit(argument, rule.enforced_limit.filter(|_| is_shared));

    if let Some(turns) = period.and_then(|period| period.turns) {
        put_turns(argument, turns);
    }
    if let Measure::Bucket { rate, .. } = rule.measure {
        let max_use = rule.max_bucket_use();
        argument.put_f64_le(rate as f64);
        argument.put_f64_le(rule.limit as f64);
        argument.put_f64_le(max_use.map_or(f64::INFINITY, |most| most as f64));
    }
}

fn put_limit(argument: &mut Vec<u8>, limit: Option<u64>) {
    argument.put_f64_le(limit.map_or(-1.0, |limit| limit as f64));
}

fn put_turns(argument: &mut Vec<u8>, turns: Turns) {
    for start in turns.starts() {
        put_time(argument, start);
    }
}

fn put_time(argument: &mut Vec<u8>, time: Timestamp) {
    argument.put_f64_le(time.0 as f64);
}

fn encoded_length(period: Period) -> f64 {
    match period.turns {
        Some(_) => -1.0,
        None => f64::from(period.window.to_seconds()) * SECOND as f64,
    }
}

/// `charges` are those that were added to the call.
pub fn decode<'a>(
    charges: impl Iterator<Item = (Action, &'a Charge)>,
    mut reply: &[u8],
) -> Result<ScriptReply, TryGetError> {
    let now = Timestamp(reply.try_get_f64_le()? as i64);
    if reply.is_empty() {
        return Ok(ScriptReply::TooLate { now });
    }
    let mut all = Vec::new();
    for (action, charge) in charges {
        let mut readings = Readings {
            now,
            admitted: reply.try_get_u8()? == 1,
            counters: Default::default(),
        };
        if action.reads() {
            for _ in &charge.rules {
                readings.counters.push(decode_reading(&mut reply)?);
            }
        }
        all.push(readings);
    }
    Ok(ScriptReply::Applied { now, readings: all })
}

fn decode_reading(reply: &mut &[u8]) -> Result<Reading, TryGetError> {
    let used = reply.try_get_f64_le()? as u64;
    let carried = reply.try_get_f64_le()? as u64;
    let held_until = reply.try_get_f64_le()? as i64;
    Ok(Reading {
        used,
        carried,
        held_until: (held_until > 0).then_some(Timestamp(held_until)),
    })
}
