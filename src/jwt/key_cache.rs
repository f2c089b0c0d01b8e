//! Keeps an issuer's keys, and bounds how often and how long requests make it fetch them.
//!
//! Each fetch is a task of its own, since Envoy gives up on a request sooner than a slow issuer
//! answers. Requests that wait at the same time share one fetch.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep_until, timeout};

use super::key_set::KeySet;
use crate::policy::issuer::JwksSource;

/// However many unknown keys are presented, the issuer is asked no more often than this.
const MIN_FETCH_INTERVAL: Duration = Duration::from_millis(500);
/// After a failed fetch, tokens that the old keys verify cause no other for this long.
const FAILURE_BACKOFF: Duration = Duration::from_secs(30);
const OPTIONAL_FETCH_TIMEOUT: Duration = Duration::from_millis(500);
/// How long the old keys serve while the issuer is down.
const MAX_STALE: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Default)]
pub struct KeyCache(Arc<CacheState>);

#[derive(Default)]
struct CacheState {
    current: ArcSwapOption<KeySet>,
    /// Held during a fetch, so that only one runs at a time.
    last_fetch: Mutex<Option<Fetch>>,
    optional_fetch_running: AtomicBool,
}

#[derive(Clone, Copy)]
struct Fetch {
    began: Instant,
    succeeded: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Urgency {
    /// No cached key verifies the token.
    Required,
    /// A stale key does.
    Optional,
}

impl KeyCache {
    /// The keys may be stale. `None` if there are none, they are too old, or the config now names
    /// another source.
    pub fn cached(&self, source: &JwksSource) -> Option<Arc<KeySet>> {
        let keys = self.0.current.load_full()?;
        (keys.source == *source && keys.fetched.elapsed() < MAX_STALE).then_some(keys)
    }

    /// Waits for keys that were fetched after `since`, so that a token from a key just published is
    /// never refused. `None` if that fetch failed.
    pub async fn refresh(&self, source: &JwksSource, since: Instant) -> Option<Arc<KeySet>> {
        let fetch = self.clone().fetch(source.clone(), since, Urgency::Required);
        tokio::spawn(fetch).await.ok()?
    }

    /// As [`Self::refresh`], but one request waits only briefly, and the others not at all.
    pub async fn try_refresh(&self, source: &JwksSource, since: Instant) -> Option<Arc<KeySet>> {
        if self.0.optional_fetch_running.swap(true, Relaxed) {
            return None;
        }
        let fetch = self.clone().fetch(source.clone(), since, Urgency::Optional);
        let state = self.0.clone();
        let task = tokio::spawn(async move {
            let keys = fetch.await;
            state.optional_fetch_running.store(false, Relaxed);
            keys
        });
        timeout(OPTIONAL_FETCH_TIMEOUT, task).await.ok()?.ok()?
    }

    async fn fetch(
        self,
        source: JwksSource,
        since: Instant,
        urgency: Urgency,
    ) -> Option<Arc<KeySet>> {
        let mut last_fetch = self.0.last_fetch.lock().await;
        if let Some(last) = *last_fetch {
            // Another request has fetched while this one waited for the lock.
            if last.began >= since {
                return if last.succeeded {
                    self.cached(&source)
                } else {
                    None
                };
            }
            let is_backing_off = !last.succeeded && last.began.elapsed() < FAILURE_BACKOFF;
            if is_backing_off && urgency == Urgency::Optional {
                return None;
            }
            sleep_until(last.began + MIN_FETCH_INTERVAL).await;
        }

        let began = Instant::now();
        let fetched = KeySet::fetch(&source).await;
        *last_fetch = Some(Fetch {
            began,
            succeeded: fetched.is_ok(),
        });
        match fetched {
            Ok(keys) => {
                let keys = Arc::new(keys);
                self.0.current.store(Some(keys.clone()));
                Some(keys)
            }
            Err(error) => {
                tracing::error!(%error, "a JWKS could not be read");
                None
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_fetch_that_hangs_outlives_its_request_and_holds_up_no_other() {
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", silent.local_addr().unwrap());
        let source = JwksSource::Url(url.parse().unwrap());
        let cache = KeyCache::default();

        assert!(cache.try_refresh(&source, Instant::now()).await.is_none());
        assert!(cache.0.last_fetch.try_lock().is_err(), "the fetch goes on");
        let second = cache.try_refresh(&source, Instant::now()).now_or_never();
        assert!(second.expect("a second request does not wait").is_none());
        let last = cache.0.last_fetch.lock().await.unwrap();
        assert!(!last.succeeded, "its failure is remembered");
    }
}
