//! Slows the guessing of keys, without locking out honest callers.
//!
//! Only look-ups that miss the cache are limited, so a cached key works from any address. There are
//! two limits:
//!
//! - An address that sends `max_unknown_keys` different unknown keys in a minute is throttled to
//!   `lookups_per_second` for the next minute.
//! - Addresses that have sent any unknown key lately share a few permits. Many addresses that each
//!   try a few keys thus leave the database free for everybody else.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use crate::cache::Unavailable;
use crate::model::secret::KeyDigest;
use crate::model::time::{MINUTE, SECOND, Timestamp};
use crate::policy::BruteForceLimits;
use crate::policy::addresses::network_of;

const MAX_ADDRESSES: u64 = 50_000;
/// Suspect look-ups queue here and not at the database, so that no other look-up has more than a
/// few of them ahead of it.
const MAX_SUSPECT_RUNNING: usize = 4;
const MAX_SUSPECT_WAITING: usize = 512;
const PERMIT_TIMEOUT: Duration = Duration::from_millis(400);

/// A time that lies further ahead than it is ever set is from before the clock was set back, and
/// counts as expired.
#[derive(Default)]
struct AddressState {
    /// The first four bytes of the digest of each unknown key since `counting_since`.
    unknown_keys: HashSet<u32>,
    counting_since: Timestamp,
    throttled_until: Timestamp,
    current_second: Timestamp,
    lookups_this_second: u32,
}

impl AddressState {
    fn restart_count(&mut self, now: Timestamp) {
        self.counting_since = now;
        self.unknown_keys = HashSet::new();
    }
}

pub struct BruteForceGuard {
    /// By [`network_of`]. Callers whose address is unknown count as one.
    addresses: Cache<Option<IpAddr>, Arc<Mutex<AddressState>>>,
    waiting: Semaphore,
    running: Semaphore,
}

impl Default for BruteForceGuard {
    fn default() -> Self {
        Self {
            addresses: Cache::builder()
                .max_capacity(MAX_ADDRESSES)
                .time_to_idle(Duration::from_secs(120))
                .build(),
            waiting: Semaphore::new(MAX_SUSPECT_WAITING),
            running: Semaphore::new(MAX_SUSPECT_RUNNING),
        }
    }
}

impl BruteForceGuard {
    /// Whether the address has sent an unknown key within the last minute or two.
    pub fn is_suspect(&self, client: Option<IpAddr>, now: Timestamp) -> bool {
        match self.addresses.get(&network_of(client)) {
            Some(state) => state.lock().counting_since.plus(2 * MINUTE) > now,
            None => false,
        }
    }

    /// Hold the permit during a look-up that will most likely find nothing.
    pub async fn acquire_lookup_permit(&self) -> Result<SemaphorePermit<'_>, Unavailable> {
        let _waiting = self.waiting.try_acquire().map_err(|_| Unavailable)?;
        match timeout(PERMIT_TIMEOUT, self.running.acquire()).await {
            Ok(Ok(permit)) => Ok(permit),
            _ => Err(Unavailable),
        }
    }

    /// Counts a look-up against the address's rate, if the address is throttled.
    pub fn try_spend_lookup(
        &self,
        client: Option<IpAddr>,
        limits: BruteForceLimits,
        now: Timestamp,
    ) -> bool {
        let Some(state) = self.addresses.get(&network_of(client)) else {
            return true;
        };
        let mut state = state.lock();
        if state.throttled_until <= now || state.throttled_until > now.plus(2 * MINUTE) {
            return true;
        }
        let second = now.floor(SECOND);
        if state.current_second < second || state.current_second > now.plus(5 * SECOND) {
            state.current_second = second;
            state.lookups_this_second = 0;
        }
        state.lookups_this_second = state.lookups_this_second.saturating_add(1);
        state.lookups_this_second <= limits.lookups_per_second
    }

    pub fn record_unknown_key(
        &self,
        client: Option<IpAddr>,
        digest: &KeyDigest,
        limits: BruteForceLimits,
        now: Timestamp,
    ) {
        let state = self.addresses.get_with(network_of(client), Arc::default);
        let mut state = state.lock();
        if state.counting_since.plus(MINUTE) <= now || state.counting_since > now.plus(MINUTE) {
            state.restart_count(now);
        }
        let [a, b, c, d, ..] = digest.0;
        state.unknown_keys.insert(u32::from_be_bytes([a, b, c, d]));
        if state.unknown_keys.len() >= limits.max_unknown_keys {
            tracing::debug!(
                client = client.map(tracing::field::display),
                "an address sent too many unknown keys, and its look-ups are throttled for a minute"
            );
            state.throttled_until = now.plus(MINUTE);
            state.restart_count(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: BruteForceLimits = BruteForceLimits {
        max_unknown_keys: 10,
        lookups_per_second: 2,
    };
    const START: Timestamp = Timestamp(1_800_000_000_000);

    fn allowed_of_five(guard: &BruteForceGuard, client: &str, now: Timestamp) -> usize {
        let mut allowed = 0;
        for _ in 0..5 {
            allowed += usize::from(guard.try_spend_lookup(client.parse().ok(), LIMITS, now));
        }
        allowed
    }

    fn after_ten_guesses_from_one_network() -> BruteForceGuard {
        let guard = BruteForceGuard::default();
        for n in 0..10 {
            let client = format!("2001:db8::{n}").parse().ok();
            guard.record_unknown_key(client, &KeyDigest::of(&[n]), LIMITS, START);
        }
        guard
    }

    #[test]
    fn one_wrong_key_sent_often_is_not_guessing() {
        let guard = BruteForceGuard::default();
        for _ in 0..50 {
            guard.record_unknown_key(
                "192.0.2.1".parse().ok(),
                &KeyDigest::of(b"stale"),
                LIMITS,
                START,
            );
        }
        assert_eq!(allowed_of_five(&guard, "192.0.2.1", START), 5);
    }

    #[test]
    fn a_whole_ipv6_network_is_throttled_for_a_minute() {
        let guard = after_ten_guesses_from_one_network();
        assert_eq!(allowed_of_five(&guard, "2001:db8::ffff", START), 2);
        assert_eq!(
            allowed_of_five(&guard, "2001:db8::ffff", START.plus(SECOND)),
            2
        );
        assert_eq!(allowed_of_five(&guard, "2001:db8:0:1::1", START), 5);
        assert_eq!(
            allowed_of_five(&guard, "2001:db8::ffff", START.plus(MINUTE)),
            5
        );
    }

    #[test]
    fn a_clock_that_is_set_back_does_not_prolong_the_throttle() {
        let guard = after_ten_guesses_from_one_network();
        assert_eq!(
            allowed_of_five(&guard, "2001:db8::ffff", START.plus(SECOND)),
            2
        );
        assert_eq!(
            allowed_of_five(&guard, "2001:db8::ffff", START.plus(-30 * SECOND)),
            2
        );
        assert_eq!(
            allowed_of_five(&guard, "2001:db8::ffff", START.plus(-10 * MINUTE)),
            5
        );
    }
}
