//! Writes and removes raw usage rows: one for each request. On PostgreSQL the table has a
//! partition for each day.

use std::collections::BTreeMap;

use super::bulk::{NamedRow, row};
use super::copy_in::CopyData;
use super::query::sql;
use super::tx::TxConnection;
use super::values::Arg;
use super::{ErasureTarget, Result, Tx};
use crate::model::entry::UsageEntry;
use crate::model::names::WorkspaceId;
use crate::model::problem::RequestId;
use crate::model::time::{DAY, Timestamp};

/// Keeps each transaction short, so that other writers do not wait long.
const ROWS_PER_TRANSACTION: u64 = 10_000;
/// How many rows are made between two rests.
const ROWS_PER_SLICE: usize = 128;

/// What one call of [`Tx::erase_requests`] did.
pub struct ErasureStep {
    pub rows_changed: u64,
    /// Where the next call must start, unless this one reached the end.
    pub resume_at: Option<Timestamp>,
}

fn null_if_empty(text: &str) -> Option<&str> {
    if text.is_empty() { None } else { Some(text) }
}

fn request_row(entry: &UsageEntry) -> NamedRow<'static, [Arg; 27]> {
    let context = &entry.context;
    let time_in_id = RequestId::from_bytes(&context.request_id).map(RequestId::time);
    row! {
        "workspace_id" => context.workspace_id,
        "occurred_at" => context.at,
        "request_id" => context.request_id,
        "has_random_id" => time_in_id != Some(Timestamp(context.at)),
        "org" => context.org,
        "key_id" => context.key_id(),
        "subscriber" => null_if_empty(&context.subscriber),
        "site" => null_if_empty(&context.site),
        "endpoint" => context.endpoint,
        "path" => null_if_empty(&entry.path),
        "method" => context.method,
        "request_kind" => if context.write { "write" } else { "read" },
        "status_code" => u64::from(entry.status),
        "refusal" => null_if_empty(&context.refusal),
        "response_time_ms" => u64::from(entry.response_ms),
        "request_bytes" => entry.request_bytes,
        "response_bytes" => entry.response_bytes,
        "ip_address" => null_if_empty(&context.ip),
        "user_agent" => null_if_empty(&entry.user_agent),
        "is_throttled" => entry.status == 429,
        "rows_returned" => entry.rows_returned,
        "quota_bucket" => entry.bucket(),
        "billing_outcome" => entry.outcome(),
        "billable_units" => entry.billable_units(),
        "meter" => entry.meter_name(),
        "quantity" => entry.metered.map(|metered| metered.quantity),
        "estimated" => entry.metered.map(|metered| metered.estimated),
    }
}

/// These names sort by date.
fn partition_name(day: Timestamp) -> String {
    format!("usage_requests_{}", day.date().strftime("%Y%m%d"))
}

impl Tx {
    /// On PostgreSQL, each entry's day must have a partition.
    pub async fn insert_requests(&mut self, entries: &[&UsageEntry]) -> Result<()> {
        let TxConnection::Postgres(transaction) = &mut self.connection else {
            for part in entries.chunks(ROWS_PER_SLICE) {
                let rows = part.iter().map(|entry| request_row(entry));
                self.insert("usage_requests", rows.collect()).await?;
            }
            return Ok(());
        };
        self.pace = self.pace.resumed();
        let mut by_day: BTreeMap<Timestamp, CopyData> = BTreeMap::new();
        for part in entries.chunks(ROWS_PER_SLICE) {
            for entry in part {
                let day = Timestamp(entry.context.at).floor(DAY);
                let data = by_day.entry(day).or_insert_with(CopyData::new);
                data.push(&request_row(entry));
            }
            self.pace.rest().await;
        }
        for (day, data) in by_day {
            data.send(transaction, &partition_name(day)).await?;
        }
        Ok(())
    }

    pub(super) async fn days_with_requests(&mut self) -> Result<Vec<Timestamp>> {
        let query =
            sql("SELECT DISTINCT occurred_at / 86400000 * 86400000 AS day FROM usage_requests");
        self.fetch_all(query, |row| row.get("day")).await
    }

    /// Makes sure that PostgreSQL has a partition for the day, and that `COPY` can write to it.
    pub async fn add_partition(&mut self, day: Timestamp) -> Result<()> {
        let name = partition_name(day);
        if !self.is_postgres() || self.forces_row_security(&name).await? == Some(false) {
            return Ok(());
        }
        // The first lock keeps out replicas of 0.1.0. The second spells "kwparts".
        self.join_ingest().await?;
        self.execute_script("SELECT pg_advisory_xact_lock(30249147062973555)")
            .await?;
        let allow_copy = format!("ALTER TABLE {name} NO FORCE ROW LEVEL SECURITY");
        match self.forces_row_security(&name).await? {
            Some(false) => return Ok(()),
            // A replica of release 0.1.0 has made it. Readers would queue behind a long wait.
            Some(true) => {
                let script = format!("SET LOCAL lock_timeout = '200ms'; {allow_copy}");
                return self.execute_script(script).await;
            }
            None => {}
        }
        tracing::debug!(partition = name, "adding a partition for raw usage");
        let from = day.0;
        let to = day.plus(DAY).0;
        // `PARTITION OF` would wait for every reader of the table, such as a backup, and attaching
        // does not.
        self.execute_script(format!(
            "CREATE TABLE {name} (LIKE usage_requests INCLUDING ALL); \
             ALTER TABLE {name} REPLICA IDENTITY FULL; \
             SELECT confine_to_scope('{name}'); {allow_copy}; \
             ALTER TABLE usage_requests ATTACH PARTITION {name} FOR VALUES FROM ({from}) TO ({to})"
        ))
        .await
    }

    /// `None` if there is no such table.
    async fn forces_row_security(&mut self, table: &str) -> Result<Option<bool>> {
        let query = sql("SELECT relforcerowsecurity FROM pg_class \
             WHERE relname = ?::name AND pg_table_is_visible(oid)");
        self.fetch_optional(query.bind(table), |row| row.get("relforcerowsecurity"))
            .await
    }

    /// Removes some of the rows from before the day `cutoff`. Returns 0 once there are none.
    pub async fn expire_requests(&mut self, cutoff: Timestamp) -> Result<u64> {
        if self.is_postgres() {
            return self.drop_one_partition_before(cutoff).await;
        }
        // Rows are nearly in the order of time, so the front of the table stands in for an index.
        let query = sql(
            "DELETE FROM usage_requests WHERE rowid IN (SELECT rowid FROM \
             (SELECT rowid, occurred_at FROM usage_requests ORDER BY rowid LIMIT ?) \
             WHERE occurred_at < ?)",
        )
        .bind(ROWS_PER_TRANSACTION)
        .bind(cutoff);
        self.execute_and_count(query).await
    }

    /// Returns how many it dropped: 1 or 0.
    async fn drop_one_partition_before(&mut self, cutoff: Timestamp) -> Result<u64> {
        let query = sql(
            "SELECT relname::text AS name FROM pg_inherits JOIN pg_class ON oid = inhrelid \
             WHERE inhparent = 'usage_requests'::regclass \
             AND relname ~ '^usage_requests_[0-9]{8}$' AND relname < ? LIMIT 1",
        )
        .bind(partition_name(cutoff));
        let expired: Option<String> = self.fetch_optional(query, |row| row.get("name")).await?;
        let Some(name) = expired else {
            return Ok(0);
        };
        tracing::debug!(partition = name, "dropping a partition of raw usage");
        // Dropping it locks the whole table, and readers would queue behind a long wait.
        let script = format!("SET LOCAL lock_timeout = '200ms'; DROP TABLE {name}");
        self.execute_script(script).await?;
        Ok(1)
    }

    /// Works on the next few thousand of a workspace's rows, from the time `from`. It scrubs those
    /// of `target`, or with `None` deletes them all.
    pub async fn erase_requests(
        &mut self,
        workspace: WorkspaceId,
        target: Option<ErasureTarget<'_>>,
        from: Timestamp,
    ) -> Result<ErasureStep> {
        const SCRUB: &str =
            "UPDATE usage_requests SET ip_address = NULL, user_agent = NULL, path = NULL";

        let find_end = sql(
            "SELECT occurred_at FROM usage_requests WHERE workspace_id = ? AND occurred_at > ? \
             ORDER BY occurred_at LIMIT 1 OFFSET ?",
        )
        .bind(workspace)
        .bind(from)
        .bind(ROWS_PER_TRANSACTION);
        let resume_at = self
            .fetch_optional(find_end, |row| row.get("occurred_at"))
            .await?;
        let query = match target {
            None => sql("DELETE FROM usage_requests WHERE TRUE"),
            Some(ErasureTarget::Address(ip)) => sql(SCRUB).push(" WHERE ip_address = ?").bind(ip),
            Some(ErasureTarget::Subscriber(id)) => {
                sql(SCRUB).push(" WHERE subscriber = ?").bind(id)
            }
        };
        let query = query
            .push(" AND workspace_id = ? AND occurred_at >= ?")
            .bind(workspace)
            .bind(from)
            .push_if_some(" AND occurred_at < ?", resume_at);
        let rows_changed = self.execute_and_count(query).await?;
        Ok(ErasureStep {
            rows_changed,
            resume_at,
        })
    }
}
