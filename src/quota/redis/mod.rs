//! Counters in Redis. One call of a script applies an action to a whole charge.
//!
//! In a cluster, a charge's counters may be on several shards. Those parts are spent one after
//! another, and if one is refused, what the earlier ones took is given back. So no limit is ever
//! exceeded, though for that moment a refused request holds something that another might have had.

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
use crate::redis::Redis;

pub struct RedisCounters {
    queue: ScriptQueue,
    redis: Redis,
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
        self.queue.ask(action, charge.clone()).await
    }

    /// Applies an action without waiting for it. It must not be `Spend`.
    pub async fn apply_later(&self, action: Action, charge: Charge) {
        self.queue.tell(action, charge).await;
    }
}
