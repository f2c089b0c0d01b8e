//! Keeps a replica's cache in step with the writes of all replicas.
//!
//! A replica trusts its cache only while it holds a lease. It takes a lease by recording it in the
//! database and then reading the change log to its end. A writer commits, and then waits until each
//! recorded lease has either caught up or run out. So a lease that the writer did not see was
//! followed by a read that saw the write.
//!
//! PostgreSQL's notifications only make a replica read the log sooner. Nothing depends on them.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::{Cache, Unavailable, lost_writes};
use crate::model::change::{Change, Position, Revision};
use crate::model::time::Timestamp;
use crate::store::{Store, StoreError};
use crate::telemetry::{METRICS, Throttle};

const LEASE: Duration = Duration::from_secs(2);
/// A replica gives its lease up this much early, since clocks run at slightly different rates.
const CLOCK_MARGIN: Duration = Duration::from_millis(50);
const RENEW_EVERY: Duration = Duration::from_millis(500);
/// While notifications do not arrive, as behind PgBouncer, and between failed attempts.
const POLL_EVERY: Duration = Duration::from_millis(40);
/// For one transaction. Two of these fit inside Envoy's wait.
const STEP_TIMEOUT: Duration = Duration::from_millis(800);
/// How long a request waits for one more attempt when the replica is already cut off.
const CUT_OFF_WAIT: Duration = Duration::from_millis(120);
const CHANGES_PER_PAGE: u64 = 20;
/// After this long without a notification, the replica checks that they still arrive.
const LISTEN_CHECK_AFTER: Duration = Duration::from_secs(60);
const LISTEN_RETRY_AFTER_ERROR: Duration = Duration::from_secs(1);
const LISTEN_RETRY_AFTER_SILENCE: Duration = Duration::from_secs(600);

/// One attempt to renew the lease and read the change log.
#[derive(Debug, Clone, Copy)]
struct Attempt {
    began: Instant,
    /// How many attempts in a row could not read the log, this one included.
    failures: u32,
}

impl Attempt {
    fn has_read_log(&self) -> bool {
        self.failures == 0
    }

    /// One failure proves nothing: a replica that was frozen wakes up to a timeout.
    fn is_cut_off(&self) -> bool {
        self.failures >= 2
    }
}

/// A moment by two clocks. Both are needed, because the monotonic one stands still while a machine
/// is suspended, and the wall clock can be set back.
#[derive(Clone, Copy)]
struct ClockReading {
    /// Since [`Feed::epoch`].
    monotonic_ms: i64,
    /// Since 1970.
    wall_ms: i64,
}

pub struct Feed {
    replica_id: i64,
    max_stale: Duration,
    epoch: Instant,
    /// With `leased_at_wall_ms`, the [`ClockReading`] at which the last successful renewal began.
    leased_at_monotonic_ms: AtomicI64,
    leased_at_wall_ms: AtomicI64,
    last_attempt: watch::Sender<Attempt>,
    /// Signals that the change log may have grown.
    log_changed: Notify,
    notifications_work: AtomicBool,
}

impl Feed {
    pub fn new(max_stale: Duration) -> Self {
        let epoch = Instant::now();
        Self {
            replica_id: rand::random(),
            max_stale,
            epoch,
            leased_at_monotonic_ms: AtomicI64::new(0),
            leased_at_wall_ms: AtomicI64::new(0),
            last_attempt: watch::Sender::new(Attempt {
                began: epoch,
                failures: 0,
            }),
            log_changed: Notify::new(),
            notifications_work: AtomicBool::new(false),
        }
    }

    fn read_clocks(&self) -> ClockReading {
        ClockReading {
            monotonic_ms: self.epoch.elapsed().as_millis() as i64,
            wall_ms: Timestamp::now().0,
        }
    }

    /// How long ago the cache was last known to reflect every write, by the clock that says longer.
    pub fn lag(&self) -> Duration {
        let now = self.read_clocks();
        let monotonic = now.monotonic_ms - self.leased_at_monotonic_ms.load(SeqCst);
        let wall = now.wall_ms - self.leased_at_wall_ms.load(SeqCst);
        Duration::from_millis(monotonic.max(wall).unsigned_abs())
    }

    pub fn is_leased(&self) -> bool {
        self.lag() < LEASE - CLOCK_MARGIN
    }

    fn is_cut_off(&self) -> bool {
        self.last_attempt.borrow().is_cut_off()
    }

    pub fn can_decide(&self) -> bool {
        !self.is_cut_off() || self.lag() < self.max_stale.max(LEASE - CLOCK_MARGIN)
    }

    /// Holds back a request that found no lease. It may go on once any of these is true:
    ///
    /// - there is a lease again;
    /// - an attempt that began after the request arrived has read the log to its end;
    /// - the database is out of reach, and the last lease is more recent than `max_stale`.
    pub async fn await_lease(&self) -> Result<(), Unavailable> {
        let arrived = Instant::now();
        let mut attempts = self.last_attempt.subscribe();
        let max_wait = if attempts.borrow().is_cut_off() {
            CUT_OFF_WAIT
        } else {
            STEP_TIMEOUT * 2 + POLL_EVERY * 5
        };
        let ends_wait = |attempt: &Attempt| {
            let is_conclusive = attempt.has_read_log() || attempt.is_cut_off();
            (attempt.began >= arrived && is_conclusive) || self.is_leased()
        };
        let last = match timeout(max_wait, attempts.wait_for(ends_wait)).await {
            Ok(Ok(attempt)) if attempt.has_read_log() => return Ok(()),
            Ok(Ok(attempt)) => *attempt,
            _ => *self.last_attempt.borrow(),
        };
        if self.is_leased() {
            return Ok(());
        }
        if last.is_cut_off() && self.lag() < self.max_stale {
            return Ok(());
        }
        Err(Unavailable)
    }

    /// Returns once every replica has applied this committed write, or lost its lease.
    pub async fn await_replicas(&self, store: &Store, revision: Revision) {
        self.log_changed.notify_one();
        // Every lease from before the commit has run out by then, whatever the database says.
        if timeout(LEASE, poll_until_applied(store, revision))
            .await
            .is_err()
        {
            tracing::debug!(revision, "a write had to wait for leases to run out");
        }
        // A promoted standby may not know of the last leases that the old primary gave.
        if let Some(failover) = store.last_failover() {
            sleep_until(failover + LEASE).await;
        }
    }

    /// Keeps the lease until `stop`, and then gives it up, so that no writer waits for it.
    pub async fn follow(&self, cache: &Cache, stop: CancellationToken) {
        let store = &cache.0.store;
        let work = async {
            tokio::join!(
                self.keep_lease(cache),
                self.keep_listening(store),
                keep_pruning(store),
                lost_writes::report(cache)
            )
        };
        stop.run_until_cancelled(work).await;

        // The cache must stop being trusted before writers stop waiting for it.
        self.leased_at_wall_ms.store(0, SeqCst);
        let end_lease = async {
            let mut tx = store.begin_feed().await?;
            tx.end_lease(self.replica_id).await?;
            tx.commit().await
        };
        if let Err(error) = with_timeout(STEP_TIMEOUT, end_lease).await {
            tracing::debug!(%error, "the lease could not be given up, and will run out by itself");
        }
    }

    async fn keep_lease(&self, cache: &Cache) {
        let mut renew_at = Instant::now() + RENEW_EVERY;
        loop {
            let wake_at = if self.notifications_work.load(SeqCst) {
                renew_at
            } else {
                renew_at.min(Instant::now() + POLL_EVERY)
            };
            let _ = timeout_at(wake_at, self.log_changed.notified()).await;
            if Instant::now() < renew_at {
                // New changes bring the renewal forward, since their writers wait for it.
                match catch_up(cache, STEP_TIMEOUT).await {
                    Ok(CatchUp::NothingNew) => continue,
                    Ok(CatchUp::Advanced) => {}
                    Err(error) => tracing::debug!(%error, "the change log could not be read"),
                }
            }

            let previous = *self.last_attempt.borrow();
            // Every fourth attempt in a row gets longer, in case connecting is merely slow.
            let step_timeout = if previous.failures % 4 == 3 {
                STEP_TIMEOUT * 6
            } else {
                STEP_TIMEOUT
            };
            let outcome = self.renew(cache, step_timeout).await;
            let pause = match outcome {
                Ok(CatchUp::Advanced) => Duration::ZERO,
                Ok(CatchUp::NothingNew) => RENEW_EVERY,
                Err(_) => POLL_EVERY,
            };
            renew_at = Instant::now() + pause;
            self.report_renewal(outcome.err(), previous);
        }
    }

    fn report_renewal(&self, error: Option<StoreError>, previous: Attempt) {
        static RETRY_LINES: Throttle = Throttle::per_second(1);
        let was_cut_off = previous.is_cut_off();
        let is_cut_off = self.is_cut_off();
        if let Some(error) = error {
            METRICS.database_errors.inc();
            if is_cut_off && !was_cut_off {
                tracing::error!(
                    %error,
                    "PostgreSQL is out of reach; cached keys serve for up to {:?}",
                    self.max_stale
                );
            } else if RETRY_LINES.allows() {
                tracing::debug!(%error, "the lease could not be renewed");
            }
        }
        // PostgreSQL is back once the log can be read, even if recording the lease failed.
        if was_cut_off && !is_cut_off {
            tracing::info!("PostgreSQL is back");
        }
    }

    /// Records a lease, and then reads the change log to its end. The lease counts from before it
    /// was recorded, and only if both steps succeed.
    pub async fn renew(
        &self,
        cache: &Cache,
        step_timeout: Duration,
    ) -> Result<CatchUp, StoreError> {
        let began = Instant::now();
        let clocks = self.read_clocks();
        let record_lease = async {
            let applied = cache.invalidations().position();
            let mut tx = cache.0.store.begin_feed().await?;
            tx.renew_lease(self.replica_id, applied, LEASE).await?;
            tx.commit().await
        };
        let recorded = with_timeout(step_timeout, record_lease).await;
        // Without a lease, a read still serves the requests that were waiting when it began.
        let read_timeout = if recorded.is_ok() {
            step_timeout
        } else {
            step_timeout / 4
        };
        let caught_up = catch_up(cache, read_timeout).await;

        if recorded.is_ok() && caught_up.is_ok() {
            self.leased_at_monotonic_ms
                .store(clocks.monotonic_ms, SeqCst);
            self.leased_at_wall_ms.store(clocks.wall_ms, SeqCst);
        }
        if caught_up.is_err() {
            // A key may have been made since, and "unknown" must never be a guess.
            cache.0.caches.clear_absent_credentials();
        }
        self.last_attempt.send_modify(|last| {
            last.began = began;
            last.failures = if caught_up.is_ok() {
                0
            } else {
                last.failures + 1
            };
        });
        recorded.and(caught_up)
    }

    async fn keep_listening(&self, store: &Store) {
        loop {
            let outcome = self.listen_until_silent(store).await;
            self.notifications_work.store(false, SeqCst);
            match outcome {
                Ok(()) => {
                    tracing::info!(
                        "PostgreSQL's notifications do not arrive, as behind PgBouncer, so \
                         changes are polled for"
                    );
                    sleep(LISTEN_RETRY_AFTER_SILENCE).await;
                }
                Err(error) => {
                    tracing::debug!(%error, "listening for PostgreSQL's notifications failed");
                    sleep(LISTEN_RETRY_AFTER_ERROR).await;
                }
            }
        }
    }

    /// Passes notifications on to `log_changed`. Returns `Ok` if they turn out not to arrive.
    async fn listen_until_silent(&self, store: &Store) -> Result<(), StoreError> {
        let mut notifications = with_timeout(LEASE * 2, store.listen()).await?;
        loop {
            // A pooler accepts LISTEN and delivers nothing, so send a notification as a test.
            let mut tx = store.write().await?;
            tx.notify().await?;
            tx.commit().await?;
            let Ok(received) = timeout(LEASE, notifications.next()).await else {
                return Ok(());
            };
            received?;
            self.notifications_work.store(true, SeqCst);
            while let Ok(received) = timeout(LISTEN_CHECK_AFTER, notifications.next()).await {
                received?;
                self.log_changed.notify_one();
            }
        }
    }
}

async fn with_timeout<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, StoreError> {
    timeout(limit, work).await?
}

/// Returns once the database says that every replica with a lease has applied `revision`.
async fn poll_until_applied(store: &Store, revision: Revision) {
    let mut pause = Duration::from_millis(2);
    loop {
        sleep(pause).await;
        let is_any_behind = async { store.read().await?.any_replica_behind(revision).await };
        match is_any_behind.await {
            Ok(false) => return,
            Ok(true) => {}
            Err(error) => tracing::debug!(%error, "the replicas' leases could not be read"),
        }
        pause = POLL_EVERY.min(pause * 3 / 2);
    }
}

/// What a read of the change log found.
#[derive(Debug, Clone, Copy)]
pub enum CatchUp {
    NothingNew,
    /// The replica has a new position, which its lease does not record yet.
    Advanced,
}

enum LogPage {
    /// The change at the replica's position, and then the next ones.
    Continued(Vec<Change>),
    /// The log lacks the replica's position, so there is no telling what was missed. These are its
    /// latest changes.
    Diverged(Vec<Change>),
}

/// Applies the change log up to its end. The timeout is for each page.
async fn catch_up(cache: &Cache, page_timeout: Duration) -> Result<CatchUp, StoreError> {
    let mut outcome = CatchUp::NothingNew;
    loop {
        let position = cache.invalidations().position();
        let changes = match with_timeout(page_timeout, read_page(&cache.0.store, position)).await? {
            LogPage::Continued(changes) => changes,
            LogPage::Diverged(recent) => {
                cache.reset(recent);
                return Ok(CatchUp::Advanced);
            }
        };
        let is_last_page = (changes.len() as u64) < CHANGES_PER_PAGE;
        for change in changes.into_iter().skip(1) {
            cache.apply(change);
            outcome = CatchUp::Advanced;
        }
        if is_last_page {
            return Ok(outcome);
        }
    }
}

async fn read_page(store: &Store, from: Position) -> Result<LogPage, StoreError> {
    let mut tx = store.begin_feed().await?;
    let changes = tx.changes_from(from.revision, CHANGES_PER_PAGE).await?;
    let page = if changes.first().is_some_and(|first| first.position == from) {
        LogPage::Continued(changes)
    } else {
        LogPage::Diverged(tx.recent_changes().await?)
    };
    tx.commit().await?;
    Ok(page)
}

async fn keep_pruning(store: &Store) {
    loop {
        // At random, so that replicas do not all prune at once.
        sleep(Duration::from_secs(rand::random_range(300..900))).await;
        let prune = async {
            let mut tx = store.write().await?;
            tx.prune_feed().await?;
            tx.commit().await
        };
        if let Err(error) = prune.await {
            tracing::warn!(%error, "the change log could not be pruned");
        }
    }
}
