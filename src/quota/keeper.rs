//! Keeps a request's slots for as long as it is in progress, and frees them when it ends.
//!
//! Each slot has a lease, so whatever fails, it is free 25 s after the last sign of its request.
//! Normally the proxy hands the request's [`SlotTicket`] back: now and then while it lasts, which
//! renews the leases, and at its end. Two cases need more, and for them a replica *watches* each
//! ticket that it has made or been handed:
//!
//! - A client that leaves during the check takes a slot whose ticket the proxy never gets. The
//!   proxy still reports that request, by its [`StreamId`], and perhaps to another replica. So
//!   these ids are shared, and each replica looks for them among its tickets.
//! - Some proxies report an open request only once a minute, or never. The replica then renews the
//!   leases itself, for a while, and as long as its connection from that proxy stands.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::charge::Action;
use super::limiter::Limiter;
use super::ticket::SlotTicket;
use crate::model::proxy::{ProxyLink, StreamId};
use crate::model::time::Timestamp;

/// How often the abandoned requests are shared and looked for.
const TICK: Duration = Duration::from_millis(25);
/// By then, a check has timed out and the slower access log has been flushed.
const ABANDONED_WITHIN: Duration = Duration::from_secs(5);
const FIRST_RENEWAL_AFTER: Duration = Duration::from_secs(10);
const RENEWALS_AT_ONCE: usize = 32;
const RENEWAL_INTERVAL: Duration = Duration::from_secs(5);
/// A little over the minute between two reports. Past it, the request's end must have been lost.
const RENEWED_FOR: Duration = Duration::from_secs(70);
/// A request that is not watched still has its lease.
const MAX_WATCHED: usize = 200_000;
const MAX_ABANDONED: usize = 4_096;

struct Watched {
    ticket: SlotTicket,
    link: ProxyLink,
    since: Instant,
    /// The proxy's reports come often enough to keep the leases.
    is_reported_often: bool,
}

impl Watched {
    fn needs_renewal(&self) -> bool {
        !self.is_reported_often && !self.link.is_lost() && self.since.elapsed() < RENEWED_FOR
    }

    fn may_be_abandoned(&self) -> bool {
        self.since.elapsed() < ABANDONED_WITHIN
    }
}

#[derive(Default)]
struct KeeperState {
    watched: HashMap<StreamId, Watched>,
    last_taken: Option<Instant>,
    /// The latest that were reported to this replica. One can arrive before its own check does.
    abandoned: VecDeque<StreamId>,
    /// How many of the last of them the other replicas have yet to be told of.
    unshared: usize,
}

pub struct SlotKeeper {
    limiter: Arc<Limiter>,
    state: Mutex<KeeperState>,
    has_work: Notify,
}

/// Has the ticket watched once this is dropped: when the charge is spent, or when the check is
/// cancelled with the outcome unknown. Any earlier, the slots could be freed before they are taken.
pub struct TakingSlots<'a> {
    keeper: &'a SlotKeeper,
    ticket: Option<&'a SlotTicket>,
    link: Option<&'a ProxyLink>,
}

impl TakingSlots<'_> {
    pub fn was_refused(mut self) {
        self.ticket = None;
    }
}

impl Drop for TakingSlots<'_> {
    fn drop(&mut self) {
        if let (Some(ticket), Some(link)) = (self.ticket, self.link) {
            self.keeper.state.lock().last_taken = Some(Instant::now());
            self.keeper.watch(ticket.clone(), link);
        }
    }
}

impl SlotKeeper {
    pub fn new(limiter: Arc<Limiter>) -> Self {
        Self {
            limiter,
            state: Mutex::default(),
            has_work: Notify::new(),
        }
    }

    /// Hold the result while spending the ticket's charge. Without a `link` the proxy is this
    /// process, which loses no ticket, so nothing is watched.
    pub fn begin_taking<'a>(
        &'a self,
        ticket: &'a SlotTicket,
        link: Option<&'a ProxyLink>,
    ) -> TakingSlots<'a> {
        TakingSlots {
            keeper: self,
            ticket: Some(ticket),
            link,
        }
    }

    fn watch(&self, ticket: SlotTicket, link: &ProxyLink) {
        let watched = &mut self.state.lock().watched;
        if watched.len() < MAX_WATCHED {
            let link = link.clone();
            let since = Instant::now();
            watched.insert(
                ticket.stream,
                Watched {
                    is_reported_often: ticket.has_slot_log,
                    ticket,
                    link,
                    since,
                },
            );
            self.has_work.notify_one();
        }
    }

    fn unwatch(&self, ticket: &SlotTicket) {
        self.state.lock().watched.remove(&ticket.stream);
    }

    /// The proxy will report the request's end and nothing before it, so this replica renews the
    /// leases.
    pub fn expect_only_the_end(&self, ticket: &SlotTicket) {
        if let Some(watched) = self.state.lock().watched.get_mut(&ticket.stream) {
            watched.is_reported_often = false;
        }
    }

    /// The proxy says that the request is still in progress. So it has its slots, even if their
    /// leases have run out or the counters were lost.
    pub async fn keep(&self, ticket: SlotTicket, link: &ProxyLink) {
        if !ticket.has_slot_log {
            self.watch(ticket.clone(), link);
        }
        let now = Timestamp::now();
        self.limiter
            .apply_later(Action::Retake, ticket.charge, now)
            .await;
    }

    /// The request has ended. It is safe to repeat.
    pub async fn release(&self, ticket: SlotTicket) {
        self.unwatch(&ticket);
        let now = Timestamp::now();
        let action = Action::GiveBack { spent_at: now };
        self.limiter.apply_later(action, ticket.charge, now).await;
    }

    /// The request has ended before the proxy had its check's answer.
    pub fn report_abandoned(&self, stream: StreamId) {
        let mut state = self.state.lock();
        if state.abandoned.len() == MAX_ABANDONED {
            state.abandoned.pop_front();
        }
        state.abandoned.push_back(stream);
        state.unshared = MAX_ABANDONED.min(state.unshared + 1);
        self.has_work.notify_one();
    }

    /// Does its work for as long as it is polled. It sleeps while there is nothing to watch.
    pub async fn run(&self) {
        loop {
            self.has_work.notified().await;
            tokio::select! {
                () = self.release_abandoned_until_idle() => {}
                () = self.keep_renewing() => {}
            }
        }
    }

    async fn release_abandoned_until_idle(&self) {
        while !self.is_idle() {
            sleep(TICK).await;
            self.release_abandoned().await;
        }
    }

    async fn keep_renewing(&self) {
        loop {
            sleep(RENEWAL_INTERVAL).await;
            // Checks wait in the same queue, and so behind one small batch at most.
            for tickets in self.take_stock().chunks(RENEWALS_AT_ONCE) {
                join_all(tickets.iter().map(|ticket| self.renew(ticket))).await;
            }
        }
    }

    fn is_idle(&self) -> bool {
        let state = self.state.lock();
        state.watched.is_empty() && state.unshared == 0
    }

    async fn release_abandoned(&self) {
        let (to_share, is_looking) = {
            let mut state = self.state.lock();
            let first_unshared = state.abandoned.len() - std::mem::take(&mut state.unshared);
            let to_share: Vec<StreamId> =
                state.abandoned.range(first_unshared..).copied().collect();
            let has_new = state
                .last_taken
                .is_some_and(|at| at.elapsed() < ABANDONED_WITHIN);
            (to_share, has_new && !state.watched.is_empty())
        };
        if to_share.is_empty() && !is_looking {
            return;
        }
        let shared = self.limiter.exchange_abandoned(&to_share).await;
        let found: Vec<Watched> = {
            let KeeperState {
                watched, abandoned, ..
            } = &mut *self.state.lock();
            let streams = abandoned.iter().chain(&shared);
            streams
                .filter_map(|stream| watched.remove(stream))
                .collect()
        };
        for Watched { ticket, .. } in found {
            self.release(ticket).await;
        }
    }

    /// Stops watching what needs nothing more, and returns the tickets that are due for a renewal.
    fn take_stock(&self) -> Vec<SlotTicket> {
        let watched = &mut self.state.lock().watched;
        watched.retain(|_, one| one.may_be_abandoned() || one.needs_renewal());
        watched.shrink_to(watched.len() * 2);
        let due = watched
            .values()
            .filter(|one| one.since.elapsed() >= FIRST_RENEWAL_AFTER);
        due.map(|one| one.ticket.clone()).collect()
    }

    async fn renew(&self, ticket: &SlotTicket) {
        let outcome = self
            .limiter
            .apply(Action::Renew, &ticket.charge, Timestamp::now())
            .await;
        // Another replica was told of its end.
        if outcome.is_some_and(|readings| !readings.admitted) {
            self.unwatch(ticket);
        }
    }
}
