//! A holder's balances in the form that is cached.
//!
//! A request compares a balance's counter with its allowance. Use does not change that, and an
//! admin's write evicts the entry. An expiry or a refill does, and then `credits/` replaces it here.

use std::sync::Arc;

use arc_swap::ArcSwap;

use crate::model::credits::{Balance, BalanceId, BalanceRecord};
use crate::model::meter::MeterName;

/// One for each meter. It is empty for a holder that is not prepaid.
pub struct HolderBalances(pub Vec<Arc<CachedBalance>>);

impl From<Vec<BalanceRecord>> for HolderBalances {
    fn from(records: Vec<BalanceRecord>) -> Self {
        let cache = |record: BalanceRecord| {
            Arc::new(CachedBalance {
                id: record.id,
                meter: record.meter,
                allowance: ArcSwap::from_pointee(Allowance::new(record.balance, None)),
            })
        };
        Self(records.into_iter().map(cache).collect())
    }
}

pub struct CachedBalance {
    pub id: BalanceId,
    pub meter: MeterName,
    pub allowance: ArcSwap<Allowance>,
}

/// A balance as it was read, and what requests need of it.
pub struct Allowance {
    pub balance: Balance,
    /// How high the counter may go.
    pub limit: u64,
    /// The connection to Redis on which the counter was last compared with the database. After a
    /// new one, Redis may have come back with old data.
    pub compared_on: Option<u64>,
}

impl Allowance {
    pub fn new(balance: Balance, compared_on: Option<u64>) -> Self {
        Self {
            limit: balance.allowance(),
            balance,
            compared_on,
        }
    }
}
