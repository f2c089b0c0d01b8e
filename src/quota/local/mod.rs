//! Counters in this process's memory, in shards, so that callers seldom wait for each other.
//! Without Redis, `journal` saves them so that they survive a restart.

mod balance;
mod bucket;
mod counter;
mod journal;
mod shard;
mod slots;

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

pub use self::journal::Journal;
use self::shard::CounterShard;
#[cfg(test)]
pub use self::shard::MAX_BY_ADDRESS;
use super::charge::{Action, Charge};
use super::reading::{Readings, admits};
use super::rule::{CounterId, Measure, Rule};
use crate::model::time::Timestamp;
use crate::store::SavedCounter;

const SHARD_BITS: u32 = 8;
const SHARDS: usize = 1 << SHARD_BITS;

/// Which of the changed counters a save takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WindowsToSave {
    /// Those of over a minute.
    LongWindows,
    /// For the last save before a stop.
    AllWindows,
}

/// All of an owner's counters are in one shard.
fn shard_of(owner: u128) -> usize {
    CounterId(owner).prefix(SHARD_BITS)
}

pub struct LocalCounters(Box<[Mutex<CounterShard>]>);

impl Default for LocalCounters {
    fn default() -> Self {
        Self((0..SHARDS).map(|_| Mutex::default()).collect())
    }
}

/// The shards of all of a charge's counters.
struct LockedShards<'a> {
    /// In rising order.
    indexes: SmallVec<[usize; 4]>,
    guards: SmallVec<[MutexGuard<'a, CounterShard>; 4]>,
}

impl LockedShards<'_> {
    fn of(&mut self, rule: &Rule) -> &mut CounterShard {
        let wanted = shard_of(rule.owner);
        &mut self.guards[self.indexes.partition_point(|index| *index < wanted)]
    }
}

impl LocalCounters {
    /// Acts under the locks of all the charge's counters, so racing requests get exactly the limit.
    pub fn apply(&self, action: Action, charge: &Charge, now: Timestamp) -> Readings {
        let mut shards = self.lock(charge);
        let mut readings = Readings {
            now,
            admitted: false,
            counters: SmallVec::new(),
        };
        let holder = charge.holder;
        for rule in &charge.rules {
            let shard = shards.of(rule);
            match action {
                Action::Seed => {
                    let balance = shard.balance(rule, now);
                    balance.seed(rule.cost);
                    readings.counters.push(balance.reading());
                }
                Action::Spend | Action::Read => {
                    let is_spending = action == Action::Spend && rule.cost > 0;
                    readings.counters.push(shard.read(rule, is_spending, now));
                }
                Action::Settle { spent_at, quantity } => {
                    shard.settle(rule, quantity, spent_at, now)
                }
                Action::GiveBack { .. } if rule.measure == Measure::Slots => {
                    shard.free_slot(rule, holder, now);
                }
                Action::GiveBack { spent_at } => shard.settle(rule, 0, spent_at, now),
                Action::Renew | Action::Retake if rule.measure == Measure::Slots => {
                    if shard.free_slot(rule, holder, now) || action == Action::Retake {
                        shard.take(rule, 1, holder, now);
                        readings.admitted = true;
                    }
                }
                Action::Renew | Action::Retake => {}
            }
        }
        if matches!(action, Action::Spend | Action::Read) {
            readings.admitted = admits(charge, &readings.counters, now);
        }
        if action == Action::Spend && readings.admitted {
            for (rule, reading) in charge.rules.iter().zip(&readings.counters) {
                if rule.cost > 0 {
                    shards
                        .of(rule)
                        .take(rule, reading.taken(rule, now), holder, now);
                }
            }
        }
        readings
    }

    fn lock(&self, charge: &Charge) -> LockedShards<'_> {
        // Locking in rising order rules out a deadlock.
        let owners = charge.rules.iter().map(|rule| rule.owner);
        let mut indexes: SmallVec<[usize; 4]> = owners.map(shard_of).collect();
        indexes.sort_unstable();
        indexes.dedup();
        let guards = indexes.iter().map(|index| self.0[*index].lock()).collect();
        LockedShards { indexes, guards }
    }

    /// Drops the counters that have expired.
    pub fn sweep(&self, now: Timestamp) {
        for shard in &self.0 {
            shard.lock().sweep(now);
        }
    }

    pub fn count(&self) -> usize {
        self.0.iter().map(|shard| shard.lock().count()).sum()
    }

    /// For a process without a journal, whose lists of changes would otherwise grow without end.
    pub fn forget_changes(&self) {
        let mut changed = Vec::new();
        for shard in 0..SHARDS {
            self.take_changed(shard, WindowsToSave::LongWindows, false, &mut changed);
            changed.clear();
        }
    }

    fn take_changed(
        &self,
        shard: usize,
        windows: WindowsToSave,
        is_whole: bool,
        saved: &mut Vec<SavedCounter>,
    ) {
        self.0[shard].lock().take_changed(windows, is_whole, saved);
    }

    fn mark_changed(&self, unsaved: &[SavedCounter]) {
        for counter in unsaved {
            self.0[shard_of(counter.id)]
                .lock()
                .mark_changed(CounterId(counter.id));
        }
    }

    fn restore(&self, saved: &[SavedCounter], now: Timestamp) {
        for counter in saved {
            self.0[shard_of(counter.id)].lock().restore(counter, now);
        }
    }
}
