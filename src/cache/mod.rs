//! What decisions read, kept in memory. An entry stays until a write names it or the cache is full.

mod feed;
mod invalidation_log;
mod lost_writes;
mod shared_tier;
mod typed_cache;

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use hmac::{Hmac, KeyInit};
use parking_lot::Mutex;
use sha2::Sha256;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use self::feed::Feed;
use self::invalidation_log::InvalidationLog;
use self::shared_tier::SharedTier;
pub use self::typed_cache::{Cached, Peek};
use self::typed_cache::{Flight, Loaded, TypedCaches};
use crate::model::change::{CacheTag, Change, Revision};
use crate::model::problem::Problem;
use crate::redis::Redis;
use crate::store::{Store, StoreError};
use crate::telemetry::{METRICS, Throttle};

/// Inside the two seconds that the shipped Envoy config waits.
const LOOKUP_TIMEOUT: Duration = Duration::from_millis(1_500);
/// As many as the database has connections for.
const MAX_QUERIES: usize = 6;
/// More look-ups of one kind than this would only queue until they timed out.
const MAX_FLIGHTS: usize = 4_096;
/// A look-up is repeated when a write overtakes it.
const MAX_ATTEMPTS: usize = 8;

/// The store could not say. This is never cached, and never means that a key is unknown.
#[derive(Debug, Clone, Copy)]
pub struct Unavailable;

impl From<Unavailable> for Problem {
    fn from(_: Unavailable) -> Self {
        Problem::unavailable()
    }
}

#[derive(Clone)]
pub struct Cache(Arc<Inner>);

struct Inner {
    store: Store,
    caches: TypedCaches,
    /// Held while an entry is inserted or evicted, so that neither can slip past the other. A hit does not take it.
    invalidations: Mutex<InvalidationLog>,
    /// Where look-ups run, so that none is cancelled with the request that began it.
    runtime: Handle,
    /// Only a shared database has other writers to follow.
    feed: Option<Feed>,
    queries: Semaphore,
    shared: Option<SharedTier>,
    signer: Hmac<Sha256>,
}

impl Cache {
    pub async fn new(
        store: Store,
        redis: Option<Redis>,
        max_keys: u64,
        max_stale: Duration,
    ) -> Result<Self, StoreError> {
        let mut tx = store.read().await?;
        let (revision, secret) = (tx.revision().await?, tx.installation_secret().await?);
        drop(tx);
        let signer = Hmac::new_from_slice(&secret).map_err(|_| StoreError::Unreadable("secret"))?;
        let cache = Self(Arc::new(Inner {
            caches: TypedCaches::new(max_keys),
            // A follower starts from no position at all, and so reads the recent changes first.
            invalidations: Mutex::new(InvalidationLog::starting_at((
                if store.is_shared() { -1 } else { revision },
                0,
            ))),
            runtime: Handle::current(),
            queries: Semaphore::new(MAX_QUERIES),
            feed: store.is_shared().then(|| Feed::new(max_stale)),
            shared: redis
                .filter(|_| store.is_shared())
                .map(|redis| SharedTier::new(redis, &signer)),
            signer,
            store,
        }));
        if let Some(feed) = &cache.0.feed {
            // The first round finds the position, and the second records it.
            for _ in 0..2 {
                feed.renew(&cache, Duration::from_secs(10)).await?;
            }
        }
        Ok(cache)
    }

    /// Follows other replicas' writes until `stop`.
    pub async fn follow(&self, stop: CancellationToken) {
        if let Some(feed) = &self.0.feed {
            feed.follow(self, stop).await;
        }
    }

    /// Keyed with the installation's secret. Each use begins with a label of its own.
    pub fn signer(&self) -> &Hmac<Sha256> {
        &self.0.signer
    }

    pub fn lag(&self) -> Duration {
        self.0.feed.as_ref().map_or(Duration::ZERO, Feed::lag)
    }

    /// How many keys, workspaces, sites and subscribers are refused because the database lost a write to them.
    pub fn lost_tags(&self) -> usize {
        self.0.invalidations.lock().lost().len()
    }

    pub fn can_decide(&self) -> bool {
        self.0.feed.as_ref().is_none_or(Feed::can_decide)
    }

    /// Each request calls this before it reads. After it, the cache reflects every write that has been acknowledged.
    pub async fn ensure_current(&self) -> Result<(), Unavailable> {
        match &self.0.feed {
            Some(feed) if !feed.is_leased() => feed.await_lease().boxed().await,
            _ => Ok(()),
        }
    }

    /// Looks in memory only.
    pub fn peek<T: Cached>(&self, id: &T::Id) -> Peek<T> {
        T::typed_cache(&self.0.caches).peek(id)
    }

    pub async fn get<T: Cached>(&self, id: &T::Id) -> Result<Option<Arc<T>>, Unavailable> {
        match self.peek(id) {
            Peek::Found(value) => Ok(Some(value)),
            Peek::Absent => Ok(None),
            Peek::Uncached => timeout(LOOKUP_TIMEOUT, self.fetch(id))
                .boxed()
                .await
                .unwrap_or(Err(Unavailable)),
        }
    }

    async fn fetch<T: Cached>(&self, id: &T::Id) -> Result<Option<Arc<T>>, Unavailable> {
        for _ in 0..MAX_ATTEMPTS {
            let loaded = self.join_flight::<T>(id)?.await?;
            // The flight may have left before a write that was acknowledged before this request began.
            if self
                .0
                .invalidations
                .lock()
                .is_current(&T::tag(id), loaded.read_at)
            {
                return Ok(loaded.value);
            }
        }
        Err(Unavailable)
    }

    /// Concurrent misses for one id share one look-up.
    fn join_flight<T: Cached>(&self, id: &T::Id) -> Result<Flight<T>, Unavailable> {
        let mut flights = T::typed_cache(&self.0.caches).flights.lock();
        if let Some(flight) = flights.get(id) {
            return Ok(flight.clone());
        }
        if flights.len() >= MAX_FLIGHTS {
            return Err(Unavailable);
        }
        let task = self
            .0
            .runtime
            .spawn(self.clone().load_once::<T>(id.clone()));
        let flight = task
            .map(|finished| finished.unwrap_or(Err(Unavailable)))
            .boxed()
            .shared();
        flights.insert(id.clone(), flight.clone());
        Ok(flight)
    }

    async fn load_once<T: Cached>(self, id: T::Id) -> Result<Loaded<T>, Unavailable> {
        static FAILURES: Throttle = Throttle::per_second(1);
        let typed_cache = T::typed_cache(&self.0.caches);
        // The flight before this one may have landed between the caller's miss and its joining.
        let read_at = self.0.invalidations.lock().position();
        let cached = match typed_cache.peek(&id) {
            Peek::Found(value) => Some(Loaded {
                value: Some(value),
                read_at,
            }),
            Peek::Absent => Some(Loaded {
                value: None,
                read_at,
            }),
            Peek::Uncached => None,
        };
        if let Some(loaded) = cached {
            typed_cache.flights.lock().remove(&id);
            return Ok(loaded);
        }
        let loaded = self.load::<T>(&id).await.and_then(|loaded| {
            // The row may be one that an acknowledged write replaced, such as that of a revoked key.
            let is_lost =
                loaded.value.is_some() && self.0.invalidations.lock().lost().contains(&T::tag(&id));
            if is_lost {
                Err(StoreError::Behind)
            } else {
                Ok(loaded)
            }
        });
        match &loaded {
            Ok(loaded) => {
                let invalidations = self.0.invalidations.lock();
                if invalidations.is_current(&T::tag(&id), loaded.read_at) {
                    typed_cache.insert(id.clone(), loaded.value.clone());
                }
            }
            Err(error) => {
                METRICS.database_errors.inc();
                if FAILURES.allows() {
                    tracing::error!(%error, "a look-up in the database failed");
                }
            }
        }
        typed_cache.flights.lock().remove(&id);
        loaded.map_err(|_| Unavailable)
    }

    async fn load<T: Cached>(&self, id: &T::Id) -> Result<Loaded<T>, StoreError> {
        // Every write up to this one has committed, so a read that starts now sees it.
        let read_at = self.0.invalidations.lock().position();
        let (tag, loaded) = (T::tag(id), |record: Option<T::Record>| Loaded {
            value: record.map(|record| Arc::new(record.into())),
            read_at,
        });
        let is_key = matches!(tag, CacheTag::Secret(_));
        // Only a ledger that is up to date can vouch for what another replica read.
        if let Some(shared) = &self.0.shared
            && self.0.feed.as_ref().is_some_and(Feed::is_leased)
            && let Some((shared_at, record)) = shared.get(&tag).await
            && self.0.invalidations.lock().is_current(&tag, shared_at)
        {
            METRICS.found_in_redis.inc_by(is_key.into());
            return Ok(loaded(Some(record)));
        }
        // Each wait has a time of its own. A query that is cut short costs its connection, so one that began just
        // before a shared deadline would make a queue slower the longer it is.
        let turn = timeout(LOOKUP_TIMEOUT, self.0.queries.acquire())
            .await
            .map_err(|_| StoreError::TimedOut)?;
        METRICS.asked_database.inc_by(is_key.into());
        let query = async { T::load(&mut self.0.store.look_up(read_at, is_key).await?, id).await };
        let record = timeout(LOOKUP_TIMEOUT, query)
            .await
            .map_err(|_| StoreError::TimedOut)??;
        drop(turn);
        if let Some((shared, record)) = self.0.shared.as_ref().zip(record.as_ref()) {
            shared.put(&tag, read_at, record).await;
        }
        Ok(loaded(record))
    }

    /// Returns once no request can be decided on what a committed write replaced.
    pub async fn publish(&self, revision: Revision, tags: Vec<CacheTag>) {
        match &self.0.feed {
            Some(feed) => feed.await_replicas(&self.0.store, revision).await,
            None => self.apply(Change {
                revision,
                stamp: 0,
                tags,
            }),
        }
    }

    fn apply(&self, change: Change) {
        let mut invalidations = self.0.invalidations.lock();
        change.tags.iter().for_each(|tag| self.0.caches.evict(tag));
        invalidations.record(change);
    }

    /// Forgets everything, and takes up the log at these changes.
    fn start_over(&self, recent: Vec<Change>) {
        let mut invalidations = self.0.invalidations.lock();
        self.0.caches.evict(&CacheTag::Everything);
        invalidations.start_over(recent);
    }
}
