//! Opens the stores that this process's services need, and checks that they suit those services.

use std::time::Duration;

use secrecy::ExposeSecret;
use tokio::time::{Instant, sleep};

use super::Host;
use super::error::StartError;
use crate::config::{Service, Settings};
use crate::policy::{Policy, QuotaMode};
use crate::redis::Redis;
use crate::store::{Store, StoreError};

/// For a database that starts at the same time. An orchestrator's restarts cover anything longer.
const CONNECT_DEADLINE: Duration = Duration::from_secs(5);
const CONNECT_RETRY_INTERVAL: Duration = Duration::from_millis(200);

/// Returns the store with its schema up to date, and how many migrations that took.
pub async fn open_store(settings: &Settings) -> Result<(Store, usize), StartError> {
    let Some(url) = &settings.database_url else {
        let store = Store::embedded(&settings.data_dir).await?;
        let applied = store.migrate().await?;
        return Ok((store, applied));
    };
    let store = Store::postgres(url.expose_secret())?;
    let unusable = |source| StartError::Database {
        database: store.describe(),
        source,
    };
    let applied = migrate_when_reachable(&store).await.map_err(unusable)?;
    if store.bypasses_row_security().await.map_err(unusable)? {
        tracing::warn!(
            "this PostgreSQL role bypasses row-level security; \
             use an ordinary owner, without SUPERUSER or BYPASSRLS"
        );
    }
    Ok((store, applied))
}

async fn migrate_when_reachable(store: &Store) -> Result<usize, StoreError> {
    let began = Instant::now();
    loop {
        match store.migrate().await {
            Err(error) if error.is_connection_refused() && began.elapsed() < CONNECT_DEADLINE => {
                tracing::debug!(%error, "waiting for the database");
                sleep(CONNECT_RETRY_INTERVAL).await;
            }
            outcome => return outcome,
        }
    }
}

pub async fn open_redis(settings: &Settings) -> Result<Option<Redis>, StartError> {
    let Some(url) = &settings.redis_url else {
        return Ok(None);
    };
    let redis = Redis::open(url.expose_secret(), settings.redis_timeout).await?;
    Ok(Some(redis))
}

/// Only the rate limit service does not: it finds all that it needs in the descriptor.
pub fn needs_database(settings: &Settings) -> bool {
    let mut services = settings.services.iter();
    services.any(|service| *service != Service::RateLimit)
}

/// Fails on a mix of services and stores that cannot work, and warns of one that may be a mistake.
pub fn check_services(settings: &Settings, policy: &Policy, host: Host) -> Result<(), StartError> {
    let has_postgres = settings.database_url.is_some();
    let runs_authz = settings.runs(Service::Authz);
    let runs_rate_limit = settings.runs(Service::RateLimit);
    if !has_postgres && !runs_authz && needs_database(settings) {
        return Err(StartError::NeedsSharedDatabase);
    }
    if settings.redis_url.is_none() {
        let is_only_rate_limit = !needs_database(settings);
        let counts_in_a_fleet = has_postgres && (runs_authz || runs_rate_limit);
        if is_only_rate_limit || counts_in_a_fleet {
            tracing::warn!(
                "without Redis each process counts quotas alone, \
                 so N replicas admit N times the limit; set --redis-url"
            );
        } else if has_postgres && settings.runs(Service::Admin) {
            tracing::warn!(
                "without Redis this process cannot see the gateway's counters, \
                 so it reports quotas as unused"
            );
        }
    }
    let defers_quotas = host == Host::Keyward && policy.quota_mode == QuotaMode::Service;
    if runs_authz && !runs_rate_limit && defers_quotas {
        tracing::warn!(
            "this process does not run `ratelimit`: \
             Envoy's rate limit filters must call one that does, or quotas go unenforced"
        );
    }
    if runs_authz && policy.routes.routes().is_empty() {
        tracing::warn!(
            "there are no routes, so every request will be refused; \
             `keyward init` writes a config to start from"
        );
    }
    Ok(())
}
