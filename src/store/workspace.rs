//! A workspace's sites, roles and subscribers.

use super::sql::sql;
use super::values::{Row, json};
use super::{Result, Tx};
use crate::model::names::{SiteId, WorkspaceId};
use crate::model::page::{Page, PageQuery};
use crate::model::tenant::{Role, Site, SiteRecord, Subscriber};

pub(super) const RETIRE_AGAIN: &str =
    " ON CONFLICT (kind, name) DO UPDATE SET former_owner = excluded.former_owner";

#[derive(Debug, Clone, Copy)]
pub enum NameKind {
    Workspace,
    Site,
}

fn site(row: &Row) -> Result<Site> {
    Ok(Site {
        workspace_id: row.get("workspace_id")?,
        id: row.get("id")?,
        name: row.get("name")?,
        require_key: row.get("require_key")?,
        created_at: row.get("created_at")?,
    })
}

fn role(row: &Row) -> Result<Role> {
    Ok(Role {
        name: row.get("name")?,
        permissions: row.json("permissions")?,
        grants: row.json("grants")?,
        built_in: false,
    })
}

fn subscriber(row: &Row) -> Result<Subscriber> {
    Ok(Subscriber {
        id: row.get("id")?,
        plan: row.get("plan")?,
        status: row.get("status")?,
        created_at: row.get("created_at")?,
    })
}

impl Tx {
    /// The workspace that last gave up this name, if any did.
    pub async fn former_owner(
        &mut self,
        kind: NameKind,
        name: &str,
    ) -> Result<Option<WorkspaceId>> {
        let kind = match kind {
            NameKind::Workspace => "workspace",
            NameKind::Site => "site",
        };
        let query = sql("SELECT former_owner FROM retired_names WHERE kind = ? AND name = ?")
            .bind(kind)
            .bind(name);
        self.optional(query, |row| row.get("former_owner")).await
    }

    pub async fn site(&mut self, workspace: WorkspaceId, id: &str) -> Result<Option<Site>> {
        self.optional(
            sql("SELECT * FROM sites WHERE workspace_id = ? AND id = ?")
                .bind(workspace)
                .bind(id),
            site,
        )
        .await
    }

    /// Finds a site whichever workspace has it.
    pub async fn site_record(&mut self, id: &SiteId) -> Result<Option<SiteRecord>> {
        let found = self
            .optional(sql("SELECT * FROM sites WHERE id = ?").bind(id), site)
            .await?;
        Ok(found.map(|site| SiteRecord {
            id: site.id,
            workspace_id: site.workspace_id,
            require_key: site.require_key,
        }))
    }

    pub async fn sites(&mut self, workspace: WorkspaceId, page: &PageQuery) -> Result<Page<Site>> {
        let query = sql("SELECT * FROM sites WHERE workspace_id = ?")
            .bind(workspace)
            .filter(" AND id > ?", page.after());
        let sites = self
            .all(query.push(" ORDER BY id LIMIT ?").bind(page.fetch()), site)
            .await?;
        Ok(page.cut(sites, |site| site.id.to_string()))
    }

    /// Those of these sites that are the workspace's.
    pub async fn own_sites(
        &mut self,
        workspace: WorkspaceId,
        ids: &[SiteId],
    ) -> Result<Vec<SiteId>> {
        self.all(
            sql("SELECT id FROM sites WHERE workspace_id = ? AND id IN ")
                .bind(workspace)
                .list(ids),
            |row| row.get("id"),
        )
        .await
    }

    /// Returns false if any workspace has the id.
    pub async fn insert_site(&mut self, site: &Site) -> Result<bool> {
        let query =
            sql("INSERT INTO sites VALUES (?, ?, ?, ?, ?) ON CONFLICT DO NOTHING").bind(&site.id);
        Ok(self
            .run(
                query
                    .bind(site.workspace_id)
                    .bind(&site.name)
                    .bind(site.require_key)
                    .bind(site.created_at),
            )
            .await?
            == 1)
    }

    pub async fn update_site(&mut self, site: &Site) -> Result<()> {
        let query =
            sql("UPDATE sites SET name = ?, require_key = ? WHERE workspace_id = ? AND id = ?");
        self.run(
            query
                .bind(&site.name)
                .bind(site.require_key)
                .bind(site.workspace_id)
                .bind(&site.id),
        )
        .await
        .map(drop)
    }

    pub async fn delete_site(&mut self, site: &Site) -> Result<()> {
        let retire = sql("INSERT INTO retired_names VALUES ('site', ?, ?)").push(RETIRE_AGAIN);
        self.run(retire.bind(&site.id).bind(site.workspace_id))
            .await?;
        self.run(
            sql("DELETE FROM sites WHERE workspace_id = ? AND id = ?")
                .bind(site.workspace_id)
                .bind(&site.id),
        )
        .await
        .map(drop)
    }

    /// The roles that the workspace made itself.
    pub async fn roles(&mut self, workspace: WorkspaceId) -> Result<Vec<Role>> {
        self.all(
            sql("SELECT * FROM roles WHERE workspace_id = ? ORDER BY name").bind(workspace),
            role,
        )
        .await
    }

    /// A role of the workspace, or a built-in one.
    pub async fn role(&mut self, workspace: WorkspaceId, name: &str) -> Result<Option<Role>> {
        if let Some(built_in) = Role::built_in(name) {
            return Ok(Some(built_in));
        }
        self.optional(
            sql("SELECT * FROM roles WHERE workspace_id = ? AND name = ?")
                .bind(workspace)
                .bind(name),
            role,
        )
        .await
    }

    pub async fn put_role(&mut self, workspace: WorkspaceId, role: &Role) -> Result<()> {
        let query = sql(
            "INSERT INTO roles VALUES (?, ?, ?, ?) ON CONFLICT (workspace_id, name) \
             DO UPDATE SET permissions = excluded.permissions, grants = excluded.grants",
        );
        self.run(
            query
                .bind(workspace)
                .bind(&role.name)
                .bind(json(&role.permissions))
                .bind(json(&role.grants)),
        )
        .await
        .map(drop)
    }

    pub async fn delete_role(&mut self, workspace: WorkspaceId, name: &str) -> Result<()> {
        self.run(
            sql("DELETE FROM roles WHERE workspace_id = ? AND name = ?")
                .bind(workspace)
                .bind(name),
        )
        .await
        .map(drop)
    }

    pub async fn subscriber(
        &mut self,
        workspace: WorkspaceId,
        id: &str,
    ) -> Result<Option<Subscriber>> {
        self.optional(
            sql("SELECT * FROM subscribers WHERE workspace_id = ? AND id = ?")
                .bind(workspace)
                .bind(id),
            subscriber,
        )
        .await
    }

    pub async fn subscribers(
        &mut self,
        workspace: WorkspaceId,
        page: &PageQuery,
    ) -> Result<Page<Subscriber>> {
        let query = sql("SELECT * FROM subscribers WHERE workspace_id = ?")
            .bind(workspace)
            .filter(" AND id > ?", page.after());
        let subscribers = self
            .all(
                query.push(" ORDER BY id LIMIT ?").bind(page.fetch()),
                subscriber,
            )
            .await?;
        Ok(page.cut(subscribers, |subscriber| subscriber.id.to_string()))
    }

    pub async fn put_subscriber(
        &mut self,
        workspace: WorkspaceId,
        subscriber: &Subscriber,
    ) -> Result<()> {
        let update =
            sql("UPDATE subscribers SET plan = ?, status = ? WHERE workspace_id = ? AND id = ?");
        if self
            .run(
                update
                    .bind(&subscriber.plan)
                    .bind(subscriber.status)
                    .bind(workspace)
                    .bind(&subscriber.id),
            )
            .await?
            == 0
        {
            let insert = sql("INSERT INTO subscribers VALUES (?, ?, ?, ?, ?)")
                .bind(workspace)
                .bind(&subscriber.id);
            self.run(
                insert
                    .bind(&subscriber.plan)
                    .bind(subscriber.status)
                    .bind(subscriber.created_at),
            )
            .await?;
            self.count_subscribers(workspace, 1).await?;
        }
        Ok(())
    }

    pub async fn delete_subscriber(&mut self, workspace: WorkspaceId, id: &str) -> Result<()> {
        let query = sql("DELETE FROM subscribers WHERE workspace_id = ? AND id = ?");
        let deleted = self.run(query.bind(workspace).bind(id)).await?;
        self.count_subscribers(workspace, -(deleted as i64)).await
    }

    async fn count_subscribers(&mut self, workspace: WorkspaceId, added: i64) -> Result<()> {
        let query =
            sql("UPDATE workspaces SET subscriber_count = subscriber_count + ? WHERE id = ?");
        self.run(query.bind(added).bind(workspace)).await.map(drop)
    }
}
