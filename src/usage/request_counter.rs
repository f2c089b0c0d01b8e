//! The gateway's own count of requests, kept in memory between writes.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::model::entry::{DedupId, RequestCount};
use crate::model::names::WorkspaceId;
use crate::model::time::{DAY, Timestamp};

const SHARDS: usize = 64;

/// By workspace, a randomly seeded 64-bit hash of the credential, and day, so that a hit allocates nothing.
type RequestCountShard = HashMap<(i64, u64, i64), RequestCount>;

pub struct RequestCounter {
    shards: Box<[Mutex<RequestCountShard>]>,
    hasher: foldhash::quality::RandomState,
    origin: i64,
    serial: AtomicI64,
}

impl Default for RequestCounter {
    fn default() -> Self {
        let shards = (0..SHARDS).map(|_| Mutex::default()).collect();
        Self {
            shards,
            hasher: Default::default(),
            origin: rand::random(),
            serial: AtomicI64::new(0),
        }
    }
}

impl RequestCounter {
    pub fn dedup_id(&self) -> DedupId {
        DedupId {
            origin: self.origin,
            serial: self.serial.fetch_add(1, Relaxed),
        }
    }

    /// Notes one use of a credential. If `is_tracked`, an access-log entry is expected for it.
    pub fn count(&self, workspace: WorkspaceId, credential: &str, at: Timestamp, is_tracked: bool) {
        self.add(workspace.0, credential, [at.0; 2], is_tracked.into());
    }

    pub(super) fn add(
        &self,
        workspace_id: i64,
        credential: &str,
        [first_at, last_at]: [i64; 2],
        expected: u64,
    ) {
        let hash = self.hasher.hash_one(credential);
        let mut shard = self.shards[hash as usize % SHARDS].lock();
        let new = || RequestCount {
            workspace_id,
            credential: credential.into(),
            first_at,
            last_at,
            expected: 0,
        };
        let count = shard
            .entry((workspace_id, hash, last_at.div_euclid(DAY)))
            .or_insert_with(new);
        (count.first_at, count.last_at) =
            (count.first_at.min(first_at), count.last_at.max(last_at));
        count.expected += expected;
    }

    pub fn take(&self) -> Vec<RequestCount> {
        self.shards
            .iter()
            .flat_map(|shard| std::mem::take(&mut *shard.lock()).into_values())
            .collect()
    }
}
