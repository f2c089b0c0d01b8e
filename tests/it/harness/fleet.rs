//! Replicas on one PostgreSQL and one Redis. Each has an Envoy of its own, and its own breakable
//! link to the database.

use super::clock::{self, DAY, MINUTE};
use super::{Folder, Keyward, Link, Postgres, Redis, Setup, Stack};

/// Config with which a busy test machine does not make Redis count as away.
pub const LONG_REDIS_TIMEOUT: &str = "quota: {redis_timeout: 20s}\n";
/// For a test that waits for the timeout. It is still several times the default.
pub const SHORT_REDIS_TIMEOUT: &str = "quota: {redis_timeout: 2s}\n";

pub struct Fleet<const N: usize> {
    pub replicas: [Stack; N],
    pub links: [Link; N],
    pub postgres: Postgres,
    pub redis: Redis,
}

impl<const N: usize> Fleet<N> {
    pub fn start(config: &str) -> Self {
        Self::start_on(Setup::Postgres, config)
    }

    /// With [`Setup::Module`], each replica is in its Envoy's process.
    pub fn start_on(setup: Setup, config: &str) -> Self {
        let postgres = Postgres::new();
        let redis = Redis::start();
        let links: [Link; N] = std::array::from_fn(|_| Link::new());
        let urls = links.each_ref().map(|link| postgres.url_via(link.addr));
        let replicas = start_replicas_on(setup, config, urls, &redis);
        Self {
            replicas,
            links,
            postgres,
            redis,
        }
    }
}

/// Starts a replica for each URL of the database, and creates the workspace `acme`.
pub fn start_replicas<const N: usize>(
    config: &str,
    urls: [String; N],
    redis: &Redis,
) -> [Stack; N] {
    start_replicas_on(Setup::Postgres, config, urls, redis)
}

fn start_replicas_on<const N: usize>(
    setup: Setup,
    config: &str,
    urls: [String; N],
    redis: &Redis,
) -> [Stack; N] {
    clock::wait_for_room_in_window(DAY, 2 * MINUTE);
    let start_replica = |url: String| {
        let mut folder = Folder::with_config(config)
            .env("KEYWARD_REDIS_URL", redis.url())
            .env("KEYWARD_DATABASE_URL", url);
        folder.runs_module = setup == Setup::Module;
        Stack::in_front_of(Keyward::start_in(&folder, ""), &[])
    };
    // They start together, and so race to migrate.
    let replicas = std::thread::scope(|scope| {
        urls.map(|url| scope.spawn(|| start_replica(url)))
            .map(|thread| thread.join().unwrap())
    });
    replicas[0]
        .keyward
        .workspace("acme", serde_json::json!({"limits": {"day": 1_000_000}}));
    replicas
}
