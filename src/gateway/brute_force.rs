//! Slows an address that tries many unknown keys, without locking out the honest callers who share it. Many addresses
//! that each try a few share a bounded number of look-ups, which leaves room for everybody else's.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::cache::Unavailable;
use crate::model::secret::KeyDigest;
use crate::model::time::{MINUTE, SECOND, Timestamp};
use crate::policy::BruteForceLimits;

const MAX_ADDRESSES: u64 = 50_000;
/// Doubtful look-ups wait here and not for the database, so that no other has more than a few of them ahead of it.
const MAX_DOUBTFUL_RUNNING: usize = 4;
const MAX_DOUBTFUL_WAITING: usize = 512;
const DOUBTFUL_PATIENCE: Duration = Duration::from_millis(400);

#[derive(Default)]
struct Record {
    /// Parts of the digests of the unknown keys since `counting_since`.
    unknown: HashSet<u32>,
    counting_since: Timestamp,
    slowed_until: Timestamp,
    second: Timestamp,
    lookups: u32,
}

/// By address, or by /64 for IPv6, where one host has many. Callers whose address is unknown count as one.
pub struct BruteForceGuard {
    records: Cache<Option<IpAddr>, Arc<Mutex<Record>>>,
    waiting: Semaphore,
    running: Semaphore,
}

impl Default for BruteForceGuard {
    fn default() -> Self {
        let records = Cache::builder()
            .max_capacity(MAX_ADDRESSES)
            .time_to_idle(Duration::from_secs(120))
            .build();
        Self {
            records,
            waiting: Semaphore::new(MAX_DOUBTFUL_WAITING),
            running: Semaphore::new(MAX_DOUBTFUL_RUNNING),
        }
    }
}

fn network(client: Option<IpAddr>) -> Option<IpAddr> {
    client.map(|client| match client {
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64).into(),
        v4 => v4,
    })
}

impl BruteForceGuard {
    /// Whether the address has sent an unknown key within the last minute or two.
    pub fn is_suspect(&self, client: Option<IpAddr>, now: Timestamp) -> bool {
        self.records
            .get(&network(client))
            .is_some_and(|record| record.lock().counting_since.plus(2 * MINUTE) > now)
    }

    /// Hold it during a look-up that will most likely find nothing.
    pub async fn acquire_lookup_permit(&self) -> Result<SemaphorePermit<'_>, Unavailable> {
        let _waiting = self.waiting.try_acquire().map_err(|_| Unavailable)?;
        tokio::time::timeout(DOUBTFUL_PATIENCE, self.running.acquire())
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or(Unavailable)
    }

    pub fn allows_lookup(
        &self,
        client: Option<IpAddr>,
        rules: BruteForceLimits,
        now: Timestamp,
    ) -> bool {
        let Some(record) = self.records.get(&network(client)) else {
            return true;
        };
        let mut record = record.lock();
        // Further off than it was ever set, it is from before the clock was set back.
        if record.slowed_until <= now || record.slowed_until > now.plus(2 * MINUTE) {
            return true;
        }
        if record.second < now.floor(SECOND) || record.second > now.plus(5 * SECOND) {
            (record.second, record.lookups) = (now.floor(SECOND), 0);
        }
        record.lookups = record.lookups.saturating_add(1);
        record.lookups <= rules.lookups_per_second
    }

    pub fn note(
        &self,
        client: Option<IpAddr>,
        digest: &KeyDigest,
        rules: BruteForceLimits,
        now: Timestamp,
    ) {
        let record = self.records.get_with(network(client), Arc::default);
        let mut record = record.lock();
        if record.counting_since.plus(MINUTE) <= now || record.counting_since > now.plus(MINUTE) {
            (record.counting_since, record.unknown) = (now, HashSet::new());
        }
        record
            .unknown
            .insert(u32::from_be_bytes(std::array::from_fn(|index| {
                digest.0[index]
            })));
        if record.unknown.len() >= rules.max_unknown_keys {
            (record.slowed_until, record.counting_since, record.unknown) =
                (now.plus(MINUTE), now, HashSet::new());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RULES: BruteForceLimits = BruteForceLimits {
        max_unknown_keys: 10,
        lookups_per_second: 2,
    };
    const START: Timestamp = Timestamp(1_800_000_000_000);

    fn allowed(brute_force: &BruteForceGuard, client: &str, now: Timestamp) -> usize {
        (0..5)
            .filter(|_| brute_force.allows_lookup(client.parse().ok(), RULES, now))
            .count()
    }

    #[test]
    fn one_wrong_key_sent_often_is_not_guessing() {
        let brute_force = BruteForceGuard::default();
        (0..50).for_each(|_| {
            brute_force.note(
                "192.0.2.1".parse().ok(),
                &KeyDigest::of(b"stale"),
                RULES,
                START,
            )
        });
        assert_eq!(allowed(&brute_force, "192.0.2.1", START), 5);
    }

    #[test]
    fn a_whole_ipv6_network_is_slowed_for_a_minute() {
        let brute_force = BruteForceGuard::default();
        (0..10).for_each(|n| {
            brute_force.note(
                format!("2001:db8::{n}").parse().ok(),
                &KeyDigest::of(&[n]),
                RULES,
                START,
            )
        });
        assert_eq!(allowed(&brute_force, "2001:db8::ffff", START), 2);
        assert_eq!(
            allowed(&brute_force, "2001:db8::ffff", START.plus(SECOND)),
            2
        );
        assert_eq!(allowed(&brute_force, "2001:db8:0:1::1", START), 5);
        assert_eq!(
            allowed(&brute_force, "2001:db8::ffff", START.plus(MINUTE)),
            5
        );
        assert_eq!(
            allowed(&brute_force, "2001:db8::ffff", START.plus(-30 * SECOND)),
            2
        );
        assert_eq!(
            allowed(&brute_force, "2001:db8::ffff", START.plus(-10 * MINUTE)),
            5
        );
    }
}
