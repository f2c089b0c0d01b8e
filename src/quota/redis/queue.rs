//! The way to Redis's counters. The charges that arrive during one call go out together in the
//! next, so the busier a replica is, the less each request costs.
//!
//! A charge is counted at most once. A call whose fate is unknown is never repeated, and each call
//! carries a deadline, after which the script does nothing: a frozen Redis runs what it was sent
//! when it wakes, and by then the request has been answered another way. Only the release of
//! a slot is sent again, since a repeat changes nothing.

use std::collections::{BTreeMap, VecDeque};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::time::timeout;

use super::keys::RedisKey;
use super::script::{self, ScriptCall, ScriptReply};
use crate::model::time::Timestamp;
use crate::quota::charge::{Action, Charge};
use crate::quota::reading::Readings;
use crate::quota::rule::Measure;
use crate::redis::{CallFailure, Redis};
use crate::telemetry::Throttle;

/// Keeps each script call to about a millisecond.
const MAX_BATCH: usize = 128;
/// Lua can pass about 8,000 keys to one command. A call ends with the charge that reaches this.
pub const MAX_RULES_PER_CALL: usize = 1_024;
const MAX_QUEUED: usize = 16_384;
const RETRY_INTERVAL: Duration = Duration::from_millis(10);
const MAX_ATTEMPTS: usize = 3;

static SCRIPT_HASH: LazyLock<String> =
    LazyLock::new(|| redis::Script::new(script::SOURCE).get_hash().into());

#[derive(Debug, thiserror::Error)]
enum ScriptError {
    #[error(transparent)]
    Call(#[from] CallFailure),
    #[error("the script's reply is too short: {0}")]
    Reply(#[from] bytes::TryGetError),
    #[error("every call came too late by Redis's clock")]
    TooLate,
}

/// Dropping it tells the request that Redis did not answer.
struct PendingCharge {
    action: Action,
    charge: Charge,
    /// `None` if nobody waits for the answer.
    reply: Option<oneshot::Sender<Readings>>,
}

impl PendingCharge {
    /// Unlike any other action, this is safe to repeat, and still wanted when it is late.
    fn only_frees_slots(&self) -> bool {
        matches!(self.action, Action::GiveBack { .. })
            && self.reply.is_none()
            && self
                .charge
                .rules
                .iter()
                .all(|rule| rule.measure == Measure::Slots)
    }
}

pub struct ScriptQueue {
    redis: Redis,
    sender: mpsc::Sender<PendingCharge>,
    receiver: Mutex<mpsc::Receiver<PendingCharge>>,
    /// The releases of slots that Redis has not confirmed, from the oldest.
    unconfirmed: parking_lot::Mutex<VecDeque<PendingCharge>>,
    /// Redis's clock less ours, in milliseconds.
    skew: AtomicI64,
}

impl ScriptQueue {
    pub fn new(redis: Redis) -> Self {
        let (sender, receiver) = mpsc::channel(MAX_QUEUED);
        Self {
            redis,
            sender,
            receiver: Mutex::new(receiver),
            unconfirmed: Default::default(),
            skew: AtomicI64::new(0),
        }
    }

    /// `None` if Redis gave no usable answer. The cause is logged once for the whole batch.
    ///
    /// The charge must have a rule, and in a cluster all its rules must have one hash tag.
    pub async fn ask(&self, action: Action, charge: Charge) -> Option<Readings> {
        let (reply, readings) = oneshot::channel();
        self.enqueue(action, charge, Some(reply)).await;
        readings.await.ok()
    }

    /// As [`Self::ask`], without waiting for the answer. Redis applies what one replica queues in
    /// the order of the queue.
    pub async fn tell(&self, action: Action, charge: Charge) {
        self.enqueue(action, charge, None).await;
    }

    /// As [`Self::tell`], for a caller that cannot wait.
    pub fn tell_if_there_is_room(&self, action: Action, charge: Charge) {
        let reply = None;
        let _ = self.sender.try_send(PendingCharge {
            action,
            charge,
            reply,
        });
    }

    async fn enqueue(
        &self,
        action: Action,
        charge: Charge,
        reply: Option<oneshot::Sender<Readings>>,
    ) {
        let pending = PendingCharge {
            action,
            charge,
            reply,
        };
        if self.redis.is_up() || pending.only_frees_slots() {
            // The receiver lives as long as the sender.
            let _ = self.sender.send(pending).await;
        }
    }

    /// Sends the queued charges, for as long as it is polled.
    pub async fn send_batches(&self) {
        let mut receiver = self.receiver.lock().await;
        let mut received = Vec::new();
        loop {
            self.receive(&mut receiver, &mut received).await;
            let mut batches: BTreeMap<i64, Vec<PendingCharge>> = BTreeMap::new();
            for pending in received.drain(..) {
                let is_given_up = pending
                    .reply
                    .as_ref()
                    .is_some_and(oneshot::Sender::is_closed);
                if pending.action == Action::Spend && is_given_up {
                    continue;
                }
                let group = self.group_of(&pending.charge);
                batches.entry(group).or_default().push(pending);
            }
            join_all(batches.into_values().map(|batch| self.answer_group(batch))).await;
        }
    }

    /// Waits for the next batch. Once Redis is back, the unconfirmed releases go first, so that no
    /// request is refused for a slot whose holder has long ended.
    async fn receive(
        &self,
        receiver: &mut mpsc::Receiver<PendingCharge>,
        batch: &mut Vec<PendingCharge>,
    ) {
        let unconfirmed_count = self.unconfirmed.lock().len();
        if unconfirmed_count == 0 {
            receiver.recv_many(batch, MAX_BATCH).await;
        } else if self.redis.is_up() {
            batch.extend(
                self.unconfirmed
                    .lock()
                    .drain(..unconfirmed_count.min(MAX_BATCH)),
            );
        } else {
            let _ = timeout(RETRY_INTERVAL, receiver.recv_many(batch, MAX_BATCH)).await;
        }
    }

    fn keep_releases_of(&self, failed: Vec<PendingCharge>) {
        let mut unconfirmed = self.unconfirmed.lock();
        unconfirmed.extend(failed.into_iter().filter(PendingCharge::only_frees_slots));
        let excess = unconfirmed.len().saturating_sub(MAX_QUEUED);
        unconfirmed.drain(..excess);
    }

    pub fn redis_now(&self) -> Timestamp {
        Timestamp::now().plus(self.skew.load(Relaxed))
    }

    /// In a cluster, one script can reach only the keys of one hash tag.
    pub fn group_of(&self, charge: &Charge) -> i64 {
        match charge.rules.first() {
            Some(rule) if self.redis.is_cluster() => RedisKey::of(rule, charge.workspace).tag,
            _ => 0,
        }
    }

    async fn answer_group(&self, mut batch: Vec<PendingCharge>) {
        while !batch.is_empty() {
            let mut rule_count = 0;
            let last = batch.iter().position(|pending| {
                rule_count += pending.charge.rules.len();
                rule_count >= MAX_RULES_PER_CALL
            });
            let rest = batch.split_off(last.map_or(batch.len(), |last| last + 1));
            self.answer_batch(batch).await;
            batch = rest;
        }
    }

    async fn answer_batch(&self, batch: Vec<PendingCharge>) {
        static LINES: Throttle = Throttle::per_second(1);
        match self.apply_batch(&batch).await {
            Ok(readings) => {
                for (pending, readings) in batch.into_iter().zip(readings) {
                    if let Some(reply) = pending.reply {
                        // It fails only if the request has gone.
                        let _ = reply.send(readings);
                    }
                }
            }
            // The link reports its own failures.
            Err(ScriptError::Call(_)) if !self.redis.is_up() => self.keep_releases_of(batch),
            Err(ScriptError::Call(_)) => {}
            Err(error) if LINES.allows() => {
                tracing::warn!(%error, "quota could not be spent in Redis")
            }
            Err(_) => {}
        }
    }

    async fn apply_batch(&self, batch: &[PendingCharge]) -> Result<Vec<Readings>, ScriptError> {
        for _ in 0..MAX_ATTEMPTS {
            let reply = self.call_script(batch).await?;
            let skew_ms = reply.now().0 - Timestamp::now().0;
            self.skew.store(skew_ms, Relaxed);
            match reply {
                ScriptReply::Applied { readings, .. } => return Ok(readings),
                // The reply came in time, so a clock has moved. Nothing was counted.
                ScriptReply::TooLate { .. } => {
                    tracing::debug!(
                        skew_ms,
                        "Redis's clock differs from ours, so a call is repeated"
                    );
                }
            }
        }
        Err(ScriptError::TooLate)
    }

    async fn call_script(&self, batch: &[PendingCharge]) -> Result<ScriptReply, ScriptError> {
        let charges = || {
            batch
                .iter()
                .map(|pending| (pending.action, &pending.charge))
        };
        let redis_now = self.redis_now();
        let deadline = redis_now.plus(self.redis.timeout().as_millis() as i64);
        let mut call = ScriptCall::new(redis_now, deadline);
        for (action, charge) in charges() {
            call.add(action, charge);
        }
        let command = |name, script: &str| {
            let mut command = redis::cmd(name);
            command
                .arg(script)
                .arg(call.keys.len())
                .arg(&call.keys)
                .arg(&call.argument);
            command
        };
        let reply: Vec<u8> = match self.redis.call(&command("EVALSHA", &SCRIPT_HASH)).await {
            Err(CallFailure::NoScript) => self.redis.call(&command("EVAL", script::SOURCE)).await?,
            reply => reply?,
        };
        Ok(script::decode(charges(), &reply)?)
    }
}
