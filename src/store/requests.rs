//! Raw usage rows: one for each request. Nothing serves them; they are there for an operator's own queries.

use super::sql::sql;
use super::values::row;
use super::{Result, Tx};
use crate::model::entry::{SITE_CREDENTIAL, UsageEntry};
use crate::model::names::WorkspaceId;
use crate::model::time::{DAY, Timestamp};

/// How many rows one transaction takes on, so that other writers get their turn.
const STEP: u64 = 10_000;

/// Whose rows lose their address, user agent and path.
#[derive(Debug, Clone, Copy)]
pub enum Erasing<'a> {
    Address(&'a str),
    Subscriber(&'a str),
}

fn given(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

impl Tx {
    pub async fn insert_requests(&mut self, entries: &[&UsageEntry]) -> Result<()> {
        let rows = entries.iter().map(|entry| {
            let t = &entry.context;
            let key_id =
                Some(&t.credential).filter(|credential| !credential.starts_with(SITE_CREDENTIAL));
            row![
                t.workspace_id,
                t.at,
                t.request_id,
                t.org,
                key_id,
                given(&t.subscriber),
                given(&t.site),
                t.endpoint,
                given(&entry.path),
                t.method,
                if t.write { "write" } else { "read" },
                u64::from(entry.status),
                u64::from(entry.response_ms),
                entry.request_bytes,
                entry.response_bytes,
                given(&t.ip),
                given(&entry.user_agent),
                entry.status == 429,
                entry.rows_returned,
                entry.bucket(),
                entry.outcome(),
                entry.billable_units(),
            ]
        });
        self.insert("usage_requests", rows.collect(), "").await
    }

    /// Makes sure that PostgreSQL has a partition for the day. The caller holds the usage lock.
    pub async fn add_partition(&mut self, day: Timestamp) -> Result<()> {
        let name = format!("usage_requests_{}", day.date().strftime("%Y%m%d"));
        if !self.is_postgres()
            || self
                .one(sql("SELECT to_regclass(?) IS NOT NULL AS found").bind(&name))
                .await?
                .get("found")?
        {
            return Ok(());
        }
        let (from, to) = (day.0, day.plus(DAY).0);
        // `PARTITION OF` would wait for every reader of the table, such as a backup, and attaching does not.
        self.script(format!(
            "CREATE TABLE {name} (LIKE usage_requests INCLUDING ALL); ALTER TABLE {name} REPLICA IDENTITY FULL; SELECT confine_to_scope('{name}'); \
             ALTER TABLE usage_requests ATTACH PARTITION {name} FOR VALUES FROM ({from}) TO ({to})"
        ))
        .await
    }

    /// Removes some of the rows from before the day `cutoff`. Returns 0 once there are none.
    pub async fn expire_requests(&mut self, cutoff: Timestamp) -> Result<u64> {
        if !self.is_postgres() {
            // Rows are nearly in the order of time, so the front of the table stands in for an index.
            let query = sql(
                "DELETE FROM usage_requests WHERE rowid IN (SELECT rowid FROM \
                             (SELECT rowid, occurred_at FROM usage_requests ORDER BY rowid LIMIT ?) WHERE occurred_at < ?)",
            );
            return self.run(query.bind(STEP).bind(cutoff)).await;
        }
        let query = sql(
            "SELECT relname::text AS name FROM pg_inherits JOIN pg_class ON oid = inhrelid \
                         WHERE inhparent = 'usage_requests'::regclass AND relname ~ '^usage_requests_[0-9]{8}$' AND relname < ? LIMIT 1",
        );
        let first_kept = format!("usage_requests_{}", cutoff.date().strftime("%Y%m%d"));
        let Some(name) = self
            .optional(query.bind(first_kept), |row| row.get::<String>("name"))
            .await?
        else {
            return Ok(0);
        };
        // Dropping it locks `workspaces` too, and look-ups would queue behind a long wait.
        self.script(format!(
            "SET LOCAL lock_timeout = '200ms'; DROP TABLE {name}"
        ))
        .await
        .map(|()| 1)
    }

    /// Scrubs, or with `None` deletes, a stretch of a workspace's rows that starts at `from`. Returns how many it
    /// changed, and where the next stretch starts.
    pub async fn erase_requests(
        &mut self,
        workspace: WorkspaceId,
        whose: Option<Erasing<'_>>,
        from: Timestamp,
    ) -> Result<(u64, Option<Timestamp>)> {
        let next = sql(
            "SELECT occurred_at FROM usage_requests WHERE workspace_id = ? AND occurred_at > ? ORDER BY occurred_at LIMIT 1 OFFSET ?",
        );
        let next = self
            .optional(next.bind(workspace).bind(from).bind(STEP), |row| {
                row.get("occurred_at")
            })
            .await?;
        let scrub = || {
            sql(
                "UPDATE usage_requests SET ip_address = NULL, user_agent = NULL, path = NULL WHERE ",
            )
        };
        let query = match whose {
            None => sql("DELETE FROM usage_requests WHERE TRUE"),
            Some(Erasing::Address(ip)) => scrub().push("ip_address = ?").bind(ip),
            Some(Erasing::Subscriber(id)) => scrub().push("subscriber = ?").bind(id),
        };
        let query = query
            .push(" AND workspace_id = ? AND occurred_at >= ?")
            .bind(workspace)
            .bind(from);
        Ok((
            self.run(query.filter(" AND occurred_at < ?", next)).await?,
            next,
        ))
    }
}
