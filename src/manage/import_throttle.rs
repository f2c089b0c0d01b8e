//! Keeps a tenant's imports from testing hashes faster than the gateway lets anybody test keys.
//!
//! Refusing a hash tells the tenant that somebody has that key. So each new hash counts as a guess.
//! Guesses fill a leaky bucket, which drains at the gateway's rate for unknown keys:
//!
//! - While the bucket is within the gateway's allowance, the tenant is told which hash is taken.
//! - Beyond it, a dry run does not look, and a real import goes through as long as no hash is
//!   taken. If one is, the tenant is told only to wait until the bucket is back at the allowance.
//! - Beyond [`MAX_LEVEL`], every import waits.

use std::sync::Arc;
use std::time::{Duration, Instant};

use moka::sync::Cache;
use parking_lot::Mutex;

use crate::model::names::DEFAULT_NAME;
use crate::model::tenant::Workspace;
use crate::policy::BruteForceLimits;

/// How many guesses ahead of the gateway's rate imports may run. Each of them is a stored and
/// audited key.
const MAX_LEVEL: f64 = 10_000.0;
const MAX_TENANTS: u64 = 100_000;
const FORGET_IDLE_TENANT_AFTER: Duration = Duration::from_secs(4 * 3_600);

/// What one import may do.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ImportAllowance {
    /// The tenant may learn which hashes are taken.
    Disclose,
    /// The tenant may store the keys, and learn nothing else.
    StoreOnly,
    Wait(Duration),
}

/// A bucket for each tenant. Each replica keeps its own, as it does for the brute-force guard.
pub struct ImportThrottle {
    buckets: Cache<String, Arc<Mutex<GuessBucket>>>,
}

impl Default for ImportThrottle {
    fn default() -> Self {
        let buckets = Cache::builder()
            .max_capacity(MAX_TENANTS)
            .time_to_idle(FORGET_IDLE_TENANT_AFTER)
            .build();
        Self { buckets }
    }
}

impl ImportThrottle {
    /// An organization's workspaces share a bucket, since its admins can make more of them. Those
    /// in `default` belong to unrelated tenants, so each has its own.
    pub fn bucket_of(&self, workspace: &Workspace) -> Arc<Mutex<GuessBucket>> {
        let tenant = if &*workspace.org == DEFAULT_NAME {
            format!("{DEFAULT_NAME}/{}", workspace.slug)
        } else {
            workspace.org.to_string()
        };
        self.buckets.get_with(tenant, Arc::default)
    }
}

/// One tenant's guesses.
#[derive(Default)]
pub struct GuessBucket {
    empty_at: Option<Instant>,
    penalty: Option<Penalty>,
}

/// The wait that follows a `StoreOnly` import with a taken hash. Once it is over, one import of up
/// to as many hashes is told which are taken.
#[derive(Clone, Copy)]
struct Penalty {
    until: Instant,
    hashes: usize,
}

/// In guesses a second.
fn drain_rate(limits: BruteForceLimits) -> f64 {
    f64::from(limits.lookups_per_second.max(1))
}

fn time_to_drain(guesses: f64, limits: BruteForceLimits) -> Duration {
    Duration::from_secs_f64(guesses / drain_rate(limits))
}

impl GuessBucket {
    /// How many guesses have not drained yet.
    fn level(&self, limits: BruteForceLimits, now: Instant) -> f64 {
        let Some(empty_at) = self.empty_at else {
            return 0.0;
        };
        empty_at.saturating_duration_since(now).as_secs_f64() * drain_rate(limits)
    }

    /// What an import of this many new hashes may do. It does not count them.
    pub fn allowance(
        &self,
        hashes: usize,
        limits: BruteForceLimits,
        now: Instant,
    ) -> ImportAllowance {
        if hashes == 0 {
            return ImportAllowance::Disclose;
        }
        if let Some(penalty) = self.penalty {
            if now < penalty.until {
                return ImportAllowance::Wait(penalty.until - now);
            }
            if hashes <= penalty.hashes {
                return ImportAllowance::Disclose;
            }
        }
        let level = self.level(limits, now) + hashes as f64;
        if level <= limits.max_unknown_keys as f64 {
            ImportAllowance::Disclose
        } else if level <= MAX_LEVEL {
            ImportAllowance::StoreOnly
        } else {
            ImportAllowance::Wait(time_to_drain(level - MAX_LEVEL, limits))
        }
    }

    pub fn add(&mut self, hashes: usize, limits: BruteForceLimits, now: Instant) {
        if hashes == 0 {
            return;
        }
        let from = self.empty_at.map_or(now, |at| at.max(now));
        self.empty_at = Some(from + time_to_drain(hashes as f64, limits));
        self.penalty = None;
    }

    /// Call it after [`Self::add`], for a `StoreOnly` import with a taken hash. Returns how long
    /// the tenant must wait.
    pub fn penalize(&mut self, hashes: usize, limits: BruteForceLimits, now: Instant) -> Duration {
        let beyond_allowance = (self.level(limits, now) - limits.max_unknown_keys as f64).max(0.0);
        let wait = time_to_drain(beyond_allowance, limits);
        self.penalty = Some(Penalty {
            until: now + wait,
            hashes,
        });
        wait
    }
}

#[cfg(test)]
mod tests {
    use super::ImportAllowance::{Disclose, StoreOnly, Wait};
    use super::*;

    const LIMITS: BruteForceLimits = BruteForceLimits {
        max_unknown_keys: 100,
        lookups_per_second: 5,
    };

    #[test]
    fn taken_hashes_are_disclosed_only_within_the_gateways_allowance() {
        let bucket = GuessBucket::default();
        let now = Instant::now();
        assert_eq!(bucket.allowance(100, LIMITS, now), Disclose);
        assert_eq!(bucket.allowance(101, LIMITS, now), StoreOnly);
    }

    #[test]
    fn a_taken_hash_is_named_no_sooner_than_the_gateway_would_find_it() {
        let mut bucket = GuessBucket::default();
        let start = Instant::now();
        bucket.add(5_000, LIMITS, start);
        let wait = bucket.penalize(1_000, LIMITS, start);
        assert_eq!(wait.as_secs(), 980);
        assert_eq!(bucket.allowance(1, LIMITS, start), Wait(wait));

        let later = start + wait;
        assert_eq!(bucket.allowance(1_000, LIMITS, later), Disclose);
        bucket.add(1_000, LIMITS, later);
        assert_eq!(bucket.allowance(1, LIMITS, later), StoreOnly);
    }

    #[test]
    fn a_long_import_comes_down_to_the_gateways_rate() {
        let mut bucket = GuessBucket::default();
        let start = Instant::now();
        bucket.add(10_000, LIMITS, start);
        let wait = Duration::from_secs(200);
        assert_eq!(bucket.allowance(1_000, LIMITS, start), Wait(wait));
        assert_eq!(bucket.allowance(1_000, LIMITS, start + wait), StoreOnly);
    }
}
