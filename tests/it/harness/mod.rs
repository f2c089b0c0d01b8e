//! Starts processes and talks to them, knowing only what a user knows: flags, files, logs and the
//! wire.
//!
//! Most tests need a [`Stack`]. One that needs no proxy takes a [`Keyward`], and one with another
//! shape puts [`Keyward`], [`Envoy`] and [`Upstream`] together itself. Everything stops when it is
//! dropped.

mod browser;
mod certificates;
pub mod clock;
pub mod console;
mod database;
mod envoy;
mod fake_clock;
mod fleet;
mod folder;
mod http;
mod issuer;
mod key;
mod keyward;
mod link;
pub mod module;
mod nginx;
mod port;
pub mod postgres;
mod process;
mod receiver;
mod redis;
mod replication;
mod response;
mod seeded;
mod snapshot;
mod stack;
mod upstream;

use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};

pub use browser::Browser;
pub use certificates::CertificateAuthority;
pub use clock::{eventually, wait_until};
pub use console::Visitor;
pub use database::SqliteFile;
pub use envoy::{Envoy, Tweak, binary as envoy_binary};
pub use fleet::{Fleet, LONG_REDIS_TIMEOUT, SHORT_REDIS_TIMEOUT, start_replicas};
pub use folder::{ADMIN_TOKEN, Folder};
pub use http::{Client, Request};
pub use issuer::Issuer;
pub use key::{Key, sha256_hex};
pub use keyward::{Keyward, Setup};
pub use link::{Condition, Link};
pub use nginx::Nginx;
pub use port::Port;
pub use postgres::Postgres;
pub use process::Process;
pub use receiver::{HOOK_SECRET, Receiver};
pub use redis::Redis;
pub use replication::PostgresServer;
pub use response::{Response, Stream};
pub use seeded::{start_with_shell, start_with_tenants};
pub use snapshot::assert_snapshot;
pub use stack::{ACME, Stack};
pub use upstream::{Feed, Upstream, UpstreamRequest};

/// Tests are synchronous, so that they read straight down. Their clients and upstreams share this
/// runtime.
static RUNTIME: LazyLock<Runtime> = LazyLock::new(new_runtime);

fn new_runtime() -> Runtime {
    Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .unwrap()
}

pub fn block_on<F: Future>(future: F) -> F::Output {
    RUNTIME.block_on(future)
}
