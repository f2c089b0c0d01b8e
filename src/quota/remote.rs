//! Counters in Redis. The charges that arrive during one call go out together in the next, so the busier a replica is,
//! the less each request costs.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use futures_util::future::join_all;
use tokio::sync::{mpsc, oneshot};

use super::charge::Charge;
use super::result::Readings;
use super::script;
use crate::model::time::Timestamp;
use crate::redis::{Failure, Redis};

/// Keeps each script call to about a millisecond.
const MAX_BATCH: usize = 128;
const MAX_QUEUED: usize = 16_384;

static HASH: LazyLock<String> =
    LazyLock::new(|| redis::Script::new(script::SOURCE).get_hash().into());

type Job = (Charge, oneshot::Sender<Readings>);

pub struct RemoteCounters {
    redis: Redis,
    queue: mpsc::Sender<Job>,
    jobs: tokio::sync::Mutex<mpsc::Receiver<Job>>,
    /// Redis's clock less ours, in milliseconds.
    skew: AtomicI64,
}

impl RemoteCounters {
    pub fn new(redis: Redis) -> Self {
        let (queue, jobs) = mpsc::channel(MAX_QUEUED);
        Self {
            redis,
            queue,
            jobs: jobs.into(),
            skew: AtomicI64::new(0),
        }
    }

    /// `None` if Redis did not answer.
    pub async fn spend(&self, charge: &Charge) -> Option<Readings> {
        if !self.redis.is_up() {
            return None;
        }
        let (answer, answered) = oneshot::channel();
        self.queue.send((charge.clone(), answer)).await.ok()?;
        answered.await.ok()
    }

    /// Sends the queued charges, for as long as it is polled.
    pub async fn run(&self) {
        let (mut queue, mut jobs) = (self.jobs.lock().await, Vec::new());
        while queue.recv_many(&mut jobs, MAX_BATCH).await > 0 {
            let mut by_shard: BTreeMap<i64, Vec<Job>> = BTreeMap::new();
            for job in jobs.drain(..).filter(|(_, answer)| !answer.is_closed()) {
                by_shard
                    .entry(if self.redis.is_cluster() {
                        job.0.workspace.0
                    } else {
                        0
                    })
                    .or_default()
                    .push(job);
            }
            join_all(by_shard.into_values().map(|batch| self.settle(batch))).await;
        }
    }

    async fn settle(&self, batch: Vec<Job>) {
        let mut readings = None;
        // If it answers in time and thought itself late, it counted nothing, and a clock has moved.
        for _ in 0..3 {
            readings = self.call(&batch).await;
            if !matches!(readings, Some(None)) {
                break;
            }
        }
        for ((_, answer), readings) in batch
            .into_iter()
            .zip(readings.flatten().into_iter().flatten())
        {
            let _ = answer.send(readings);
        }
    }

    async fn call(&self, batch: &[Job]) -> Option<Option<Vec<Readings>>> {
        let charges = || batch.iter().map(|(charge, _)| charge);
        // A frozen Redis runs what it was sent when it wakes. By then the request has been answered another way.
        let now = Timestamp::now().plus(self.skew.load(Relaxed));
        let deadline = now.plus(self.redis.timeout().as_millis() as i64);
        let (keys, input) = script::encode(charges(), now, deadline);
        let command = |name, script: &str| {
            let mut command = redis::cmd(name);
            command.arg(script).arg(keys.len()).arg(&keys).arg(&input);
            command
        };
        let reply: Vec<u8> = match self.redis.call(&command("EVALSHA", &HASH)).await {
            Err(Failure::NoScript) => self
                .redis
                .call(&command("EVAL", script::SOURCE))
                .await
                .ok()?,
            reply => reply.ok()?,
        };
        let (time, readings) = script::decode(charges(), &reply)?;
        self.skew.store(time.0 - Timestamp::now().0, Relaxed);
        Some(readings)
    }
}
