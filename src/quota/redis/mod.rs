//! Counters in Redis. One call of a script applies an action to a whole charge.
//!
//! In a cluster, a charge's counters may be on several shards. Those parts are spent one after
//! another, and if one is refused, what the earlier ones took is given back. So no limit is ever
//! exceeded, though for that moment a refused request holds something that another might have had.

mod abandoned;
mod keys;
mod queue;
pub(super) mod script;

use std::collections::BTreeMap;

use self::keys::RedisKey;
use self::queue::ScriptQueue;
use super::charge::{Action, Charge};
use super::reading::{Reading, Readings};
use super::rule::Rule;
use crate::model::limits::Scope;
use crate::model::proxy::StreamId;
use crate::redis::Redis;

pub struct RedisCounters {
    queue: ScriptQueue,
    redis: Redis,
}

/// The rules of a charge that share a hash tag.
struct ChargePart {
    charge: Charge,
    /// Where each of them is in the whole charge.
    positions: Vec<usize>,
}

impl RedisCounters {
    pub fn new(redis: Redis) -> Self {
        Self {
            queue: ScriptQueue::new(redis.clone()),
            redis,
        }
    }

    /// Sends what has been asked and told, for as long as it is polled.
    pub async fn send_batches(&self) {
        self.queue.send_batches().await;
    }

    /// `None` if Redis gave no usable answer. The charge must have a rule.
    pub async fn apply(&self, action: Action, charge: &Charge) -> Option<Readings> {
        if self.spans_shards(charge) {
            return Box::pin(self.apply_in_parts(action, charge)).await;
        }
        self.queue.ask(action, charge.clone()).await
    }

    /// Applies an action without waiting for it. It must not be `Spend`.
    pub async fn apply_later(&self, action: Action, charge: Charge) {
        if !self.spans_shards(&charge) {
            return self.queue.tell(action, charge).await;
        }
        for part in split(&charge) {
            self.queue.tell(action, part.charge).await;
        }
    }

    pub async fn exchange_abandoned(&self, own: &[StreamId]) -> Vec<StreamId> {
        abandoned::exchange(&self.redis, own).await
    }

    fn spans_shards(&self, charge: &Charge) -> bool {
        if !self.redis.is_cluster() {
            return false;
        }
        let tag = |rule| RedisKey::of(rule, charge.workspace).tag;
        let mut pairs = charge.rules.windows(2);
        pairs.any(|pair| tag(&pair[0]) != tag(&pair[1]))
    }

    async fn apply_in_parts(&self, action: Action, charge: &Charge) -> Option<Readings> {
        let is_renewal = matches!(action, Action::Renew | Action::Retake);
        let mut whole = Readings {
            now: Default::default(),
            admitted: !is_renewal,
            counters: vec![Reading::default(); charge.rules.len()].into(),
        };
        let mut undoings = Vec::new();
        let mut is_answered = true;
        for part in split(charge) {
            // After a refusal the other counters are still read, for the headers.
            let action = match action {
                Action::Spend if !whole.admitted => Action::Read,
                action => action,
            };
            let Some(readings) = self.queue.ask(action, part.charge.clone()).await else {
                is_answered = false;
                break;
            };
            for (position, reading) in part.positions.iter().zip(&readings.counters) {
                whole.counters[*position] = *reading;
            }
            whole.now = readings.now;
            if is_renewal {
                whole.admitted |= readings.admitted;
            } else {
                whole.admitted &= readings.admitted;
            }
            if action == Action::Spend && readings.admitted {
                undoings.push(undoing(part.charge, &readings));
            }
        }
        if !(is_answered && whole.admitted) {
            // The client's next request must find it given back, whichever replica gets that.
            for (action, taken) in undoings {
                self.queue.ask(action, taken).await;
            }
        }
        is_answered.then_some(whole)
    }
}

/// The action that gives back what a charge took.
fn undoing(mut charge: Charge, readings: &Readings) -> (Action, Charge) {
    for (rule, reading) in charge.rules.iter_mut().zip(&readings.counters) {
        rule.cost = reading.taken(rule, readings.now);
    }
    let spent_at = readings.now;
    (Action::GiveBack { spent_at }, charge)
}

/// The parts that fewest callers share come first. So a caller who is over its own limit takes
/// nothing, even for a moment, from a counter that everybody needs.
fn split(charge: &Charge) -> Vec<ChargePart> {
    let mut by_tag: BTreeMap<i64, ChargePart> = BTreeMap::new();
    for (position, rule) in charge.rules.iter().enumerate() {
        let tag = RedisKey::of(rule, charge.workspace).tag;
        let part = by_tag.entry(tag).or_insert_with(|| ChargePart {
            charge: charge.with_rules(Vec::new()),
            positions: Vec::new(),
        });
        part.charge.rules.push(rule.clone());
        part.positions.push(position);
    }
    let breadth = |rule: &Rule| match rule.scope {
        Scope::KeyAndIp => 0,
        Scope::Key | Scope::Site | Scope::Subscriber | Scope::Workspace => 1,
        Scope::Ip => 2,
        Scope::Org => 3,
        Scope::Global => 4,
    };
    let mut parts: Vec<ChargePart> = by_tag.into_values().collect();
    parts.sort_by_key(|part| part.charge.rules.iter().map(breadth).max());
    parts
}
