//! Wakes the requests that last. Envoy gives a filter no timer, so one task looks at them all, a few
//! times a second. It also re-checks their callers, which keeps that work off Envoy's workers.

use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use crate::gateway::{Admission, Gateway};
use crate::model::problem::{Code, Problem};
use crate::model::time::Timestamp;
use crate::policy::AuthMode;

/// A revocation is noticed within two of these.
pub const TICK: Duration = Duration::from_millis(200);
/// Other tasks get their turn between so many requests.
const REQUESTS_PER_TURN: usize = 256;

/// What a filter shares with the watcher. Dropping it ends the watch.
pub struct Watch {
    pub waker: Waker,
    pub state: Mutex<WatchState>,
}

#[derive(Default)]
pub struct WatchState {
    /// From then on, the filter is woken at each tick.
    pub due_at: Option<Instant>,
    pub admission: Option<Admission>,
    /// Why `admission` failed its last re-check. The filter is woken at each that it fails.
    pub refusal: Option<Problem>,
}

#[derive(Default)]
pub struct Watcher {
    /// Since the last tick. Most have ended by the next, and so cost only their place here.
    arrivals: Mutex<Vec<Weak<Watch>>>,
}

impl Watcher {
    pub fn watch(&self, waker: Waker) -> Arc<Watch> {
        let state = Mutex::default();
        let watch = Arc::new(Watch { waker, state });
        self.arrivals.lock().push(Arc::downgrade(&watch));
        watch
    }

    /// Runs for as long as it is polled.
    pub async fn run(&self, gateway: &Gateway) {
        let mut watches: Vec<Weak<Watch>> = Vec::new();
        loop {
            sleep(TICK).await;
            let arrivals = std::mem::take(&mut *self.arrivals.lock());
            let is_open = |watch: &Weak<Watch>| watch.strong_count() > 0;
            watches.retain(is_open);
            watches.extend(arrivals.into_iter().filter(is_open));
            watches.shrink_to(2 * watches.len());
            look_at_all(&watches, gateway).await;
        }
    }
}

async fn look_at_all(watches: &[Weak<Watch>], gateway: &Gateway) {
    let mut uncached = Vec::new();
    for part in watches.chunks(REQUESTS_PER_TURN) {
        let now = Instant::now();
        for watch in part.iter().filter_map(Weak::upgrade) {
            let due_at = watch.state.lock().due_at;
            if due_at.is_some_and(|due_at| due_at <= now) {
                watch.waker.wake_by_ref();
            }
            if recheck(&watch, gateway).now_or_never().is_none() {
                uncached.push(watch);
            }
        }
        tokio::task::yield_now().await;
    }
    // A look-up that takes longer goes on by itself, and a later tick finds it cached.
    let rechecks = uncached.iter().map(|watch| recheck(watch, gateway));
    let _ = timeout(TICK, join_all(rechecks)).await;
}

/// A caller who is in stays in while the database cannot say.
async fn recheck(watch: &Watch, gateway: &Gateway) {
    let Some(admission) = watch.state.lock().admission.clone() else {
        return;
    };
    let policy = gateway.policy.load();
    let mut refusal = None;
    if policy.mode == AuthMode::Enforce {
        let outcome = gateway.recheck_caller(&policy, &admission, Timestamp::now());
        refusal = outcome.await.err();
        refusal.take_if(|problem| problem.code == Code::Unavailable);
    }
    let has_failed = refusal.is_some();
    watch.state.lock().refusal = refusal;
    if has_failed {
        watch.waker.wake_by_ref();
    }
}
