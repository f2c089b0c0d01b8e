//! The flags and environment variables that override the config file's settings.

use std::path::PathBuf;

use clap::Args;
use secrecy::{ExposeSecret, SecretString};

use super::settings::{ListenAddr, Service, Settings};
use super::{Config, ConfigError};

pub const DEFAULT_CONFIG: &str = "keyward.yaml";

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

impl Flags {
    pub fn config_path(&self) -> PathBuf {
        self.config.clone().unwrap_or_else(|| DEFAULT_CONFIG.into())
    }
}

impl Config {
    /// Loads the config, logs its warnings and applies the flags. The file must exist only if the
    /// flags name it.
    pub fn load_with_flags(flags: Flags) -> Result<Self, ConfigError> {
        let file = flags.config_path();
        let mut config = if flags.config.is_some() || file.exists() {
            Self::load(&file)?
        } else {
            Self::without_file()
        };
        config.report_warnings(&file);
        config.settings = config.settings.overridden_by(flags);
        Ok(config)
    }
}

impl Settings {
    /// An empty URL counts as none, so an empty flag or variable turns off the file's.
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
}
