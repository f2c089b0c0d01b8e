//! The commands that read the config: `serve`, `check` and `migrate`.

use std::path::{Path, PathBuf};

use clap::{Arg, Args};
use tokio::runtime::Runtime;

use super::error::CliError;
use crate::config::{Config, DEFAULT_CONFIG, Flags, Settings};
use crate::store::Store;
use crate::usage::{Conversion, UsageStore};
use crate::{server, telemetry};

const DATABASE_FILE: &str = "keyward.db";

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
    pub fn run(self) -> Result<(), CliError> {
        let config = if self.strict {
            Config::load_strictly(&self.config)?
        } else {
            Config::load(&self.config)?
        };
        for warning in config.warnings {
            eprintln!("warning: {}", warning.render(&self.config));
        }
        let file = self.config.display();
        let routes = config.policy.routes.routes().len();
        let keys = config.policy.static_keys.len();
        println!("{file} is valid. Routes: {routes}. Static keys: {keys}.");
        Ok(())
    }
}

pub fn serve(flags: Flags) -> Result<(), CliError> {
    let file = server::WatchedConfig::new(flags.config_path());
    telemetry::start_logging()?;
    let config = Config::load_with_flags(flags)?;
    let runtime = Runtime::new().map_err(CliError::Runtime)?;
    let _runtime_guard = runtime.enter();
    let _traces = telemetry::Traces::start()?;
    runtime.block_on(server::serve(config, file))?;
    Ok(())
}

// It takes all of `serve`'s flags, so that one list of them serves both. It offers those it uses.
#[derive(Args)]
#[command(mut_args(hide_unless_about_storage))]
pub struct MigrateCommand {
    /// Then copy this stopped server's data folder, or its keyward.db, into the empty PostgreSQL database
    #[arg(long, value_name = "DIR")]
    from: Option<PathBuf>,
    #[command(flatten)]
    flags: Flags,
}

fn hide_unless_about_storage(flag: Arg) -> Arg {
    let used = ["from", "config", "data_dir", "database_url"];
    let is_used = used.contains(&flag.get_id().as_str());
    flag.hide(!is_used)
}

impl MigrateCommand {
    pub fn run(self) -> Result<(), CliError> {
        telemetry::start_logging()?;
        let settings = Config::load_with_flags(self.flags)?.settings;
        if self.from.is_some() && settings.database_url.is_none() {
            return Err(CliError::CopyNeedsPostgres);
        }
        let source_dir = self.from.as_deref().map(find_data_dir).transpose()?;
        let runtime = Runtime::new().map_err(CliError::Runtime)?;
        runtime.block_on(migrate(&settings, source_dir))
    }
}

async fn migrate(settings: &Settings, source_dir: Option<&Path>) -> Result<(), CliError> {
    let (store, applied) = server::open_store(settings).await?;
    println!("The database is up to date. Migrations applied: {applied}.");
    if let Some(dir) = source_dir {
        let source = Store::embedded(dir).await?;
        source.migrate().await?;
        for (table, rows) in store.copy_from(&source).await? {
            println!("{rows:>12} {table}");
        }
        source.close().await;
        println!("Copied. Quota counters start afresh.");
    }
    let usage_store = UsageStore::new(store.clone(), settings.usage);
    match usage_store.convert_old_days(false).await? {
        Conversion::Done { days: 0 } => {}
        Conversion::Done { days } => println!("Rows of daily usage converted: {days}."),
        Conversion::PutOff => println!(
            "A replica of release 0.1.0 is running. The new replicas will convert its daily usage \
             once it has stopped."
        ),
    }
    store.close().await;
    Ok(())
}

/// `--from` may name the folder or the database in it, as a path or as a `sqlite://` URL.
fn find_data_dir(from: &Path) -> Result<&Path, CliError> {
    let path = from
        .to_str()
        .and_then(|url| url.strip_prefix("sqlite://"))
        .map_or(from, Path::new);
    let dir = match path.parent() {
        Some(parent) if path.ends_with(DATABASE_FILE) => parent,
        _ => path,
    };
    if !dir.join(DATABASE_FILE).is_file() {
        return Err(CliError::NoDatabaseIn(dir.into()));
    }
    Ok(dir)
}
