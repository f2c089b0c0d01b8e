//! The audit log. `None` for a workspace means the platform's own log.

use super::sql::sql;
use super::values::{Row, json, row};
use super::{Result, Tx};
use crate::model::audit::AuditEntry;
use crate::model::names::WorkspaceId;
use crate::model::page::{Page, PageQuery};

fn entry(row: &Row) -> Result<AuditEntry> {
    Ok(AuditEntry {
        id: row.get("id")?,
        actor: row.get("actor")?,
        action: row.get("action")?,
        target: row.get("target")?,
        changes: row.json("changes")?,
        ip: row.get("ip")?,
        at: row.get("at")?,
    })
}

impl Tx {
    /// The database gives each entry its `id`.
    pub async fn append_audit(
        &mut self,
        entries: &[(Option<WorkspaceId>, AuditEntry)],
    ) -> Result<()> {
        let rows = entries.iter().map(|(log, e)| {
            row![
                log,
                e.actor,
                e.action,
                e.target,
                json(&e.changes),
                e.ip,
                e.at
            ]
        });
        self.insert(
            "audit (workspace_id, actor, action, target, changes, ip, at)",
            rows.collect(),
            "",
        )
        .await
    }

    /// Newest first.
    pub async fn audit(
        &mut self,
        workspace: Option<WorkspaceId>,
        page: &PageQuery,
    ) -> Result<Page<AuditEntry>> {
        let query = match workspace {
            Some(id) => sql("SELECT * FROM audit WHERE workspace_id = ?").bind(id),
            None => sql("SELECT * FROM audit WHERE workspace_id IS NULL"),
        };
        let before = page.after().map(|id| id.parse::<i64>().unwrap_or(0));
        let query = query
            .filter(" AND id < ?", before)
            .push(" ORDER BY id DESC LIMIT ?")
            .bind(page.fetch());
        Ok(page.cut(self.all(query, entry).await?, |entry| entry.id.to_string()))
    }
}
