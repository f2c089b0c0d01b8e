//! Spends charges on Redis or on this process's counters, and does their background work.

use std::borrow::Cow;
use std::time::Duration;

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::balances::BalanceCount;
use super::charge::{Action, Charge};
use super::claims::LocalClaims;
use super::holds::Settlement;
use super::local::{Journal, LocalCounters, WindowsToSave};
use super::reading::Readings;
use super::redis::RedisCounters;
use super::result::QuotaResult;
use super::rule::Measure;
use crate::model::credits::BalanceRecord;
use crate::model::limits::WindowState;
use crate::model::problem::{Code, Problem};
use crate::model::proxy::StreamId;
use crate::model::time::Timestamp;
use crate::redis::Redis;
use crate::store::{Store, StoreError};
use crate::telemetry::METRICS;

/// With the time that a save takes, well inside the five seconds that a crash may lose.
const SAVE_INTERVAL: Duration = Duration::from_secs(2);
const SAVES_PER_SWEEP: u32 = 30;
/// A list of every limit is read in pieces, so that no call holds up the requests behind it.
const MAX_RULES_PER_READ: usize = 256;

/// What came of a settlement.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Settled {
    Now,
    /// Another report of its request came first.
    Before,
    /// Redis gave no answer, so the hold may stand.
    Lost,
}

pub struct Limiter {
    /// With Redis, these count only while it is down.
    local: LocalCounters,
    local_claims: LocalClaims,
    redis: Option<RedisCounters>,
    journal: Option<Journal>,
}

impl Limiter {
    /// The local counters are restored from `journal_store`, and saved there.
    pub async fn new(
        redis: Option<Redis>,
        journal_store: Option<Store>,
    ) -> Result<Self, StoreError> {
        let local = LocalCounters::default();
        let journal = match journal_store {
            Some(store) => Some(Journal::restore(store, &local, Timestamp::now()).await?),
            None => None,
        };
        Ok(Self {
            local,
            local_claims: LocalClaims::default(),
            redis: redis.map(RedisCounters::new),
            journal,
        })
    }

    /// Spends the charge in every one of its counters, or in none. Being over the limit is no
    /// error.
    ///
    /// While Redis is down, a charge that `fails_closed` is an error, and any other falls back on
    /// this replica's own counters. `now` is used only by those: Redis has its own clock.
    pub async fn spend<'a>(
        &self,
        charge: &'a Charge,
        fails_closed: bool,
        now: Timestamp,
    ) -> Result<QuotaResult<'a>, Problem> {
        let (charge, readings) = self
            .decide(Action::Spend, charge, fails_closed, now)
            .await?;
        let is_fallback = matches!(charge, Cow::Owned(_));
        let mut result = QuotaResult::of_spend(charge, readings);
        result.is_fallback = is_fallback;
        Ok(result)
    }

    /// As [`Self::spend`], but it changes nothing.
    pub async fn read<'a>(
        &self,
        charge: &'a Charge,
        fails_closed: bool,
        now: Timestamp,
    ) -> Result<QuotaResult<'a>, Problem> {
        let (charge, readings) = self.decide(Action::Read, charge, fails_closed, now).await?;
        Ok(QuotaResult::of_read(charge, readings))
    }

    /// The state of each counter, of however many. It fails while Redis is down.
    pub async fn window_states(
        &self,
        charge: &Charge,
        now: Timestamp,
    ) -> Result<Vec<WindowState>, Problem> {
        let fails_closed = true;
        let mut states = Vec::new();
        for rules in charge.rules.chunks(MAX_RULES_PER_READ) {
            let piece = charge.with_rules(rules.into());
            states.extend(self.read(&piece, fails_closed, now).await?.windows());
        }
        Ok(states)
    }

    /// Also returns the charge that the readings are of, which is a new one after a fallback.
    async fn decide<'a>(
        &self,
        action: Action,
        charge: &'a Charge,
        fails_closed: bool,
        now: Timestamp,
    ) -> Result<(Cow<'a, Charge>, Readings), Problem> {
        if let Some(readings) = self.apply(action, charge, now).await {
            return Ok((Cow::Borrowed(charge), readings));
        }
        if fails_closed {
            METRICS.refused_without_redis.inc();
            return Err(
                Code::Unavailable.because("The quota cannot be checked. Try again shortly.")
            );
        }
        METRICS.counted_locally.inc();
        // A request's end may be reported to any replica, so a slot taken here would not be freed.
        let charge = charge.keeping(|rule| rule.measure != Measure::Slots || rule.never_fits());
        let readings = self.local.apply(action, &charge, now);
        Ok((Cow::Owned(charge), readings))
    }

    /// `None` if the counters are in Redis, and it gave no answer.
    pub(super) async fn apply(
        &self,
        action: Action,
        charge: &Charge,
        now: Timestamp,
    ) -> Option<Readings> {
        match &self.redis {
            Some(redis) if !charge.rules.is_empty() => redis.apply(action, charge).await,
            _ => Some(self.local.apply(action, charge, now)),
        }
    }

    /// Adjusts a charge that has been spent, without waiting for Redis. While Redis is down
    /// that is lost, unless it only frees slots.
    pub(super) async fn apply_later(&self, action: Action, charge: Charge, now: Timestamp) {
        match &self.redis {
            Some(redis) if !charge.rules.is_empty() => redis.apply_later(action, charge).await,
            _ => drop(self.local.apply(action, &charge, now)),
        }
    }

    /// Makes sure that the balance's counter has at least the use that the record has, and reads
    /// it. `None` while Redis is down.
    pub async fn seed_balance(
        &self,
        record: &BalanceRecord,
        now: Timestamp,
    ) -> Option<BalanceCount> {
        let charge = Charge::for_seeding(record.workspace_id, record.id, record.balance.used);
        let readings = self.apply(Action::Seed, &charge, now).await?;
        readings.counters.first().copied().map(BalanceCount::new)
    }

    /// It changes whenever the counters may have gone back in time.
    pub fn connection_number(&self) -> u64 {
        self.redis
            .as_ref()
            .map_or(0, RedisCounters::connection_number)
    }

    pub fn is_redis_down(&self) -> bool {
        self.redis.as_ref().is_some_and(|redis| !redis.is_up())
    }

    /// `None` if the holds are in Redis.
    pub fn settle_in_process(&self, settlement: &Settlement, now: Timestamp) -> Option<Settled> {
        if self.redis.is_some() && !settlement.is_fallback {
            return None;
        }
        if !self.local_claims.take(settlement.claim, now) {
            return Some(Settled::Before);
        }
        self.local.apply(settlement.action, &settlement.charge, now);
        Some(Settled::Now)
    }

    /// It waits for a Redis that is away, until `stop`. Batches must not overlap.
    pub async fn settle_in_redis(
        &self,
        batch: &[&Settlement],
        stop: &CancellationToken,
    ) -> Vec<Settled> {
        match &self.redis {
            Some(redis) => redis.settle(batch, stop).await,
            None => vec![Settled::Lost; batch.len()],
        }
    }

    /// Tells the other replicas of these abandoned requests, and returns the latest of all.
    pub(super) async fn exchange_abandoned(&self, own: &[StreamId]) -> Vec<StreamId> {
        match &self.redis {
            Some(redis) => redis.exchange_abandoned(own).await,
            None => Vec::new(),
        }
    }

    /// Does the counters' background work until `stop`. That includes sending the queued charges to
    /// Redis, so with Redis, `spend` returns only while this runs.
    pub async fn maintain(&self, stop: CancellationToken) {
        let sending = async {
            if let Some(redis) = &self.redis {
                stop.run_until_cancelled(redis.send_batches()).await;
            }
        };
        tokio::join!(sending, self.save_periodically(&stop));
    }

    /// Saves the counters and drops those that have expired, until `stop`, and then saves them once
    /// more.
    async fn save_periodically(&self, stop: &CancellationToken) {
        let mut saves: u32 = 0;
        while stop
            .run_until_cancelled(sleep(SAVE_INTERVAL))
            .await
            .is_some()
        {
            saves = saves.wrapping_add(1);
            if saves.is_multiple_of(SAVES_PER_SWEEP) {
                self.local.sweep(Timestamp::now());
                self.local_claims.sweep(Timestamp::now());
            }
            self.save(WindowsToSave::LongWindows).await;
        }
        self.save(WindowsToSave::AllWindows).await;
    }

    async fn save(&self, windows: WindowsToSave) {
        let Some(journal) = &self.journal else {
            return self.local.forget_changes();
        };
        if let Err(error) = journal.save(&self.local, windows).await {
            tracing::error!(%error, "the quota counters could not be saved");
        }
    }
}
