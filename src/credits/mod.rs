//! Keeps prepaid balances and their counters in step.
//!
//! The database has each balance's grants and its ledger. A counter, in Redis or in this process,
//! has all that was ever used of the balance, and what is held. A request compares the counter with
//! the cached allowance, and so needs no database.
//!
//! A *sync* seeds a counter from the database, and records there what the counter is ahead by, with
//! any expiry or refill that has come. Each is a `max`, so any replica may do it at any time:
//!
//! - within a second, for a balance that this replica has settled a request in;
//! - when a request finds the allowance out of date, or the counter missing;
//! - when an admin looks, and each minute for those that are due.

mod sync;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

pub use self::sync::Synced;
use crate::model::credits::BalanceId;
use crate::model::time::Timestamp;
use crate::policy::credits::{Allowance, CachedBalance};
use crate::quota::Limiter;
use crate::store::Store;
use crate::telemetry::{METRICS, Throttle};
use crate::webhooks::Outbox;

/// With the access log's second, inside the five that losing a counter may give back.
const RECORD_INTERVAL: Duration = Duration::from_secs(1);
const DUE_INTERVAL: Duration = Duration::from_secs(60);
const BALANCES_PER_SYNC: usize = 500;

/// The cached balances that requests are waiting for.
struct Wanted {
    balances: HashMap<BalanceId, Vec<Arc<CachedBalance>>>,
    /// Dropping it ends their wait.
    done: watch::Sender<()>,
}

impl Default for Wanted {
    fn default() -> Self {
        Self {
            balances: HashMap::default(),
            done: watch::Sender::new(()),
        }
    }
}

pub struct Credits {
    store: Store,
    limiter: Arc<Limiter>,
    outbox: Arc<Outbox>,
    /// Those whose counters may be ahead of the database.
    unrecorded: Mutex<HashSet<BalanceId>>,
    has_unrecorded: Notify,
    wanted: Mutex<Wanted>,
    has_wanted: Notify,
    /// The last refresh failed, so requests that can do without one do not wait for the next.
    is_failing: AtomicBool,
}

impl Credits {
    pub fn new(store: Store, limiter: Arc<Limiter>, outbox: Arc<Outbox>) -> Self {
        Self {
            store,
            limiter,
            outbox,
            unrecorded: Mutex::default(),
            has_unrecorded: Notify::new(),
            wanted: Mutex::default(),
            has_wanted: Notify::new(),
            is_failing: AtomicBool::new(false),
        }
    }

    /// Has their use recorded shortly.
    pub fn note_use(&self, ids: impl IntoIterator<Item = BalanceId>) {
        for id in ids {
            if self.unrecorded.lock().insert(id) {
                self.has_unrecorded.notify_one();
            }
        }
    }

    pub fn is_up_to_date(&self, allowance: &Allowance, now: Timestamp) -> bool {
        allowance.compared_on == Some(self.limiter.connection_number())
            && !allowance.balance.is_due(now)
    }

    pub fn is_failing(&self) -> bool {
        self.is_failing.load(Relaxed)
    }

    /// Has the balances synced and their allowances replaced, and waits up to `patience` for that.
    pub async fn refresh(
        &self,
        balances: impl Iterator<Item = &Arc<CachedBalance>>,
        patience: Duration,
    ) {
        let mut done = {
            let mut wanted = self.wanted.lock();
            for balance in balances {
                // An eviction can leave requests with two copies.
                let copies = wanted.balances.entry(balance.id).or_default();
                if !copies.iter().any(|copy| Arc::ptr_eq(copy, balance)) {
                    copies.push(balance.clone());
                }
            }
            wanted.done.subscribe()
        };
        self.has_wanted.notify_one();
        let _ = timeout(patience, done.changed()).await;
    }

    /// Does its work until `stop`, and then records what is left.
    pub async fn run(&self, stop: &CancellationToken) {
        let refreshing = stop.run_until_cancelled(self.keep_refreshing());
        tokio::join!(refreshing, self.keep_recording(stop));
    }

    async fn keep_refreshing(&self) {
        loop {
            self.has_wanted.notified().await;
            let Wanted { balances, done } = std::mem::take(&mut *self.wanted.lock());
            let ids: Vec<BalanceId> = balances.keys().copied().collect();
            for ids in ids.chunks(BALANCES_PER_SYNC) {
                let connection = self.limiter.connection_number();
                let outcome = self.sync(ids).await;
                self.is_failing.store(outcome.is_err(), Relaxed);
                for Synced { record, count, .. } in outcome.unwrap_or_default() {
                    let allowance =
                        Arc::new(Allowance::new(record.balance, count.map(|_| connection)));
                    for copy in balances.get(&record.id).into_iter().flatten() {
                        copy.allowance.store(allowance.clone());
                    }
                }
            }
            drop(done);
        }
    }

    async fn keep_recording(&self, stop: &CancellationToken) {
        while !stop.is_cancelled() {
            let waiting = async {
                self.has_unrecorded.notified().await;
                sleep(RECORD_INTERVAL).await;
            };
            stop.run_until_cancelled(waiting).await;
            self.record().await;
        }
        self.record().await;
    }

    async fn record(&self) {
        static LINES: Throttle = Throttle::per_second(1);
        let ids: Vec<BalanceId> = std::mem::take(&mut *self.unrecorded.lock())
            .into_iter()
            .collect();
        for (index, part) in ids.chunks(BALANCES_PER_SYNC).enumerate() {
            match self.sync(part).await {
                Ok(synced) => {
                    let behind = synced.iter().filter(|one| !one.is_recorded);
                    self.note_use(behind.map(|one| one.record.id));
                }
                Err(error) => {
                    METRICS.credit_sync_failures.inc();
                    if !error.is_transient() && LINES.allows() {
                        tracing::warn!(%error, "the use of credits could not be recorded yet");
                    }
                    return self.note_use(ids[index * BALANCES_PER_SYNC..].iter().copied());
                }
            }
        }
    }

    /// Brings idle balances through their expiries and refills, for as long as it is polled.
    pub async fn keep_turning_over(&self) {
        loop {
            match self.turn_over_some().await {
                Ok(true) => continue,
                Ok(false) => {}
                Err(error) => {
                    tracing::debug!(%error, "credits could not be expired or refilled yet")
                }
            }
            sleep(DUE_INTERVAL).await;
        }
    }

    /// Returns whether it has made progress, and there may be more.
    async fn turn_over_some(&self) -> crate::store::Result<bool> {
        let now = Timestamp::now();
        let limit = BALANCES_PER_SYNC as u64;
        let due = self.store.read().await?.due_balances(now, limit).await?;
        let synced = self.sync(&due).await?;
        let has_made_progress = synced.iter().any(|one| !one.record.balance.is_due(now));
        Ok(has_made_progress && due.len() == BALANCES_PER_SYNC)
    }
}
