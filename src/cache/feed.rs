//! Keeps a replica's cache in step with the writes of all replicas.
//!
//! A replica trusts its cache only while it holds a lease. It takes a lease by recording it in the database and then
//! reading the change log to its end. A writer commits, and then waits until each recorded lease has either caught up
//! or run out. So a lease that the writer did not see was followed by a read that saw the write.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::{Cache, Unavailable, lost_writes};
use crate::model::change::Revision;
use crate::model::time::Timestamp;
use crate::store::{Store, StoreError};
use crate::telemetry::METRICS;

const LEASE: Duration = Duration::from_secs(2);
/// A replica gives its lease up this much early, since clocks run at slightly different rates.
const MARGIN: Duration = Duration::from_millis(50);
const RENEW_EVERY: Duration = Duration::from_millis(500);
/// While notifications do not arrive, as behind PgBouncer, and between failed attempts.
const POLL_EVERY: Duration = Duration::from_millis(40);
/// Two of these fit inside Envoy's wait.
const STEP_DEADLINE: Duration = Duration::from_millis(800);
/// What a request to a replica that is cut off waits for one more attempt.
const CUT_OFF_PATIENCE: Duration = Duration::from_millis(120);
const PAGE: u64 = 20;

#[derive(Debug, Clone, Copy)]
struct Attempt {
    began: Instant,
    /// In a row, this one included.
    failures: u32,
}

impl Attempt {
    /// One failure proves nothing: a replica that was frozen wakes up to a timeout.
    fn is_cut_off(&self) -> bool {
        self.failures >= 2
    }
}

pub struct Feed {
    replica: i64,
    max_stale: Duration,
    epoch: Instant,
    /// When the last attempt that succeeded began, in milliseconds since `epoch` and since 1970. Both are read, because
    /// the first stands still while a machine is suspended and the second can be set back.
    synced: [AtomicI64; 2],
    last: watch::Sender<Attempt>,
    wake: Notify,
    notified: AtomicBool,
}

impl Feed {
    pub fn new(max_stale: Duration) -> Self {
        let epoch = Instant::now();
        Self {
            replica: rand::random(),
            max_stale,
            epoch,
            synced: Default::default(),
            last: watch::Sender::new(Attempt {
                began: epoch,
                failures: 0,
            }),
            wake: Notify::new(),
            notified: AtomicBool::new(false),
        }
    }

    fn clocks(&self) -> [i64; 2] {
        [self.epoch.elapsed().as_millis() as i64, Timestamp::now().0]
    }

    /// How long ago the cache was last known to be whole.
    pub fn lag(&self) -> Duration {
        let [steady, wall] = self.clocks();
        Duration::from_millis(
            (steady - self.synced[0].load(SeqCst))
                .max(wall - self.synced[1].load(SeqCst))
                .unsigned_abs(),
        )
    }

    pub fn is_leased(&self) -> bool {
        self.lag() < LEASE - MARGIN
    }

    pub fn can_decide(&self) -> bool {
        !self.last.borrow().is_cut_off() || self.lag() < self.max_stale.max(LEASE - MARGIN)
    }

    /// Waits for a new lease. Without one, the cache serves only if the database is out of reach, and not for long.
    pub async fn await_lease(&self) -> Result<(), Unavailable> {
        let (arrived, mut attempts) = (Instant::now(), self.last.subscribe());
        let patience = if attempts.borrow().is_cut_off() {
            CUT_OFF_PATIENCE
        } else {
            STEP_DEADLINE * 2 + POLL_EVERY * 5
        };
        let settled = |attempt: &Attempt| {
            attempt.began >= arrived && attempt.failures != 1 || self.is_leased()
        };
        let last = match timeout(patience, attempts.wait_for(settled)).await {
            Ok(Ok(attempt)) if attempt.failures == 0 => return Ok(()),
            Ok(Ok(attempt)) => *attempt,
            _ => *self.last.borrow(),
        };
        if self.is_leased() || last.is_cut_off() && self.lag() < self.max_stale {
            Ok(())
        } else {
            Err(Unavailable)
        }
    }

    /// Returns once no replica can be trusting a cache that lacks this committed write.
    pub async fn await_replicas(&self, store: &Store, revision: Revision) {
        self.wake.notify_one();
        let watching = async {
            let mut pause = Duration::from_millis(2);
            loop {
                sleep(pause).await;
                if let Ok(false) =
                    async { store.read().await?.any_replica_behind(revision).await }.await
                {
                    return;
                }
                pause = POLL_EVERY.min(pause * 3 / 2);
            }
        };
        // Every lease from before the commit has run out by then, whatever the database says.
        let _ = timeout(LEASE, watching).await;
        // A promoted standby may not know of the last leases that the old primary gave.
        if let Some(failover) = store.last_failover() {
            sleep_until(failover + LEASE).await;
        }
    }

    pub async fn follow(&self, cache: &Cache, stop: CancellationToken) {
        let work = async {
            tokio::join!(
                self.keep_lease(cache),
                self.listen(&cache.0.store),
                prune(&cache.0.store),
                lost_writes::report(cache)
            )
        };
        stop.run_until_cancelled(work).await;
        self.synced[1].store(0, SeqCst);
        let leaving = async {
            let mut tx = cache.0.store.follow().await?;
            tx.end_lease(self.replica).await?;
            tx.commit().await
        };
        // The lease runs out by itself if this fails.
        let _ = timeout(STEP_DEADLINE, leaving).await;
    }

    async fn keep_lease(&self, cache: &Cache) {
        let mut due = Instant::now() + RENEW_EVERY;
        loop {
            let poll = if self.notified.load(SeqCst) {
                due
            } else {
                due.min(Instant::now() + POLL_EVERY)
            };
            let _ = timeout_at(poll, self.wake.notified()).await;
            if Instant::now() < due && matches!(catch_up(cache, STEP_DEADLINE).await, Ok(false)) {
                continue;
            }
            let before = self.last.borrow().failures;
            // Now and then an attempt gets longer, in case connecting is merely slow.
            let outcome = self
                .renew(
                    cache,
                    if before % 4 == 3 {
                        STEP_DEADLINE * 6
                    } else {
                        STEP_DEADLINE
                    },
                )
                .await;
            due = Instant::now()
                + outcome.as_ref().map_or(POLL_EVERY, |&news| {
                    if news { Duration::ZERO } else { RENEW_EVERY }
                });
            METRICS.database_errors.inc_by(outcome.is_err().into());
            match outcome {
                Err(error) if before == 1 && self.last.borrow().is_cut_off() => {
                    tracing::error!(%error, "PostgreSQL is out of reach; cached keys serve for up to {:?}", self.max_stale);
                }
                // Also if it came back between the lease, which failed, and the read.
                _ if before >= 2 && !self.last.borrow().is_cut_off() => {
                    tracing::info!("PostgreSQL is back")
                }
                _ => {}
            }
        }
    }

    /// Returns whether it found changes, which the lease does not record yet.
    pub async fn renew(&self, cache: &Cache, deadline: Duration) -> Result<bool, StoreError> {
        let (began, clocks) = (Instant::now(), self.clocks());
        let renewing = async {
            let applied = cache.0.invalidations.lock().position();
            let mut tx = cache.0.store.follow().await?;
            tx.renew_lease(self.replica, applied, LEASE).await?;
            tx.commit().await
        };
        let leased = within(deadline, renewing).await;
        // Without a lease, a read still serves the requests that were waiting when it began.
        let outcome = catch_up(
            cache,
            if leased.is_ok() {
                deadline
            } else {
                deadline / 4
            },
        )
        .await;
        match outcome {
            Ok(_) if leased.is_ok() => self
                .synced
                .iter()
                .zip(clocks)
                .for_each(|(synced, clock)| synced.store(clock, SeqCst)),
            Ok(_) => {}
            // A key may have been made since, and "unknown" must never be a guess.
            Err(_) => cache.0.caches.forget_unknown_credentials(),
        }
        self.last.send_modify(|last| {
            *last = Attempt {
                began,
                failures: if outcome.is_ok() {
                    0
                } else {
                    last.failures + 1
                },
            }
        });
        leased.and(outcome)
    }

    async fn listen(&self, store: &Store) {
        loop {
            let listening = async {
                let mut notifications = within(LEASE * 2, store.notifications()).await?;
                // A pooler accepts LISTEN and delivers nothing, so only hearing our own word counts.
                loop {
                    let mut tx = store.write().await?;
                    tx.notify().await?;
                    tx.commit().await?;
                    let Ok(heard) = timeout(LEASE, notifications.next()).await else {
                        return Ok::<_, StoreError>(());
                    };
                    heard?;
                    self.notified.store(true, SeqCst);
                    while let Ok(heard) =
                        timeout(Duration::from_secs(60), notifications.next()).await
                    {
                        heard?;
                        self.wake.notify_one();
                    }
                }
            };
            let silent = listening.await.is_ok();
            self.notified.store(false, SeqCst);
            if silent {
                tracing::info!(
                    "PostgreSQL's notifications do not arrive, as behind PgBouncer, so changes are polled for"
                );
            }
            sleep(Duration::from_secs(if silent { 600 } else { 1 })).await;
        }
    }
}

async fn within<T>(
    deadline: Duration,
    work: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, StoreError> {
    timeout(deadline, work)
        .await
        .unwrap_or(Err(StoreError::TimedOut))
}

/// Applies the log up to its end, and returns whether there was anything new.
async fn catch_up(cache: &Cache, deadline: Duration) -> Result<bool, StoreError> {
    let mut news = false;
    loop {
        let position = cache.0.invalidations.lock().position();
        let reading = async {
            let mut tx = cache.0.store.follow().await?;
            let changes = tx.changes_from(position.0, PAGE).await?;
            // Unless the log still holds the last change that was applied, there is no telling what was missed.
            let continues = changes
                .first()
                .is_some_and(|first| (first.revision, first.stamp) == position);
            let changes = if continues {
                changes
            } else {
                tx.recent_changes().await?
            };
            tx.commit().await.map(|()| (continues, changes))
        };
        let (continues, changes) = within(deadline, reading).await?;
        let count = changes.len() as u64;
        news |= !continues || count > 1;
        if continues {
            changes
                .into_iter()
                .skip(1)
                .for_each(|change| cache.apply(change));
        } else {
            cache.start_over(changes);
        }
        if !continues || count < PAGE {
            return Ok(news);
        }
    }
}

async fn prune(store: &Store) {
    loop {
        sleep(Duration::from_secs(rand::random_range(300..900))).await;
        let pruning = async {
            let mut tx = store.write().await?;
            tx.prune_feed().await?;
            tx.commit().await
        };
        if let Err(error) = pruning.await {
            tracing::warn!(%error, "the change log could not be pruned");
        }
    }
}
