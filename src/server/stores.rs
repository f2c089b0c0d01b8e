//! Opens the stores that this process's services need, and says plainly when the mix makes no sense.

use std::time::Duration;

use secrecy::ExposeSecret;
use tokio::time::{Instant, sleep};

use super::StartError;
use crate::config::{Service, Settings};
use crate::policy::{Policy, QuotaMode};
use crate::redis::Redis;
use crate::store::{Store, StoreError};

/// For a database that is starting beside us. An orchestrator's restarts cover anything longer.
const DATABASE_PATIENCE: Duration = Duration::from_secs(5);

/// Returns the store with its schema up to date, and how many migrations that took.
pub async fn open_store(settings: &Settings) -> Result<(Store, usize), StartError> {
    let Some(url) = &settings.database_url else {
        let store = Store::embedded(&settings.data_dir).await?;
        return Ok((store.clone(), store.migrate().await?));
    };
    let (store, began) = (Store::postgres(url.expose_secret())?, Instant::now());
    let failed =
        |error: StoreError| StartError::Other(format!("cannot use {}: {error}", store.describe()));
    let applied = loop {
        match store.migrate().await {
            Err(error) if error.is_connection_refused() && began.elapsed() < DATABASE_PATIENCE => {
                sleep(Duration::from_millis(200)).await
            }
            outcome => break outcome.map_err(failed)?,
        }
    };
    if store.bypasses_row_security().await.map_err(failed)? {
        tracing::warn!(
            "this PostgreSQL role bypasses row-level security; use an ordinary owner, without SUPERUSER or BYPASSRLS"
        );
    }
    Ok((store, applied))
}

pub async fn open_redis(settings: &Settings) -> Result<Option<Redis>, StartError> {
    let Some(url) = &settings.redis_url else {
        return Ok(None);
    };
    Redis::open(url.expose_secret(), settings.redis_timeout)
        .await
        .map(Some)
        .map_err(StartError::Redis)
}

/// The rate limit service finds all that it needs in the descriptor.
pub fn needs_database(settings: &Settings) -> bool {
    settings
        .services
        .iter()
        .any(|service| *service != Service::RateLimit)
}

pub fn check_mix(settings: &Settings, policy: &Policy) -> Result<(), StartError> {
    let (fleet, authz) = (
        settings.database_url.is_some(),
        settings.runs(Service::Authz),
    );
    if !fleet && !authz && needs_database(settings) {
        return Err(StartError::Other(
            "without `authz`, these services need the PostgreSQL database that the gateway uses, because only one \
             process can open SQLite; set --database-url, or add authz to --services"
                .into(),
        ));
    }
    if settings.redis_url.is_none() {
        if !needs_database(settings) || fleet && (authz || settings.runs(Service::RateLimit)) {
            tracing::warn!(
                "without Redis each process counts quotas alone, so N replicas admit N times the limit; set --redis-url"
            );
        } else if fleet && settings.runs(Service::Admin) {
            tracing::warn!(
                "without Redis this process cannot see the gateway's counters, so it reports quotas as unused"
            );
        }
    }
    if authz && !settings.runs(Service::RateLimit) && policy.quota_mode == QuotaMode::Service {
        tracing::warn!(
            "this process does not run `ratelimit`: Envoy's rate limit filters must call one that does, or quotas go unenforced"
        );
    }
    if authz && policy.routes.routes().is_empty() {
        tracing::warn!(
            "there are no routes, so every request will be refused; `keyward init` writes a config to start from"
        );
    }
    Ok(())
}
