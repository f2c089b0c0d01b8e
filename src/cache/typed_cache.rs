//! The memory for one kind of entry: what exists, what is known not to, and what is being loaded.

use std::hash::Hash;
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use futures_util::future::{BoxFuture, Shared};
use moka::sync::Cache as Moka;
use parking_lot::Mutex;

use super::Unavailable;
use crate::model::change::Position;

const MAX_ABSENT: u64 = 20_000;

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
    found: Moka<Id, Arc<T>, RandomState>,
    /// Apart from `found`, so that a flood of unknown ids evicts only other unknown ids.
    absent: Moka<Id, ()>,
    pub(super) in_flight: Mutex<HashMap<Id, SharedLoad<T>>>,
}

impl<Id, T> TypedCache<Id, T>
where
    Id: Hash + Eq + Send + Sync + 'static,
    T: Send + Sync + 'static,
{
    pub(super) fn new(capacity: u64) -> Self {
        Self {
            found: Moka::builder()
                .max_capacity(capacity)
                .build_with_hasher(RandomState::default()),
            absent: Moka::builder().max_capacity(MAX_ABSENT).build(),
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
        self.found.invalidate(id);
        self.absent.invalidate(id);
    }

    pub(super) fn clear_absent(&self) {
        self.absent.invalidate_all();
    }

    pub(super) fn clear(&self) {
        self.found.invalidate_all();
        self.absent.invalidate_all();
    }
}
