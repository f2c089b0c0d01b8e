//! When each secret that a rotation left working was last used.
//!
//! An admin ends an overlap on the strength of this, so it depends neither on Envoy's access log
//! nor on a route's `track_usage`. A use stays in memory until the database has taken it, so only a
//! killed process, or one that stops while the database is away, loses any.

use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::model::secret::KeyDigest;
use crate::model::time::Timestamp;
use crate::store::{Result, Store};
use crate::telemetry::Throttle;

const PAUSE_BETWEEN_WRITES: Duration = Duration::from_secs(2);
const LAST_WRITE_TIMEOUT: Duration = Duration::from_secs(2);
/// An admin's write may have to wait for one such transaction.
const MAX_USES_PER_TRANSACTION: usize = 500;

#[derive(Default)]
pub struct PreviousSecretUses {
    /// At most one entry for each stored secret that overlaps, whatever clients send.
    unstored: Mutex<HashMap<KeyDigest, Timestamp>>,
    has_news: Notify,
}

impl PreviousSecretUses {
    pub fn note(&self, digest: &KeyDigest, at: Timestamp) {
        let mut unstored = self.unstored.lock();
        if unstored.is_empty() {
            self.has_news.notify_one();
        }
        let last = unstored.entry(*digest).or_insert(at);
        *last = at.max(*last);
    }

    /// Stores the uses until `stop`, and then those that are left. Without any, it only waits.
    pub async fn keep_storing(&self, store: &Store, stop: &CancellationToken) {
        stop.run_until_cancelled(self.store_as_they_come(store))
            .await;
        let last_write = timeout(LAST_WRITE_TIMEOUT, self.store_all(store)).await;
        if !matches!(last_write, Ok(Ok(()))) {
            tracing::warn!("the latest uses of previous secrets were not stored");
        }
    }

    async fn store_as_they_come(&self, store: &Store) {
        static FAILURES: Throttle = Throttle::per_second(1);
        loop {
            let is_idle = self.unstored.lock().is_empty();
            if is_idle {
                self.has_news.notified().await;
            }
            if let Err(error) = self.store_all(store).await
                && FAILURES.allows()
            {
                tracing::warn!(%error, "the uses of previous secrets could not be stored yet");
            }
            sleep(PAUSE_BETWEEN_WRITES).await;
        }
    }

    async fn store_all(&self, store: &Store) -> Result<()> {
        let uses: Vec<_> = self.unstored.lock().clone().into_iter().collect();
        for batch in uses.chunks(MAX_USES_PER_TRANSACTION) {
            // Rotations and other replicas update the same rows in another order, and could
            // deadlock with this.
            let mut tx = store.begin_between_admin_writes().await?;
            tx.record_secret_uses(batch).await?;
            tx.commit().await?;
            self.forget(batch);
        }
        Ok(())
    }

    /// Keeps a secret that has been used again meanwhile.
    fn forget(&self, stored: &[(KeyDigest, Timestamp)]) {
        let mut unstored = self.unstored.lock();
        for (digest, at) in stored {
            if unstored.get(digest) == Some(at) {
                unstored.remove(digest);
            }
        }
    }
}
