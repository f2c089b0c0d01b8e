//! The parts that a process's services are made of, and their background work.

use std::sync::Arc;

use futures_util::FutureExt;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::{StartError, admin_token, static_secrets, stores};
use crate::cache::Cache;
use crate::config::{Service, Settings};
use crate::gateway::Gateway;
use crate::grpc;
use crate::manage::Manager;
use crate::policy::Policy;
use crate::quota::Limiter;
use crate::redis::Redis;
use crate::store::Store;
use crate::telemetry::METRICS;
use crate::usage::{Ingest, Recorder};

pub struct Components {
    redis: Option<Redis>,
    limiter: Arc<Limiter>,
    /// Absent in a process that is only the rate limit service.
    pub database: Option<DatabaseComponents>,
}

pub struct DatabaseComponents {
    store: Store,
    pub gateway: Arc<Gateway>,
    pub manager: Option<Arc<Manager>>,
}

impl Components {
    pub async fn open(settings: &Settings, policy: Policy) -> Result<Self, StartError> {
        stores::check_mix(settings, &policy)?;
        let redis = stores::open_redis(settings).await?;
        if !stores::needs_database(settings) {
            return Ok(Self {
                limiter: Arc::new(Limiter::new(redis.clone(), None).await?),
                redis,
                database: None,
            });
        }
        let (store, _) = stores::open_store(settings).await?;
        let admin_token = settings
            .runs(Service::Admin)
            .then(|| admin_token::find(settings))
            .transpose()?;
        let limiter = Arc::new(
            Limiter::new(
                redis.clone(),
                Some(store.clone()).filter(|store| !store.is_shared()),
            )
            .await?,
        );
        let cache = Cache::new(
            store.clone(),
            redis.clone(),
            settings.max_cached_keys,
            settings.max_stale,
        )
        .await?;
        let recorder = Arc::new(Recorder::new(
            Ingest::new(store.clone(), settings.usage),
            &settings.data_dir,
        ));
        let gateway = Arc::new(Gateway::new(policy, cache, limiter.clone(), recorder));
        let manager =
            admin_token.map(|token| Arc::new(Manager::new(store.clone(), gateway.clone(), token)));
        Ok(Self {
            redis,
            limiter,
            database: Some(DatabaseComponents {
                store,
                gateway,
                manager,
            }),
        })
    }

    pub fn add_services(
        &self,
        settings: &Settings,
        services: &mut grpc::Router,
        draining: &CancellationToken,
    ) {
        if settings.runs(Service::RateLimit) {
            services.add(grpc::rate_limit_service(self.limiter.clone()));
        }
        let Some(DatabaseComponents { gateway, .. }) = &self.database else {
            return;
        };
        if settings.runs(Service::Authz) {
            services.add(grpc::authz_service(gateway.clone()));
        }
        if settings.runs(Service::Shaping) {
            services.add(grpc::ext_proc_service(gateway.clone(), draining.clone()));
        }
        if settings.runs(Service::Usage) {
            services.add(grpc::access_log_service(
                gateway.recorder.clone(),
                draining.clone(),
            ));
        }
    }

    /// What keeps this process from deciding requests.
    pub fn pending(&self) -> Option<&'static str> {
        self.database
            .as_ref()
            .filter(|database| !database.gateway.cache.can_decide())
            .map(|_| "the database")
    }

    /// Brings the gauges up to date.
    pub fn measure(&self) {
        METRICS.redis_down.set(
            self.redis
                .as_ref()
                .is_some_and(|redis| !redis.is_up())
                .into(),
        );
        if let Some(DatabaseComponents { gateway, .. }) = &self.database {
            METRICS.feed_lag.set(gateway.cache.lag().as_secs_f64());
            METRICS.lost_writes.set(gateway.cache.lost_tags() as i64);
            gateway.recorder.measure();
        }
    }

    /// Does the background work until `finish`, and then flushes what is held in memory.
    pub async fn run(&self, finish: CancellationToken) {
        // Each is a task of its own, so that a long batch of usage cannot hold up a lease or a quota.
        let mut tasks = JoinSet::new();
        let (limiter, stop) = (self.limiter.clone(), finish.clone());
        tasks.spawn(async move { limiter.maintain(stop).await });
        if let Some(redis) = self.redis.clone() {
            tasks.spawn(
                finish
                    .clone()
                    .run_until_cancelled_owned(async move { redis.supervise().await })
                    .map(drop),
            );
        }
        if let Some(DatabaseComponents { gateway, store, .. }) = &self.database {
            let noting = {
                let (gateway, store) = (gateway.clone(), store.clone());
                async move { static_secrets::record_on_reload(&gateway, &store).await }
            };
            tasks.spawn(finish.clone().run_until_cancelled_owned(noting).map(drop));
            let (cache, stop) = (gateway.cache.clone(), finish.clone());
            tasks.spawn(async move { cache.follow(stop).await });
            let recorder = gateway.recorder.clone();
            tasks.spawn(async move { recorder.run(finish).await });
        }
        tasks.join_all().await;
        if let Some(database) = &self.database {
            database.store.close().await;
        }
    }
}
