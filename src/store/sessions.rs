//! The console's sessions that have not been ended. Each is found by the digest of its id.

use super::query::sql;
use super::values::Row;
use super::{Result, Tx};
use crate::model::secret::KeyDigest;
use crate::model::time::Timestamp;

/// One more ends the actor's oldest, so signing in over and over cannot fill the table.
const MAX_SESSIONS_PER_ACTOR: u64 = 100;

pub struct StoredSession {
    /// The name in the audit log.
    pub actor: String,
    /// Empty unless the actor is a member of an organization.
    pub org: String,
    /// After single sign-on, what the provider said of the person.
    pub identity: Option<String>,
    pub expires_at: Timestamp,
}

impl Tx {
    /// Also removes the sessions that have expired, and those that the actor has too many.
    pub async fn insert_session(
        &mut self,
        digest: &KeyDigest,
        session: &StoredSession,
        now: Timestamp,
    ) -> Result<()> {
        // Rows that another sign-in is removing are left to it, so the two cannot deadlock.
        let skip_locked = self.row_lock(" FOR UPDATE SKIP LOCKED");
        let prune = sql(format!(
            "DELETE FROM console_sessions WHERE digest IN (\
                 SELECT digest FROM console_sessions \
                 WHERE expires_at <= ? OR (actor = ? AND org = ? AND expires_at <= (\
                     SELECT expires_at FROM console_sessions WHERE actor = ? AND org = ? \
                     ORDER BY expires_at DESC LIMIT 1 OFFSET ?\
                 )){skip_locked})"
        ))
        .bind(now)
        .bind(&session.actor)
        .bind(&session.org)
        .bind(&session.actor)
        .bind(&session.org)
        .bind(MAX_SESSIONS_PER_ACTOR - 1);
        self.execute(prune).await?;

        let insert = sql(
            "INSERT INTO console_sessions (digest, actor, org, identity, expires_at) \
             VALUES (?, ?, ?, ?, ?)",
        )
        .bind(digest)
        .bind(&session.actor)
        .bind(&session.org)
        .bind(&session.identity)
        .bind(session.expires_at);
        self.execute(insert).await
    }

    /// `None` if it has been ended or has expired.
    pub async fn session(
        &mut self,
        digest: &KeyDigest,
        now: Timestamp,
    ) -> Result<Option<StoredSession>> {
        let query = sql(
            "SELECT actor, org, identity, expires_at FROM console_sessions \
                         WHERE digest = ? AND expires_at > ?",
        )
        .bind(digest)
        .bind(now);
        let read = |row: &Row| {
            Ok(StoredSession {
                actor: row.get("actor")?,
                org: row.get("org")?,
                identity: row.get("identity")?,
                expires_at: row.get("expires_at")?,
            })
        };
        self.fetch_optional(query, read).await
    }

    pub async fn delete_session(&mut self, digest: &KeyDigest) -> Result<()> {
        let query = sql("DELETE FROM console_sessions WHERE digest = ?").bind(digest);
        self.execute(query).await
    }
}
