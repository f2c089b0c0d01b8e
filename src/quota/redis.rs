//! Counters in Redis. The charges that arrive during one call go out together in the next, so the
//! busier a replica is, the less each request costs.
//!
//! A charge is counted at most once. A call whose fate is unknown is never repeated, and each call
//! carries a deadline, after which the script does nothing: a frozen Redis runs what it was sent
//! when it wakes, and by then the request has been answered another way.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use futures_util::future::join_all;
use tokio::sync::{Mutex, mpsc, oneshot};

use super::charge::Charge;
use super::reading::Readings;
use super::script::{self, ScriptReply};
use crate::model::time::Timestamp;
use crate::redis::{CallFailure, Redis};
use crate::telemetry::Throttle;

/// Keeps each script call to about a millisecond.
const MAX_BATCH: usize = 128;
const MAX_QUEUED: usize = 16_384;
const MAX_ATTEMPTS: usize = 3;

static SCRIPT_HASH: LazyLock<String> =
    LazyLock::new(|| redis::Script::new(script::SOURCE).get_hash().into());

#[derive(Debug, thiserror::Error)]
enum SpendError {
    #[error(transparent)]
    Call(#[from] CallFailure),
    #[error("the script's reply is too short: {0}")]
    Reply(#[from] bytes::TryGetError),
    #[error("every call came too late by Redis's clock")]
    TooLate,
}

/// Dropping it tells the request that Redis did not answer.
struct PendingCharge {
    charge: Charge,
    reply: oneshot::Sender<Readings>,
}

pub struct RedisCounters {
    redis: Redis,
    sender: mpsc::Sender<PendingCharge>,
    receiver: Mutex<mpsc::Receiver<PendingCharge>>,
    /// Redis's clock less ours, in milliseconds.
    skew: AtomicI64,
}

impl RedisCounters {
    pub fn new(redis: Redis) -> Self {
        let (sender, receiver) = mpsc::channel(MAX_QUEUED);
        Self {
            redis,
            sender,
            receiver: Mutex::new(receiver),
            skew: AtomicI64::new(0),
        }
    }

    /// `None` if Redis gave no usable answer. The cause is logged once for the whole batch.
    pub async fn spend(&self, charge: &Charge) -> Option<Readings> {
        if !self.redis.is_up() {
            return None;
        }
        let (reply, readings) = oneshot::channel();
        self.sender
            .send(PendingCharge {
                charge: charge.clone(),
                reply,
            })
            .await
            .ok()?;
        readings.await.ok()
    }

    /// Sends the queued charges, for as long as it is polled.
    pub async fn send_batches(&self) {
        let mut receiver = self.receiver.lock().await;
        let mut received = Vec::new();
        while receiver.recv_many(&mut received, MAX_BATCH).await > 0 {
            // In a cluster, one script can reach only one workspace's counters.
            let mut batches: BTreeMap<i64, Vec<PendingCharge>> = BTreeMap::new();
            for pending in received.drain(..) {
                // Envoy has given up on the request.
                if pending.reply.is_closed() {
                    continue;
                }
                let group = if self.redis.is_cluster() {
                    pending.charge.workspace.0
                } else {
                    0
                };
                batches.entry(group).or_default().push(pending);
            }
            join_all(batches.into_values().map(|batch| self.answer_batch(batch))).await;
        }
    }

    async fn answer_batch(&self, batch: Vec<PendingCharge>) {
        static LINES: Throttle = Throttle::per_second(1);
        match self.spend_batch(&batch).await {
            Ok(readings) => {
                for (pending, readings) in batch.into_iter().zip(readings) {
                    // It fails only if the request has gone.
                    let _ = pending.reply.send(readings);
                }
            }
            // The link reports its own failures.
            Err(SpendError::Call(_)) => {}
            Err(error) if LINES.allows() => {
                tracing::warn!(%error, "quota could not be spent in Redis")
            }
            Err(_) => {}
        }
    }

    async fn spend_batch(&self, batch: &[PendingCharge]) -> Result<Vec<Readings>, SpendError> {
        for _ in 0..MAX_ATTEMPTS {
            let reply = self.call_script(batch).await?;
            let skew_ms = reply.now().0 - Timestamp::now().0;
            self.skew.store(skew_ms, Relaxed);
            match reply {
                ScriptReply::Spent { readings, .. } => return Ok(readings),
                // The reply came in time, so a clock has moved. Nothing was counted.
                ScriptReply::TooLate { .. } => {
                    tracing::debug!(
                        skew_ms,
                        "Redis's clock differs from ours, so a call is repeated"
                    );
                }
            }
        }
        Err(SpendError::TooLate)
    }

    async fn call_script(&self, batch: &[PendingCharge]) -> Result<ScriptReply, SpendError> {
        let charges = || batch.iter().map(|pending| &pending.charge);
        let redis_now = Timestamp::now().plus(self.skew.load(Relaxed));
        let deadline = redis_now.plus(self.redis.timeout().as_millis() as i64);
        let call = script::encode(charges(), redis_now, deadline);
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
