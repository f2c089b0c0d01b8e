//! Limits: what a request is charged, the counters that it is charged to, and what the client is
//! told.
//!
//! 1. A [`ChargeBuilder`] turns a caller's plans and a route's limits into a [`Charge`]: a list of
//!    rules. A rule is one limit on one counter: a window, a token bucket, a set of slots or a
//!    prepaid balance.
//! 2. The [`Limiter`] spends the charge in all of its counters, or in none. The counters are in
//!    this process (`local`) or in Redis (`redis`). Both take the same actions on a charge, and
//!    give a `Reading` of each counter as it was before.
//! 3. A [`QuotaResult`] turns those readings into the headers and the refusal.
//! 4. If the charge took slots, a [`SlotTicket`] goes with the request. The [`SlotKeeper`] frees
//!    them when it comes back.
//! 5. If it took from a meter, a [`HoldTicket`] goes too. The response turns that into
//!    [`Settlement`]s, of which `claims` lets each apply once.
//!
//! Step 2 happens during the check, or in the rate limit service, which gets the whole charge as a
//! [`Descriptor`].

mod account;
mod balances;
mod builder;
mod charge;
mod claims;
mod descriptor;
mod figures;
mod headers;
mod holds;
mod keeper;
mod limiter;
mod local;
mod owner;
mod reading;
mod redis;
mod result;
mod rule;
mod state;
mod thresholds;
mod ticket;

pub use self::account::{Account, Payer, SubscriberPlan};
pub use self::balances::{BalanceCount, BalanceRule};
pub use self::builder::ChargeBuilder;
pub use self::charge::Charge;
pub use self::descriptor::{Descriptor, DescriptorError};
pub use self::headers::CREDITS_HEADER;
pub use self::holds::{HoldKind, HoldTicket, Settlement};
pub use self::keeper::SlotKeeper;
pub use self::limiter::{Limiter, Settled};
pub use self::result::QuotaResult;
pub use self::thresholds::Threshold;
pub use self::ticket::SlotTicket;

#[cfg(test)]
mod tests;
