//! Organizations.

use super::query::sql;
use super::values::Row;
use super::workspaces::TenantFilter;
use super::{Result, Tx};
use crate::model::page::{Page, PageQuery};
use crate::model::tenant::Org;

const SELECT_ORGS: &str = "SELECT slug, name, plan, max_key_lifetime_days, created_at FROM orgs";

fn read_org(row: &Row) -> Result<Org> {
    Ok(Org {
        slug: row.get("slug")?,
        name: row.get("name")?,
        plan: row.get("plan")?,
        max_key_lifetime_days: row.get("max_key_lifetime_days")?,
        created_at: row.get("created_at")?,
    })
}

impl Tx {
    pub async fn org(&mut self, slug: &str) -> Result<Option<Org>> {
        let query = sql(SELECT_ORGS).push(" WHERE slug = ?").bind(slug);
        self.fetch_optional(query, read_org).await
    }

    pub async fn orgs(&mut self, filter: TenantFilter<'_>, page: &PageQuery) -> Result<Page<Org>> {
        let query = sql(SELECT_ORGS)
            .push(" WHERE TRUE")
            .push_if_some(" AND slug = ?", filter.org)
            .push_if_some(" AND slug > ?", page.after())
            .push(" ORDER BY slug LIMIT ?")
            .bind(page.fetch_limit());
        let orgs = self.fetch_all(query, read_org).await?;
        Ok(page.paginate(orgs, |org| org.slug.to_string()))
    }

    pub async fn all_orgs(&mut self) -> Result<Vec<Org>> {
        self.fetch_all(sql(SELECT_ORGS), read_org).await
    }

    pub async fn put_org(&mut self, org: &Org) -> Result<()> {
        let query = sql(
            "INSERT INTO orgs (slug, name, plan, max_key_lifetime_days, created_at) \
             VALUES (?, ?, ?, ?, ?) \
             ON CONFLICT (slug) DO UPDATE SET name = excluded.name, plan = excluded.plan, \
             max_key_lifetime_days = excluded.max_key_lifetime_days",
        )
        .bind(&org.slug)
        .bind(&org.name)
        .bind(&org.plan)
        .bind(org.max_key_lifetime_days)
        .bind(org.created_at);
        self.execute(query).await
    }

    pub async fn org_in_use(&mut self, slug: &str) -> Result<bool> {
        let query = sql("SELECT id FROM workspaces WHERE org = ?").bind(slug);
        self.exists(query).await
    }

    pub async fn delete_org(&mut self, slug: &str) -> Result<()> {
        let query = sql("DELETE FROM orgs WHERE slug = ?").bind(slug);
        self.execute(query).await
    }
}
