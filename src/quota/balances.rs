//! The rules by which a charge takes from prepaid balances, and what their readings say.
//!
//! A balance's counter holds all that was ever used of it. The database is the record, so a counter
//! that is missing admits nothing until it has been *seeded* from there.

use super::charge::Charge;
use super::reading::Reading;
use super::result::QuotaResult;
use super::rule::{Measure, Rule};
use crate::model::credits::BalanceId;
use crate::model::limits::{FigureSource, Scope};
use crate::model::meter::{MeterName, REQUESTS};
use crate::model::names::WorkspaceId;
use crate::model::problem::{Code, Problem};
use crate::policy::limit::LimitLabel;

/// What a counter reads as until it is seeded. It is above every allowance, and exact as a double.
pub const UNSEEDED: u64 = 1 << 53;

/// One balance that a request must fit.
pub struct BalanceRule {
    pub id: BalanceId,
    pub scope: Scope,
    pub meter: MeterName,
    pub allowance: u64,
    /// The request's billable units, or its meter's reserve.
    pub cost: u64,
}

/// A balance's counter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BalanceCount {
    pub used: u64,
    /// On top of `used`.
    pub held: u64,
}

impl BalanceCount {
    pub(super) fn new(reading: Reading) -> Self {
        Self {
            used: reading.used.saturating_sub(reading.carried),
            held: reading.carried,
        }
    }
}

impl Rule {
    fn of_balance(balance: BalanceRule) -> Self {
        Self {
            label: LimitLabel::Plan,
            scope: balance.scope,
            owner: u128::from(balance.id.0 as u64) << 64,
            measure: Measure::Balance,
            limit: balance.allowance,
            enforced_limit: Some(balance.allowance),
            source: FigureSource::default(),
            cost: balance.cost,
            is_hold: &*balance.meter != REQUESTS,
            meter: Some(balance.meter),
        }
    }

    pub(super) fn balance_id(&self) -> Option<BalanceId> {
        (self.measure == Measure::Balance).then_some(BalanceId((self.owner >> 64) as i64))
    }
}

impl Charge {
    /// Replaces any that it has.
    pub fn set_balances(&mut self, balances: impl Iterator<Item = BalanceRule>) {
        self.rules.truncate(self.limits().len());
        self.rules.extend(balances.map(Rule::of_balance));
    }

    pub(super) fn for_seeding(workspace: WorkspaceId, id: BalanceId, recorded_use: u64) -> Self {
        let rule = Rule::of_balance(BalanceRule {
            id,
            scope: Scope::Workspace,
            meter: MeterName::requests(),
            allowance: 0,
            cost: recorded_use,
        });
        Self {
            workspace,
            holder: 0,
            rules: vec![rule],
        }
    }
}

impl QuotaResult<'_> {
    fn balances(&self) -> impl Iterator<Item = (&Rule, Reading)> {
        self.all_counters().skip(self.charge.limits().len())
    }

    pub fn has_unseeded_balance(&self) -> bool {
        self.balances().any(|(_, reading)| reading.used >= UNSEEDED)
    }

    /// What each balance has left after the request.
    pub fn balances_remaining(&self) -> impl Iterator<Item = u64> {
        self.balances().map(|(rule, reading)| {
            let taken = if self.is_spent {
                reading.taken(rule, self.readings.now)
            } else {
                0
            };
            rule.limit.saturating_sub(reading.used + taken)
        })
    }

    /// The lowest. `None` if the request is not prepaid.
    pub(super) fn credits_remaining(&self) -> Option<u64> {
        self.balances_remaining().min()
    }

    pub(super) fn lack_of_credits(&self) -> Option<Problem> {
        let now = self.readings.now;
        let (rule, reading) = self
            .balances()
            .find(|(rule, reading)| !reading.fits(rule, rule.limit, now))?;
        let whose = rule.scope;
        let meter = rule.meter.as_deref().unwrap_or(REQUESTS);
        let mut reason = match rule.limit.saturating_sub(reading.used) {
            0 => format!("This {whose}'s credits for `{meter}` are used up."),
            left => format!(
                "This request costs {}, and this {whose} has {left} left of its credits for `{meter}`.",
                rule.cost
            ),
        };
        let BalanceCount { used, held } = BalanceCount::new(reading);
        if (Reading { used, ..reading }).fits(rule, rule.limit, now) {
            reason +=
                &format!(" Requests that are not yet settled hold {held}, and may give some back.");
        }
        Some(Code::CreditsExhausted.because(reason))
    }
}
