//! The audit log. `None` for a workspace means the platform's own log.

use std::cmp::Reverse;

use super::bulk::row;
use super::query::{SqlQuery, sql};
use super::values::{Row, to_json};
use super::{Result, Tx};
use crate::model::audit::{ActionFilter, AuditEntry, AuditQuery};
use crate::model::names::{KeyId, WorkspaceId};
use crate::model::page::Page;

/// The stored values that a query's `actor` and `target` stand for. An empty list matches any.
#[derive(Default)]
pub struct AuditNames {
    pub actors: Vec<String>,
    pub targets: Vec<String>,
}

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
        filter: &AuditQuery,
        names: &AuditNames,
    ) -> Result<Page<AuditEntry>> {
        self.prefer_indexes().await?;
        let mut entries = Vec::new();
        let queries = self.select_by_name(workspace, filter, names);
        for query in queries {
            // PostgreSQL takes neither a list nor `IS NULL` to fix an index's first column.
            let query = query
                .push(" ORDER BY workspace_id DESC, id DESC LIMIT ?")
                .bind(filter.page.fetch_limit());
            entries.extend(self.fetch_all(query, read_entry).await?);
        }
        entries.sort_by_key(|entry| Reverse(entry.id));
        Ok(filter.page.paginate(entries, |entry| entry.id.to_string()))
    }

    /// A query for each name, since an index keeps the order of only one name's entries.
    fn select_by_name(
        &self,
        workspace: Option<WorkspaceId>,
        filter: &AuditQuery,
        names: &AuditNames,
    ) -> Vec<SqlQuery> {
        let select = || self.select_entries(workspace, filter);
        let mut queries = Vec::new();
        if !names.targets.is_empty() {
            let has_target = format!(" AND {} = ?", self.bytewise("target"));
            for target in &names.targets {
                let mut query = select().push(&has_target).bind(target);
                if !names.actors.is_empty() {
                    query = query.push(" AND actor IN ").push_list(&names.actors);
                }
                queries.push(query);
            }
        } else if !names.actors.is_empty() {
            for actor in &names.actors {
                queries.push(select().push(" AND actor = ?").bind(actor));
            }
        } else {
            queries.push(select());
        }
        queries
    }

    /// Applies every filter but `actor` and `target`.
    fn select_entries(&self, workspace: Option<WorkspaceId>, filter: &AuditQuery) -> SqlQuery {
        let query = sql("SELECT id, actor, action, target, changes, ip, at FROM audit");
        let query = match workspace {
            // With `=`, PostgreSQL may take its order from the primary key and read every wide row.
            // With a list, only the workspace's indexes have the order that is asked for.
            Some(id) => query.push(" WHERE workspace_id IN ").push_list(&[id, id]),
            None => query.push(" WHERE workspace_id IS NULL"),
        };
        // A cursor that is not a number gives an empty page.
        let before = filter.page.after().map(|id| id.parse::<i64>().unwrap_or(0));
        let query = query
            .push_if_some(" AND id < ?", before)
            .push_if_some(" AND at >= ?", filter.from.map(|from| from.first))
            .push_if_some(" AND at <= ?", filter.to.map(|to| to.last));
        let action = self.bytewise("action");
        match filter.action {
            None => query,
            Some(ActionFilter::One(name)) => query.push(&format!(" AND {action} = ?")).bind(name),
            // `/` follows `.`. Under row-level security, PostgreSQL uses no index for `LIKE`.
            Some(ActionFilter::Kind(kind)) => query
                .push(&format!(" AND {action} > ? AND {action} < ?"))
                .bind(format!("{kind}."))
                .bind(format!("{kind}/")),
        }
    }

    /// A text column as the indexes compare it, whatever the database's locale.
    fn bytewise(&self, column: &str) -> String {
        if self.is_postgres() {
            format!(r#"{column} COLLATE "C""#)
        } else {
            column.into()
        }
    }

    /// Up to `limit` keys with just this name, in any case, or just this prefix. It reads all of
    /// the workspace's keys.
    pub async fn scan_for_keys_named(
        &mut self,
        workspace: WorkspaceId,
        name: &str,
        limit: u64,
    ) -> Result<Vec<KeyId>> {
        let query = sql(
            "SELECT id FROM keys WHERE workspace_id = ? AND (search_name = ? OR prefix = ?) \
             LIMIT ?",
        )
        .bind(workspace)
        .bind(name.to_lowercase())
        .bind(name)
        .bind(limit);
        self.fetch_all(query, |row| row.get("id")).await
    }
}
