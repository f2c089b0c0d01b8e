//! The change log that replicas follow, and their leases. Only PostgreSQL has them: SQLite serves one process.

use std::time::Duration;

use sqlx::postgres::{PgListener, PgPoolOptions};

use super::sql::sql;
use super::values::Row;
use super::{Backend, Result, Store, Tx};
use crate::model::change::{CacheTag, Change, Position, Revision};

const CHANNEL: &str = "keyward_changes";

fn change(row: &Row) -> Result<Change> {
    let tags = row
        .get::<String>("subjects")?
        .lines()
        .map(CacheTag::from_stored)
        .collect();
    Ok(Change {
        position: Position {
            revision: row.get("revision")?,
            stamp: row.get("stamp")?,
        },
        tags,
    })
}

impl Tx {
    /// Commits a transaction that [`Store::change`] began.
    pub async fn commit_change(mut self, tags: &[CacheTag]) -> Result<Revision> {
        let revision = self.revision().await?;
        if self.is_postgres() {
            let tags: Vec<String> = tags.iter().map(ToString::to_string).collect();
            let entry = sql("INSERT INTO changes VALUES (?, ?, ?)")
                .bind(revision)
                .bind(rand::random::<i64>());
            self.run(entry.bind(tags.join("\n"))).await?;
            self.notify().await?;
        }
        self.commit().await.map(|()| revision)
    }

    pub async fn notify(&mut self) -> Result<()> {
        self.script(format!("NOTIFY {CHANNEL}")).await
    }

    pub async fn revision(&mut self) -> Result<Revision> {
        self.one(sql("SELECT revision FROM installation"))
            .await?
            .get("revision")
    }

    /// Up to `limit` changes, starting with the revision `from` itself, whose subjects are left out.
    pub async fn changes_from(&mut self, from: Revision, limit: u64) -> Result<Vec<Change>> {
        let query = sql(
            "SELECT revision, stamp, CASE WHEN revision > ? THEN subjects ELSE '' END AS subjects \
                         FROM changes WHERE revision >= ? ORDER BY revision LIMIT ?",
        );
        self.all(query.bind(from).bind(from).bind(limit), change)
            .await
    }

    /// The latest change, and as many before it as are quick to read, oldest first.
    pub async fn recent_changes(&mut self) -> Result<Vec<Change>> {
        let query = sql(
            "SELECT * FROM (SELECT *, sum(octet_length(subjects)) OVER (ORDER BY revision DESC) AS bytes \
                         FROM (SELECT * FROM changes ORDER BY revision DESC LIMIT 2000) latest) sized \
                         WHERE bytes - octet_length(subjects) < 200000 ORDER BY revision",
        );
        self.all(query, change).await
    }

    /// A position from a history that this database does not have counts as none, so that writers wait.
    pub async fn renew_lease(
        &mut self,
        replica: i64,
        Position { revision, stamp }: Position,
        lease: Duration,
    ) -> Result<()> {
        let query = sql(
            "INSERT INTO replicas (id, applied, lease_until) VALUES (?, \
                         coalesce((SELECT revision FROM changes WHERE revision = ? AND stamp = ?), -1), \
                         clock_timestamp() + ? * interval '1 millisecond') \
                         ON CONFLICT (id) DO UPDATE SET applied = excluded.applied, lease_until = excluded.lease_until",
        );
        self.run(
            query
                .bind(replica)
                .bind(revision)
                .bind(stamp)
                .bind(lease.as_millis() as i64),
        )
        .await
        .map(drop)
    }

    pub async fn end_lease(&mut self, replica: i64) -> Result<()> {
        self.run(sql("DELETE FROM replicas WHERE id = ?").bind(replica))
            .await
            .map(drop)
    }

    /// Whether a replica that holds a lease has yet to apply this revision.
    pub async fn any_replica_behind(&mut self, revision: Revision) -> Result<bool> {
        self.exists(
            sql("SELECT id FROM replicas WHERE applied < ? AND lease_until > clock_timestamp()")
                .bind(revision),
        )
        .await
    }

    /// A replica that was away for longer than the log reaches back empties its cache.
    pub async fn prune_feed(&mut self) -> Result<()> {
        self.script(
            "DELETE FROM changes WHERE at < now() - interval '1 hour' AND revision < (SELECT max(revision) FROM changes);
             DELETE FROM replicas WHERE lease_until < now() - interval '1 hour'",
        )
        .await
    }
}

/// Word of new changes. It may be lost, so it only ever hastens a poll.
pub struct Notifications(PgListener);

impl Notifications {
    /// Fails once the connection is lost.
    pub async fn next(&mut self) -> Result<()> {
        Ok(self
            .0
            .try_recv()
            .await?
            .map(drop)
            .ok_or(sqlx::Error::PoolClosed)?)
    }
}

impl Store {
    pub async fn listen(&self) -> Result<Notifications> {
        let Backend::Postgres(postgres) = &self.0 else {
            return Err(sqlx::Error::PoolClosed.into());
        };
        let pool = PgPoolOptions::new()
            .max_connections(1)
            .acquire_timeout(Duration::from_secs(3));
        let mut listener =
            PgListener::connect_with(&pool.connect_lazy_with((*postgres.options).clone())).await?;
        listener.eager_reconnect(false);
        listener.listen(CHANNEL).await?;
        Ok(Notifications(listener))
    }
}
