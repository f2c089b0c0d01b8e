//! What a process reads once, at start-up. A flag beats the environment, which beats the file.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use secrecy::SecretString;
use serde_json::Value;
use utoipa::openapi::Schema;
use utoipa::openapi::schema::AnyOfBuilder;

use super::export::{ExportSection, OtlpSettings};
use super::tls::{ListenerSection, TlsFiles, TlsSection};
use crate::model::form::{
    Field, Int, Issues, NonNull, Nullable, OneOrMany, choice, form, text_type,
};
use crate::model::names::{Checked, check_identifier};
use crate::policy::{QuotaHeaders, QuotaMode};

choice! {
    /// A part of Keyward that a process can run.
    Service {
        Authz = "authz",
        RateLimit = "ratelimit",
        Usage = "usage",
        Shaping = "shaping",
        Admin = "admin",
    }
}

text_type! {
    /// A host and a port, such as `127.0.0.1:9191` or `[::]:9191`.
    ListenAddr, None, check_listen_addr
}

fn check_listen_addr(text: &str) -> Result<&str, String> {
    let is_name_and_port = text.rsplit_once(':').is_some_and(|(host, port)| {
        check_identifier(host, 253, "-_.").is_ok() && port.parse::<u16>().is_ok()
    });
    if is_name_and_port || text.parse::<SocketAddr>().is_ok() {
        Ok(text)
    } else {
        Err("Expected a host and a port, such as 127.0.0.1:9191.".into())
    }
}

impl Field for SecretString {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        String::read(value, issues).map(Self::from)
    }

    fn schema() -> Schema {
        String::schema()
    }
}

/// A list of services, or one string with commas between them, as the flag takes.
pub struct Services(Vec<Service>);

impl Field for Services {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let Value::String(names) = value else {
            return OneOrMany::read(value, issues).map(|services| Self(services.0));
        };
        let services: Result<Vec<Service>, String> =
            names.split(',').map(|name| name.trim().parse()).collect();
        issues.check(services).map(Self)
    }

    fn schema() -> Schema {
        AnyOfBuilder::new()
            .item(String::schema())
            .item(Vec::<Service>::schema())
            .build()
            .into()
    }
}

form! {
    pub struct StartupSections {
        /// The folder for the SQLite file, the usage spool and the generated admin token.
        data_dir: String,
        /// Where every service that Envoy calls listens.
        grpc_addr: ListenAddr,
        /// Where the REST API and the console listen.
        admin_addr: ListenAddr,
        /// Where health checks and metrics are served.
        ops_addr: ListenAddr,
        /// A `postgres://` URL. Without one, SQLite in the data folder is used.
        database_url: Nullable<SecretString>,
        /// A `redis://`, `rediss://`, `redis+sentinel://` or `redis+cluster://` URL.
        redis_url: Nullable<SecretString>,
        /// The services that this process runs. All, unless given.
        services: Services,
        cache: Nullable<CacheSection>,
        usage: Nullable<UsageSection>,
        tls: Nullable<TlsSection>,
        /// How long a gRPC connection lives before Envoy is asked to make another.
        max_connection_age: Duration,
        /// How long a stopping process serves on after it turns unready, so that health checks can
        /// notice.
        drain_delay: Duration,
    }
}

choice! {
    /// `ietf` is the fields `RateLimit` and `RateLimit-Policy`.
    HeaderStyle { XRateLimit = "x-ratelimit", Ietf = "ietf", }
}

form! {
    pub struct QuotaSection {
        mode: QuotaMode,
        /// Which headers tell a client of its limits. `x-ratelimit` unless given.
        headers: OneOrMany<HeaderStyle>,
        /// How long a call to Redis may take before Redis counts as away.
        redis_timeout: Duration,
    }
}

impl QuotaSection {
    pub fn headers(&self) -> QuotaHeaders {
        let Some(OneOrMany(styles)) = &self.headers else {
            return QuotaHeaders::USUAL;
        };
        QuotaHeaders {
            x_ratelimit: styles.contains(&HeaderStyle::XRateLimit),
            ietf: styles.contains(&HeaderStyle::Ietf),
        }
    }
}

form! {
    pub struct CacheSection {
        /// How many keys are kept in memory.
        max_keys: Int<1, 1_000_000_000>,
        /// How long a replica that is cut off from PostgreSQL serves the keys that it has cached.
        max_stale: Duration,
    }
}

form! {
    pub struct UsageSection {
        /// How long raw rows are kept. With 0, none are written.
        raw_retention_days: Int<0, 36_500>,
        /// The share of requests that get a raw row. Reports and bills count them all.
        raw_sample_percent: Int<0, 100>,
        /// How long reports and bills are kept.
        rollup_retention_days: Int<1, 36_500>,
        /// The most that waits on disk to be stored. With 0, a crash loses the last seconds.
        max_spool_mib: Int<0, 1_000_000>,
        export: Nullable<ExportSection>,
    }
}

#[derive(Debug, Clone, Copy)]
pub struct UsageSettings {
    pub raw_days: u64,
    pub raw_percent: u64,
    pub rollup_days: u64,
    pub max_spool_bytes: u64,
}

impl From<UsageSection> for UsageSettings {
    fn from(section: UsageSection) -> Self {
        Self {
            raw_days: section.raw_retention_days.map_or(7, |days| days.0),
            raw_percent: section.raw_sample_percent.map_or(100, |percent| percent.0),
            rollup_days: section.rollup_retention_days.map_or(400, |days| days.0),
            max_spool_bytes: section.max_spool_mib.map_or(1_024, |size| size.0) << 20,
        }
    }
}

#[derive(Debug)]
pub struct Settings {
    pub data_dir: PathBuf,
    pub grpc_addr: ListenAddr,
    pub admin_addr: ListenAddr,
    pub ops_addr: ListenAddr,
    pub database_url: Option<SecretString>,
    pub redis_url: Option<SecretString>,
    pub services: Vec<Service>,
    pub max_cached_keys: u64,
    pub max_stale: Duration,
    pub usage: UsageSettings,
    pub otlp_export: Option<OtlpSettings>,
    pub grpc_tls: Option<TlsFiles>,
    pub admin_tls: Option<TlsFiles>,
    /// A hash of what the file says of these settings, to notice an edit that a reload cannot
    /// apply.
    pub startup_hash: u64,
    pub redis_timeout: Duration,
    pub max_connection_age: Duration,
    pub(super) drain_delay: Option<Duration>,
}

impl Settings {
    pub(super) fn new(file: StartupSections, quota: &QuotaSection) -> Self {
        let cache = file.cache.non_null().unwrap_or_default();
        let tls = file.tls.non_null().unwrap_or_default();
        let mut usage = file.usage.non_null().unwrap_or_default();
        let export = usage.export.take().non_null().unwrap_or_default();
        Self {
            data_dir: file.data_dir.as_deref().unwrap_or("keyward-data").into(),
            grpc_addr: file
                .grpc_addr
                .unwrap_or_else(|| ListenAddr::new_unchecked("127.0.0.1:9191")),
            admin_addr: file
                .admin_addr
                .unwrap_or_else(|| ListenAddr::new_unchecked("127.0.0.1:8081")),
            ops_addr: file
                .ops_addr
                .unwrap_or_else(|| ListenAddr::new_unchecked("127.0.0.1:9192")),
            database_url: file.database_url.non_null(),
            redis_url: file.redis_url.non_null(),
            services: file
                .services
                .map_or_else(|| Service::ALL.to_vec(), |services| services.0),
            max_cached_keys: cache.max_keys.map_or(1_000_000, |max| max.0),
            max_stale: cache.max_stale.unwrap_or(Duration::from_secs(120)),
            redis_timeout: quota
                .redis_timeout
                .unwrap_or(Duration::from_millis(50))
                .max(Duration::from_millis(1)),
            max_connection_age: file
                .max_connection_age
                .unwrap_or(Duration::from_secs(300))
                .max(Duration::from_secs(1)),
            drain_delay: file.drain_delay,
            grpc_tls: tls.grpc.non_null().and_then(ListenerSection::files),
            admin_tls: tls.admin.non_null().and_then(ListenerSection::files),
            startup_hash: 0,
            usage: usage.into(),
            otlp_export: export.otlp.non_null(),
        }
    }

    /// The default is none for an embedded server, which has no other replica for Envoy to turn to.
    pub fn drain_delay(&self) -> Duration {
        let is_embedded = self.database_url.is_none() && self.redis_url.is_none();
        let default_seconds = if is_embedded { 0 } else { 2 };
        self.drain_delay
            .unwrap_or(Duration::from_secs(default_seconds))
    }

    pub fn runs(&self, service: Service) -> bool {
        self.services.contains(&service)
    }
}

/// Computes [`Settings::startup_hash`] from the whole file. The hash is compared only within one
/// process, so it need not be stable between releases.
pub(super) fn hash_startup_values(file: &Value) -> u64 {
    let values: Vec<&Value> = StartupSections::field_names()
        .into_iter()
        .map(|name| &file[name])
        .chain([&file["quota"]["redis_timeout"]])
        .filter(|value| !value.is_null())
        .collect();
    BuildHasherDefault::<DefaultHasher>::new().hash_one(values)
}
