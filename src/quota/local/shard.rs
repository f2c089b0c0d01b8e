//! The counters behind one lock, and what each action does to one of them.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::WindowsToSave;
use super::balance::BalanceCounter;
use super::bucket::Bucket;
use super::counter::Counter;
use super::slots::SlotSet;
use crate::model::limits::Window;
use crate::model::time::Timestamp;
use crate::quota::reading::Reading;
use crate::quota::rule::{CounterId, Measure, Rule};
use crate::store::SavedCounter;

/// As many as a table of 4,096 entries takes, which comes to 49 MiB over all shards.
pub const MAX_BY_ADDRESS: usize = 3_584;

/// Shorter ones would cost many writes, and have ended by the time that a crashed process is back.
fn is_saved_as_it_changes(id: CounterId) -> bool {
    id.window() > Window::MINUTE
}

fn expiry_of(id: CounterId, counter: &Counter) -> Timestamp {
    if id.is_bucket() {
        Bucket::expiry_of(counter)
    } else {
        counter.expires_at(id.window())
    }
}

fn to_saved(id: CounterId, counter: &Counter) -> SavedCounter {
    SavedCounter {
        id: id.0,
        started_at: counter.started_at,
        used: counter.used,
        previous: counter.previous,
    }
}

#[derive(Debug, Default)]
pub struct CounterShard {
    /// Windows and buckets. None is dropped before it expires.
    counters: HashMap<CounterId, Counter>,
    /// Those of client addresses, which can evict only each other.
    by_address: HashMap<CounterId, Counter>,
    slots: HashMap<CounterId, SlotSet>,
    /// They are not saved, since the database has their use.
    balances: HashMap<CounterId, BalanceCounter>,
    /// The counters that have changed since they were saved.
    changed: Vec<CounterId>,
}

impl CounterShard {
    fn table(&mut self, id: CounterId) -> &mut HashMap<CounterId, Counter> {
        if id.is_by_address() {
            &mut self.by_address
        } else {
            &mut self.counters
        }
    }

    /// Returns the counter, which is created if need be, and lists it for the next save.
    fn counter_to_change(&mut self, id: CounterId, now: Timestamp) -> &mut Counter {
        let table = if id.is_by_address() {
            self.make_room_for(id, now);
            &mut self.by_address
        } else {
            &mut self.counters
        };
        let counter = table.entry(id).or_default();
        if !counter.is_dirty && is_saved_as_it_changes(id) {
            counter.is_dirty = true;
            self.changed.push(id);
        }
        counter
    }

    fn make_room_for(&mut self, id: CounterId, now: Timestamp) {
        if self.by_address.len() >= MAX_BY_ADDRESS && !self.by_address.contains_key(&id) {
            self.keep_most_used_addresses(MAX_BY_ADDRESS * 3 / 4, now);
        }
    }

    /// Those with the least use have the least to gain from starting afresh.
    fn keep_most_used_addresses(&mut self, count: usize, now: Timestamp) {
        // Removing entries in place would leave marks that make the table grow before it is full.
        let live = self.by_address.drain();
        let live = live.filter(|(id, counter)| expiry_of(*id, counter) > now);
        let mut live: Vec<(CounterId, Counter)> = live.collect();
        if live.len() > count {
            live.select_nth_unstable_by_key(count, |(_, counter)| Reverse(counter.used));
            live.truncate(count);
        }
        self.by_address.extend(live);
    }

    /// With `notes_clock_step`, a counter that is ahead of the clock remembers that it has been
    /// found so. That must happen even if the request is refused, or it would never be reset.
    pub fn read(&mut self, rule: &Rule, notes_clock_step: bool, now: Timestamp) -> Reading {
        let id = rule.counter_id();
        match rule.measure {
            Measure::Window { period, .. } => {
                let Some(stored) = self.table(id).get_mut(&id) else {
                    return Reading::default();
                };
                let current = stored.at(period, now);
                if notes_clock_step && stored.is_ahead_of(now) {
                    *stored = current;
                }
                current.reading(period, now)
            }
            Measure::Bucket { period, rate } => {
                let Some(stored) = self.table(id).get_mut(&id) else {
                    return Reading::default();
                };
                let current = Bucket::unpack(stored)
                    .cut_to(rule.max_bucket_use())
                    .at(period, rate, now);
                if notes_clock_step && stored.is_ahead_of(now) {
                    current.pack_into(stored, period, rate, now);
                }
                current.reading(now)
            }
            Measure::Slots => {
                let mut reading = Reading::default();
                if let Some(slots) = self.slots.get_mut(&id) {
                    slots.expire(now);
                    reading.used = slots.count();
                }
                reading
            }
            Measure::Balance => self.balance(rule, now).reading(),
        }
    }

    /// The counter as it stands at `now`. It is created if need be.
    pub fn balance(&mut self, rule: &Rule, now: Timestamp) -> &mut BalanceCounter {
        let counter = self.balances.entry(rule.counter_id()).or_default();
        counter.advance_to(now);
        counter
    }

    /// Takes a slot, or `amount` from any other counter.
    pub fn take(&mut self, rule: &Rule, amount: u64, holder: u64, now: Timestamp) {
        let id = rule.counter_id();
        match rule.measure {
            Measure::Window { period, .. } => {
                let counter = self.counter_to_change(id, now);
                *counter = counter.at(period, now);
                counter.used = counter.used.saturating_add(amount);
            }
            Measure::Bucket { .. } => self.adjust(rule, amount as i64, now, now),
            Measure::Slots => {
                let slots = self.slots.entry(id).or_default();
                slots.expire(now);
                slots.take(holder, now);
            }
            Measure::Balance => self.balance(rule, now).hold(amount),
        }
    }

    /// Replaces the rule's cost, which was spent at that time, with the quantity.
    pub fn settle(&mut self, rule: &Rule, quantity: u64, spent_at: Timestamp, now: Timestamp) {
        match rule.measure {
            Measure::Balance => self
                .balance(rule, now)
                .settle(rule.cost, quantity, spent_at),
            _ => self.adjust(rule, quantity as i64 - rule.cost as i64, spent_at, now),
        }
    }

    /// Changes the use of a bucket, or of the window that held a charge spent at that time.
    fn adjust(&mut self, rule: &Rule, change: i64, spent_at: Timestamp, now: Timestamp) {
        let id = rule.counter_id();
        match rule.measure {
            Measure::Window { period, .. } => {
                let counter = self.counter_to_change(id, now);
                counter.adjust(period, spent_at, change);
            }
            Measure::Bucket { period, rate } => {
                let stored = self.counter_to_change(id, now);
                let mut bucket = Bucket::unpack(stored)
                    .cut_to(rule.max_bucket_use())
                    .at(period, rate, now);
                bucket.adjust(change);
                bucket.pack_into(stored, period, rate, now);
            }
            Measure::Slots | Measure::Balance => {}
        }
    }

    /// Returns whether the holder had a slot.
    pub fn free_slot(&mut self, rule: &Rule, holder: u64, now: Timestamp) -> bool {
        let id = rule.counter_id();
        let Some(slots) = self.slots.get_mut(&id) else {
            return false;
        };
        slots.expire(now);
        let had_slot = slots.free(holder);
        if slots.count() == 0 {
            self.slots.remove(&id);
        }
        had_slot
    }

    /// Drops the counters that have expired.
    pub fn sweep(&mut self, now: Timestamp) {
        self.counters
            .retain(|id, counter| expiry_of(*id, counter) > now);
        self.counters.shrink_to(self.counters.len() * 2);
        self.keep_most_used_addresses(MAX_BY_ADDRESS, now);
        self.by_address.shrink_to(self.by_address.len() * 2);
        self.slots.retain(|_, slots| {
            slots.expire(now);
            slots.count() > 0
        });
        self.slots.shrink_to(self.slots.len() * 2);
        self.balances.retain(|_, balance| !balance.has_expired(now));
    }

    pub fn count(&self) -> usize {
        self.counters.len() + self.by_address.len() + self.slots.len()
    }

    /// Adds to `saved` the counters that a save must write. With `is_whole`, the unchanged too.
    pub fn take_changed(
        &mut self,
        windows: WindowsToSave,
        is_whole: bool,
        saved: &mut Vec<SavedCounter>,
    ) {
        for id in std::mem::take(&mut self.changed) {
            if let Some(counter) = self.table(id).get_mut(&id) {
                counter.is_dirty = false;
                if !is_whole {
                    saved.push(to_saved(id, counter));
                }
            }
        }
        let takes_short = windows == WindowsToSave::AllWindows;
        if !is_whole && !takes_short {
            return;
        }
        for (id, counter) in self.counters.iter().chain(&self.by_address) {
            let is_taken = if is_saved_as_it_changes(*id) {
                is_whole
            } else {
                takes_short
            };
            if is_taken {
                saved.push(to_saved(*id, counter));
            }
        }
    }

    /// Puts a counter back on the list after a save that failed.
    pub fn mark_changed(&mut self, id: CounterId) {
        if let Some(counter) = self.table(id).get_mut(&id)
            && !counter.is_dirty
        {
            counter.is_dirty = true;
            self.changed.push(id);
        }
    }

    pub fn restore(&mut self, saved: &SavedCounter, now: Timestamp) {
        let id = CounterId(saved.id);
        let counter = Counter::restored(saved.started_at, saved.used, saved.previous);
        if expiry_of(id, &counter) <= now {
            // An earlier record may be of a later window, from before the clock was set back.
            self.table(id).remove(&id);
            return;
        }
        if id.is_by_address() {
            self.make_room_for(id, now);
        }
        self.table(id).insert(id, counter);
    }
}
