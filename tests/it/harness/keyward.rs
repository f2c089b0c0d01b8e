//! The `keyward` binary: one-off commands in a folder, and running servers.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Command, ExitStatus};
use std::sync::Arc;
use std::{env, fmt, fs};

use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tempfile::TempDir;

use super::process::Process;
use super::{Client, Database, Port, Postgres, eventually, postgres};

pub const ADMIN_TOKEN: &str = "an-admin-token-for-tests-only";

/// A temporary working directory, and the environment of the commands run in it. Clones share the directory.
#[derive(Clone)]
pub struct Folder {
    dir: Arc<TempDir>,
    env: Vec<(String, String)>,
    capped: bool,
}

impl Folder {
    pub fn empty() -> Self {
        Self {
            dir: Arc::new(TempDir::new().unwrap()),
            env: Vec::new(),
            capped: false,
        }
    }

    /// A folder with this `keyward.yaml`, whose servers take [`ADMIN_TOKEN`].
    pub fn with_config(config: &str) -> Self {
        let folder = Self::empty().env("KEYWARD_ADMIN_TOKEN", ADMIN_TOKEN);
        folder.write("keyward.yaml", config);
        folder
    }

    pub fn env(mut self, name: &str, value: impl ToString) -> Self {
        self.env.push((name.to_owned(), value.to_string()));
        self
    }

    /// Its commands are stopped past 512 MiB of memory, 30 s of CPU or 1,024 open files.
    pub fn capped(self) -> Self {
        Self {
            capped: true,
            ..self
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Runs `keyward` with these space-separated arguments, expects this exit code, and returns its output.
    #[track_caller]
    pub fn run(&self, args: &str, code: i32) -> String {
        let mut process = self.spawn(args);
        assert_eq!(process.wait().code(), Some(code), "keyward {args}");
        process.log()
    }

    /// The URL of the PostgreSQL database that its servers use. Without one they use SQLite.
    fn database_url(&self) -> Option<&str> {
        let (_, url) = self
            .env
            .iter()
            .find(|(name, _)| name == "KEYWARD_DATABASE_URL")?;
        Some(url)
    }

    fn spawn(&self, args: &str) -> Process {
        let caps = if self.capped {
            "ulimit -d 524288 && ulimit -t 30 && ulimit -n 1024 &&"
        } else {
            ""
        };
        let mut command = Command::new("sh");
        command.args([
            "-c",
            &format!("{caps} exec \"$0\" \"$@\""),
            env!("CARGO_BIN_EXE_keyward"),
        ]);
        for (name, _) in
            env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("KEYWARD_"))
        {
            command.env_remove(name);
        }
        command
            .args(args.split_whitespace())
            .envs(self.env.iter().cloned())
            .current_dir(self.dir.path());
        Process::spawn("keyward", &mut command)
    }
}

/// The database that a server stores its data in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DatabaseKind {
    Sqlite,
    Postgres,
}

/// A running `keyward serve`.
pub struct Keyward {
    process: Process,
    args: String,
    /// Envoy must find a restarted server where it was.
    grpc_port: Option<Port>,
    pub folder: Folder,
    pub ops: Client,
    /// The REST API, called with [`ADMIN_TOKEN`]. For another caller, use [`Client::with_bearer`].
    pub admin: Client,
}

impl Keyward {
    /// Serves on SQLite.
    pub fn start(config: &str) -> Self {
        Self::start_on(DatabaseKind::Sqlite, config)
    }

    /// Serves on an empty database of its own.
    pub fn start_on(database: DatabaseKind, config: &str) -> Self {
        let mut folder = Folder::with_config(config);
        if database == DatabaseKind::Postgres {
            folder = folder.env("KEYWARD_DATABASE_URL", Postgres::new().url());
        }
        Self::start_in(&folder, "")
    }

    /// Serves on free ports, with further `flags`.
    pub fn start_in(folder: &Folder, flags: &str) -> Self {
        let port = Port::reserve();
        let flags = format!(
            "--grpc-addr {} --admin-addr 127.0.0.1:0 --ops-addr 127.0.0.1:0 {flags}",
            port.addr
        );
        Self {
            grpc_port: Some(port),
            ..Self::start_exactly(folder, &flags)
        }
    }

    /// Serves with these flags alone. The caller sees to it that no listener takes its default port.
    pub fn start_exactly(folder: &Folder, flags: &str) -> Self {
        assert_postgres_where_promised(folder);
        let mut process = folder.spawn(&format!("serve {flags}"));
        let ops =
            Client::new(process.wait_for("ops", |process| logged_addr(&process.log(), "ops")));
        process.wait_for("readiness", |_| {
            (ops.get("/readyz").send().status == 200).then_some(())
        });
        let admin = logged_addr(&process.log(), "admin")
            .map_or(ops.clone(), Client::new)
            .with_bearer(ADMIN_TOKEN);
        Self {
            process,
            args: flags.to_owned(),
            grpc_port: None,
            folder: folder.clone(),
            ops,
            admin,
        }
    }

    pub fn addr(&self, listener: &str) -> SocketAddr {
        logged_addr(&self.log(), listener).unwrap()
    }

    pub fn admin_url(&self) -> String {
        format!("http://{}", self.addr("admin"))
    }

    /// Its folder, in which the CLI is pointed at it.
    pub fn shell(&self) -> Folder {
        self.folder.clone().env("KEYWARD_URL", self.admin_url())
    }

    /// Asks its database directly, and returns the one column of each row as text.
    pub fn query(&self, sql: &str) -> Vec<String> {
        match self.folder.database_url() {
            Some(url) => {
                postgres::query(url, &format!("SET keyward.scope = 'all'; {sql}")).unwrap()
            }
            None => Database::of(self).query(sql),
        }
    }

    /// The value of one series, which must exist.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let metrics = self.ops.get("/metrics").answers(200).body;
        metrics
            .lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
            .unwrap_or_else(|| panic!("no {series} in {metrics}"))
    }

    pub fn log(&self) -> String {
        self.process.log()
    }

    /// Waits for a log line that holds this text.
    #[track_caller]
    pub fn logged(&self, text: &str) -> String {
        eventually(&format!("{text:?} in the log"), || {
            self.log()
                .lines()
                .find(|line| line.contains(text))
                .map(Into::into)
        })
    }

    pub fn signal(&self, signal: &str) {
        self.process.signal(signal);
    }

    /// Sends a signal, such as `TERM` or `KILL`, and waits for the exit.
    pub fn stop(&mut self, signal: &str) -> ExitStatus {
        self.process.signal(signal);
        self.process.wait()
    }

    /// Starts a stopped server again, on the same data and the same gRPC port.
    pub fn start_again(&mut self) {
        *self = Self {
            grpc_port: self.grpc_port.take(),
            ..Self::start_exactly(&self.folder, &self.args)
        };
    }

    #[track_caller]
    pub fn put_plan(&self, name: &str, plan: Value) {
        let response = self.admin.put(&format!("/v1/plans/{name}"), plan).send();
        assert!(matches!(response.status, 200 | 201), "{response}");
    }

    /// Creates a workspace on a plan of its own, which has the same name.
    #[track_caller]
    pub fn workspace(&self, slug: &str, plan: Value) {
        self.put_plan(slug, plan);
        self.admin
            .post(
                "/v1/workspaces",
                json!({"slug": slug, "name": slug, "plan": slug}),
            )
            .created();
    }

    #[track_caller]
    pub fn site(&self, workspace: &str, id: &str) {
        self.admin
            .post(
                &format!("/v1/workspaces/{workspace}/sites"),
                json!({"id": id, "name": id}),
            )
            .created();
    }

    /// Creates a key from these fields and a name.
    #[track_caller]
    pub fn key_in(&self, workspace: &str, mut fields: Value) -> Key {
        fields
            .as_object_mut()
            .unwrap()
            .entry("name")
            .or_insert("a key".into());
        Key::issued(
            workspace,
            &self
                .admin
                .post(&format!("/v1/workspaces/{workspace}/keys"), fields)
                .created(),
        )
    }

    #[track_caller]
    pub fn revoke(&self, key: &Key) -> Value {
        self.admin
            .request("POST", &format!("{}/revoke", key.path))
            .ok()
    }

    #[track_caller]
    pub fn total_requests(&self, key: &Key) -> u64 {
        self.admin.get(&format!("{}/usage", key.path)).ok()["statistics"]["total_requests"]
            .as_u64()
            .unwrap()
    }
}

/// Fails a test in `on_postgres` that starts a server without passing `DATABASE`, itself or through
/// a helper. It would otherwise pass on SQLite for a second time, and nobody would notice.
fn assert_postgres_where_promised(folder: &Folder) {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or_default();
    if test.starts_with("on_postgres::") {
        assert!(
            folder.database_url().is_some(),
            "{test} would run on SQLite: use `start_on(DATABASE, ..)`"
        );
    }
}

fn logged_addr(log: &str, listener: &str) -> Option<SocketAddr> {
    let fields = log.replace("\":\"", "=").replace(['"', ','], " ");
    let (_, rest) = fields.split_once(&format!("listener={listener} "))?;
    rest.trim_start()
        .strip_prefix("addr=")?
        .split_once(char::is_whitespace)?
        .0
        .parse()
        .ok()
}

/// An issued key. It displays as its secret.
pub struct Key {
    pub id: String,
    pub secret: String,
    /// Where the REST API has it.
    pub path: String,
}

impl Key {
    /// From the answer to a create or a rotate.
    pub fn issued(workspace: &str, answer: &Value) -> Self {
        let [id, secret] = ["id", "key"].map(|field| answer[field].as_str().unwrap().to_owned());
        Self {
            path: format!("/v1/workspaces/{workspace}/keys/{id}"),
            id,
            secret,
        }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.secret)
    }
}

pub fn sha256_hex(text: &str) -> String {
    hex::encode(Sha256::digest(text))
}
