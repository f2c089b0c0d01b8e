//! Plans, organizations and workspaces.

use super::sql::sql;
use super::values::{Row, json};
use super::{Result, Tx};
use crate::model::names::{SiteId, Slug, WorkspaceId};
use crate::model::page::{Page, PageQuery};
use crate::model::plan::{Plan, Terms};
use crate::model::tenant::{Org, TenantRecord, Workspace};

/// The workspaces that a caller can see. Each part that is set narrows it.
#[derive(Debug, Default, Clone, Copy)]
pub struct TenantFilter<'a> {
    pub org: Option<&'a Slug>,
    pub workspace: Option<&'a Slug>,
}

impl TenantFilter<'_> {
    pub fn covers(self, workspace: &Workspace) -> bool {
        self.org.is_none_or(|org| *org == workspace.org)
            && self.workspace.is_none_or(|slug| *slug == workspace.slug)
    }
}

const WORKSPACES: &str = "SELECT w.*, coalesce(w.plan, o.plan, 'default') AS effective_plan FROM workspaces w JOIN orgs o ON o.slug = w.org WHERE TRUE";

fn org(row: &Row) -> Result<Org> {
    Ok(Org {
        slug: row.get("slug")?,
        name: row.get("name")?,
        plan: row.get("plan")?,
        max_key_lifetime_days: row.get("max_key_lifetime_days")?,
        created_at: row.get("created_at")?,
    })
}

fn workspace(row: &Row) -> Result<Workspace> {
    Ok(Workspace {
        id: row.get("id")?,
        slug: row.get("slug")?,
        name: row.get("name")?,
        org: row.get("org")?,
        plan: row.get("plan")?,
        effective_plan: row.get("effective_plan")?,
        max_keys: row.get("max_keys")?,
        key_prefix: row.get("key_prefix")?,
        key_count: row.get("key_count")?,
        subscriber_count: row.get("subscriber_count")?,
        created_at: row.get("created_at")?,
    })
}

impl Tx {
    pub async fn plan(&mut self, name: &str) -> Result<Option<Terms>> {
        self.optional(
            sql("SELECT terms FROM plans WHERE name = ?").bind(name),
            |row| row.json("terms"),
        )
        .await
    }

    pub async fn plans(&mut self, page: &PageQuery) -> Result<Page<Plan>> {
        let query = sql("SELECT * FROM plans")
            .filter(" WHERE name > ?", page.after())
            .push(" ORDER BY name LIMIT ?");
        let plans = self.all(query.bind(page.fetch()), |row| {
            Ok(Plan {
                name: row.get("name")?,
                terms: row.json("terms")?,
            })
        });
        Ok(page.cut(plans.await?, |plan| plan.name.to_string()))
    }

    pub async fn put_plan(&mut self, plan: &Plan) -> Result<()> {
        let query = sql(
            "INSERT INTO plans VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET terms = excluded.terms",
        );
        self.run(query.bind(&plan.name).bind(json(&plan.terms)))
            .await
            .map(drop)
    }

    pub async fn plan_in_use(&mut self, name: &str) -> Result<bool> {
        let users = "SELECT plan FROM orgs WHERE plan = ? UNION ALL SELECT plan FROM workspaces WHERE plan = ? \
                     UNION ALL SELECT plan FROM subscribers WHERE plan = ?";
        self.exists(sql("").filter(users, Some(name))).await
    }

    pub async fn delete_plan(&mut self, name: &str) -> Result<()> {
        self.run(sql("DELETE FROM plans WHERE name = ?").bind(name))
            .await
            .map(drop)
    }

    pub async fn org(&mut self, slug: &str) -> Result<Option<Org>> {
        self.optional(sql("SELECT * FROM orgs WHERE slug = ?").bind(slug), org)
            .await
    }

    pub async fn orgs(&mut self, reach: TenantFilter<'_>, page: &PageQuery) -> Result<Page<Org>> {
        let query = sql("SELECT * FROM orgs WHERE TRUE")
            .filter(" AND slug = ?", reach.org)
            .filter(" AND slug > ?", page.after());
        let orgs = self
            .all(query.push(" ORDER BY slug LIMIT ?").bind(page.fetch()), org)
            .await?;
        Ok(page.cut(orgs, |org| org.slug.to_string()))
    }

    pub async fn put_org(&mut self, org: &Org) -> Result<()> {
        let query = sql(
            "INSERT INTO orgs VALUES (?, ?, ?, ?, ?) ON CONFLICT (slug) DO UPDATE \
             SET name = excluded.name, plan = excluded.plan, max_key_lifetime_days = excluded.max_key_lifetime_days",
        );
        let query = query
            .bind(&org.slug)
            .bind(&org.name)
            .bind(&org.plan)
            .bind(org.max_key_lifetime_days);
        self.run(query.bind(org.created_at)).await.map(drop)
    }

    pub async fn org_in_use(&mut self, slug: &str) -> Result<bool> {
        self.exists(sql("SELECT id FROM workspaces WHERE org = ?").bind(slug))
            .await
    }

    pub async fn delete_org(&mut self, slug: &str) -> Result<()> {
        self.run(sql("DELETE FROM orgs WHERE slug = ?").bind(slug))
            .await
            .map(drop)
    }

    pub async fn workspace(&mut self, slug: &str) -> Result<Option<Workspace>> {
        self.optional(
            sql(WORKSPACES).push(" AND w.slug = ?").bind(slug),
            workspace,
        )
        .await
    }

    pub async fn workspaces(
        &mut self,
        reach: TenantFilter<'_>,
        page: &PageQuery,
    ) -> Result<Page<Workspace>> {
        let query = sql(WORKSPACES)
            .filter(" AND w.org = ?", reach.org)
            .filter(" AND w.slug = ?", reach.workspace);
        let query = query
            .filter(" AND w.slug > ?", page.after())
            .push(" ORDER BY w.slug LIMIT ?")
            .bind(page.fetch());
        Ok(page.cut(self.all(query, workspace).await?, |workspace| {
            workspace.slug.to_string()
        }))
    }

    pub async fn tenant(&mut self, id: WorkspaceId) -> Result<Option<TenantRecord>> {
        let Some(found) = self
            .optional(sql(WORKSPACES).push(" AND w.id = ?").bind(id), workspace)
            .await?
        else {
            return Ok(None);
        };
        let (roles, profiles) = (self.roles(id).await?, self.profiles(id).await?);
        Ok(Some(TenantRecord {
            id,
            slug: found.slug,
            org: found.org,
            plan: found.effective_plan,
            roles,
            profiles,
        }))
    }

    pub async fn put_workspace(&mut self, workspace: &Workspace) -> Result<()> {
        let query = sql(
            "INSERT INTO workspaces (id, slug, name, org, plan, max_keys, key_prefix, created_at) \
             VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE SET name = excluded.name, org = excluded.org, \
             plan = excluded.plan, max_keys = excluded.max_keys, key_prefix = excluded.key_prefix",
        );
        let query = query
            .bind(workspace.id)
            .bind(&workspace.slug)
            .bind(&workspace.name)
            .bind(&workspace.org);
        let query = query
            .bind(&workspace.plan)
            .bind(workspace.max_keys)
            .bind(&workspace.key_prefix);
        self.run(query.bind(workspace.created_at)).await.map(drop)
    }

    /// Deletes a workspace with all that it holds, and retires its names. Returns the sites that it had.
    pub async fn delete_workspace(&mut self, id: WorkspaceId) -> Result<Vec<SiteId>> {
        let sites = self
            .all(
                sql("SELECT id FROM sites WHERE workspace_id = ?").bind(id),
                |row| row.get("id"),
            )
            .await?;
        let names = "INSERT INTO retired_names SELECT 'workspace', slug, id FROM workspaces WHERE id = ? \
                     UNION ALL SELECT 'site', id, workspace_id FROM sites WHERE workspace_id = ?";
        self.run(
            sql("")
                .filter(names, Some(id))
                .push(super::workspace::RETIRE_AGAIN),
        )
        .await?;
        self.run(sql("DELETE FROM workspaces WHERE id = ?").bind(id))
            .await
            .map(|_| sites)
    }
}
