//! Encodes a call of `spend.lua`, and decodes its reply. Numbers are little-endian doubles unless a
//! size in bytes is given, and times are in milliseconds since 1970.
//!
//! ```text
//! argument  a deadline, the starts of five calendar months around now, and each charge
//! charge    its action 1, its count of rules 2, the time of its spending unless it is spent or
//!           read now, and each rule
//! rule      its key's index 2, that key's layout 1, its measure 1, its window's length, what it
//!           needs, its cost, and its enforced limit or -1. Then, where they apply: the holder 8 of
//!           slots, the five turns of a billing month, a bucket's rate, size and most use, and an id
//!           16 in a page
//! reply     the time. Then, unless the deadline has passed, for each charge whether it was
//!           admitted 1, and if it was spent or read, the three numbers of a `Reading` for each rule
//! ```
//!
//! A window's length is 0 for a calendar month, and -1 for a billing month.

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
    include_str!("spend.lua"),
    "end)(function(...)\n",
    include_str!("pages.lua"),
    "end, function(...)\n",
    include_str!("slots.lua"),
    "end)\n",
);

const OWN_LAYOUT: u8 = 5;
const PAGE_LAYOUT: u8 = 6;

pub struct ScriptCall {
    pub keys: Vec<String>,
    pub argument: Vec<u8>,
    /// The place of each key in `keys`, from 1, as Lua counts.
    indexes: HashMap<RedisKey, u16>,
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
        };
        call.put_time(deadline);
        // Redis's Lua has no calendar.
        call.put_turns(Turns::of_calendar(now));
        call
    }

    pub fn add(&mut self, action: Action, charge: &Charge) {
        let (number, spent_at) = match action {
            Action::Spend => (0, None),
            Action::Read => (1, None),
            Action::Add { spent_at } => (2, Some(spent_at)),
            Action::GiveBack { spent_at } => (3, Some(spent_at)),
            Action::Renew => (4, Some(Timestamp::default())),
            Action::Retake => (5, Some(Timestamp::default())),
        };
        self.argument.put_u8(number);
        self.argument.put_u16_le(charge.rules.len() as u16);
        if let Some(time) = spent_at {
            self.put_time(time);
        }
        for rule in &charge.rules {
            self.put_rule(rule, charge);
        }
    }

    fn put_rule(&mut self, rule: &Rule, charge: &Charge) {
        let key = RedisKey::of(rule, charge.workspace);
        let index = *self.indexes.entry(key).or_insert_with(|| {
            self.keys.push(key.to_string());
            self.keys.len() as u16
        });
        let is_in_page = matches!(key.contents, KeyContents::Page(_));
        let other_layout = if is_in_page { PAGE_LAYOUT } else { OWN_LAYOUT };
        let (measure, period) = match rule.measure {
            Measure::Window { period, sliding } => (sliding.into(), Some(period)),
            Measure::Bucket { period, .. } => (2, Some(period)),
            Measure::Slots => (3, None),
        };
        self.argument.put_u16_le(index);
        self.argument
            .put_u8(rule.basic_number().unwrap_or(other_layout));
        self.argument.put_u8(measure);
        self.argument.put_f64_le(period.map_or(0.0, encoded_length));
        self.argument.put_f64_le(rule.needs() as f64);
        self.argument.put_f64_le(rule.cost as f64);
        self.argument
            .put_f64_le(rule.enforced_limit.map_or(-1.0, |limit| limit as f64));

        let Some(period) = period else {
            return self.argument.put_u64_le(charge.holder);
        };
        if let Some(turns) = period.turns {
            self.put_turns(turns);
        }
        if let Measure::Bucket { rate, .. } = rule.measure {
            self.argument.put_f64_le(rate as f64);
            self.argument.put_f64_le(rule.limit as f64);
            self.argument.put_f64_le(
                rule.max_bucket_use()
                    .map_or(f64::INFINITY, |most| most as f64),
            );
        }
        if is_in_page {
            self.argument.put_u128(rule.counter_id().0);
        }
    }

    fn put_turns(&mut self, turns: Turns) {
        for start in turns.starts() {
            self.put_time(start);
        }
    }

    fn put_time(&mut self, time: Timestamp) {
        self.argument.put_f64_le(time.0 as f64);
    }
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
        if matches!(action, Action::Spend | Action::Read) {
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
