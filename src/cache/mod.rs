//! Keeps what decisions read in memory: keys, workspaces, sites, subscribers, plans and balances.
//!
//! Entries have no time to live. One stays until a write names its [`CacheTag`], or the cache is
//! full.
//!
//! | File | What it owns |
//! | --- | --- |
//! | `cached` | the kinds of entry, with the tag and the query of each |
//! | `typed_cache` | the memory for one kind |
//! | `load` | a miss: one load for each id, from the shared tier or the database |
//! | `invalidation_log` | recent writes, to tell whether an earlier read still holds |
//! | `feed` | following other replicas' writes, under a lease (PostgreSQL only) |
//! | `shared_tier` | a second tier in Redis (PostgreSQL only) |
//! | `lost_writes` | telling the operator what a failover lost (PostgreSQL only) |
//!
//! A reader calls [`Cache::ensure_current`] and then [`Cache::get`]. A writer commits, calls
//! [`Cache::publish`], and only then answers its client.
//!
//! # Why a revocation takes effect before it is answered
//!
//! 1. Applying a change evicts its tags and records it in the invalidation log, under one lock.
//! 2. A load notes the log's position before it reads. Its result is cached, under the same lock,
//!    and handed to a caller only if no later change has named its tag. So a slow read cannot bring
//!    back what a write replaced.
//! 3. On SQLite, `publish` applies the change itself. On PostgreSQL, it waits until each replica
//!    has applied the change or lost its lease, and `ensure_current` holds back the readers of a
//!    replica that has no lease.
//!
//! The exception is a replica that cannot reach PostgreSQL. It serves what it has cached for up to
//! `cache.max_stale`.

mod cached;
mod feed;
mod invalidation_log;
mod load;
mod lost_writes;
mod shared_tier;
mod typed_cache;

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

pub use self::cached::Cached;
use self::cached::TypedCaches;
use self::feed::Feed;
use self::invalidation_log::InvalidationLog;
use self::shared_tier::SharedTier;
pub use self::typed_cache::Peek;
use crate::model::change::{CacheTag, Change, Position, Revision};
use crate::model::installation_key::InstallationKey;
use crate::model::problem::Problem;
use crate::redis::Redis;
use crate::store::{Store, StoreError};

/// Inside the two seconds that the shipped Envoy config waits.
const LOOKUP_TIMEOUT: Duration = Duration::from_millis(1_500);
/// As many as the store has PostgreSQL connections for look-ups.
const MAX_QUERIES: usize = 6;
const FIRST_LEASE_TIMEOUT: Duration = Duration::from_secs(10);

/// The store could not answer. This is never cached, and never means that a key is unknown.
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
    /// Held while an entry is inserted or evicted, so that neither can slip past the other. A hit
    /// does not take it.
    invalidations: Mutex<InvalidationLog>,
    /// Where loads run, so that none is cancelled with the request that began it.
    runtime: Handle,
    /// Only a shared database has other writers to follow.
    feed: Option<Feed>,
    query_permits: Semaphore,
    shared_tier: Option<SharedTier>,
}

impl Cache {
    /// On a shared database, it returns with a lease, which [`Self::follow`] must then keep.
    pub async fn new(
        store: Store,
        redis: Option<Redis>,
        installation_key: &InstallationKey,
        max_keys: u64,
        max_stale: Duration,
    ) -> Result<Self, StoreError> {
        let revision = store.read().await?.revision().await?;
        let mut inner = Inner {
            store,
            caches: TypedCaches::new(max_keys),
            invalidations: Mutex::new(InvalidationLog::starting_at(Position::unstamped(revision))),
            runtime: Handle::current(),
            feed: None,
            query_permits: Semaphore::new(MAX_QUERIES),
            shared_tier: None,
        };
        if inner.store.is_shared() {
            // A replica starts from no position at all, and so reads the recent changes first.
            inner.invalidations = Mutex::new(InvalidationLog::starting_at(Position::NONE));
            inner.feed = Some(Feed::new(max_stale));
            inner.shared_tier = redis.map(|redis| SharedTier::new(redis, installation_key));
        }
        let cache = Self(Arc::new(inner));
        if let Some(feed) = &cache.0.feed {
            // The first round finds the position, and the second records it in the lease.
            for _ in 0..2 {
                feed.renew(&cache, FIRST_LEASE_TIMEOUT).await?;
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

    /// How long ago the cache was last known to reflect every write.
    pub fn lag(&self) -> Duration {
        self.0.feed.as_ref().map_or(Duration::ZERO, Feed::lag)
    }

    /// How many keys, workspaces, sites and subscribers are refused because the database lost a
    /// write to them.
    pub fn lost_write_count(&self) -> usize {
        self.invalidations().lost().len()
    }

    /// False once the database has been out of reach for longer than cached entries may serve.
    pub fn can_decide(&self) -> bool {
        self.0.feed.as_ref().is_none_or(Feed::can_decide)
    }

    /// Each request calls this before it reads. After it, the cache reflects every write that has
    /// been acknowledged, unless the database is out of reach and `max_stale` has not passed.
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

    /// Looks in memory, and loads on a miss. `None` means that the store has no such thing.
    pub async fn get<T: Cached>(&self, id: &T::Id) -> Result<Option<Arc<T>>, Unavailable> {
        match self.peek(id) {
            Peek::Found(value) => Ok(Some(value)),
            Peek::Absent => Ok(None),
            Peek::Uncached => {
                // Boxed, so that a hit does not carry the large future of a miss.
                let load = timeout(LOOKUP_TIMEOUT, self.load_current(id)).boxed();
                load.await.unwrap_or(Err(Unavailable))
            }
        }
    }

    /// Returns once no replica that can reach the database decides on what a committed write
    /// replaced. One that cannot serves its cache for up to `max_stale`.
    pub async fn publish(&self, revision: Revision, tags: Vec<CacheTag>) {
        match &self.0.feed {
            // The tags are in the change log, from which this replica too will apply them.
            Some(feed) => feed.await_replicas(&self.0.store, revision).await,
            None => self.apply(Change {
                position: Position::unstamped(revision),
                tags,
            }),
        }
    }

    fn invalidations(&self) -> MutexGuard<'_, InvalidationLog> {
        self.0.invalidations.lock()
    }

    fn apply(&self, change: Change) {
        tracing::debug!(
            revision = change.position.revision,
            tags = change.tags.len(),
            "evicting what a write changed"
        );
        let mut invalidations = self.invalidations();
        for tag in &change.tags {
            self.0.caches.evict(tag);
        }
        invalidations.record(change);
    }

    /// Evicts everything, and resumes the change log from these changes.
    fn reset(&self, recent: Vec<Change>) {
        tracing::debug!("the change log lacks this replica's position, so the cache starts empty");
        let mut invalidations = self.invalidations();
        self.0.caches.evict(&CacheTag::Everything);
        invalidations.reset(recent);
    }
}
