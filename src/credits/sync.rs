//! Compares balances with their counters, and writes what has changed: the balance, its ledger and
//! its events, in one transaction.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use tokio::time::sleep;

use super::Credits;
use crate::model::credits::{BalanceId, BalanceRecord, Changes, Level};
use crate::model::time::Timestamp;
use crate::model::webhook::{CREDITS_EXHAUSTED, CREDITS_LOW, Event, EventId};
use crate::quota::BalanceCount;
use crate::store::{LockedBalance, Result, Tx};

/// After each, a balance that another transaction had locked is tried again.
const LOCK_WAITS: [Duration; 3] = [
    Duration::from_millis(5),
    Duration::from_millis(20),
    Duration::from_millis(75),
];

pub struct Synced {
    pub record: BalanceRecord,
    /// `None` while Redis is away.
    pub count: Option<BalanceCount>,
    /// The database has all that the counter had.
    pub is_recorded: bool,
}

impl Synced {
    fn is_behind(&self, now: Timestamp) -> bool {
        let balance = &self.record.balance;
        balance.is_due(now) || self.count.is_some_and(|count| count.used > balance.used)
    }
}

impl Credits {
    /// Returns those of the balances that exist.
    pub async fn sync(&self, ids: &[BalanceId]) -> Result<Vec<Synced>> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let records = self.store.read().await?.balances_by_id(ids).await?;
        let now = Timestamp::now();
        let counts = join_all(
            records
                .iter()
                .map(|record| self.limiter.seed_balance(record, now)),
        )
        .await;
        let mut all: Vec<Synced> = Vec::with_capacity(records.len());
        for (record, count) in records.into_iter().zip(counts) {
            all.push(Synced {
                record,
                count,
                is_recorded: false,
            });
        }
        all.sort_unstable_by_key(|one| one.record.id);

        let mut waits = LOCK_WAITS.into_iter();
        while !self.write_those_behind(&mut all, now).await?
            && let Some(wait) = waits.next()
        {
            sleep(wait).await;
        }
        for one in &mut all {
            one.is_recorded = one.count.is_some() && !one.is_behind(now);
        }
        Ok(all)
    }

    /// `all` is sorted by id. Returns whether none is behind any more.
    async fn write_those_behind(&self, all: &mut [Synced], now: Timestamp) -> Result<bool> {
        let behind = all.iter().filter(|one| one.is_behind(now));
        let ids: Vec<BalanceId> = behind.map(|one| one.record.id).collect();
        if ids.is_empty() {
            return Ok(true);
        }
        let position = |all: &[Synced], id| all.partition_point(|one| one.record.id < id);

        let mut tx = self.store.write().await?;
        let mut changed = Vec::new();
        for mut locked in tx.lock_free_balances(&ids).await? {
            let count = all[position(all, locked.record.id)].count;
            let changes = take_in(&mut locked, count, now);
            changed.push((locked, changes));
        }
        let has_events = self.save(&mut tx, &changed, now).await?;
        tx.commit().await?;
        if has_events {
            self.outbox.wake();
        }

        let is_complete = changed.len() == ids.len();
        for (locked, _) in changed {
            let index = position(all, locked.record.id);
            all[index].record = locked.record;
        }
        Ok(is_complete)
    }

    /// For an admin's write. Takes in the use that Redis has, if that is there, and what is due.
    pub async fn catch_up(&self, locked: &mut LockedBalance, now: Timestamp) -> Changes {
        let count = self.limiter.seed_balance(&locked.record, now).await;
        take_in(locked, count, now)
    }

    /// Returns whether there were events.
    pub async fn save(
        &self,
        tx: &mut Tx,
        changed: &[(LockedBalance, Changes)],
        now: Timestamp,
    ) -> Result<bool> {
        let mut records = Vec::new();
        let mut movements = Vec::new();
        let mut events = Vec::new();
        for (locked, changes) in changed {
            let record = &locked.record;
            records.push(record);
            movements.extend(changes.movements.iter().map(|movement| (record, movement)));
            events.extend(
                changes
                    .alerts
                    .iter()
                    .map(|(level, amount)| to_event(locked, *level, *amount, now)),
            );
        }
        tx.put_balances(&records).await?;
        tx.add_to_ledger(&movements).await?;
        self.outbox.add(tx, &events).await?;
        Ok(!events.is_empty())
    }
}

fn take_in(locked: &mut LockedBalance, count: Option<BalanceCount>, now: Timestamp) -> Changes {
    let mut changes = Changes::default();
    let used = count.map_or(0, |count| count.used);
    locked
        .record
        .balance
        .catch_up(used, &locked.schedule, now, &mut changes);
    changes
}

fn to_event(locked: &LockedBalance, level: Level, amount: i64, now: Timestamp) -> Event {
    let event_type = if level == Level::Exhausted {
        CREDITS_EXHAUSTED
    } else {
        CREDITS_LOW
    };
    Event {
        id: EventId::generate(),
        r#type: event_type.into(),
        timestamp: now,
        data: json!({
            "workspace": locked.workspace,
            "holder": locked.record.holder,
            "meter": locked.record.meter,
            "balance": amount,
        }),
    }
}
