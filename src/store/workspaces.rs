//! Workspaces.

use super::query::{SqlQuery, sql};
use super::values::{Row, to_json};
use super::{Result, Tx};
use crate::model::names::{SiteId, Slug, WorkspaceId};
use crate::model::page::{Page, PageQuery};
use crate::model::tenant::{TenantRecord, Workspace};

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

    /// Adds its conditions to a query that calls the table of workspaces `w`.
    pub(super) fn narrow(self, query: SqlQuery) -> SqlQuery {
        query
            .push_if_some(" AND w.org = ?", self.org)
            .push_if_some(" AND w.slug = ?", self.workspace)
    }
}

const SELECT_WORKSPACES: &str = "SELECT w.id, w.slug, w.name, w.org, w.status, w.plan, \
     coalesce(w.plan, o.plan, 'default') AS effective_plan, \
     w.max_keys, w.limit_overrides, w.billing_days, w.key_prefix, \
     w.key_count, w.subscriber_count, w.created_at \
     FROM workspaces w JOIN orgs o ON o.slug = w.org";

fn read_workspace(row: &Row) -> Result<Workspace> {
    Ok(Workspace {
        id: row.get("id")?,
        slug: row.get("slug")?,
        name: row.get("name")?,
        org: row.get("org")?,
        status: row.get("status")?,
        plan: row.get("plan")?,
        effective_plan: row.get("effective_plan")?,
        max_keys: row.get("max_keys")?,
        overrides: row.json("limit_overrides")?,
        billing: row.json("billing_days")?,
        key_prefix: row.get("key_prefix")?,
        key_count: row.get("key_count")?,
        subscriber_count: row.get("subscriber_count")?,
        created_at: row.get("created_at")?,
    })
}

impl Tx {
    pub async fn workspace(&mut self, slug: &str) -> Result<Option<Workspace>> {
        let query = sql(SELECT_WORKSPACES).push(" WHERE w.slug = ?").bind(slug);
        self.fetch_optional(query, read_workspace).await
    }

    pub async fn workspaces(
        &mut self,
        filter: TenantFilter<'_>,
        page: &PageQuery,
    ) -> Result<Page<Workspace>> {
        let query = filter
            .narrow(sql(SELECT_WORKSPACES).push(" WHERE TRUE"))
            .push_if_some(" AND w.slug > ?", page.after())
            .push(" ORDER BY w.slug LIMIT ?")
            .bind(page.fetch_limit());
        let workspaces = self.fetch_all(query, read_workspace).await?;
        Ok(page.paginate(workspaces, |workspace| workspace.slug.to_string()))
    }

    pub async fn all_workspaces(&mut self, filter: TenantFilter<'_>) -> Result<Vec<Workspace>> {
        let query = filter.narrow(sql(SELECT_WORKSPACES).push(" WHERE TRUE"));
        self.fetch_all(query, read_workspace).await
    }

    /// Whether it has a key of any kind or status.
    pub async fn has_keys(&mut self, workspace: WorkspaceId) -> Result<bool> {
        let query = sql("SELECT id FROM keys WHERE workspace_id = ?").bind(workspace);
        self.exists(query).await
    }

    /// A workspace as decisions need it, with its roles and profiles.
    pub async fn tenant(&mut self, id: WorkspaceId) -> Result<Option<TenantRecord>> {
        let query = sql(SELECT_WORKSPACES).push(" WHERE w.id = ?").bind(id);
        let Some(workspace) = self.fetch_optional(query, read_workspace).await? else {
            return Ok(None);
        };
        Ok(Some(TenantRecord {
            roles: self.roles(id).await?,
            profiles: self.profiles(id).await?,
            credit_holders: self.holder_kinds(id).await?,
            ..workspace.into()
        }))
    }

    pub async fn put_workspace(&mut self, workspace: &Workspace) -> Result<()> {
        let query = sql(
            "INSERT INTO workspaces (id, slug, name, org, status, plan, max_keys, \
             limit_overrides, billing_days, key_prefix, created_at) \
             VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) \
             ON CONFLICT (id) DO UPDATE SET name = excluded.name, org = excluded.org, \
             status = excluded.status, plan = excluded.plan, max_keys = excluded.max_keys, \
             limit_overrides = excluded.limit_overrides, billing_days = excluded.billing_days, \
             key_prefix = excluded.key_prefix",
        )
        .bind(workspace.id)
        .bind(&workspace.slug)
        .bind(&workspace.name)
        .bind(&workspace.org)
        .bind(workspace.status)
        .bind(&workspace.plan)
        .bind(workspace.max_keys)
        .bind(to_json(&workspace.overrides))
        .bind(to_json(&workspace.billing))
        .bind(&workspace.key_prefix)
        .bind(workspace.created_at);
        self.execute(query).await
    }

    /// Deletes a workspace with all that it holds, and retires its names. Returns the sites that it
    /// had.
    pub async fn delete_workspace(&mut self, id: WorkspaceId) -> Result<Vec<SiteId>> {
        let query = sql("SELECT id FROM sites WHERE workspace_id = ?").bind(id);
        let sites = self.fetch_all(query, |row| row.get("id")).await?;
        self.retire_workspace_names(id).await?;
        self.keep_former_billing_days(id).await?;
        let query = sql("DELETE FROM workspaces WHERE id = ?").bind(id);
        self.execute(query).await?;
        Ok(sites)
    }
}
