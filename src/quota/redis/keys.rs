//! Which key of Redis holds a counter. Releases share these names.

use std::fmt;

use crate::model::names::WorkspaceId;
use crate::quota::rule::{CounterId, Measure, Rule};

/// 32,768 pages of 32 counters, which take 68 MiB of Redis when they are full.
const PAGE_BITS: u32 = 15;
/// The counters that belong to no workspace are spread over 64 hash tags: enough to reach every
/// shard of a cluster, and few enough that a batch's calls stay few.
const TAG_BITS: u32 = 6;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct RedisKey {
    /// Keys with one hash tag are on one shard of a cluster, where one script can spend them
    /// together. A workspace's id is the tag of its counters, apart from those of addresses.
    pub tag: i64,
    pub contents: KeyContents,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum KeyContents {
    /// The basic windows of a plan, for this owner.
    Basic(u128),
    /// One window, bucket or set of slots.
    Own(CounterId),
    /// Some of the windows and buckets of addresses.
    Page(usize),
}

impl RedisKey {
    pub fn of(rule: &Rule, workspace: WorkspaceId) -> Self {
        let id = rule.counter_id();
        let is_by_address = rule.scope.is_by_address();
        let tag = if rule.scope.is_within_workspace() && !is_by_address {
            workspace.0
        } else {
            id.prefix(TAG_BITS) as i64
        };
        // Slots need no bound of their own, since each is a request in progress.
        let contents = if rule.basic_number().is_some() {
            KeyContents::Basic(rule.owner)
        } else if is_by_address && rule.measure != Measure::Slots {
            KeyContents::Page(id.prefix(PAGE_BITS))
        } else {
            KeyContents::Own(id)
        };
        Self { tag, contents }
    }
}

impl fmt::Display for RedisKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tag = self.tag;
        match self.contents {
            KeyContents::Basic(owner) => write!(f, "keyward:q:{{{tag:x}}}:{:x}", owner >> 8),
            KeyContents::Own(id) => write!(f, "keyward:l:{{{tag:x}}}:{:x}", id.0),
            KeyContents::Page(number) => write!(f, "keyward:a:{{{tag:x}}}:{number:x}"),
        }
    }
}
