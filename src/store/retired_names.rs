//! The slugs and site ids that workspaces have given up. Upstreams may still know a former tenant
//! by them.

use super::query::sql;
use super::{Result, Tx};
use crate::model::names::WorkspaceId;
use crate::model::tenant::Site;

const REPLACE_OWNER: &str =
    " ON CONFLICT (kind, name) DO UPDATE SET former_owner = excluded.former_owner";

#[derive(Debug, Clone, Copy)]
pub enum NameKind {
    Workspace,
    Site,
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
        self.fetch_optional(query, |row| row.get("former_owner"))
            .await
    }

    pub(super) async fn retire_site_id(&mut self, site: &Site) -> Result<()> {
        let query =
            sql("INSERT INTO retired_names (kind, name, former_owner) VALUES ('site', ?, ?)")
                .bind(&site.id)
                .bind(site.workspace_id)
                .push(REPLACE_OWNER);
        self.execute(query).await
    }

    /// Retires a workspace's slug and the ids of its sites, which must still be stored.
    pub(super) async fn retire_workspace_names(&mut self, id: WorkspaceId) -> Result<()> {
        let query = sql("INSERT INTO retired_names (kind, name, former_owner) \
             SELECT 'workspace', slug, id FROM workspaces WHERE id = ? \
             UNION ALL SELECT 'site', id, workspace_id FROM sites WHERE workspace_id = ?")
        .bind(id)
        .bind(id)
        .push(REPLACE_OWNER);
        self.execute(query).await
    }
}
