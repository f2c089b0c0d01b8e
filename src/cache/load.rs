//! What happens on a miss. Concurrent misses for one id share one load, a pattern known as
//! single-flight, and its result counts only if no write has overtaken it.

use std::sync::Arc;

use futures_util::FutureExt;
use tokio::time::timeout;

use super::cached::Cached;
use super::feed::Feed;
use super::typed_cache::{Loaded, Peek, SharedLoad};
use super::{Cache, LOOKUP_TIMEOUT, Unavailable};
use crate::model::change::{CacheTag, Position};
use crate::store::StoreError;
use crate::telemetry::{METRICS, Throttle};

/// More loads of one kind than this would only queue until they timed out.
const MAX_IN_FLIGHT: usize = 4_096;
/// A load is repeated when a write overtakes it.
const MAX_ATTEMPTS: usize = 8;

impl Cache {
    /// Loads a value that reflects every change that this replica has applied.
    pub(super) async fn load_current<T: Cached>(
        &self,
        id: &T::Id,
    ) -> Result<Option<Arc<T>>, Unavailable> {
        for _ in 0..MAX_ATTEMPTS {
            let loaded = self.join_or_start_load::<T>(id)?.await?;
            // A shared load may have begun before a write that was acknowledged before this request
            // began.
            if self.invalidations().is_current(&T::tag(id), loaded.read_at) {
                return Ok(loaded.value);
            }
        }
        tracing::debug!("writes overtook every attempt at a look-up");
        Err(Unavailable)
    }

    fn join_or_start_load<T: Cached>(&self, id: &T::Id) -> Result<SharedLoad<T>, Unavailable> {
        let mut in_flight = T::typed_cache(&self.0.caches).in_flight.lock();
        if let Some(load) = in_flight.get(id) {
            return Ok(load.clone());
        }
        if in_flight.len() >= MAX_IN_FLIGHT {
            return Err(Unavailable);
        }
        let task = self
            .0
            .runtime
            .spawn(self.clone().load_once::<T>(id.clone()));
        let load = task
            .map(|joined| joined.unwrap_or(Err(Unavailable)))
            .boxed()
            .shared();
        in_flight.insert(id.clone(), load.clone());
        Ok(load)
    }

    /// The task that all who wait for `id` share. It leaves `in_flight` only after it has filled
    /// the cache, so that a later miss finds one or the other.
    async fn load_once<T: Cached>(self, id: T::Id) -> Result<Loaded<T>, Unavailable> {
        let loaded = self.load_and_insert::<T>(&id).await;
        if let Err(error) = &loaded {
            report_failure(error);
        }
        T::typed_cache(&self.0.caches).in_flight.lock().remove(&id);
        loaded.map_err(|_| Unavailable)
    }

    async fn load_and_insert<T: Cached>(&self, id: &T::Id) -> Result<Loaded<T>, StoreError> {
        let typed_cache = T::typed_cache(&self.0.caches);
        // An earlier load may have finished between the caller's miss and the start of this one.
        let read_at = self.invalidations().position();
        match typed_cache.peek(id) {
            Peek::Found(value) => {
                return Ok(Loaded {
                    value: Some(value),
                    read_at,
                });
            }
            Peek::Absent => {
                return Ok(Loaded {
                    value: None,
                    read_at,
                });
            }
            Peek::Uncached => {}
        }

        // Every write up to this position has committed, so a read that starts now sees it.
        let read_at = self.invalidations().position();
        let tag = T::tag(id);
        let record = self.read_record::<T>(id, &tag, read_at).await?;
        let value = record.map(|record| Arc::new(T::from(record)));

        let invalidations = self.invalidations();
        // After a failover, the row may be one that an acknowledged write replaced, such as that of
        // a revoked key.
        if value.is_some() && invalidations.lost().contains(&tag) {
            return Err(StoreError::LostWrite);
        }
        if invalidations.is_current(&tag, read_at) {
            typed_cache.insert(id.clone(), value.clone());
        }
        Ok(Loaded { value, read_at })
    }

    /// Reads from the shared tier, or else from the database, and then fills the shared tier.
    async fn read_record<T: Cached>(
        &self,
        id: &T::Id,
        tag: &CacheTag,
        read_at: Position,
    ) -> Result<Option<T::Record>, StoreError> {
        let is_key = matches!(tag, CacheTag::Secret(_));
        if let Some(record) = self.read_shared_tier::<T>(tag).await {
            METRICS.found_in_redis.inc_by(is_key.into());
            return Ok(Some(record));
        }

        // The wait for a permit and the query each have a timeout of their own. A query that is cut
        // short costs its connection, so under one deadline a long queue would make itself slower
        // still.
        let permit = timeout(LOOKUP_TIMEOUT, self.0.query_permits.acquire()).await?;
        METRICS.asked_database.inc_by(is_key.into());
        let query = async {
            let is_one_query = is_key;
            let mut tx = self.0.store.look_up(read_at, is_one_query).await?;
            T::load(&mut tx, id).await
        };
        let record = timeout(LOOKUP_TIMEOUT, query).await??;
        drop(permit);

        if let Some(shared_tier) = &self.0.shared_tier
            && let Some(record) = &record
        {
            shared_tier.put(tag, read_at, record).await;
        }
        Ok(record)
    }

    /// Returns what a replica has read before, unless a write has changed it since.
    async fn read_shared_tier<T: Cached>(&self, tag: &CacheTag) -> Option<T::Record> {
        let shared_tier = self.0.shared_tier.as_ref()?;
        // Without a lease, the invalidation log may lack the write that made the entry stale.
        if !self.0.feed.as_ref().is_some_and(Feed::is_leased) {
            return None;
        }
        let (read_at, record) = shared_tier.get(tag).await?;
        if !self.invalidations().is_current(tag, read_at) {
            return None;
        }
        Some(record)
    }
}

fn report_failure(error: &StoreError) {
    static FAILURES: Throttle = Throttle::per_second(1);
    METRICS.database_errors.inc();
    if FAILURES.allows() {
        tracing::error!(%error, "a look-up in the database failed");
    }
}
