//! Keeps a tenant's imports from testing hashes faster than the gateway lets anybody test keys.
//!
//! A refusal of a hash says that somebody has that key. So each new hash counts as a guess, which the gateway's rate
//! pays off over time. A tenant within the gateway's allowance is told which hash is taken. Beyond it, a dry run does
//! not look, and a real import goes through as long as no hash is taken. If one is, the tenant is told only to wait
//! until its guesses are paid off.

use std::sync::Arc;
use std::time::{Duration, Instant};

use moka::sync::Cache;
use parking_lot::Mutex;

use crate::policy::BruteForceLimits;

/// How far ahead of the gateway's rate imports may run. Each of those guesses is a stored and audited key.
const MAX_UNPAID: f64 = 10_000.0;
const MAX_TENANTS: u64 = 100_000;

#[derive(Debug, PartialEq)]
pub enum ImportAllowance {
    /// The tenant may learn which hashes are taken.
    Disclose,
    /// It may store the batch, and learn nothing else.
    StoreOnly,
    Wait(Duration),
}

/// One tenant's guesses.
#[derive(Default)]
pub struct GuessBucket {
    /// When the gateway's rate will have paid them all off.
    paid_at: Option<Instant>,
    /// After a blind batch that held a taken hash: when the wait ends, and how many hashes it has paid for.
    held: Option<(Instant, usize)>,
}

fn rate(rules: BruteForceLimits) -> f64 {
    f64::from(rules.lookups_per_second.max(1))
}

impl GuessBucket {
    fn unpaid(&self, rules: BruteForceLimits, now: Instant) -> f64 {
        self.paid_at.map_or(0.0, |at| {
            at.saturating_duration_since(now).as_secs_f64() * rate(rules)
        })
    }

    pub fn allowance(
        &self,
        hashes: usize,
        rules: BruteForceLimits,
        now: Instant,
    ) -> ImportAllowance {
        let total = self.unpaid(rules, now) + hashes as f64;
        match self.held {
            _ if hashes == 0 => ImportAllowance::Disclose,
            Some((until, _)) if now < until => ImportAllowance::Wait(until - now),
            Some((_, paid_for)) if hashes <= paid_for => ImportAllowance::Disclose,
            _ if total <= rules.max_unknown_keys as f64 => ImportAllowance::Disclose,
            _ if total <= MAX_UNPAID => ImportAllowance::StoreOnly,
            _ => ImportAllowance::Wait(Duration::from_secs_f64((total - MAX_UNPAID) / rate(rules))),
        }
    }

    pub fn add(&mut self, hashes: usize, rules: BruteForceLimits, now: Instant) {
        if hashes > 0 {
            let from = self.paid_at.map_or(now, |at| at.max(now));
            self.paid_at = Some(from + Duration::from_secs_f64(hashes as f64 / rate(rules)));
            self.held = None;
        }
    }

    /// Follows [`Self::add`] for a blind batch that held a taken hash. Returns how long the tenant must wait.
    pub fn hold(&mut self, hashes: usize, rules: BruteForceLimits, now: Instant) -> Duration {
        let beyond_allowance = (self.unpaid(rules, now) - rules.max_unknown_keys as f64).max(0.0);
        let wait = Duration::from_secs_f64(beyond_allowance / rate(rules));
        self.held = Some((now + wait, hashes));
        wait
    }
}

/// Each replica keeps its own, as it does for the gateway's guesses.
pub struct ImportThrottle(Cache<String, Arc<Mutex<GuessBucket>>>);

impl Default for ImportThrottle {
    fn default() -> Self {
        Self(
            Cache::builder()
                .max_capacity(MAX_TENANTS)
                .time_to_idle(Duration::from_secs(4 * 3_600))
                .build(),
        )
    }
}

impl ImportThrottle {
    pub fn bucket_of(&self, tenant: String) -> Arc<Mutex<GuessBucket>> {
        self.0.get_with(tenant, Arc::default)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RULES: BruteForceLimits = BruteForceLimits {
        max_unknown_keys: 100,
        lookups_per_second: 5,
    };

    #[test]
    fn a_taken_hash_is_named_no_sooner_than_the_gateway_would_find_it() {
        let (mut bucket, start) = (GuessBucket::default(), Instant::now());
        assert_eq!(
            [
                bucket.allowance(100, RULES, start),
                bucket.allowance(101, RULES, start)
            ],
            [ImportAllowance::Disclose, ImportAllowance::StoreOnly]
        );
        bucket.add(5_000, RULES, start);
        let wait = bucket.hold(1_000, RULES, start);
        assert_eq!(
            (wait.as_secs(), bucket.allowance(1, RULES, start)),
            (980, ImportAllowance::Wait(wait))
        );
        assert_eq!(
            bucket.allowance(1_000, RULES, start + wait),
            ImportAllowance::Disclose
        );
        bucket.add(1_000, RULES, start + wait);
        assert_eq!(
            bucket.allowance(1, RULES, start + wait),
            ImportAllowance::StoreOnly
        );
    }

    #[test]
    fn a_long_import_comes_down_to_the_gateways_rate() {
        let (mut bucket, start) = (GuessBucket::default(), Instant::now());
        bucket.add(10_000, RULES, start);
        assert_eq!(
            bucket.allowance(1_000, RULES, start),
            ImportAllowance::Wait(Duration::from_secs(200))
        );
        assert_eq!(
            bucket.allowance(1_000, RULES, start + Duration::from_secs(200)),
            ImportAllowance::StoreOnly
        );
    }
}
