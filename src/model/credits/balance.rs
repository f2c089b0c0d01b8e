//! One balance and its grants, as use, time and admins change them. Every change comes with the
//! ledger's entries, which add up to it.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{LedgerEntryType, Refill};
use crate::model::billing_day::BillingSchedule;
use crate::model::names::Description;
use crate::model::time::{DAY, Timestamp};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct CreditGrant {
    pub id: String,
    pub amount: u64,
    pub remaining: u64,
    pub expires_at: Option<Timestamp>,
    pub refill: Option<Refill>,
    /// When it next returns to its amount.
    pub refills_at: Option<Timestamp>,
    pub note: Option<Description>,
    pub created_at: Timestamp,
}

impl CreditGrant {
    /// When what is left of it is lost or replaced.
    fn ends_at(&self) -> Option<Timestamp> {
        self.expires_at.into_iter().chain(self.refills_at).min()
    }

    fn expiry(&self, at: Timestamp) -> Movement {
        Movement::of_grant(LedgerEntryType::Expiry, -(self.remaining as i64), at, self)
    }

    /// Returns what it could not cover.
    fn take(&mut self, amount: u64) -> u64 {
        let taken = amount.min(self.remaining);
        self.remaining -= taken;
        amount - taken
    }
}

impl Refill {
    pub fn next_after(self, time: Timestamp, schedule: &BillingSchedule) -> Timestamp {
        match self {
            Self::Day => time.floor(DAY).plus(DAY),
            Self::Month => schedule.period_at(time).1,
        }
    }
}

/// From the best.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Ample,
    /// At most a tenth of the last grant.
    Low,
    #[default]
    Exhausted,
}

/// An entry for the ledger.
#[derive(Debug, Clone, PartialEq)]
pub struct Movement {
    pub r#type: LedgerEntryType,
    pub amount: i64,
    pub at: Timestamp,
    pub grant_id: Option<String>,
    pub note: Option<Description>,
}

impl Movement {
    fn of_grant(r#type: LedgerEntryType, amount: i64, at: Timestamp, grant: &CreditGrant) -> Self {
        Self {
            r#type,
            amount,
            at,
            grant_id: Some(grant.id.clone()),
            note: grant.note.clone(),
        }
    }
}

/// What has happened to a balance.
#[derive(Debug, Default)]
pub struct Changes {
    pub movements: Vec<Movement>,
    /// Each level that it has fallen to, and what it then was.
    pub alerts: Vec<(Level, i64)>,
}

/// It is stored as JSON.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Balance {
    /// All that requests have ever used of it. It only rises, so it follows the counter by `max`.
    pub used: u64,
    /// In the order in which they are spent. One that is spent for good is dropped.
    pub grants: Vec<CreditGrant>,
    /// What was used or corrected beyond the grants. While there is any, they are all empty.
    debt: u64,
    /// The admin token gave it, so it is paid for. A tenant's only rations. None is ever both, since
    /// a request is known to be prepaid or not before its quantity is.
    pub is_locked: bool,
    last_grant: u64,
    level: Level,
}

impl Balance {
    pub fn new(is_locked: bool) -> Self {
        Self {
            is_locked,
            ..Self::default()
        }
    }

    pub fn amount(&self) -> i64 {
        let remaining: u64 = self.grants.iter().map(|grant| grant.remaining).sum();
        remaining as i64 - self.debt as i64
    }

    /// How high `used` may go. Use does not change this, so replicas need not hear of any.
    pub fn allowance(&self) -> u64 {
        self.used.saturating_add_signed(self.amount())
    }

    /// The next expiry or refill.
    pub fn due_at(&self) -> Option<Timestamp> {
        self.grants.first()?.ends_at()
    }

    pub fn is_due(&self, now: Timestamp) -> bool {
        self.due_at().is_some_and(|due| due <= now)
    }

    /// Takes in what has been used, and then the expiries and refills up to `now`. No request is
    /// admitted past one of those before this has run, so the use belongs before them.
    pub fn catch_up(
        &mut self,
        used: u64,
        schedule: &BillingSchedule,
        now: Timestamp,
        changes: &mut Changes,
    ) {
        if used > self.used {
            let spent = used - self.used;
            self.used = used;
            self.debt += self
                .grants
                .iter_mut()
                .fold(spent, |left, grant| grant.take(left));
            let movement = Movement {
                r#type: LedgerEntryType::Use,
                amount: -(spent as i64),
                at: now.floor(DAY),
                grant_id: None,
                note: None,
            };
            self.record(movement, changes);
        }
        while let Some(due) = self.due_at().filter(|due| *due <= now) {
            let grant = self.grants.remove(0);
            let movement = match grant.refill {
                Some(refill) if grant.expires_at != Some(due) => {
                    self.refill(grant, refill, due, schedule, now)
                }
                _ => grant.expiry(due),
            };
            self.record(movement, changes);
        }
    }

    fn refill(
        &mut self,
        mut grant: CreditGrant,
        refill: Refill,
        due: Timestamp,
        schedule: &BillingSchedule,
        now: Timestamp,
    ) -> Movement {
        let added = (grant.amount - grant.remaining) as i64;
        grant.remaining = grant.amount;
        self.debt = grant.take(self.debt);
        // The refills of a grant that is full would add nothing.
        let is_full = grant.remaining == grant.amount;
        grant.refills_at = Some(refill.next_after(if is_full { now } else { due }, schedule));
        let movement = Movement::of_grant(LedgerEntryType::Refill, added, due, &grant);
        self.grants.push(grant);
        movement
    }

    /// Call [`Self::catch_up`] first, as for the next three.
    pub fn add(&mut self, mut grant: CreditGrant, changes: &mut Changes) {
        let movement = Movement::of_grant(
            LedgerEntryType::Grant,
            grant.amount as i64,
            grant.created_at,
            &grant,
        );
        if grant.amount > 0 {
            self.last_grant = grant.amount;
        }
        self.debt = grant.take(self.debt);
        self.grants.push(grant);
        self.record(movement, changes);
    }

    /// Takes the movement's amount, which is negative. It comes first out of what was bought and
    /// would last longest, since a refill would undo it.
    pub fn correct(&mut self, movement: Movement, changes: &mut Changes) {
        let mut left = movement.amount.unsigned_abs();
        for refills in [false, true] {
            let grants = self.grants.iter_mut().rev();
            for grant in grants.filter(|grant| grant.refill.is_some() == refills) {
                left = grant.take(left);
            }
        }
        self.debt += left;
        self.record(movement, changes);
    }

    /// Has a grant expire now. Returns whether the balance had it.
    pub fn end_grant(&mut self, id: &str, now: Timestamp, changes: &mut Changes) -> bool {
        let Some(position) = self.grants.iter().position(|grant| grant.id == id) else {
            return false;
        };
        let grant = self.grants.remove(position);
        self.record(grant.expiry(now), changes);
        true
    }

    /// The entry that brings its ledger to 0.
    pub fn removal(&self, now: Timestamp) -> Movement {
        Movement {
            r#type: LedgerEntryType::Removal,
            amount: -self.amount(),
            at: now,
            grant_id: None,
            note: None,
        }
    }

    /// Finishes a change.
    fn record(&mut self, movement: Movement, changes: &mut Changes) {
        self.grants
            .retain(|grant| grant.remaining > 0 || (grant.refill.is_some() && grant.amount > 0));
        self.grants.sort_by_key(|grant| {
            (
                grant.ends_at().unwrap_or(Timestamp(i64::MAX)),
                grant.created_at,
            )
        });
        if movement.amount != 0 || movement.r#type == LedgerEntryType::Grant {
            changes.movements.push(movement);
        }

        let amount = self.amount();
        let level = match amount {
            ..=0 => Level::Exhausted,
            _ if amount as u64 * 10 <= self.last_grant => Level::Low,
            _ => Level::Ample,
        };
        for passed in [Level::Low, Level::Exhausted] {
            if self.level < passed && passed <= level {
                changes.alerts.push((passed, amount));
            }
        }
        self.level = level;
    }
}

#[cfg(test)]
mod tests;
