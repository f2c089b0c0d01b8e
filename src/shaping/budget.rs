//! A bound on the bytes that responses hold in memory, together and for each workspace.
//!
//! A workspace may hold no more than it leaves free. So one alone gets half, and whatever any number of them hold, a
//! newcomer can have half of the rest.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::model::names::WorkspaceId;

struct Accounts {
    free: usize,
    /// Only the workspaces that hold something.
    held: HashMap<WorkspaceId, usize>,
}

#[derive(Clone)]
pub struct Budget(Arc<Mutex<Accounts>>);

impl Budget {
    pub fn of(bytes: usize) -> Self {
        Self(Arc::new(Mutex::new(Accounts { free: bytes, held: HashMap::default() })))
    }

    pub fn reservation(&self, workspace: WorkspaceId) -> Reservation {
        Reservation { budget: self.clone(), workspace, bytes: 0 }
    }
}

/// One response's share. Dropping it gives that back.
pub struct Reservation {
    budget: Budget,
    workspace: WorkspaceId,
    bytes: usize,
}

impl Reservation {
    /// Returns false, and changes nothing, if the workspace may not have that much. Shrinking always succeeds.
    pub fn resize(&mut self, bytes: usize) -> bool {
        if bytes == self.bytes {
            return true;
        }
        let mut accounts = self.budget.0.lock();
        let held = accounts.held.get(&self.workspace).map_or(0, |held| held - self.bytes) + bytes;
        let Some(free) = (accounts.free + self.bytes).checked_sub(bytes) else { return false };
        if bytes > self.bytes && held > free {
            return false;
        }
        accounts.free = free;
        if held == 0 {
            accounts.held.remove(&self.workspace);
        } else {
            accounts.held.insert(self.workspace, held);
        }
        self.bytes = bytes;
        true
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
    fn greedy_workspaces_leave_room_for_the_next_and_give_all_back() {
        let budget = Budget::of(512);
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
