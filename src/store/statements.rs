//! What statements are made from: each period's use, and the plans and prices that were in force.
//!
//! A change is dated when it is written, under the lock of admin writes. Its call may have begun
//! in a period that has ended since.

use std::collections::{BTreeMap, HashMap};

use super::billing::midnights;
use super::bulk::row;
use super::query::sql;
use super::values::{Row, to_json};
use super::{Result, Tx};
use crate::model::billing_day::BillingSchedule;
use crate::model::meter::{MeterName, MeterUse};
use crate::model::names::{DEFAULT_NAME, PlanName, Slug, WorkspaceId};
use crate::model::pricing::Pricing;
use crate::model::tenant::{Org, Workspace};
use crate::model::time::Timestamp;
use crate::model::usage::Period;

/// Of two changes in one millisecond, the first has what was in force before it.
const KEEP_FIRST: &str = "ON CONFLICT DO NOTHING";

/// A workspace, which may have been deleted.
pub struct Customer {
    pub id: WorkspaceId,
    pub slug: Slug,
    /// The last that it was on.
    pub plan: PlanName,
    pub schedule: BillingSchedule,
    pub created_at: Timestamp,
    pub deleted_at: Option<Timestamp>,
}

impl From<Workspace> for Customer {
    fn from(workspace: Workspace) -> Self {
        Self {
            id: workspace.id,
            slug: workspace.slug,
            plan: workspace.effective_plan,
            schedule: workspace.billing,
            created_at: workspace.created_at,
            deleted_at: None,
        }
    }
}

fn read_customer(row: &Row) -> Result<Customer> {
    Ok(Customer {
        id: row.get("id")?,
        slug: row.get("slug")?,
        plan: row.get("plan")?,
        schedule: row.json("billing_days")?,
        created_at: row.get("created_at")?,
        deleted_at: row.get("deleted_at")?,
    })
}

impl Tx {
    pub async fn keep_former_prices(&mut self, plan: &str, pricing: &Pricing) -> Result<()> {
        let row =
            row! { "plan" => plan, "until" => Timestamp::now(), "pricing" => to_json(pricing) };
        self.upsert("former_prices", vec![row], KEEP_FIRST).await
    }

    pub async fn keep_former_plan(&mut self, before: &Workspace) -> Result<()> {
        let row = row! { "workspace_id" => before.id, "until" => Timestamp::now(), "plan" => before.effective_plan };
        self.upsert("former_plans", vec![row], KEEP_FIRST).await
    }

    /// For those of its workspaces that have no plan of their own.
    pub async fn keep_former_plan_of_org(&mut self, before: &Org) -> Result<()> {
        let query = sql("INSERT INTO former_plans (workspace_id, until, plan) \
             SELECT id, ?, ? FROM workspaces WHERE org = ? AND plan IS NULL ")
        .bind(Timestamp::now())
        .bind(before.plan.as_deref().unwrap_or(DEFAULT_NAME))
        .bind(&before.slug);
        self.execute(query.push(KEEP_FIRST)).await
    }

    pub async fn keep_former_workspace(&mut self, workspace: &Workspace) -> Result<()> {
        let row = row! {
            "workspace_id" => workspace.id,
            "slug" => workspace.slug,
            "plan" => workspace.effective_plan,
            "billing_days" => to_json(&workspace.billing),
            "created_at" => workspace.created_at,
            "deleted_at" => Timestamp::now(),
        };
        self.insert("former_workspaces", vec![row]).await
    }

    /// By slug.
    pub async fn customers(&mut self) -> Result<Vec<Customer>> {
        let query = sql(
            "SELECT w.id AS id, w.slug AS slug, coalesce(w.plan, o.plan, 'default') AS plan, w.billing_days AS billing_days, \
             w.created_at AS created_at, CAST(NULL AS BIGINT) AS deleted_at FROM workspaces w JOIN orgs o ON o.slug = w.org \
             UNION ALL SELECT workspace_id, slug, plan, billing_days, created_at, deleted_at \
             FROM former_workspaces ORDER BY slug, created_at",
        );
        self.fetch_all(query, read_customer).await
    }

    /// The plan of each just before `end`, unless it is still on that.
    pub async fn plans_before(
        &mut self,
        workspaces: &[WorkspaceId],
        end: Timestamp,
    ) -> Result<HashMap<WorkspaceId, PlanName>> {
        let query = sql("SELECT workspace_id, plan FROM former_plans WHERE workspace_id IN ")
            .push_list(workspaces)
            .push(" AND until >= ? ORDER BY until DESC")
            .bind(end);
        let rows = self.fetch_rows(query).await?;
        // The earliest comes last, and stays.
        rows.iter()
            .map(|row| Ok((row.get("workspace_id")?, row.get("plan")?)))
            .collect()
    }

    /// The plan's prices just before `end`.
    pub async fn pricing_before(&mut self, plan: &str, end: Timestamp) -> Result<Pricing> {
        // Read first, so that a change between the two reads is found by the second.
        let current = self.plan(plan).await?.map(|terms| terms.pricing());
        let query = sql(
            "SELECT pricing FROM former_prices WHERE plan = ? AND until >= ? ORDER BY until LIMIT 1",
        );
        let former = self
            .fetch_optional(query.bind(plan).bind(end), |row| row.json("pricing"))
            .await?;
        Ok(former.or(current).unwrap_or_default())
    }

    /// It includes their subscribers' use.
    pub async fn use_in_period(
        &mut self,
        workspaces: &[WorkspaceId],
        period: Period,
    ) -> Result<HashMap<WorkspaceId, BTreeMap<MeterName, MeterUse>>> {
        // One statement, so that no batch is in the units and not in what was prepaid of them.
        let query = sql("SELECT workspace_id, meter, CAST(sum(quantity) AS BIGINT) AS quantity, \
             CAST(sum(estimated) AS BIGINT) AS estimated, CAST(sum(prepaid) AS BIGINT) AS prepaid \
             FROM (SELECT workspace_id, meter, quantity, estimated, prepaid FROM meter_days \
             WHERE key_id = '' AND day >= ? AND day < ? AND workspace_id IN ")
        .bind(period.start)
        .bind(period.end)
        .push_list(workspaces)
        .push(" UNION ALL SELECT workspace_id, 'requests', billable_units, 0, 0 FROM billing_sums WHERE month IN ")
        .push_list(&midnights(period.start, period.start.month_bounds().1))
        .push(" AND workspace_id IN ")
        .push_list(workspaces)
        .push(") AS parts GROUP BY workspace_id, meter");
        let mut found: HashMap<_, BTreeMap<_, _>> = HashMap::new();
        for row in self.fetch_rows(query).await? {
            let used = MeterUse {
                quantity: row.get("quantity")?,
                estimated: row.get("estimated")?,
                prepaid: row.get("prepaid")?,
            };
            found
                .entry(row.get("workspace_id")?)
                .or_default()
                .insert(row.get("meter")?, used);
        }
        Ok(found)
    }

    pub async fn expire_price_history(&mut self, cutoff: Timestamp) -> Result<()> {
        for statement in [
            "DELETE FROM former_plans WHERE until < ?",
            "DELETE FROM former_prices WHERE until < ?",
            "DELETE FROM former_workspaces WHERE deleted_at < ?",
        ] {
            self.execute(sql(statement).bind(cutoff)).await?;
        }
        Ok(())
    }
}
