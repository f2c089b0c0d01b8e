//! Plans.

use super::query::sql;
use super::stored_limits::StoredTerms;
use super::values::{Row, to_json};
use super::{Result, Tx};
use crate::model::page::{Page, PageQuery};
use crate::model::plan::{Plan, Terms};

fn read_terms(row: &Row) -> Result<Terms> {
    row.json("terms").map(StoredTerms::into_terms)
}

fn read_plan(row: &Row) -> Result<Plan> {
    Ok(Plan::new(row.get("name")?, read_terms(row)?))
}

impl Tx {
    pub async fn plan(&mut self, name: &str) -> Result<Option<Terms>> {
        let query = sql("SELECT terms FROM plans WHERE name = ?").bind(name);
        self.fetch_optional(query, read_terms).await
    }

    pub async fn plans(&mut self, page: &PageQuery) -> Result<Page<Plan>> {
        let query = sql("SELECT name, terms FROM plans")
            .push_if_some(" WHERE name > ?", page.after())
            .push(" ORDER BY name LIMIT ?")
            .bind(page.fetch_limit());
        let plans = self.fetch_all(query, read_plan).await?;
        Ok(page.paginate(plans, |plan| plan.name.to_string()))
    }

    pub async fn all_plans(&mut self) -> Result<Vec<Plan>> {
        let query = sql("SELECT name, terms FROM plans ORDER BY name");
        self.fetch_all(query, read_plan).await
    }

    pub async fn put_plan(&mut self, plan: &Plan) -> Result<()> {
        let query = sql("INSERT INTO plans (name, terms) VALUES (?, ?) \
             ON CONFLICT (name) DO UPDATE SET terms = excluded.terms")
        .bind(&plan.name)
        .bind(to_json(&StoredTerms::new(&plan.terms)));
        self.execute(query).await
    }

    pub async fn plan_in_use(&mut self, name: &str) -> Result<bool> {
        let query = sql("SELECT plan FROM orgs WHERE plan = ? \
             UNION ALL SELECT plan FROM workspaces WHERE plan = ? \
             UNION ALL SELECT plan FROM subscribers WHERE plan = ?")
        .bind(name)
        .bind(name)
        .bind(name);
        self.exists(query).await
    }

    pub async fn delete_plan(&mut self, name: &str) -> Result<()> {
        let query = sql("DELETE FROM plans WHERE name = ?").bind(name);
        self.execute(query).await
    }
}
