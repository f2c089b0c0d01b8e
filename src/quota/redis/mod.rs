//! Counters in Redis. One call of a script applies an action to a whole charge.
//!
//! In a cluster, a charge's counters may be on several shards. Those parts are spent one after
//! another, and if one is refused, what the earlier ones took is given back. So no limit is ever
//! exceeded, though for that moment a refused request holds something that another might have had.

mod abandoned;
mod keys;
mod once;
mod queue;
pub(super) mod script;
mod settle;

use std::collections::BTreeMap;

use futures_util::future::join_all;

use self::keys::RedisKey;
use self::once::OnceSender;
use self::queue::ScriptQueue;
use super::charge::{Action, Charge};
use super::reading::{Reading, Readings};
use super::rule::Rule;
use crate::model::limits::Scope;
use crate::model::proxy::StreamId;
use crate::model::time::Timestamp;
use crate::redis::Redis;

pub struct RedisCounters {
    queue: ScriptQueue,
    once: OnceSender,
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
            once: OnceSender::new(redis.clone()),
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
            return match action {
                Action::Spend | Action::Read => {
                    Box::pin(self.decide_in_parts(action, charge)).await
                }
                _ => Box::pin(self.adjust_in_parts(action, charge)).await,
            };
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

    pub fn is_up(&self) -> bool {
        self.redis.is_up()
    }

    pub fn connection_number(&self) -> u64 {
        self.redis.connection_number()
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

    async fn decide_in_parts(&self, action: Action, charge: &Charge) -> Option<Readings> {
        let mut whole = Readings {
            now: Timestamp::default(),
            admitted: true,
            counters: vec![Reading::default(); charge.rules.len()].into(),
        };
        let mut taken = TakenParts {
            queue: &self.queue,
            parts: Vec::new(),
        };
        for part in split(charge) {
            // After a refusal the other counters are still read, for the headers.
            let action = if whole.admitted { action } else { Action::Read };
            let readings = self.queue.ask(action, part.charge.clone()).await?;
            for (position, reading) in part.positions.iter().zip(&readings.counters) {
                whole.counters[*position] = *reading;
            }
            whole.now = readings.now;
            whole.admitted &= readings.admitted;
            if action == Action::Spend && readings.admitted {
                taken.add(part.charge, &readings);
            }
        }
        if whole.admitted {
            taken.keep();
        } else {
            taken.give_back().await;
        }
        Some(whole)
    }

    /// A renewal has found a slot if any of its parts has.
    async fn adjust_in_parts(&self, action: Action, charge: &Charge) -> Option<Readings> {
        let parts = split(charge).into_iter();
        let answers = join_all(parts.map(|part| self.queue.ask(action, part.charge))).await;
        let answers: Vec<Readings> = answers.into_iter().collect::<Option<_>>()?;
        answers.into_iter().max_by_key(|readings| readings.admitted)
    }
}

/// What the parts of a charge have taken so far. If it is dropped, as when the client leaves
/// between two calls, that is given back.
struct TakenParts<'a> {
    queue: &'a ScriptQueue,
    parts: Vec<(Action, Charge)>,
}

impl TakenParts<'_> {
    fn add(&mut self, mut part: Charge, readings: &Readings) {
        for (rule, reading) in part.rules.iter_mut().zip(&readings.counters) {
            rule.cost = reading.taken(rule, readings.now);
        }
        let spent_at = readings.now;
        self.parts.push((Action::GiveBack { spent_at }, part));
    }

    fn keep(mut self) {
        self.parts.clear();
    }

    /// It waits, because the client's next request may go to any replica.
    async fn give_back(mut self) {
        let parts = std::mem::take(&mut self.parts).into_iter();
        join_all(parts.map(|(action, part)| self.queue.ask(action, part))).await;
    }
}

impl Drop for TakenParts<'_> {
    fn drop(&mut self) {
        for (action, part) in self.parts.drain(..) {
            self.queue.tell_if_there_is_room(action, part);
        }
    }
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
        Scope::Ip => 1,
        Scope::Key | Scope::Site | Scope::Subscriber | Scope::Workspace => 2,
        Scope::Org => 3,
        Scope::Global => 4,
    };
    let mut parts: Vec<ChargePart> = by_tag.into_values().collect();
    parts.sort_by_key(|part| part.charge.rules.iter().map(breadth).max());
    parts
}
