//! What `benches/micro.rs` times. This is no API. Each function sets up in an empty folder, and
//! returns one step, which says whether it succeeded.

use std::error::Error;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;

use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::cache::Cache;
use crate::config::Config;
use crate::gateway::Gateway;
use crate::model::entry::{UsageContext, UsageEntry};
use crate::model::form::Input;
use crate::model::key::{Key, KeyFields};
use crate::model::limits::{LimitEntry, MAX_LIMIT, Window};
use crate::model::names::{
    Checked, DEFAULT_NAME, KeyId, KeyName, Name, PlanName, Slug, WorkspaceId,
};
use crate::model::plan::{Plan, Terms};
use crate::model::secret::Plaintext;
use crate::model::tenant::{TenantRecord, Workspace, WorkspaceStatus};
use crate::model::time::Timestamp;
use crate::policy::key_rules::KeyRules;
use crate::policy::request::Request;
use crate::policy::tenant::Tenant;
use crate::quota::{Account, ChargeBuilder, Limiter, Payer};
use crate::store::Store;
use crate::telemetry::{ALLOWED, METRICS};
use crate::usage::{Recorder, UsageStore};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const KEYS: usize = 1_000;
const ACME: WorkspaceId = WorkspaceId(1);
const CONFIG: &str = "routes: [{path: '/orders/{id}', permission: 'shop:orders.read'}]";

/// Decides a request of the next key, with an inline quota. Every key is cached.
pub async fn decision(folder: &Path) -> Result<impl AsyncFnMut() -> bool + use<>> {
    let Config {
        policy, settings, ..
    } = Config::from_yaml(CONFIG).map_err(|mistakes| format!("{mistakes:?}"))?;
    let store = store(folder).await?;
    let mut keys = Vec::new();
    let mut secrets = Vec::new();
    for _ in 0..KEYS {
        let (secret, _) = Plaintext::generate("kw_sk_")?;
        keys.push((key()?, secret.digest()));
        secrets.push(secret);
    }
    let mut tx = store.write().await?;
    tx.insert_keys(ACME, &keys).await?;
    tx.commit().await?;

    let installation_key = store.installation_key().await?;
    let cache = Cache::new(
        store.clone(),
        None,
        &installation_key,
        settings.max_cached_keys,
        settings.max_stale,
    )
    .await?;
    let recorder = Recorder::new(UsageStore::new(store.clone(), settings.usage), folder);
    let gateway = Gateway::new(
        policy,
        store,
        cache,
        Arc::new(Limiter::new(None, None).await?),
        Arc::new(recorder),
        installation_key,
        true,
    );
    let mut index = 0;
    let mut step = async move || {
        index = (index + 1) % KEYS;
        let headers = [
            ("accept", "*/*"),
            ("origin", "https://app.example.com"),
            ("x-api-key", secrets[index].expose()),
        ];
        let request = Request {
            method: b"GET",
            host: b"api.example.com",
            target: b"/orders/1234567?expand=items",
            headers: headers
                .into_iter()
                .map(|(name, value)| (name.as_bytes(), value.as_bytes()))
                .collect(),
            peer: Some(Ipv4Addr::LOCALHOST.into()),
            ..Request::default()
        };
        std::hint::black_box(gateway.decide(&request, Timestamp::now()).await)
            .refusal
            .is_none()
    };
    for _ in 0..KEYS {
        step().await;
    }
    Ok(step)
}

/// Spends the next key's two windows, in this process's counters.
pub async fn limiter() -> Result<impl AsyncFnMut() -> bool> {
    let tenant = Tenant::from(TenantRecord {
        status: Default::default(),
        id: ACME,
        slug: Slug::new_unchecked("acme"),
        org: Slug::new_unchecked("default"),
        plan: PlanName::new_unchecked("default"),
        roles: Vec::new(),
        profiles: Default::default(),
        limit_overrides: None,
        billing: Default::default(),
        credit_holders: Default::default(),
    });
    let charge = |_| {
        let key = KeyRules::from(&key()?);
        let account = Account {
            tenant: &tenant,
            plan: &terms(),
            payer: Payer::Key(&key, None),
        };
        let mut builder = ChargeBuilder::new(Some(account), Timestamp::now());
        builder.add_plan_limits(1);
        Ok(builder.finish())
    };
    let charges = (0..KEYS).map(charge).collect::<Result<Vec<_>>>()?;
    let limiter = Limiter::new(None, None).await?;
    let mut index = 0;
    Ok(async move || {
        index = (index + 1) % KEYS;
        limiter
            .spend(&charges[index], false, Timestamp::now())
            .await
            .is_ok_and(|result| result.is_admitted())
    })
}

/// All that an allowed check does for the metrics.
pub fn metrics() -> impl AsyncFnMut() -> bool {
    let allowed = METRICS
        .decisions
        .with_label_values(&["/orders/{id}", ALLOWED]);
    async move || {
        let began = std::time::Instant::now();
        METRICS.found_in_memory.inc();
        allowed.inc();
        METRICS
            .decision_seconds
            .observe(began.elapsed().as_secs_f64());
        allowed.get() > 0
    }
}

/// Stores this many entries in SQLite, through the spool.
pub async fn sink(folder: &Path, entries: usize) -> Result<impl AsyncFnMut() -> bool + use<>> {
    let store = store(folder).await?;
    let folder = folder.to_owned();
    let stopped = CancellationToken::new();
    stopped.cancel();
    Ok(async move || {
        let usage_store = UsageStore::new(store.clone(), Config::without_file().settings.usage);
        let recorder = Arc::new(Recorder::new(usage_store, &folder));
        let entry = |index: usize| {
            let context = UsageContext {
                dedup_id: recorder.dedup_id(),
                at: Timestamp::now().0,
                request_id: rand::random::<[u8; 16]>().into(),
                workspace_id: ACME.0,
                workspace: "acme".into(),
                credential: format!("{:036}", index % KEYS),
                endpoint: "/orders/{id}".into(),
                method: "GET".into(),
                ip: "127.0.0.1".into(),
                cost: 1,
                ..UsageContext::default()
            };
            UsageEntry {
                context,
                status: 200,
                path: "/orders/1234567".into(),
                ..UsageEntry::default()
            }
        };
        recorder.add(&Vec::from_iter((0..entries).map(entry)));
        let before = METRICS.usage_stored.get();
        // A recorder that has been stopped writes one segment, and stores it.
        recorder.keep_spooling(stopped.clone()).await;
        recorder.keep_storing(None).await;
        METRICS.usage_stored.get() - before == entries as u64
    })
}

fn terms() -> Terms {
    Terms {
        limits: [Window::MINUTE, Window::DAY]
            .into_iter()
            .map(|window| (LimitEntry::Window(window), MAX_LIMIT))
            .collect(),
        ..Terms::default()
    }
}

fn key() -> Result<Key> {
    let permissions: Vec<_> = (1..10)
        .map(|n| format!("shop:thing{n}.read"))
        .chain(["shop:orders.read".into()])
        .collect();
    let fields = json!({
        "permissions": permissions,
        "allowed_origins": ["https://*.example.org", "https://app.example.com"],
        "allowed_ips": ["198.51.100.0/24", "127.0.0.0/8"],
    });
    let mut key = Key::new(KeyId::generate(), ACME, KeyName::new_unchecked("bench"));
    Input::<KeyFields>::read(&fields)
        .into_result()
        .map_err(|problem| format!("{problem:?}"))?
        .apply(&mut key);
    Ok(key)
}

/// With one workspace, on the default plan.
async fn store(folder: &Path) -> Result<Store> {
    let store = Store::embedded(folder).await?;
    store.migrate().await?;
    let workspace = Workspace {
        id: ACME,
        slug: Slug::new_unchecked("acme"),
        name: Name::new_unchecked("Acme"),
        org: Slug::new_unchecked(DEFAULT_NAME),
        status: WorkspaceStatus::Active,
        plan: None,
        effective_plan: PlanName::new_unchecked(DEFAULT_NAME),
        max_keys: None,
        overrides: None,
        billing: Default::default(),
        key_prefix: None,
        key_count: 0,
        subscriber_count: 0,
        created_at: Timestamp::now(),
    };
    let mut tx = store.write().await?;
    tx.put_plan(&Plan::new(PlanName::new_unchecked(DEFAULT_NAME), terms()))
        .await?;
    tx.put_workspace(&workspace).await?;
    tx.commit().await?;
    Ok(store)
}
