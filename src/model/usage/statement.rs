//! What a workspace owes for a period. Amounts are exact decimal strings.

use serde::Serialize;
use utoipa::ToSchema;

use super::Format;
use crate::model::billing_day::BillingSchedule;
use crate::model::meter::{BASE_PRICE, MeterName};
use crate::model::names::{PlanName, Slug};
use crate::model::pricing::{Currency, Decimal};
use crate::model::time::Timestamp;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, ToSchema)]
pub struct Period {
    pub start: Timestamp,
    /// The first instant of the next period.
    pub end: Timestamp,
}

impl Period {
    pub fn under_way(now: Timestamp, schedule: &BillingSchedule) -> Self {
        Self::beginning_in(schedule.period_at(now).0, schedule)
    }

    /// After a new billing day two periods begin in one month, and they count as one. So the base
    /// price is charged once a month.
    pub fn beginning_in(month: Timestamp, schedule: &BillingSchedule) -> Self {
        let first_turn_from = |time: Timestamp| match schedule.period_at(time) {
            (start, _) if start == time => start,
            (_, end) => end,
        };
        let (this_month, next_month) = month.month_bounds();
        Self {
            start: first_turn_from(this_month),
            end: first_turn_from(next_month),
        }
    }
}

#[derive(Debug, Serialize, ToSchema)]
pub struct StatementLine {
    pub meter: MeterName,
    pub quantity: u64,
    /// The part of `quantity` for which the upstream gave no final figure. It is charged too.
    pub estimated: u64,
    /// How much the plan gives free.
    pub included: u64,
    /// The part of `quantity` that credits from the admin token paid for.
    pub prepaid: u64,
    /// Null if the plan has no price for the meter, as is `price`.
    pub per: Option<u64>,
    pub price: Option<Decimal>,
    /// For what is neither prepaid nor included.
    pub amount: String,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct Statement {
    pub workspace: Slug,
    /// Left out unless the workspace has been deleted. Another may have its slug by now.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deleted_at: Option<Timestamp>,
    /// The one in force at the period's end.
    pub plan: PlanName,
    /// Null if the plan has no prices.
    pub currency: Option<Currency>,
    pub period: Period,
    pub base_price: String,
    /// `requests` comes first.
    pub lines: Vec<StatementLine>,
    /// The base price and the lines' amounts.
    pub total: String,
}

/// One line of the CSV. A statement's `amount`s sum to its total.
#[derive(Debug, Clone, Default, Serialize)]
pub struct StatementRow {
    workspace: String,
    plan: String,
    currency: String,
    period_start: String,
    period_end: String,
    meter: String,
    quantity: u64,
    estimated: u64,
    included: u64,
    prepaid: u64,
    per: String,
    price: String,
    amount: String,
    deleted_at: String,
}

impl Statement {
    /// The base price is the first.
    pub fn rows(&self) -> impl Iterator<Item = StatementRow> {
        let base = StatementRow {
            workspace: self.workspace.to_string(),
            plan: self.plan.to_string(),
            currency: self.currency.as_deref().unwrap_or_default().into(),
            period_start: self.period.start.to_string(),
            period_end: self.period.end.to_string(),
            meter: BASE_PRICE.into(),
            quantity: 1,
            per: "1".into(),
            price: self.base_price.clone(),
            amount: self.base_price.clone(),
            deleted_at: self
                .deleted_at
                .map(|time| time.to_string())
                .unwrap_or_default(),
            ..StatementRow::default()
        };
        let first = std::iter::once(base.clone());
        first.chain(self.lines.iter().map(move |line| StatementRow {
            meter: line.meter.to_string(),
            quantity: line.quantity,
            estimated: line.estimated,
            included: line.included,
            prepaid: line.prepaid,
            per: line.per.map(|per| per.to_string()).unwrap_or_default(),
            price: line.price.as_deref().unwrap_or_default().into(),
            amount: line.amount.clone(),
            ..base.clone()
        }))
    }
}

/// One statement, and the form in which it was asked for.
pub struct StatementReport {
    pub statement: Statement,
    pub format: Format,
}

/// Every workspace's, and the form in which they were asked for.
pub struct Statements {
    pub items: Vec<Statement>,
    pub format: Format,
}

impl Statements {
    pub fn rows(&self) -> Vec<StatementRow> {
        self.items.iter().flat_map(Statement::rows).collect()
    }
}
