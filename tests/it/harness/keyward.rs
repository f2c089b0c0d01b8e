//! A running `keyward serve`, and shortcuts for the REST calls that most tests make.

use std::net::SocketAddr;
use std::process::ExitStatus;

use serde_json::{Value, json};

use super::process::Process;
use super::{
    ADMIN_TOKEN, Client, Folder, Key, Port, SqliteFile, Upstream, eventually, module, postgres,
};

/// How a server runs, for the tests that run on more than one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setup {
    Sqlite,
    Postgres,
    /// In Envoy's process, on SQLite.
    Module,
}

/// A running `keyward serve`, or an Envoy with the module.
pub struct Keyward {
    pub process: Process,
    flags: String,
    /// Envoy must find a restarted server where it was.
    grpc_port: Option<Port>,
    /// What a module's Envoy was configured with, until a stack takes them.
    pub(super) surroundings: Option<(Port, Upstream)>,
    pub folder: Folder,
    pub ops: Client,
    /// The REST API, called with [`ADMIN_TOKEN`]. For another caller, use [`Client::with_bearer`].
    pub admin: Client,
}

impl Keyward {
    /// Serves on SQLite.
    pub fn start(config: &str) -> Self {
        Self::start_on(Setup::Sqlite, config)
    }

    /// Serves on an empty database of its own.
    pub fn start_on(setup: Setup, config: &str) -> Self {
        Self::start_in(&Folder::with_config(config).set_up_for(setup), "")
    }

    /// Serves on free ports, with further `flags`.
    pub fn start_in(folder: &Folder, flags: &str) -> Self {
        let port = Port::reserve();
        let flags = format!(
            "--grpc-addr {} --admin-addr 127.0.0.1:0 --ops-addr 127.0.0.1:0 {flags}",
            port.addr
        );
        let surroundings = folder.runs_module.then(|| {
            let listen = Port::reserve();
            let upstream = Upstream::start();
            let addresses = format!("--upstream {} --grpc-addr {}", upstream.addr, port.addr);
            module::write_config(folder, &listen, &addresses, |config| config);
            (listen, upstream)
        });
        Self {
            grpc_port: Some(port),
            surroundings,
            ..Self::start_exactly(folder, &flags)
        }
    }

    /// Serves with these flags alone. The caller sees to it that no listener takes its default
    /// port.
    pub fn start_exactly(folder: &Folder, flags: &str) -> Self {
        assert_setup_where_promised(folder);
        let mut process = if folder.runs_module {
            module::start(folder, flags)
        } else {
            folder.spawn(&format!("serve {flags}"))
        };
        let ops =
            Client::new(process.wait_for("ops", |process| logged_addr(&process.log(), "ops")));
        process.wait_for("readiness", |_| {
            (ops.get("/readyz").send().status == 200).then_some(())
        });
        // A server may run without an admin listener.
        let admin = match logged_addr(&process.log(), "admin") {
            Some(addr) => Client::new(addr),
            None => ops.clone(),
        };
        Self {
            process,
            flags: flags.to_owned(),
            grpc_port: None,
            surroundings: None,
            folder: folder.clone(),
            ops,
            admin: admin.with_bearer(ADMIN_TOKEN),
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
            None => SqliteFile::of(self).query(sql),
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
            ..Self::start_exactly(&self.folder, &self.flags)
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
        let keys = format!("/v1/workspaces/{workspace}/keys");
        Key::issued(workspace, &self.admin.post(&keys, fields).created())
    }

    /// A client of the REST API that calls with a new key, made from these fields.
    #[track_caller]
    pub fn client_with_key(&self, workspace: &str, fields: Value) -> Client {
        let key = self.key_in(workspace, fields);
        self.admin.with_bearer(&key.secret)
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

/// Fails a test in `on_postgres` or `on_module` that starts a server without passing `SETUP`, itself
/// or through a helper. It would otherwise pass on the default for a second time, and nobody would
/// notice.
fn assert_setup_where_promised(folder: &Folder) {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or_default();
    if test.starts_with("on_postgres::") {
        assert!(
            folder.database_url().is_some(),
            "{test} would run on SQLite: use `start_on(SETUP, ..)`"
        );
    }
    if test.starts_with("on_module::") {
        assert!(
            folder.runs_module,
            "{test} would run over gRPC: use `start_on(SETUP, ..)`"
        );
    }
}

/// The address that a listener logged, in either the text or the JSON format.
fn logged_addr(log: &str, listener: &str) -> Option<SocketAddr> {
    let as_text = log.replace("\":\"", "=").replace(['"', ','], " ");
    let (_, rest) = as_text.split_once(&format!("listener={listener} "))?;
    let rest = rest.trim_start().strip_prefix("addr=")?;
    let (addr, _) = rest.split_once(char::is_whitespace)?;
    addr.parse().ok()
}
