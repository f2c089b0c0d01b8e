//! The one Keyward of an Envoy process. The first filter config starts it, and it runs until the
//! process exits, whatever becomes of Envoy's listeners.

use std::io;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use clap::{Args, Command, FromArgMatches};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::watcher::Watcher;
use crate::config::{Config, ConfigError, Flags, Service};
use crate::gateway::Gateway;
use crate::server::{Host, Server, StartError, WatchedConfig};
use crate::telemetry::{self, LogSetupError, TraceSetupError, Traces};

/// How long a stop waits for the decisions of requests that have gone.
const DETACHED_DEADLINE: Duration = Duration::from_secs(2);

static RUNNING: Mutex<Option<Running>> = Mutex::new(None);

#[derive(Debug, thiserror::Error)]
pub enum ModuleError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("the module's filter_config is wrong: {0}")]
    FilterConfig(#[source] serde_json::Error),
    #[error("{0}")]
    Variable(String),
    #[error("the module decides requests, so its `services` must include authz")]
    NeedsAuthz,
    #[error(
        "a hot restart needs PostgreSQL, because only one process can open SQLite; \
         stop Envoy and start it again, or set KEYWARD_DATABASE_URL"
    )]
    HotRestartOnSqlite,
    #[error(transparent)]
    Start(#[from] StartError),
    #[error(transparent)]
    Logging(#[from] LogSetupError),
    #[error(transparent)]
    Tracing(#[from] TraceSetupError),
    #[error("cannot start a thread: {0}")]
    Thread(#[from] io::Error),
}

/// What the filters share.
pub struct Instance {
    pub gateway: Arc<Gateway>,
    pub runtime: Handle,
    pub watcher: Watcher,
    detached: TaskTracker,
}

impl Instance {
    /// It is never freed, so that a request need not count a reference to it.
    pub fn start(gateway: Arc<Gateway>, runtime: &Handle) -> &'static Self {
        let instance: &Self = Box::leak(Box::new(Self {
            gateway,
            runtime: runtime.clone(),
            watcher: Watcher::default(),
            detached: TaskTracker::new(),
        }));
        runtime.spawn(instance.watcher.run(&instance.gateway));
        instance
    }

    /// Does the work on this thread for as far as it need not wait, and the rest on Keyward's own.
    pub fn run_detached(&self, work: impl Future<Output = ()> + Send + 'static) {
        let _runtime = self.runtime.enter();
        let mut work = Box::pin(work);
        let polled = work.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        if polled.is_pending() {
            self.detached.spawn(work);
        }
    }
}

struct Running {
    instance: &'static Instance,
    stop: CancellationToken,
    thread: JoinHandle<()>,
}

pub fn check_config() -> Result<(), ModuleError> {
    load_config(read_flags()?).map(drop)
}

/// It blocks until Keyward is ready, so that Envoy does not listen before.
pub fn start() -> Result<&'static Instance, ModuleError> {
    let mut running = RUNNING.lock();
    if let Some(running) = &*running {
        return Ok(running.instance);
    }
    // It fails only if a provider is installed already.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    telemetry::start_queued_logging()?;
    let started = start_server();
    // So that these lines come before an error, and before Envoy's own.
    telemetry::flush_logs();
    Ok(running.insert(started?).instance)
}

/// Flushes what is held in memory. Call it once Envoy has no request left.
pub fn stop() {
    if let Some(Running { stop, thread, .. }) = RUNNING.lock().take() {
        stop.cancel();
        // A panic there has been printed already.
        let _ = thread.join();
    }
    telemetry::flush_logs();
}

fn start_server() -> Result<Running, ModuleError> {
    let flags = read_flags()?;
    let file = WatchedConfig::new(flags.config_path());
    let config = load_config(flags)?;
    let is_hot_restart = is_hot_restart(std::env::args_os());
    if is_hot_restart && config.settings.database_url.is_none() {
        return Err(ModuleError::HotRestartOnSqlite);
    }
    let runtime = Builder::new_multi_thread()
        .thread_name("keyward")
        .enable_all()
        .build()?;
    let traces = {
        let _runtime = runtime.enter();
        Traces::start()?
    };
    let server = runtime.block_on(Server::start(config, file, Host::Envoy { is_hot_restart }))?;
    let gateway = server.gateway().ok_or(ModuleError::NeedsAuthz)?;
    let instance = Instance::start(gateway.clone(), runtime.handle());

    let stop = CancellationToken::new();
    let stopping = stop.clone().cancelled_owned();
    let thread = thread::Builder::new()
        .name("keyward-main".into())
        .spawn(move || {
            runtime.block_on(server.run_until(async {
                stopping.await;
                instance.detached.close();
                let _ = timeout(DETACHED_DEADLINE, instance.detached.wait()).await;
            }));
            let _runtime = runtime.enter();
            drop(traces);
        })?;
    Ok(Running {
        instance,
        stop,
        thread,
    })
}

/// The command line is Envoy's, so only the environment can set them.
fn read_flags() -> Result<Flags, ModuleError> {
    Flags::augment_args(Command::new("keyward"))
        .try_get_matches_from(["keyward"])
        .and_then(|matches| Flags::from_arg_matches(&matches))
        .map_err(|error| {
            let text = error.to_string();
            let cause = text.lines().next().unwrap_or_default();
            ModuleError::Variable(name_the_variable(cause.trim_start_matches("error: ")))
        })
}

/// The parser's message names the flag that a variable stands for.
fn name_the_variable(message: &str) -> String {
    let command = Flags::augment_args(Command::new("keyward"));
    let found = command.get_arguments().find_map(|flag| {
        let is_named = message.contains(&format!("'--{} ", flag.get_long()?));
        if is_named { flag.get_env() } else { None }
    });
    match found {
        Some(variable) => format!("{}: {message}", variable.display()),
        None => message.to_owned(),
    }
}

fn load_config(flags: Flags) -> Result<Config, ModuleError> {
    let config = Config::load_with_flags(flags)?;
    if !config.settings.runs(Service::Authz) {
        return Err(ModuleError::NeedsAuthz);
    }
    Ok(config)
}

/// Envoy tells a module that only through its own command line.
fn is_hot_restart(arguments: impl Iterator<Item = std::ffi::OsString>) -> bool {
    let line: Vec<String> = arguments
        .map(|argument| argument.to_string_lossy().into_owned())
        .collect();
    let mut words = line.iter().flat_map(|argument| argument.split([' ', '=']));
    words.any(|word| word == "--restart-epoch") && words.next().is_some_and(|epoch| epoch != "0")
}
