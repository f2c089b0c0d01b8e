//! Where a server keeps its state: in its data folder, or in a PostgreSQL and a Redis with their
//! default settings.

use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fmt, fs};

use anyhow::{Context, Result};
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use sqlx::{AssertSqlSafe, ConnectOptions, PgConnection};

use super::port::Port;
use super::process::Process;
use crate::bench::Bench;

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;

#[derive(Clone, Copy, PartialEq)]
pub enum Database {
    Sqlite,
    Postgres,
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Sqlite => "SQLite",
            Self::Postgres => "PostgreSQL",
        })
    }
}

#[expect(clippy::large_enum_variant, reason = "a benchmark has one")]
pub enum Stores {
    Embedded,
    Fleet { postgres: Postgres, redis: Redis },
}

impl Stores {
    pub async fn start(bench: &Bench<'_>, database: Database) -> Result<Self> {
        Ok(match database {
            Database::Sqlite => Self::Embedded,
            Database::Postgres => Self::Fleet {
                postgres: Postgres::start(bench).await?,
                redis: Redis::start(bench).await?,
            },
        })
    }

    /// The variables that give a server an empty database of its own. The first names that.
    pub async fn new_database(&self) -> Result<Vec<(&'static str, String)>> {
        let Self::Fleet { postgres, redis } = self else {
            return Ok(Vec::new());
        };
        let name = format!("keyward_{}", rand::random::<u32>());
        let create = AssertSqlSafe(format!("CREATE DATABASE {name} OWNER keyward"));
        sqlx::raw_sql(create)
            .execute(&mut connect(&postgres.port).await?)
            .await?;
        let url = format!("postgres://keyward@{}/{name}", postgres.port.addr);
        Ok(vec![
            ("KEYWARD_DATABASE_URL", url),
            ("KEYWARD_REDIS_URL", redis.url()),
        ])
    }

    /// Redis, and then PostgreSQL.
    pub fn processes(&self) -> Vec<&Process> {
        match self {
            Self::Embedded => Vec::new(),
            Self::Fleet { postgres, redis } => vec![&redis.process, &postgres.process],
        }
    }
}

pub struct Redis {
    pub process: Process,
    port: Port,
}

impl Redis {
    pub async fn start(bench: &Bench<'_>) -> Result<Self> {
        let port = Port::reserve()?;
        Ok(Self {
            process: Self::launch(bench, &port).await?,
            port,
        })
    }

    /// It comes back empty.
    pub async fn start_again(&mut self, bench: &Bench<'_>) -> Result<()> {
        self.process = Self::launch(bench, &self.port).await?;
        Ok(())
    }

    async fn launch(bench: &Bench<'_>, port: &Port) -> Result<Process> {
        let folder = bench.path("redis");
        fs::create_dir(&folder)?;
        let mut command = Command::new("redis-server");
        command
            .args([
                "--bind",
                "127.0.0.1",
                "--port",
                &port.addr.port().to_string(),
                "--save",
                "",
                "--dir",
            ])
            .arg(folder);
        Process::spawn(bench, "redis", &mut command)?
            .listening(port.addr)
            .await
    }

    pub fn url(&self) -> String {
        format!("redis://{}", self.port.addr)
    }
}

pub struct Postgres {
    pub process: Process,
    port: Port,
    folder: PathBuf,
}

impl Postgres {
    async fn start(bench: &Bench<'_>) -> Result<Self> {
        let port = Port::reserve()?;
        let folder = bench.path("postgres");
        fs::create_dir(&folder)?;
        if folder.metadata()?.uid() == 0 {
            chown(&folder, Some(NOBODY), Some(NOBODY))?;
        }
        let mut init = program("initdb", &folder)?;
        init.args([
            "-U",
            "postgres",
            "-E",
            "UTF8",
            "--no-locale",
            "--no-sync",
            "--auth",
            "trust",
        ]);
        Process::spawn(bench, "initdb", &mut init)?.finish().await?;
        let process = launch(bench, &folder, &port).await?;
        sqlx::raw_sql("CREATE ROLE keyward LOGIN")
            .execute(&mut connect(&port).await?)
            .await?;
        Ok(Self {
            process,
            port,
            folder,
        })
    }

    /// Ends every connection and exits.
    pub async fn stop(&mut self) -> Result<()> {
        self.process.signal("INT")?;
        self.process.finish().await
    }

    pub async fn start_again(&mut self, bench: &Bench<'_>) -> Result<()> {
        self.process = launch(bench, &self.folder, &self.port).await?;
        Ok(())
    }
}

async fn launch(bench: &Bench<'_>, folder: &Path, port: &Port) -> Result<Process> {
    let mut command = program("postgres", folder)?;
    command.args([
        "-h",
        "127.0.0.1",
        "-p",
        &port.addr.port().to_string(),
        "-k",
        "",
    ]);
    let mut process = Process::spawn(bench, "postgres", &mut command)?.killed_by("QUIT");
    process
        .wait_until(Duration::from_millis(50), async || {
            connect(port).await.is_ok()
        })
        .await?;
    Ok(process)
}

async fn connect(port: &Port) -> Result<PgConnection> {
    let options = PgConnectOptions::new_without_pgpass()
        .host("127.0.0.1")
        .port(port.addr.port());
    Ok(options
        .username("postgres")
        .database("postgres")
        .ssl_mode(PgSslMode::Disable)
        .connect()
        .await?)
}

/// One of the programs beside `initdb`, run as the folder's owner.
fn program(name: &str, folder: &Path) -> Result<Command> {
    let path = env::var_os("PATH").unwrap_or_default();
    let initdb = env::split_paths(&path).find_map(|dir| dir.join("initdb").canonicalize().ok());
    let mut command = Command::new(
        initdb
            .context("initdb is not on PATH")?
            .with_file_name(name),
    );
    let owner = folder.metadata()?;
    if owner.uid() == NOBODY {
        command.uid(owner.uid()).gid(owner.gid());
    }
    command.current_dir("/").arg("-D").arg(folder);
    Ok(command)
}
