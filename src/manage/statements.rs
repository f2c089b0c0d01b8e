//! Statements: a period's use at the prices that were in force at its end. None is stored.

use std::collections::{BTreeMap, HashMap};

use super::scope::Area;
use super::transaction::Mode;
use super::{Call, Result, or_no_such};
use crate::model::form::{Input, Issues};
use crate::model::names::{PlanName, WorkspaceId};
use crate::model::pricing::{PeriodUse, Pricing};
use crate::model::time::Timestamp;
use crate::model::usage::{BillingQuery, Period, Statement, StatementReport, Statements};
use crate::store::{Customer, Tx};

pub(super) const WORKSPACES_PER_QUERY: usize = 500;

pub(super) type CustomersByPeriod = BTreeMap<Period, Vec<Customer>>;

impl Call {
    pub async fn statement(
        &self,
        slug: &str,
        query: Input<BillingQuery>,
    ) -> Result<StatementReport> {
        let (mut tx, scope) = self.begin_read(slug, Area::Usage).await?;
        let query = query.into_result()?;
        let customer = Customer::from(scope.workspace);
        let period = self.period_of(&customer, &query)?;
        let mut statements = make_statements(&mut tx.db, period, &[customer]).await?;
        Ok(StatementReport {
            statement: or_no_such("statement", statements.pop())?,
            format: query.format.unwrap_or_default(),
        })
    }

    /// Of every workspace that there was in the period, deleted ones included.
    pub async fn statements(&self, query: Input<BillingQuery>) -> Result<Statements> {
        let mut tx = self.begin_on_platform(Mode::Read).await?;
        let query = query.into_result()?;
        let mut by_period = CustomersByPeriod::new();
        for customer in tx.db.customers().await? {
            let period = self.period_of(&customer, &query)?;
            if customer.created_at < period.end
                && customer.deleted_at.is_none_or(|at| at > period.start)
            {
                by_period.entry(period).or_default().push(customer);
            }
        }
        let mut items = make_all_statements(&mut tx.db, by_period).await?;
        items.sort_by(|one, other| one.workspace.cmp(&other.workspace));
        Ok(Statements {
            items,
            format: query.format.unwrap_or_default(),
        })
    }

    pub async fn has_priced_plan(&self) -> Result<bool> {
        let plans = self.begin_unchecked_read().await?.db.all_plans().await?;
        Ok(plans.iter().any(|plan| plan.terms.currency.is_some()))
    }

    /// Fails if its use is no longer kept, since the statement would then be too low.
    fn period_of(&self, customer: &Customer, query: &BillingQuery) -> Result<Period> {
        let schedule = &customer.schedule;
        let Some(month) = query.month else {
            return Ok(Period::under_way(self.now, schedule));
        };
        let period = Period::beginning_in(month.0, schedule);
        let (_, first_end) = schedule.period_at(period.start);
        if first_end <= self.gateway().recorder.usage_store.rollup_cutoff(self.now) {
            let reason = "This month's usage is no longer kept. `usage.rollup_retention_days` says how long it is.";
            return Err(Issues::single_field_problem("month", reason));
        }
        Ok(period)
    }
}

pub(super) async fn make_all_statements(
    db: &mut Tx,
    by_period: CustomersByPeriod,
) -> Result<Vec<Statement>> {
    let mut statements = Vec::new();
    for (period, customers) in by_period {
        for some in customers.chunks(WORKSPACES_PER_QUERY) {
            statements.extend(make_statements(db, period, some).await?);
        }
    }
    Ok(statements)
}

async fn make_statements(
    db: &mut Tx,
    period: Period,
    customers: &[Customer],
) -> Result<Vec<Statement>> {
    let ids: Vec<WorkspaceId> = customers.iter().map(|customer| customer.id).collect();
    let mut former_plans = db.plans_before(&ids, period.end).await?;
    let mut used = db.use_in_period(&ids, period).await?;
    let mut pricings: HashMap<(PlanName, Timestamp), Pricing> = HashMap::new();
    let mut statements = Vec::new();
    for customer in customers {
        let plan = former_plans
            .remove(&customer.id)
            .unwrap_or_else(|| customer.plan.clone());
        let end = customer
            .deleted_at
            .map_or(period.end, |at| at.min(period.end));
        let version = (plan.clone(), end);
        if !pricings.contains_key(&version) {
            pricings.insert(version.clone(), db.pricing_before(&plan, end).await?);
        }
        statements.push(pricings[&version].statement(PeriodUse {
            workspace: customer.slug.clone(),
            plan,
            period,
            created_at: customer.created_at,
            deleted_at: customer.deleted_at,
            meters: used.remove(&customer.id).unwrap_or_default(),
        }));
    }
    Ok(statements)
}
