//! The components that a process's services are made of, and their background work.

use std::sync::Arc;

use futures_util::future::join;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::error::StartError;
use super::runtimes::RuntimePool;
use super::{Host, admin_token, key_index, plan_check, static_secrets, stores};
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
use crate::usage::{Exporter, Recorder, UsageStore};

pub struct Components {
    redis: Option<Redis>,
    limiter: Arc<Limiter>,
    /// Absent in a process that is only the rate limit service.
    database: Option<DatabaseComponents>,
}

/// The components that need the database.
struct DatabaseComponents {
    store: Store,
    gateway: Arc<Gateway>,
    /// Absent unless the process runs the admin service.
    manager: Option<Arc<Manager>>,
    /// Each wakes a task that has work to do after a reload.
    static_keys_changed: Arc<Notify>,
    limits_changed: Arc<Notify>,
    usage_threads: UsageThreads,
    /// Until the background work takes it.
    exporter: Mutex<Option<Exporter>>,
}

/// Usage shares no thread with look-ups. The spool has one to itself, so that no batch delays it.
struct UsageThreads {
    spool: Handle,
    store: Handle,
    _runtimes: RuntimePool,
}

impl UsageThreads {
    fn start() -> std::io::Result<Self> {
        let mut runtimes = RuntimePool::default();
        Ok(Self {
            spool: runtimes.add("usage-spool".into())?,
            store: runtimes.add("usage-store".into())?,
            _runtimes: runtimes,
        })
    }
}

impl Components {
    pub async fn open(settings: &Settings, policy: Policy, host: Host) -> Result<Self, StartError> {
        stores::check_services(settings, &policy, host)?;
        let redis = stores::open_redis(settings).await?;
        if !stores::needs_database(settings) {
            return Ok(Self {
                limiter: Arc::new(Limiter::new(redis.clone(), None).await?),
                redis,
                database: None,
            });
        }

        let (store, _migrations) = stores::open_store(settings).await?;
        let runs_admin = settings.runs(Service::Admin);
        let admin_token = if runs_admin {
            admin_token::load(settings)?
        } else {
            None
        };
        // A process saves its own counters only in a database that it has to itself.
        let counter_store = if store.is_shared() {
            None
        } else {
            Some(store.clone())
        };
        let limiter = Arc::new(Limiter::new(redis.clone(), counter_store).await?);
        let installation_key = store.installation_key().await?;
        let cache = Cache::new(
            store.clone(),
            redis.clone(),
            &installation_key,
            settings.max_cached_keys,
            settings.max_stale,
        )
        .await?;
        let export = settings.otlp_export.as_ref();
        let exporter = export
            .map(|otlp| Exporter::new(otlp, &settings.data_dir))
            .transpose()?;
        let usage_store = UsageStore::new(store.clone(), settings.usage)
            .exporting_to(exporter.as_ref().map(Exporter::queue));
        let recorder = Arc::new(Recorder::new(usage_store, &settings.data_dir));
        let is_alone = !store.is_shared() && redis.is_none() && settings.runs(Service::RateLimit);
        let gateway = Arc::new(Gateway::new(
            policy,
            store.clone(),
            cache,
            limiter.clone(),
            recorder,
            installation_key,
            is_alone,
        ));
        let manager = if runs_admin {
            let manager = Manager::new(store.clone(), gateway.clone(), admin_token);
            Some(Arc::new(manager))
        } else {
            None
        };
        Ok(Self {
            redis,
            limiter,
            database: Some(DatabaseComponents {
                store,
                gateway,
                manager,
                static_keys_changed: Arc::default(),
                limits_changed: Arc::default(),
                exporter: Mutex::new(exporter),
                usage_threads: UsageThreads::start().map_err(StartError::Thread)?,
            }),
        })
    }

    pub fn gateway(&self) -> Option<&Arc<Gateway>> {
        Some(&self.database.as_ref()?.gateway)
    }

    pub fn manager(&self) -> Option<&Arc<Manager>> {
        self.database.as_ref()?.manager.as_ref()
    }

    pub fn grpc_services(&self, settings: &Settings, draining: &CancellationToken) -> grpc::Router {
        let mut services = grpc::Router::default();
        if settings.runs(Service::RateLimit) {
            services.add(grpc::rate_limit_service(self.limiter.clone()));
        }
        let Some(DatabaseComponents { gateway, .. }) = &self.database else {
            return services;
        };
        if settings.runs(Service::Authz) {
            services.add(grpc::authz_service(gateway.clone()));
        }
        if settings.runs(Service::Shaping) {
            services.add(grpc::ext_proc_service(gateway.clone(), draining.clone()));
        }
        if settings.runs(Service::Usage) {
            services.add(grpc::access_log_service(gateway.clone(), draining.clone()));
        }
        services
    }

    /// Puts a reloaded config into effect. The rate limit service alone has no use for a policy.
    pub fn replace_policy(&self, policy: Policy) {
        if let Some(database) = &self.database {
            database.gateway.replace_policy(policy);
            database.static_keys_changed.notify_one();
            database.limits_changed.notify_one();
        }
    }

    /// What keeps this process from deciding requests, or `None` if it is ready.
    pub fn unready_reason(&self) -> Option<&'static str> {
        match &self.database {
            Some(database) if !database.gateway.cache.can_decide() => Some("the database"),
            _ => None,
        }
    }

    pub fn update_gauges(&self) {
        let is_redis_down = self.redis.as_ref().is_some_and(|redis| !redis.is_up());
        METRICS.redis_down.set(is_redis_down.into());
        if let Some(DatabaseComponents { gateway, .. }) = &self.database {
            METRICS.feed_lag.set(gateway.cache.lag().as_secs_f64());
            METRICS
                .lost_writes
                .set(gateway.cache.lost_write_count() as i64);
            gateway.recorder.update_gauges();
        }
    }

    /// Does the background work until `stop`. It then flushes what is held in memory, and closes
    /// the store.
    pub async fn run_background(self: Arc<Self>, stop: CancellationToken) {
        // Each job is a task of its own, so that a long one cannot hold up a lease or a quota.
        let mut tasks = JoinSet::new();
        // The counters work on until the last holds are settled, and their use is recorded.
        let settled = CancellationToken::new();
        tasks.spawn({
            let limiter = self.limiter.clone();
            let settled = settled.clone();
            async move { limiter.maintain(settled).await }
        });
        tasks.spawn({
            let gateway = self
                .database
                .as_ref()
                .map(|database| database.gateway.clone());
            let stop = stop.clone();
            let settled = settled.clone();
            async move {
                match gateway {
                    Some(gateway) => settle_and_record(&gateway, &stop).await,
                    None => stop.cancelled().await,
                }
                settled.cancel();
            }
        });
        if let Some(redis) = self.redis.clone() {
            let stop = stop.clone();
            tasks.spawn(async move {
                stop.run_until_cancelled(redis.supervise()).await;
            });
        }
        if let Some(database) = &self.database {
            database.spawn_background(&mut tasks, &stop);
            database.spawn_webhooks(&mut tasks, &stop, &settled);
        }
        tasks.join_all().await;
        if let Some(database) = &self.database {
            database.store.close().await;
        }
    }
}

impl DatabaseComponents {
    /// A settlement can make an event, so those are stored until `settled`.
    fn spawn_webhooks(
        &self,
        tasks: &mut JoinSet<()>,
        stop: &CancellationToken,
        settled: &CancellationToken,
    ) {
        let outbox = &self.gateway.outbox;
        tasks.spawn({
            let outbox = outbox.clone();
            let settled = settled.clone();
            async move { outbox.keep_storing(&settled).await }
        });
        tasks.spawn({
            let outbox = outbox.clone();
            let stop = stop.clone();
            async move {
                stop.run_until_cancelled(outbox.keep_sending()).await;
            }
        });
        if self.manager.is_some() {
            let outbox = outbox.clone();
            let stop = stop.clone();
            tasks.spawn(async move {
                stop.run_until_cancelled(outbox.keep_watching_expiries())
                    .await;
            });
        }
    }

    fn spawn_background(&self, tasks: &mut JoinSet<()>, stop: &CancellationToken) {
        tasks.spawn({
            let gateway = self.gateway.clone();
            let store = self.store.clone();
            let policy_replaced = self.static_keys_changed.clone();
            let stop = stop.clone();
            async move {
                let work = static_secrets::keep_recorded(&gateway, &store, &policy_replaced);
                stop.run_until_cancelled(work).await;
            }
        });
        tasks.spawn({
            let gateway = self.gateway.clone();
            let store = self.store.clone();
            let policy_replaced = self.limits_changed.clone();
            let stop = stop.clone();
            async move {
                let work = plan_check::keep_checked(&gateway, &store, &policy_replaced);
                stop.run_until_cancelled(work).await;
            }
        });
        if self.manager.is_some() {
            let store = self.store.clone();
            let gateway = self.gateway.clone();
            let stop = stop.clone();
            tasks.spawn(async move {
                let work = join(
                    key_index::keep_current(&store),
                    gateway.credits.keep_turning_over(),
                );
                stop.run_until_cancelled(work).await;
            });
        }
        tasks.spawn({
            let gateway = self.gateway.clone();
            let stop = stop.clone();
            async move {
                stop.run_until_cancelled(gateway.slots.run()).await;
            }
        });
        tasks.spawn({
            let gateway = self.gateway.clone();
            let store = self.store.clone();
            let stop = stop.clone();
            async move {
                let uses = &gateway.previous_secret_uses;
                uses.keep_storing(&store, &stop).await;
            }
        });
        tasks.spawn({
            let cache = self.gateway.cache.clone();
            let stop = stop.clone();
            async move { cache.follow(stop).await }
        });
        let recorder = self.gateway.recorder.clone();
        let storing = recorder.clone().keep_storing(self.exporter.lock().take());
        tasks.spawn_on(storing, &self.usage_threads.store);
        let stop = stop.clone();
        let spooling = async move { recorder.keep_spooling(stop).await };
        tasks.spawn_on(spooling, &self.usage_threads.spool);
    }
}

async fn settle_and_record(gateway: &Gateway, stop: &CancellationToken) {
    let last_is_settled = CancellationToken::new();
    let settling = async {
        gateway.keep_settling(stop).await;
        last_is_settled.cancel();
    };
    tokio::join!(settling, gateway.credits.run(&last_is_settled));
}
