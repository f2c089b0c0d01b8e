//! A workspace's subscribers, and its count of them.

use super::query::sql;
use super::values::Row;
use super::{Result, Tx};
use crate::model::names::WorkspaceId;
use crate::model::page::{Page, PageQuery};
use crate::model::tenant::Subscriber;

fn read_subscriber(row: &Row) -> Result<Subscriber> {
    Ok(Subscriber {
        id: row.get("id")?,
        plan: row.get("plan")?,
        status: row.get("status")?,
        created_at: row.get("created_at")?,
    })
}

impl Tx {
    pub async fn subscriber(
        &mut self,
        workspace: WorkspaceId,
        id: &str,
    ) -> Result<Option<Subscriber>> {
        let query = sql("SELECT id, plan, status, created_at FROM subscribers \
             WHERE workspace_id = ? AND id = ?")
        .bind(workspace)
        .bind(id);
        self.fetch_optional(query, read_subscriber).await
    }

    pub async fn subscribers(
        &mut self,
        workspace: WorkspaceId,
        page: &PageQuery,
    ) -> Result<Page<Subscriber>> {
        let query =
            sql("SELECT id, plan, status, created_at FROM subscribers WHERE workspace_id = ?")
                .bind(workspace)
                .push_if_some(" AND id > ?", page.after())
                .push(" ORDER BY id LIMIT ?")
                .bind(page.fetch_limit());
        let subscribers = self.fetch_all(query, read_subscriber).await?;
        Ok(page.paginate(subscribers, |subscriber| subscriber.id.to_string()))
    }

    /// It is not an upsert, because only a new subscriber adds to the count.
    pub async fn put_subscriber(
        &mut self,
        workspace: WorkspaceId,
        subscriber: &Subscriber,
    ) -> Result<()> {
        let update =
            sql("UPDATE subscribers SET plan = ?, status = ? WHERE workspace_id = ? AND id = ?")
                .bind(&subscriber.plan)
                .bind(subscriber.status)
                .bind(workspace)
                .bind(&subscriber.id);
        if self.execute_and_count(update).await? > 0 {
            return Ok(());
        }
        let insert = sql(
            "INSERT INTO subscribers (workspace_id, id, plan, status, created_at) \
             VALUES (?, ?, ?, ?, ?)",
        )
        .bind(workspace)
        .bind(&subscriber.id)
        .bind(&subscriber.plan)
        .bind(subscriber.status)
        .bind(subscriber.created_at);
        self.execute(insert).await?;
        self.add_to_subscriber_count(workspace, 1).await
    }

    /// Its keys go with it, by cascade.
    pub async fn delete_subscriber(&mut self, workspace: WorkspaceId, id: &str) -> Result<()> {
        let query = sql("DELETE FROM subscribers WHERE workspace_id = ? AND id = ?")
            .bind(workspace)
            .bind(id);
        let deleted = self.execute_and_count(query).await?;
        self.add_to_subscriber_count(workspace, -(deleted as i64))
            .await
    }

    async fn add_to_subscriber_count(&mut self, workspace: WorkspaceId, change: i64) -> Result<()> {
        let query =
            sql("UPDATE workspaces SET subscriber_count = subscriber_count + ? WHERE id = ?")
                .bind(change)
                .bind(workspace);
        self.execute(query).await
    }
}
