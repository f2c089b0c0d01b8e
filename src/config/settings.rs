//! What a process reads once, at start-up. A flag beats the environment, which beats the file.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;
use utoipa::openapi::Schema;

use super::tls::{ListenerSection, TlsFiles, TlsSection};
use crate::model::form::{Field, Int, Issues, choice, form, text_type};
use crate::model::names::Checked;
use crate::policy::QuotaMode;

choice! {
    /// A part of Keyward that a process can run.
    Service { Authz = "authz", RateLimit = "ratelimit", Usage = "usage", Shaping = "shaping", Admin = "admin", }
}

text_type! {
    /// A host and a port, such as `127.0.0.1:9191` or `[::]:9191`.
    ListenAddr, None, |text| match text.rsplit_once(':') {
        _ if text.parse::<std::net::SocketAddr>().is_ok() => Ok(text),
        Some((host, port)) if crate::model::names::check_identifier(host, 253, "-_.").is_ok() && port.parse::<u16>().is_ok() => Ok(text),
        _ => Err("Expected a host and a port, such as 127.0.0.1:9191.".into()),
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

/// A list of services, or the flag's spelling of one.
pub struct Services(Vec<Service>);

impl Field for Services {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        match value {
            Value::String(names) => issues.check(
                names
                    .split(',')
                    .map(|name| name.trim().parse())
                    .collect::<Result<_, String>>(),
            ),
            _ => crate::model::form::OneOrMany::read(value, issues).map(|services| services.0),
        }
        .map(Self)
    }

    fn schema() -> Schema {
        utoipa::openapi::schema::AnyOfBuilder::new()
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
        database_url: Option<SecretString>,
        /// A `redis://`, `rediss://`, `redis+sentinel://` or `redis+cluster://` URL.
        redis_url: Option<SecretString>,
        /// The services that this process runs. All, unless given.
        services: Services,
        cache: Option<CacheSection>,
        usage: Option<UsageSection>,
        tls: Option<TlsSection>,
        /// How long a gRPC connection lives before Envoy is asked to make another.
        max_connection_age: Duration,
        /// How long a stopping process serves on after it turns unready, so that health checks can notice.
        drain_delay: Duration,
    }
}

form! {
    pub struct QuotaSection {
        mode: QuotaMode,
        /// How long a call to Redis may take before Redis counts as away.
        redis_timeout: Duration,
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
        /// The most that waits on disk while the database is away.
        max_spool_mib: Int<0, 1_000_000>,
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

#[derive(Debug, Default, Args)]
pub struct Flags {
    /// The config file [default: keyward.yaml, if present]
    #[arg(long, env = "KEYWARD_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The folder for the SQLite file, the usage spool and the generated admin token [default: keyward-data]
    #[arg(long, env = "KEYWARD_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Where every service that Envoy calls listens [default: 127.0.0.1:9191]
    #[arg(long, env = "KEYWARD_GRPC_ADDR", value_name = "ADDR")]
    grpc_addr: Option<ListenAddr>,
    /// Where the REST API and the console listen [default: 127.0.0.1:8081]
    #[arg(long, env = "KEYWARD_ADMIN_ADDR", value_name = "ADDR")]
    admin_addr: Option<ListenAddr>,
    /// Where /healthz, /readyz and /metrics are served [default: 127.0.0.1:9192]
    #[arg(long, env = "KEYWARD_OPS_ADDR", value_name = "ADDR")]
    ops_addr: Option<ListenAddr>,
    /// A postgres:// URL [default: SQLite in the data folder]
    #[arg(
        long,
        env = "KEYWARD_DATABASE_URL",
        value_name = "URL",
        hide_env_values = true
    )]
    database_url: Option<SecretString>,
    /// A redis://, rediss://, redis+sentinel:// or redis+cluster:// URL
    #[arg(
        long,
        env = "KEYWARD_REDIS_URL",
        value_name = "URL",
        hide_env_values = true
    )]
    redis_url: Option<SecretString>,
    /// Any of authz, ratelimit, usage, shaping and admin [default: all]
    #[arg(
        long,
        env = "KEYWARD_SERVICES",
        value_name = "LIST",
        value_delimiter = ','
    )]
    services: Option<Vec<Service>>,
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
    pub grpc_tls: Option<TlsFiles>,
    pub admin_tls: Option<TlsFiles>,
    /// A hash of what the file says of all these, to notice an edit that a reload cannot apply.
    pub as_written: u64,
    pub redis_timeout: Duration,
    pub max_connection_age: Duration,
    drain_delay: Option<Duration>,
}

impl Settings {
    pub(super) fn new(file: StartupSections, quota: &QuotaSection) -> Self {
        let (cache, tls) = (
            file.cache.flatten().unwrap_or_default(),
            file.tls.flatten().unwrap_or_default(),
        );
        Self {
            data_dir: file.data_dir.as_deref().unwrap_or("keyward-data").into(),
            grpc_addr: file
                .grpc_addr
                .unwrap_or_else(|| ListenAddr::trusted("127.0.0.1:9191")),
            admin_addr: file
                .admin_addr
                .unwrap_or_else(|| ListenAddr::trusted("127.0.0.1:8081")),
            ops_addr: file
                .ops_addr
                .unwrap_or_else(|| ListenAddr::trusted("127.0.0.1:9192")),
            database_url: file.database_url.flatten(),
            redis_url: file.redis_url.flatten(),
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
            grpc_tls: tls.grpc.flatten().and_then(ListenerSection::files),
            admin_tls: tls.admin.flatten().and_then(ListenerSection::files),
            as_written: 0,
            usage: file.usage.flatten().unwrap_or_default().into(),
        }
    }

    pub fn overridden_by(self, flags: Flags) -> Self {
        Self {
            data_dir: flags.data_dir.unwrap_or(self.data_dir),
            grpc_addr: flags.grpc_addr.unwrap_or(self.grpc_addr),
            admin_addr: flags.admin_addr.unwrap_or(self.admin_addr),
            ops_addr: flags.ops_addr.unwrap_or(self.ops_addr),
            database_url: flags
                .database_url
                .or(self.database_url)
                .filter(|url| !url.expose_secret().is_empty()),
            redis_url: flags
                .redis_url
                .or(self.redis_url)
                .filter(|url| !url.expose_secret().is_empty()),
            services: flags.services.unwrap_or(self.services),
            ..self
        }
    }

    /// An embedded server has no other replica for Envoy to turn to.
    pub fn drain_delay(&self) -> Duration {
        let alone = self.database_url.is_none() && self.redis_url.is_none();
        self.drain_delay
            .unwrap_or(Duration::from_secs(if alone { 0 } else { 2 }))
    }

    pub fn runs(&self, service: Service) -> bool {
        self.services.contains(&service)
    }
}
