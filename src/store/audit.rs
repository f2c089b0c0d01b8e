//! The audit log. `None` for a workspace means the platform's own log.

use super::bulk::row;
use super::query::sql;
use super::values::{Row, to_json};
use super::{Result, Tx};
use crate::model::audit::AuditEntry;
use crate::model::names::WorkspaceId;
use crate::model::page::{Page, PageQuery};

fn read_entry(row: &Row) -> Result<AuditEntry> {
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
        let rows = entries.iter().map(|(workspace, entry)| {
            row! {
                "workspace_id" => workspace,
                "actor" => entry.actor,
                "action" => entry.action,
                "target" => entry.target,
                "changes" => to_json(&entry.changes),
                "ip" => entry.ip,
                "at" => entry.at,
            }
        });
        self.insert("audit", rows.collect()).await
    }

    /// Newest first.
    pub async fn audit(
        &mut self,
        workspace: Option<WorkspaceId>,
        page: &PageQuery,
    ) -> Result<Page<AuditEntry>> {
        let query = sql("SELECT id, actor, action, target, changes, ip, at FROM audit");
        let query = match workspace {
            Some(id) => query.push(" WHERE workspace_id = ?").bind(id),
            None => query.push(" WHERE workspace_id IS NULL"),
        };
        // A cursor that is not a number gives an empty page.
        let before = page.after().map(|id| id.parse::<i64>().unwrap_or(0));
        let query = query
            .push_if_some(" AND id < ?", before)
            .push(" ORDER BY id DESC LIMIT ?")
            .bind(page.fetch_limit());
        let entries = self.fetch_all(query, read_entry).await?;
        Ok(page.paginate(entries, |entry| entry.id.to_string()))
    }
}
