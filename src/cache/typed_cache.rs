//! The memory for one kind of entry: what exists, what is known not to, and what is being loaded.

use std::hash::{BuildHasher, Hash, RandomState as SipState};
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, UnitWeighter};

use super::Unavailable;
use crate::model::change::Position;

const MAX_ABSENT: u64 = 20_000;
/// Enough that a table which grows holds up its readers for under a millisecond.
const SHARDS: usize = 64;

/// What memory holds for an id.
pub enum Peek<T> {
    Found(Arc<T>),
    /// The store is known to have no such thing.
    Absent,
    /// Only the store can say.
    Uncached,
}

/// The result of a load.
pub struct Loaded<T> {
    pub value: Option<Arc<T>>,
    /// The value reflects every write up to this position.
    pub read_at: Position,
}

// A derive would require `T: Clone`.
impl<T> Clone for Loaded<T> {
    fn clone(&self) -> Self {
        Self {
            value: self.value.clone(),
            read_at: self.read_at,
        }
    }
}

/// A load in progress, which any number of requests can await.
pub type SharedLoad<T> = Shared<BoxFuture<'static, Result<Loaded<T>, Unavailable>>>;

pub struct TypedCache<Id, T> {
    found: Cache<Id, Arc<T>, UnitWeighter, RandomState>,
    /// Apart from `found`, so that a flood of unknown ids evicts only other unknown ids.
    absent: Cache<Id, (), UnitWeighter, SipState>,
    pub(super) in_flight: Mutex<HashMap<Id, SharedLoad<T>>>,
}

/// It takes memory only as it fills. Each shard has a bound of its own and they fill unevenly, so
/// there is a little more room than `capacity`.
fn bounded<Id, V, H>(capacity: u64) -> Cache<Id, V, UnitWeighter, H>
where
    Id: Hash + Eq,
    V: Clone,
    H: BuildHasher + Clone + Default,
{
    let room = capacity + capacity / 32;
    let options = OptionsBuilder::new()
        .shards(SHARDS)
        .estimated_items_capacity(room as usize)
        .weight_capacity(room)
        .build()
        .expect("both sizes are set");
    Cache::with_options(
        options,
        UnitWeighter,
        H::default(),
        DefaultLifecycle::default(),
    )
}

impl<Id, T> TypedCache<Id, T>
where
    Id: Hash + Eq + Clone + Send + Sync + 'static,
    T: Send + Sync + 'static,
{
    pub(super) fn new(capacity: u64) -> Self {
        Self {
            found: bounded(capacity),
            absent: bounded(MAX_ABSENT),
            in_flight: Mutex::default(),
        }
    }

    pub(super) fn peek(&self, id: &Id) -> Peek<T> {
        if let Some(value) = self.found.get(id) {
            return Peek::Found(value);
        }
        match self.absent.get(id) {
            Some(()) => Peek::Absent,
            None => Peek::Uncached,
        }
    }

    /// `None` records that the store has no such thing.
    pub(super) fn insert(&self, id: Id, value: Option<Arc<T>>) {
        match value {
            Some(value) => self.found.insert(id, value),
            None => self.absent.insert(id, ()),
        }
    }

    pub(super) fn evict(&self, id: &Id) {
        self.found.remove(id);
        self.absent.remove(id);
    }

    pub(super) fn clear_absent(&self) {
        self.absent.clear();
    }

    pub(super) fn clear(&self) {
        self.found.clear();
        self.absent.clear();
    }
}
