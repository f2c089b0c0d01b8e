//! The commands that read the config: `serve`, `check` and `migrate`.

use std::path::{Path, PathBuf};

use clap::Args;

use super::Failure;
use crate::config::{Config, Flags, Settings};
use crate::store::Store;
use crate::{server, telemetry};

const DEFAULT_CONFIG: &str = "keyward.yaml";

#[derive(Args)]
pub struct CheckCommand {
    /// The config file
    #[arg(long, env = "KEYWARD_CONFIG", value_name = "FILE", default_value = DEFAULT_CONFIG)]
    config: PathBuf,
    /// Take warnings for errors, as `strict: true` in the file does
    #[arg(long)]
    strict: bool,
}

impl CheckCommand {
    pub fn run(self) -> Result<(), Failure> {
        let load = if self.strict {
            Config::load_strictly
        } else {
            Config::load
        };
        let Config {
            policy, warnings, ..
        } = load(&self.config)?;
        for warning in warnings {
            eprintln!("warning: {}", warning.in_file(&self.config));
        }
        let (routes, keys) = (policy.routes.routes().len(), policy.static_keys.len());
        println!(
            "{} is valid. Routes: {routes}. Static keys: {keys}.",
            self.config.display()
        );
        Ok(())
    }
}

fn configure(mut flags: Flags) -> Result<Config, Failure> {
    telemetry::start_logging()?;
    let file = flags.config.take().or_else(|| {
        Path::new(DEFAULT_CONFIG)
            .exists()
            .then(|| DEFAULT_CONFIG.into())
    });
    let config = file
        .as_deref()
        .map(Config::load)
        .transpose()?
        .unwrap_or_else(Config::without_file);
    config.report_warnings(file.as_deref().unwrap_or(DEFAULT_CONFIG.as_ref()));
    Ok(Config {
        settings: config.settings.overridden_by(flags),
        ..config
    })
}

pub fn serve(flags: Flags) -> Result<(), Failure> {
    let file = server::ConfigFile::new(
        flags
            .config
            .clone()
            .unwrap_or_else(|| DEFAULT_CONFIG.into()),
    );
    let (config, runtime) = (configure(flags)?, tokio::runtime::Runtime::new()?);
    let _inside = runtime.enter();
    let _traces = telemetry::Traces::start()?;
    Ok(runtime.block_on(server::serve(config, file))?)
}

#[derive(Args)]
pub struct MigrateCommand {
    /// Then copy this stopped server's data folder, or its keyward.db, into the empty PostgreSQL database
    #[arg(long, value_name = "DIR")]
    from: Option<PathBuf>,
    #[command(flatten)]
    flags: Flags,
}

impl MigrateCommand {
    pub fn run(self) -> Result<(), Failure> {
        let settings = configure(self.flags)?.settings;
        let source = self
            .from
            .as_deref()
            .map(|from| data_folder(from, &settings))
            .transpose()?;
        tokio::runtime::Runtime::new()?.block_on(async {
            let (store, applied) = server::open_store(&settings).await?;
            println!("The database is up to date. Migrations applied: {applied}.");
            if let Some(folder) = source {
                let source = Store::embedded(folder).await?;
                source.migrate().await?;
                for (table, rows) in store.copy_from(&source).await? {
                    println!("{rows:>12} {table}");
                }
                source.close().await;
                println!("Copied. Quota counters start afresh.");
            }
            store.close().await;
            Ok(())
        })
    }
}

fn data_folder<'a>(from: &'a Path, settings: &Settings) -> Result<&'a Path, String> {
    let from = from
        .to_str()
        .and_then(|url| url.strip_prefix("sqlite://"))
        .map_or(from, Path::new);
    let folder = from
        .parent()
        .filter(|_| from.ends_with("keyward.db"))
        .unwrap_or(from);
    if settings.database_url.is_none() {
        Err("--from copies into PostgreSQL, so it needs --database-url".into())
    } else if folder.join("keyward.db").is_file() {
        Ok(folder)
    } else {
        Err(format!("there is no keyward.db in {}", folder.display()))
    }
}
