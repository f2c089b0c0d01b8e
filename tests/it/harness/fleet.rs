//! Replicas on one PostgreSQL and one Redis. Each has an Envoy of its own, and its own breakable link to the database.

use super::clock::{self, DAY, MINUTE};
use super::{Envoy, Folder, Keyward, Link, Postgres, Redis, Stack, Upstream};

/// A busy test machine may keep Redis waiting for longer than the default allows.
pub const PATIENT: &str = "quota: {redis_timeout: 450ms}\n";

pub struct Fleet<const N: usize> {
    pub replicas: [Stack; N],
    pub links: [Link; N],
    pub postgres: Postgres,
    pub redis: Redis,
}

impl<const N: usize> Fleet<N> {
    pub fn start(config: &str) -> Self {
        let (postgres, redis, links) = (
            Postgres::new(),
            Redis::start(),
            [(); N].map(|()| Link::new()),
        );
        let replicas = start_replicas(
            config,
            links.each_ref().map(|link| postgres.url_via(link.addr)),
            &redis,
        );
        Self {
            replicas,
            links,
            postgres,
            redis,
        }
    }
}

/// One for each URL of the database.
pub fn start_replicas<const N: usize>(
    config: &str,
    urls: [String; N],
    redis: &Redis,
) -> [Stack; N] {
    clock::make_room(DAY, 2 * MINUTE);
    let replica = |url: String| {
        let folder = Folder::with_config(config).env("KEYWARD_REDIS_URL", redis.url());
        let keyward = Keyward::start_in(&folder.env("KEYWARD_DATABASE_URL", url), "");
        let upstream = Upstream::start();
        Stack {
            envoy: Envoy::start(keyward.addr("grpc"), upstream.addr, &[]),
            keyward,
            upstream,
        }
    };
    // They start together, and so race to migrate.
    let replicas = std::thread::scope(|scope| {
        urls.map(|url| scope.spawn(|| replica(url)))
            .map(|thread| thread.join().unwrap())
    });
    replicas[0]
        .keyward
        .workspace("acme", serde_json::json!({"limits": {"day": 1_000_000}}));
    replicas
}
