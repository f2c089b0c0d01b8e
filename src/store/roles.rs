//! A workspace's roles. The built-in ones are not stored.

use super::query::sql;
use super::values::{Row, to_json};
use super::{Result, Tx};
use crate::model::names::WorkspaceId;
use crate::model::tenant::Role;

fn read_role(row: &Row) -> Result<Role> {
    Ok(Role {
        name: row.get("name")?,
        permissions: row.json("permissions")?,
        grants: row.json("grants")?,
        built_in: false,
    })
}

impl Tx {
    /// The roles that the workspace made itself.
    pub async fn roles(&mut self, workspace: WorkspaceId) -> Result<Vec<Role>> {
        let query =
            sql("SELECT name, permissions, grants FROM roles WHERE workspace_id = ? ORDER BY name");
        self.fetch_all(query.bind(workspace), read_role).await
    }

    /// The roles that any workspace made itself.
    pub async fn all_roles(&mut self) -> Result<Vec<(WorkspaceId, Role)>> {
        let query = sql("SELECT workspace_id, name, permissions, grants FROM roles");
        self.fetch_all(query, |row| Ok((row.get("workspace_id")?, read_role(row)?)))
            .await
    }

    /// A role of the workspace, or a built-in one.
    pub async fn role(&mut self, workspace: WorkspaceId, name: &str) -> Result<Option<Role>> {
        if let Some(built_in) = Role::built_in(name) {
            return Ok(Some(built_in));
        }
        let query =
            sql("SELECT name, permissions, grants FROM roles WHERE workspace_id = ? AND name = ?")
                .bind(workspace)
                .bind(name);
        self.fetch_optional(query, read_role).await
    }

    pub async fn put_role(&mut self, workspace: WorkspaceId, role: &Role) -> Result<()> {
        let query = sql(
            "INSERT INTO roles (workspace_id, name, permissions, grants) VALUES (?, ?, ?, ?) \
             ON CONFLICT (workspace_id, name) DO UPDATE \
             SET permissions = excluded.permissions, grants = excluded.grants",
        )
        .bind(workspace)
        .bind(&role.name)
        .bind(to_json(&role.permissions))
        .bind(to_json(&role.grants));
        self.execute(query).await
    }

    pub async fn delete_role(&mut self, workspace: WorkspaceId, name: &str) -> Result<()> {
        let query = sql("DELETE FROM roles WHERE workspace_id = ? AND name = ?")
            .bind(workspace)
            .bind(name);
        self.execute(query).await
    }
}
