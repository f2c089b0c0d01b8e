//! The outbox of webhooks, and the keys that are about to expire.

use super::bulk::row;
use super::query::sql;
use super::values::Row;
use super::{Result, Tx};
use crate::model::names::{KeyId, KeyName, Slug, SubscriberId, WorkspaceId};
use crate::model::page::Page;
use crate::model::time::{DAY, Timestamp};
use crate::model::webhook::{Delivery, DeliveryQuery, DeliveryStatus};

/// For how long a delivery is tried.
const RETRY_PERIOD: i64 = 3 * DAY;
/// Longer than any window of a limit, since a row is also what keeps its event from a second time.
const RETENTION: i64 = 35 * DAY;
const KEYS_PER_PAGE: u64 = 1_000;

const SELECT_DELIVERIES: &str = "SELECT id, url, type, status, attempts, created_at, \
     last_attempt_at, last_error, next_attempt_at, body FROM webhook_deliveries";

pub struct NewDelivery<'a> {
    pub id: String,
    pub receiver: String,
    pub url: &'a str,
    pub event_type: &'a str,
    pub body: String,
    pub created_at: Timestamp,
}

pub struct DueDelivery {
    pub id: String,
    pub body: String,
    /// With the one that is about to be made.
    pub attempts: u64,
    pub give_up_at: Timestamp,
}

/// What came of sending a delivery.
pub struct Attempt {
    pub id: String,
    pub status: DeliveryStatus,
    pub error: Option<String>,
    pub next_attempt_at: Option<Timestamp>,
}

pub struct ExpiringKey {
    pub workspace_id: WorkspaceId,
    pub workspace: Slug,
    pub id: KeyId,
    pub name: KeyName,
    pub subscriber: Option<SubscriberId>,
    pub expires_at: Timestamp,
}

fn read_delivery(row: &Row) -> Result<Delivery> {
    Ok(Delivery {
        id: row.get("id")?,
        url: row.get("url")?,
        r#type: row.get("type")?,
        status: row.get("status")?,
        attempts: row.get("attempts")?,
        created_at: row.get("created_at")?,
        last_attempt_at: row.get("last_attempt_at")?,
        last_error: row.get("last_error")?,
        next_attempt_at: row.get("next_attempt_at")?,
        body: row.json("body")?,
    })
}

impl Tx {
    /// One whose id is there already is left out.
    pub async fn add_deliveries(&mut self, mut deliveries: Vec<NewDelivery<'_>>) -> Result<()> {
        // Two replicas that add the same ones must not wait for each other.
        deliveries.sort_by(|one, other| one.id.cmp(&other.id));
        let rows = deliveries.iter().map(|delivery| {
            row! {
                "id" => delivery.id,
                "receiver" => delivery.receiver,
                "url" => delivery.url,
                "type" => delivery.event_type,
                "body" => delivery.body,
                "status" => DeliveryStatus::Pending,
                "attempts" => 0_u64,
                "created_at" => delivery.created_at,
                "next_attempt_at" => delivery.created_at,
                "give_up_at" => delivery.created_at.plus(RETRY_PERIOD),
            }
        });
        self.upsert(
            "webhook_deliveries",
            rows.collect(),
            "ON CONFLICT (id) DO NOTHING",
        )
        .await
    }

    pub async fn has_due_delivery(&mut self, receiver: &str, now: Timestamp) -> Result<bool> {
        let query =
            sql("SELECT id FROM webhook_deliveries WHERE receiver = ? AND next_attempt_at <= ?");
        self.exists(query.bind(receiver).bind(now)).await
    }

    /// Takes those that have been due for longest, and keeps other replicas from them `until` then.
    pub async fn claim_deliveries(
        &mut self,
        receiver: &str,
        limit: u64,
        now: Timestamp,
        until: Timestamp,
    ) -> Result<Vec<DueDelivery>> {
        let query = sql(format!(
            "WITH due AS MATERIALIZED (SELECT id FROM webhook_deliveries \
             WHERE receiver = ? AND next_attempt_at <= ? ORDER BY next_attempt_at LIMIT ? {}) \
             UPDATE webhook_deliveries \
             SET attempts = attempts + 1, last_attempt_at = ?, next_attempt_at = ? \
             WHERE id IN (SELECT id FROM due) RETURNING id, body, attempts, give_up_at",
            self.row_lock("FOR UPDATE SKIP LOCKED")
        ))
        .bind(receiver)
        .bind(now)
        .bind(limit)
        .bind(now)
        .bind(until);
        let read = |row: &Row| {
            Ok(DueDelivery {
                id: row.get("id")?,
                body: row.get("body")?,
                attempts: row.get("attempts")?,
                give_up_at: row.get("give_up_at")?,
            })
        };
        self.fetch_all(query, read).await
    }

    pub async fn record_attempts(&mut self, attempts: &[Attempt]) -> Result<()> {
        let rows = attempts.iter().map(|attempt| {
            row! {
                "id" => attempt.id,
                "status" => attempt.status,
                "error" => attempt.error,
                "next_attempt_at" => attempt.next_attempt_at,
            }
        });
        let statement = "WITH made ({columns}) AS ({rows}) UPDATE webhook_deliveries \
             SET status = made.status, last_error = made.error, \
             next_attempt_at = made.next_attempt_at FROM made WHERE webhook_deliveries.id = made.id";
        self.fetch_bulk(statement, rows.collect()).await?;
        Ok(())
    }

    /// Newest first.
    pub async fn deliveries(&mut self, filter: &DeliveryQuery) -> Result<Page<Delivery>> {
        let mut query = sql(SELECT_DELIVERIES)
            .push(" WHERE TRUE")
            .push_if_some(" AND status = ?", filter.status);
        if let Some(cursor) = filter.page.after() {
            // A cursor that is not ours gives an empty page.
            let (created_at, id) = cursor.split_once('/').unwrap_or_default();
            let created_at = created_at.parse::<i64>().unwrap_or(0);
            query = query
                .push(" AND (created_at, id) < (?, ?)")
                .bind(created_at)
                .bind(id);
        }
        let query = query
            .push(" ORDER BY created_at DESC, id DESC LIMIT ?")
            .bind(filter.page.fetch_limit());
        let deliveries = self.fetch_all(query, read_delivery).await?;
        Ok(filter.page.paginate(deliveries, |last| {
            format!("{}/{}", last.created_at.0, last.id)
        }))
    }

    /// Has it sent again, and tried for as long as a new one. `None` if there is no such delivery.
    pub async fn retry_delivery(&mut self, id: &str, now: Timestamp) -> Result<Option<Delivery>> {
        let retry = sql("UPDATE webhook_deliveries SET status = ?, next_attempt_at = ?, give_up_at = ? WHERE id = ?")
            .bind(DeliveryStatus::Pending)
            .bind(now)
            .bind(now.plus(RETRY_PERIOD))
            .bind(id);
        self.execute(retry).await?;
        let query = sql(SELECT_DELIVERIES).push(" WHERE id = ?").bind(id);
        self.fetch_optional(query, read_delivery).await
    }

    /// Gives up on those that nobody has tried in their time, since their receiver has left the
    /// config. Also deletes some of the oldest, and returns how many.
    pub async fn expire_deliveries(&mut self, now: Timestamp) -> Result<u64> {
        let give_up = sql(
            "UPDATE webhook_deliveries SET status = ?, next_attempt_at = NULL \
             WHERE next_attempt_at < ? AND give_up_at < ?",
        )
        .bind(DeliveryStatus::Failed)
        .bind(now.plus(-DAY))
        .bind(now);
        self.execute(give_up).await?;
        let delete = sql(
            "DELETE FROM webhook_deliveries WHERE id IN (SELECT id FROM webhook_deliveries \
             WHERE created_at < ? AND next_attempt_at IS NULL LIMIT 1000)",
        );
        self.execute_and_count(delete.bind(now.plus(-RETENTION)))
            .await
    }

    /// The next of the keys that are not revoked, and that expire after `now` and by `until`.
    pub async fn expiring_keys(
        &mut self,
        now: Timestamp,
        until: Timestamp,
        after: Option<&ExpiringKey>,
    ) -> Result<Vec<ExpiringKey>> {
        let mut query = sql(
            "SELECT k.workspace_id, w.slug, k.id, k.name, k.subscriber, k.expires_at \
             FROM keys k JOIN workspaces w ON w.id = k.workspace_id \
             WHERE k.expires_at > ? AND k.expires_at <= ? AND k.revoked_at IS NULL",
        )
        .bind(now)
        .bind(until);
        if let Some(key) = after {
            query = query
                .push(" AND (k.workspace_id, k.id) > (?, ?)")
                .bind(key.workspace_id)
                .bind(&key.id);
        }
        let query = query
            .push(" ORDER BY k.workspace_id, k.id LIMIT ?")
            .bind(KEYS_PER_PAGE);
        let read = |row: &Row| {
            Ok(ExpiringKey {
                workspace_id: row.get("workspace_id")?,
                workspace: row.get("slug")?,
                id: row.get("id")?,
                name: row.get("name")?,
                subscriber: row.get("subscriber")?,
                expires_at: row.get("expires_at")?,
            })
        };
        self.fetch_all(query, read).await
    }
}
