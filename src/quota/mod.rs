//! Quotas: what a request is charged, the counters that it is charged to, and what the client is
//! told.
//!
//! 1. `charge` turns a key and its plans into a [`Charge`]: a cost, and one rule for each counter
//!    that limits it. A counter belongs to one owner (a key, subscriber, site or workspace) and one
//!    window.
//! 2. The [`Limiter`] spends the charge in all of its counters, or in none. The counters are in
//!    this process (`local`), or in Redis (`redis`, `script` and `spend.lua`). Both give a
//!    `Reading` of each counter as it was before.
//! 3. `result` turns those readings into a [`QuotaResult`]: the headers and the refusal.
//!
//! Step 2 happens during the check, or in the rate limit service, which gets the whole charge as a
//! [`Descriptor`]. Without Redis, `journal` saves the local counters so that they survive a
//! restart.

mod charge;
mod counter;
mod descriptor;
mod journal;
mod limiter;
mod local;
mod reading;
mod redis;
mod result;
mod script;

pub use self::charge::{Charge, Payer};
pub use self::descriptor::Descriptor;
pub use self::limiter::Limiter;
pub use self::result::{QuotaResult, WindowState};

#[cfg(test)]
mod tests;
