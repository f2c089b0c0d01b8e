//! The change log that replicas follow, and their leases. Only PostgreSQL has them: SQLite serves
//! one process. `cache/feed.rs` explains the protocol.
//!
//! The column `subjects` holds a change's cache tags, one to a line.

use std::time::Duration;

use sqlx::postgres::{PgListener, PgPoolOptions};
use tokio::sync::watch;
use tokio::time::Instant;

use super::query::sql;
use super::values::Row;
use super::{Backend, Result, Store, StoreError, Tx};
use crate::model::change::{CacheTag, Change, Position, Revision};

const CHANNEL: &str = "keyward_changes";

fn read_change(row: &Row) -> Result<Change> {
    let tags: String = row.get("subjects")?;
    Ok(Change {
        position: Position {
            revision: row.get("revision")?,
            stamp: row.get("stamp")?,
        },
        tags: tags.lines().map(CacheTag::from_stored).collect(),
    })
}

impl Tx {
    /// Commits a transaction that [`Store::begin_admin_write`] began, together with its entry in
    /// the log.
    pub async fn commit_change(mut self, tags: &[CacheTag]) -> Result<Revision> {
        let revision = self.revision().await?;
        if self.is_postgres() {
            let stamp: i64 = rand::random();
            let tags: Vec<String> = tags.iter().map(ToString::to_string).collect();
            let query = sql("INSERT INTO changes (revision, stamp, subjects) VALUES (?, ?, ?)")
                .bind(revision)
                .bind(stamp)
                .bind(tags.join("\n"));
            self.execute(query).await?;
            self.notify().await?;
        }
        self.commit().await?;
        Ok(revision)
    }

    /// Wakes the replicas that listen, once this transaction commits.
    pub async fn notify(&mut self) -> Result<()> {
        self.execute_script(format!("NOTIFY {CHANNEL}")).await
    }

    pub async fn revision(&mut self) -> Result<Revision> {
        let query = sql("SELECT revision FROM installation");
        self.fetch_one(query).await?.get("revision")
    }

    /// Up to `limit` changes, starting with the revision `from` itself, whose tags are left out.
    pub async fn changes_from(&mut self, from: Revision, limit: u64) -> Result<Vec<Change>> {
        let query = sql("SELECT revision, stamp, \
             CASE WHEN revision > ? THEN subjects ELSE '' END AS subjects \
             FROM changes WHERE revision >= ? ORDER BY revision LIMIT ?")
        .bind(from)
        .bind(from)
        .bind(limit);
        self.fetch_all(query, read_change).await
    }

    /// The latest change, and as many before it as are quick to read, oldest first: at most 2,000,
    /// with about 200 kB of tags.
    pub async fn recent_changes(&mut self) -> Result<Vec<Change>> {
        let query = sql("SELECT revision, stamp, subjects FROM (
                 SELECT revision, stamp, subjects,
                     sum(octet_length(subjects)) OVER (ORDER BY revision DESC) AS bytes
                 FROM (
                     SELECT revision, stamp, subjects FROM changes ORDER BY revision DESC LIMIT 2000
                 ) latest
             ) sized
             WHERE bytes - octet_length(subjects) < 200000 ORDER BY revision");
        self.fetch_all(query, read_change).await
    }

    /// A position from a history that this database does not have counts as none, so that writers
    /// wait.
    pub async fn renew_lease(
        &mut self,
        replica: i64,
        applied: Position,
        lease: Duration,
    ) -> Result<()> {
        let query = sql(
            "INSERT INTO replicas (id, reads_usage_totals, applied, lease_until) VALUES (?, true, \
             coalesce((SELECT revision FROM changes WHERE revision = ? AND stamp = ?), -1), \
             clock_timestamp() + ? * interval '1 millisecond') \
             ON CONFLICT (id) DO UPDATE \
             SET applied = excluded.applied, lease_until = excluded.lease_until",
        )
        .bind(replica)
        .bind(applied.revision)
        .bind(applied.stamp)
        .bind(lease.as_millis() as i64);
        self.execute(query).await
    }

    pub async fn end_lease(&mut self, replica: i64) -> Result<()> {
        let query = sql("DELETE FROM replicas WHERE id = ?").bind(replica);
        self.execute(query).await
    }

    /// Whether a replica that holds a lease has yet to apply this revision.
    pub async fn any_replica_behind(&mut self, revision: Revision) -> Result<bool> {
        let query =
            sql("SELECT id FROM replicas WHERE applied < ? AND lease_until > clock_timestamp()");
        self.exists(query.bind(revision)).await
    }

    /// Deletes changes and leases that are over an hour old, but never the latest change. A replica
    /// that was away for longer than the log reaches back empties its cache.
    pub async fn prune_feed(&mut self) -> Result<()> {
        self.execute_script(
            "DELETE FROM changes WHERE at < now() - interval '1 hour' \
             AND revision < (SELECT max(revision) FROM changes); \
             DELETE FROM replicas WHERE lease_until < now() - interval '1 hour'",
        )
        .await
    }
}

/// Notifications of new changes. They may be lost, so they only ever bring a poll forward.
pub struct Notifications {
    listener: PgListener,
    failovers: watch::Receiver<Option<Instant>>,
}

impl Notifications {
    /// Fails once the connection is lost, or may lead to a former primary.
    pub async fn next(&mut self) -> Result<()> {
        let received = tokio::select! {
            received = self.listener.try_recv() => received?,
            _ = self.failovers.changed() => None,
        };
        match received {
            Some(_) => Ok(()),
            None => Err(StoreError::ListenerLost),
        }
    }
}

impl Store {
    /// Opens a connection of its own, to the host that the pools have found. It fails on SQLite.
    pub async fn listen(&self) -> Result<Notifications> {
        let Backend::Postgres(postgres) = &self.0 else {
            return Err(StoreError::NoNotifications);
        };
        let failovers = postgres.watch_failovers();
        let open = |options| async {
            let pool = PgPoolOptions::new()
                .max_connections(1)
                .acquire_timeout(Duration::from_secs(3))
                .connect_lazy_with(options);
            PgListener::connect_with(&pool).await
        };
        let mut listener = postgres.connector.last_primary().connect(open).await?;
        listener.eager_reconnect(false);
        listener.listen(CHANNEL).await?;
        Ok(Notifications {
            listener,
            failovers,
        })
    }
}
