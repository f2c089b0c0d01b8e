//! Replaces a request's holds with what it has used.
//!
//! The access log's entry settles all of them. Where ext_proc reads the meter, that settles the
//! meter's holds sooner, so that the client's next request finds them gone.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::Gateway;
use super::thresholds::Requester;
use crate::model::entry::{UsageContext, UsageEntry};
use crate::model::time::Timestamp;
use crate::quota::{HoldKind, HoldTicket, Settled, Settlement};
use crate::telemetry::METRICS;

/// These wait while Redis is away. The holds of any more stand.
const MAX_QUEUED: usize = 65_536;
const MAX_BATCH: usize = 128;
/// The longest that the end of a response waits for Redis.
const MAX_WAIT: Duration = Duration::from_millis(50);

/// The settlements that are on their way to Redis.
pub struct SettlementQueue {
    sender: mpsc::Sender<Queued>,
    receiver: Mutex<mpsc::Receiver<Queued>>,
}

struct Queued {
    settlement: Settlement,
    /// Set if a webhook wants to know of thresholds.
    requester: Option<Box<Requester>>,
    /// Dropping it ends the wait of its [`Settling`].
    _done: oneshot::Sender<()>,
}

impl Default for SettlementQueue {
    fn default() -> Self {
        let (sender, receiver) = mpsc::channel(MAX_QUEUED);
        Self {
            sender,
            receiver: Mutex::new(receiver),
        }
    }
}

/// A settlement that Redis has yet to apply. It goes on if this is dropped.
pub struct Settling(oneshot::Receiver<()>);

impl Settling {
    pub async fn wait(self) {
        let _ = timeout(MAX_WAIT, self.0).await;
    }
}

impl Gateway {
    /// Returns `None` if nothing is left to wait for.
    pub async fn settle(
        &self,
        request: &UsageContext,
        ticket: &HoldTicket,
        kind: HoldKind,
        quantity: u64,
    ) -> Option<Settling> {
        let settlement = ticket.settlement(request.dedup_id, kind, quantity)?;
        let wants_thresholds = self.policy.load().webhooks.wants_thresholds;
        let requester = wants_thresholds.then(|| Box::new(Requester::of_usage(request)));
        if let Some(outcome) = self
            .limiter
            .settle_in_process(&settlement, Timestamp::now())
        {
            self.after_settling(&settlement, requester.as_deref(), outcome)
                .await;
            return None;
        }
        let (done, settling) = oneshot::channel();
        let queued = Queued {
            settlement,
            requester,
            _done: done,
        };
        if self.settlements.sender.try_send(queued).is_err() {
            METRICS.settlements_lost.inc();
        }
        Some(Settling(settling))
    }

    /// `is_meter_settled` says that ext_proc has seen to that.
    pub async fn settle_ended(
        &self,
        entry: &UsageEntry,
        ticket: &HoldTicket,
        is_meter_settled: bool,
    ) {
        let request = &entry.context;
        if let Some(metered) = entry.metered
            && !is_meter_settled
        {
            self.settle(request, ticket, HoldKind::Meter, metered.quantity)
                .await;
        }
        let units = entry.billable_units() + entry.minutes();
        self.settle(request, ticket, HoldKind::BillableUnits, units)
            .await;
        if (500..600).contains(&entry.status) && request.refusal.is_empty() {
            self.settle(request, ticket, HoldKind::Cost, 0).await;
        }
    }

    /// Sends the queued settlements until `stop`, and then those that are left.
    pub async fn keep_settling(&self, stop: &CancellationToken) {
        let mut receiver = self.settlements.receiver.lock().await;
        let mut batch = Vec::new();
        loop {
            let received = stop.run_until_cancelled(receiver.recv_many(&mut batch, MAX_BATCH));
            if received.await.is_none() {
                break;
            }
            self.settle_batch(&batch, stop).await;
            batch.clear();
        }
        receiver.close();
        while receiver.recv_many(&mut batch, MAX_BATCH).await > 0 {
            self.settle_batch(&batch, stop).await;
            batch.clear();
        }
    }

    async fn settle_batch(&self, batch: &[Queued], stop: &CancellationToken) {
        let settlements: Vec<&Settlement> = batch.iter().map(|one| &one.settlement).collect();
        let outcomes = self.limiter.settle_in_redis(&settlements, stop).await;
        let follow_ups = batch.iter().zip(outcomes).map(|(queued, outcome)| {
            self.after_settling(&queued.settlement, queued.requester.as_deref(), outcome)
        });
        join_all(follow_ups).await;
    }

    async fn after_settling(
        &self,
        settlement: &Settlement,
        requester: Option<&Requester>,
        outcome: Settled,
    ) {
        match outcome {
            Settled::Now => METRICS.settlements_applied.inc(),
            Settled::Before => return,
            Settled::Lost => return METRICS.settlements_lost.inc(),
        }
        self.credits.note_use(settlement.balances());
        if let Some(requester) = requester {
            self.notice_settled_thresholds(settlement, requester).await;
        }
    }
}
