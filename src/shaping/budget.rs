//! A bound on the bytes that responses hold in memory, together and for each workspace.
//!
//! A workspace may hold at most half of what the others leave free. So one alone gets half, and
//! whatever any number of them hold, a newcomer can have half of the rest.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::model::names::WorkspaceId;

/// Envoy takes a body whole, and needs a few seconds to notice that its client is not reading. The
/// rate bounds what one workspace can leave there meanwhile. It is about twice what a core can
/// shape.
const BYTES_PER_SECOND: f64 = (64 << 20) as f64;
/// Envoy would buffer this much of any response.
const UNPACED_BYTES: usize = 1 << 20;

#[derive(Default)]
struct Account {
    bytes: usize,
    /// When the last large body that is waiting may be sent.
    last_send_at: Option<Instant>,
}

struct Accounts {
    free: usize,
    /// Only the workspaces that hold something.
    held: HashMap<WorkspaceId, Account>,
}

#[derive(Clone)]
pub struct MemoryBudget(Arc<Mutex<Accounts>>);

impl MemoryBudget {
    pub fn new(bytes: usize) -> Self {
        Self(Arc::new(Mutex::new(Accounts {
            free: bytes,
            held: HashMap::default(),
        })))
    }

    pub fn reservation(&self, workspace: WorkspaceId) -> Reservation {
        Reservation {
            budget: self.clone(),
            workspace,
            bytes: 0,
        }
    }
}

/// One response's share. Dropping it gives that back.
pub struct Reservation {
    budget: MemoryBudget,
    workspace: WorkspaceId,
    bytes: usize,
}

impl Reservation {
    /// Returns false, and changes nothing, if the workspace may not have that much. Shrinking
    /// always succeeds.
    pub fn resize(&mut self, bytes: usize) -> bool {
        if bytes == self.bytes {
            return true;
        }
        let mut accounts = self.budget.0.lock();
        let account = accounts.held.get(&self.workspace);
        let in_other_responses = account.map_or(0, |account| account.bytes - self.bytes);
        let held = in_other_responses + bytes;
        let Some(free) = (accounts.free + self.bytes).checked_sub(bytes) else {
            return false;
        };
        if bytes > self.bytes && held > free {
            return false;
        }
        accounts.free = free;
        if held == 0 {
            accounts.held.remove(&self.workspace);
        } else {
            accounts.held.entry(self.workspace).or_default().bytes = held;
        }
        self.bytes = bytes;
        true
    }

    /// Books the time at which a body of this size may go to Envoy, after the workspace's earlier
    /// ones. `None` if it is too small to have to wait.
    pub fn schedule_send(&self, bytes: usize, now: Instant) -> Option<Instant> {
        let paced = bytes.checked_sub(UNPACED_BYTES)?;
        let mut accounts = self.budget.0.lock();
        let account = accounts.held.get_mut(&self.workspace)?;
        let send_at = account.last_send_at.map_or(now, |last| last.max(now))
            + Duration::from_secs_f64(paced as f64 / BYTES_PER_SECOND);
        account.last_send_at = Some(send_at);
        Some(send_at)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_bodies_of_one_workspace_take_turns() {
        let budget = MemoryBudget::new(512);
        let now = Instant::now();
        let mut reservations =
            [1, 1, 2].map(|workspace| budget.reservation(WorkspaceId(workspace)));
        let waits = reservations.each_mut().map(|reservation| {
            assert!(reservation.resize(1) && reservation.schedule_send(1_000, now).is_none());
            (reservation.schedule_send(17 << 20, now).unwrap() - now).as_millis()
        });
        assert_eq!(waits, [250, 500, 250]);
    }

    #[test]
    fn greedy_workspaces_leave_room_for_the_next_and_give_all_back() {
        let budget = MemoryBudget::new(512);
        let take_all = |workspace| -> Vec<Reservation> {
            let one = || {
                let mut reservation = budget.reservation(WorkspaceId(workspace));
                reservation.resize(1).then_some(reservation)
            };
            std::iter::from_fn(one).collect()
        };
        let taken = [1, 2, 3, 4].map(take_all);
        assert_eq!(taken.each_ref().map(Vec::len), [256, 128, 64, 32]);
        drop(taken);
        assert_eq!(take_all(4).len(), 256);
        assert!(budget.0.lock().held.is_empty());
    }
}
