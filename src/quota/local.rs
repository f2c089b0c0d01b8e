//! Counters in this process's memory, in shards, so that callers seldom wait for each other.

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::charge::{Charge, Rule};
use super::counter::Counter;
use super::reading::{Reading, Readings, admits};
use crate::model::limits::Window;
use crate::model::time::Timestamp;
use crate::store::SavedCounter;

const SHARDS: usize = 256;

/// Which of the changed counters a save takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WindowsToSave {
    /// Those of an hour or longer. The others would cost many writes, and have ended by the time
    /// that a crashed process is back.
    LongWindows,
    /// For the last save before a stop.
    AllWindows,
}

/// An owner, with the window's number in its lowest byte.
type CounterId = u128;

fn counter_id(rule: &Rule) -> CounterId {
    rule.owner | u128::from(rule.window.number())
}

/// Only a counter that another release saved can have an unknown number. It is kept for as long as
/// the longest window.
fn window_of(id: CounterId) -> Window {
    Window::from_number(id as u8).unwrap_or(Window::Month)
}

fn has_long_window(id: CounterId) -> bool {
    window_of(id) >= Window::Hour
}

/// All of an owner's windows are in one shard.
fn shard_of(id: CounterId) -> usize {
    (id >> 8) as usize % SHARDS
}

fn to_saved(id: CounterId, counter: &Counter) -> SavedCounter {
    SavedCounter {
        id,
        started_at: counter.started_at,
        used: counter.used,
        previous: counter.previous,
    }
}

#[derive(Debug, Default)]
struct CounterShard {
    counters: HashMap<CounterId, Counter>,
    /// The counters of an hour or longer that have changed since they were saved.
    changed: Vec<CounterId>,
}

impl CounterShard {
    /// Returns the counter, which is created if need be, and lists it for the next save.
    fn mark_changed(&mut self, id: CounterId) -> &mut Counter {
        let counter = self.counters.entry(id).or_default();
        if has_long_window(id) && !counter.is_dirty {
            counter.is_dirty = true;
            self.changed.push(id);
        }
        counter
    }
}

pub struct LocalCounters(Box<[Mutex<CounterShard>]>);

impl Default for LocalCounters {
    fn default() -> Self {
        Self((0..SHARDS).map(|_| Mutex::default()).collect())
    }
}

impl LocalCounters {
    /// Checks and spends under the locks of all the charge's counters, so racing requests get
    /// exactly the limit.
    pub fn spend(&self, charge: &Charge, now: Timestamp) -> Readings {
        // Locking in rising order rules out a deadlock.
        let mut indexes: SmallVec<[usize; 4]> = charge
            .rules
            .iter()
            .map(|rule| shard_of(rule.owner))
            .collect();
        indexes.sort_unstable();
        indexes.dedup();
        let mut shards: SmallVec<[MutexGuard<'_, CounterShard>; 4]> =
            indexes.iter().map(|index| self.0[*index].lock()).collect();
        let lock_of = |rule: &Rule| indexes.partition_point(|index| *index < shard_of(rule.owner));

        let mut counters: SmallVec<[Reading; 4]> = SmallVec::new();
        for rule in &charge.rules {
            let Some(stored) = shards[lock_of(rule)].counters.get_mut(&counter_id(rule)) else {
                counters.push(Reading::default());
                continue;
            };
            let current = stored.at(rule.window, now);
            // A step of the clock is noted even if the request is refused, or the counter would
            // never be reset.
            if charge.cost > 0 && stored.is_ahead_of(now) {
                *stored = current;
            }
            counters.push(current.reading(rule.window, now));
        }
        let admitted = admits(charge, &counters, now);
        if admitted && charge.cost > 0 {
            for rule in &charge.rules {
                let counter = shards[lock_of(rule)].mark_changed(counter_id(rule));
                *counter = counter.at(rule.window, now);
                counter.used = counter.used.saturating_add(charge.cost);
            }
        }
        Readings {
            now,
            admitted,
            counters,
        }
    }

    /// Drops the counters that have expired.
    pub fn sweep(&self, now: Timestamp) {
        for shard in &self.0 {
            let counters = &mut shard.lock().counters;
            counters.retain(|id, counter| counter.expires_at(window_of(*id)) > now);
            counters.shrink_to(counters.len() * 2);
        }
    }

    pub fn count(&self) -> usize {
        self.0.iter().map(|shard| shard.lock().counters.len()).sum()
    }

    /// Has the next save take every counter of an hour or longer.
    pub fn mark_all_changed(&self) {
        for shard in &self.0 {
            let CounterShard { counters, changed } = &mut *shard.lock();
            for (id, counter) in counters {
                if has_long_window(*id) && !counter.is_dirty {
                    counter.is_dirty = true;
                    changed.push(*id);
                }
            }
        }
    }

    pub fn take_changed(&self, windows: WindowsToSave) -> Vec<SavedCounter> {
        let mut saved = Vec::new();
        for shard in &self.0 {
            let CounterShard { counters, changed } = &mut *shard.lock();
            for id in std::mem::take(changed) {
                if let Some(counter) = counters.get_mut(&id) {
                    counter.is_dirty = false;
                    saved.push(to_saved(id, counter));
                }
            }
            if windows == WindowsToSave::AllWindows {
                saved.extend(
                    counters
                        .iter()
                        .filter(|(id, _)| !has_long_window(**id))
                        .map(|(id, counter)| to_saved(*id, counter)),
                );
            }
        }
        saved
    }

    /// Puts counters back on the list after a save that failed.
    pub fn mark_changed(&self, unsaved: &[SavedCounter]) {
        for counter in unsaved {
            self.0[shard_of(counter.id)].lock().mark_changed(counter.id);
        }
    }

    pub fn restore(&self, saved: &[SavedCounter], now: Timestamp) {
        for &SavedCounter {
            id,
            started_at,
            used,
            previous,
        } in saved
        {
            let counter = Counter::restored(started_at, used, previous);
            let counters = &mut self.0[shard_of(id)].lock().counters;
            if counter.expires_at(window_of(id)) > now {
                counters.insert(id, counter);
            } else {
                // An earlier record may be of a later window, from before the clock was set back.
                counters.remove(&id);
            }
        }
    }
}
