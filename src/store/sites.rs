//! A workspace's sites. A site's id is unique among all workspaces.

use super::query::sql;
use super::values::Row;
use super::{Result, Tx};
use crate::model::names::{SiteId, WorkspaceId};
use crate::model::page::{Page, PageQuery};
use crate::model::tenant::{Site, SiteRecord};

const SELECT_SITES: &str = "SELECT workspace_id, id, name, require_key, created_at FROM sites";

fn read_site(row: &Row) -> Result<Site> {
    Ok(Site {
        workspace_id: row.get("workspace_id")?,
        id: row.get("id")?,
        name: row.get("name")?,
        require_key: row.get("require_key")?,
        created_at: row.get("created_at")?,
    })
}

fn read_site_record(row: &Row) -> Result<SiteRecord> {
    Ok(SiteRecord {
        id: row.get("id")?,
        workspace_id: row.get("workspace_id")?,
        require_key: row.get("require_key")?,
    })
}

impl Tx {
    pub async fn site(&mut self, workspace: WorkspaceId, id: &str) -> Result<Option<Site>> {
        let query = sql(SELECT_SITES)
            .push(" WHERE workspace_id = ? AND id = ?")
            .bind(workspace)
            .bind(id);
        self.fetch_optional(query, read_site).await
    }

    /// Finds a site whichever workspace has it.
    pub async fn site_record(&mut self, id: &SiteId) -> Result<Option<SiteRecord>> {
        let query = sql("SELECT id, workspace_id, require_key FROM sites WHERE id = ?").bind(id);
        self.fetch_optional(query, read_site_record).await
    }

    pub async fn sites(&mut self, workspace: WorkspaceId, page: &PageQuery) -> Result<Page<Site>> {
        let query = sql(SELECT_SITES)
            .push(" WHERE workspace_id = ?")
            .bind(workspace)
            .push_if_some(" AND id > ?", page.after())
            .push(" ORDER BY id LIMIT ?")
            .bind(page.fetch_limit());
        let sites = self.fetch_all(query, read_site).await?;
        Ok(page.paginate(sites, |site| site.id.to_string()))
    }

    pub async fn all_sites(&mut self) -> Result<Vec<Site>> {
        self.fetch_all(sql(SELECT_SITES), read_site).await
    }

    pub async fn site_count(&mut self, workspace: WorkspaceId) -> Result<u64> {
        let query =
            sql("SELECT count(*) AS count FROM sites WHERE workspace_id = ?").bind(workspace);
        self.fetch_one(query).await?.get("count")
    }

    /// Those of these sites that are the workspace's.
    pub async fn own_sites(
        &mut self,
        workspace: WorkspaceId,
        ids: &[SiteId],
    ) -> Result<Vec<SiteId>> {
        let query = sql("SELECT id FROM sites WHERE workspace_id = ? AND id IN ")
            .bind(workspace)
            .push_list(ids);
        self.fetch_all(query, |row| row.get("id")).await
    }

    /// Returns false if any workspace has the id.
    pub async fn insert_site(&mut self, site: &Site) -> Result<bool> {
        let query = sql(
            "INSERT INTO sites (id, workspace_id, name, require_key, created_at) \
             VALUES (?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
        )
        .bind(&site.id)
        .bind(site.workspace_id)
        .bind(&site.name)
        .bind(site.require_key)
        .bind(site.created_at);
        Ok(self.execute_and_count(query).await? == 1)
    }

    pub async fn update_site(&mut self, site: &Site) -> Result<()> {
        let query =
            sql("UPDATE sites SET name = ?, require_key = ? WHERE workspace_id = ? AND id = ?")
                .bind(&site.name)
                .bind(site.require_key)
                .bind(site.workspace_id)
                .bind(&site.id);
        self.execute(query).await
    }

    pub async fn delete_site(&mut self, site: &Site) -> Result<()> {
        self.retire_site_id(site).await?;
        let query = sql("DELETE FROM sites WHERE workspace_id = ? AND id = ?")
            .bind(site.workspace_id)
            .bind(&site.id);
        self.execute(query).await
    }
}
