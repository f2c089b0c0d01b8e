//! When each replica has a reason to answer 503.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// For Envoy to find a replica again, and a replica its database.
const RECOVERY: Duration = Duration::from_secs(3);
/// The replica that only a kill of PostgreSQL touches.
pub const SURVIVOR: usize = 0;

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Untouched,
    Broken,
    RestoredAt(Instant),
}

#[derive(Default)]
pub struct Outages([Cell<State>; 3]);

impl Outages {
    pub fn begin(&self, replicas: &[usize]) {
        for &replica in replicas {
            self.0[replica].set(State::Broken);
        }
    }

    pub fn end(&self, replicas: &[usize]) {
        for &replica in replicas {
            self.0[replica].set(State::RestoredAt(Instant::now()));
        }
    }

    pub fn is_database_down(&self) -> bool {
        matches!(self.0[SURVIVOR].get(), State::Broken)
    }

    /// Whether a fault touched the replica at any time between `sent` and now.
    pub fn was_affected(&self, replica: usize, sent: Instant) -> bool {
        match self.0[replica].get() {
            State::Untouched => false,
            State::Broken => true,
            State::RestoredAt(at) => sent < at + RECOVERY,
        }
    }
}
