//! The gateway's own count of requests, kept in memory between frames, and the source of this
//! process's dedup ids.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use foldhash::HashMap;
use foldhash::quality::RandomState;
use parking_lot::Mutex;

use crate::model::entry::{DedupId, RequestCount};
use crate::model::names::WorkspaceId;
use crate::model::time::{DAY, Timestamp};

/// So that requests with different credentials seldom wait for the same lock.
const SHARDS: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct CountKey {
    workspace_id: i64,
    /// A randomly seeded hash in place of the credential, so that a hit allocates nothing.
    credential_hash: u64,
    /// Days since 1970.
    day: i64,
}

pub struct RequestCounter {
    shards: Box<[Mutex<HashMap<CountKey, RequestCount>>]>,
    hasher: RandomState,
    origin: i64,
    next_serial: AtomicI64,
}

impl Default for RequestCounter {
    fn default() -> Self {
        Self {
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
            hasher: RandomState::default(),
            origin: rand::random(),
            next_serial: AtomicI64::new(0),
        }
    }
}

impl RequestCounter {
    /// Returns a new id at each call.
    pub fn dedup_id(&self) -> DedupId {
        DedupId {
            origin: self.origin,
            serial: self.next_serial.fetch_add(1, Relaxed),
        }
    }

    /// Counts one use of a credential. If `is_tracked`, an access-log entry is expected for it.
    pub fn count(&self, workspace: WorkspaceId, credential: &str, at: Timestamp, is_tracked: bool) {
        let expected = u64::from(is_tracked);
        self.add(workspace.0, credential, at.0, at.0, expected);
    }

    /// Removes and returns all the counts.
    pub(super) fn take(&self) -> Vec<(CountKey, RequestCount)> {
        let mut counts = Vec::new();
        for shard in &self.shards {
            let mut shard = shard.lock();
            // Room is kept for as many again, and given back after a peak.
            let taken = shard.len();
            counts.extend(shard.drain());
            shard.shrink_to(4 * taken);
        }
        counts
    }

    /// Keeps for the next frame a count that was taken and could not be stored.
    pub(super) fn put_back(&self, count: &RequestCount) {
        self.add(
            count.workspace_id,
            &count.credential,
            count.first_at,
            count.last_at,
            count.expected,
        );
    }

    fn add(&self, workspace_id: i64, credential: &str, first_at: i64, last_at: i64, expected: u64) {
        let credential_hash = self.hasher.hash_one(credential);
        let key = CountKey {
            workspace_id,
            credential_hash,
            day: last_at.div_euclid(DAY),
        };
        let mut shard = self.shards[credential_hash as usize % SHARDS].lock();
        let count = shard.entry(key).or_insert_with(|| RequestCount {
            workspace_id,
            credential: credential.into(),
            first_at,
            last_at,
            expected: 0,
            dedup_id: None,
        });
        count.first_at = count.first_at.min(first_at);
        count.last_at = count.last_at.max(last_at);
        count.expected += expected;
    }
}

/// Gives one dedup id to all of a segment's counts for one credential and day, which are added up
/// before they are stored. The serials have no gaps, so their bits take no room.
pub struct CountIds {
    next: DedupId,
    of_segment: HashMap<CountKey, i64>,
}

impl Default for CountIds {
    fn default() -> Self {
        let next = DedupId {
            origin: rand::random(),
            serial: 0,
        };
        Self {
            next,
            of_segment: HashMap::default(),
        }
    }
}

impl CountIds {
    pub fn start_segment(&mut self) {
        let used = self.of_segment.len();
        self.of_segment.clear();
        self.of_segment.shrink_to(used);
    }

    pub fn id_of(&mut self, key: CountKey) -> DedupId {
        let serial = *self.of_segment.entry(key).or_insert_with(|| {
            self.next.serial += 1;
            self.next.serial - 1
        });
        DedupId {
            serial,
            ..self.next
        }
    }
}
