//! Keeps a provider's discovery document, and bounds how often sign-ins make Keyward fetch it.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;

use super::provider::Provider;
use crate::model::problem::Problem;
use crate::policy::issuer::OidcClient;

const FRESH_FOR: Duration = Duration::from_secs(300);
const FAILURE_BACKOFF: Duration = Duration::from_secs(1);

/// The lock is held during a fetch, so sign-ins that wait at the same time share one.
#[derive(Default)]
pub struct DiscoveryCache(Mutex<Option<LastFetch>>);

struct LastFetch {
    issuer: String,
    outcome: Result<Arc<Provider>, Problem>,
    good_until: Instant,
}

impl DiscoveryCache {
    pub async fn get(&self, client: &OidcClient) -> Result<Arc<Provider>, Problem> {
        let mut last_fetch = self.0.lock().await;
        if let Some(last) = &*last_fetch
            && last.issuer == client.issuer
            && Instant::now() < last.good_until
        {
            return last.outcome.clone();
        }
        let (outcome, good_for) = match Provider::discover(client).await {
            Ok(provider) => (Ok(Arc::new(provider)), FRESH_FOR),
            Err(error) => (Err(Problem::from(error)), FAILURE_BACKOFF),
        };
        *last_fetch = Some(LastFetch {
            issuer: client.issuer.clone(),
            outcome: outcome.clone(),
            good_until: Instant::now() + good_for,
        });
        outcome
    }
}
