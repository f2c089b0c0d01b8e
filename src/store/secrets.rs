//! The digests of keys' secrets, present and former.
//!
//! `retires_at` is null for a key's current secret, a time for one that overlaps with it after a
//! rotation, and 0 for one whose overlap was cut short.

use std::collections::HashMap;

use super::bulk::row;
use super::keys::{key_columns, read_key};
use super::query::sql;
use super::values::Row;
use super::{Result, Tx};
use crate::model::key::{Key, PreviousSecret, SecretRecord};
use crate::model::names::{KeyId, WorkspaceId};
use crate::model::secret::KeyDigest;
use crate::model::time::Timestamp;

/// No decision needs a key's last use, so this spares the join for it.
const SELECT_SECRETS: &str = concat!(
    "SELECT ",
    key_columns!(),
    ", CAST(NULL AS BIGINT) AS last_used_at, s.digest, s.retires_at FROM key_secrets s \
     JOIN keys k ON k.workspace_id = s.workspace_id AND k.id = s.key_id"
);

fn read_secret(row: &Row) -> Result<SecretRecord> {
    Ok(SecretRecord {
        key: read_key(row)?,
        retires_at: row.get("retires_at")?,
    })
}

impl Tx {
    /// Finds a secret whichever workspace has it, unless the transaction is confined.
    pub async fn secret(&mut self, digest: &KeyDigest) -> Result<Option<SecretRecord>> {
        let query = sql(SELECT_SECRETS).push(" WHERE s.digest = ?").bind(digest);
        self.fetch_optional(query, read_secret).await
    }

    /// Those of these secrets that are stored, whichever workspace has them. It lifts the
    /// transaction's confinement for this one query.
    pub async fn secrets(
        &mut self,
        digests: &[KeyDigest],
    ) -> Result<HashMap<KeyDigest, SecretRecord>> {
        let query = sql(SELECT_SECRETS)
            .push(" WHERE s.digest IN ")
            .push_list(digests);
        let scope = self.confine(None).await?;
        let found = self
            .fetch_all(query, |row| Ok((row.get("digest")?, read_secret(row)?)))
            .await?;
        self.confine(scope).await?;
        Ok(found.into_iter().collect())
    }

    /// Every secret that the key has had.
    pub async fn secrets_of(&mut self, key: &Key) -> Result<Vec<KeyDigest>> {
        let query = sql("SELECT digest FROM key_secrets WHERE workspace_id = ? AND key_id = ?")
            .bind(key.workspace_id)
            .bind(&key.id);
        self.fetch_all(query, |row| row.get("digest")).await
    }

    /// For each of these keys that has any, its replaced secrets that have not retired by `now`.
    pub async fn previous_secrets(
        &mut self,
        workspace: WorkspaceId,
        keys: &[KeyId],
        now: Timestamp,
    ) -> Result<HashMap<KeyId, PreviousSecret>> {
        let query = sql(
            "SELECT key_id, max(retires_at) AS expires_at, max(last_used_at) AS last_used_at \
             FROM key_secrets WHERE workspace_id = ? AND retires_at > ? AND key_id IN ",
        )
        .bind(workspace)
        .bind(now)
        .push_list(keys)
        .push(" GROUP BY key_id");
        let read = |row: &Row| {
            let secret = PreviousSecret {
                expires_at: row.get("expires_at")?,
                last_used_at: row.get("last_used_at")?,
            };
            Ok((row.get("key_id")?, secret))
        };
        Ok(self.fetch_all(query, read).await?.into_iter().collect())
    }

    /// Moves each secret's last use forward, never back.
    pub async fn record_secret_uses(&mut self, uses: &[(KeyDigest, Timestamp)]) -> Result<()> {
        let statement = "WITH uses ({columns}) AS ({rows}) \
             UPDATE key_secrets SET last_used_at = uses.used_at FROM uses \
             WHERE key_secrets.digest = uses.digest \
             AND coalesce(key_secrets.last_used_at, 0) < uses.used_at";
        let rows = uses
            .iter()
            .map(|(digest, at)| row! { "digest" => digest, "used_at" => at });
        self.prefer_indexes().await?;
        self.fetch_bulk(statement, rows.collect()).await?;
        Ok(())
    }

    /// Adds a current secret, which counts as a write to the key.
    pub async fn add_secret(&mut self, key: &Key, digest: &KeyDigest) -> Result<()> {
        self.written_keys.push(key.clone());
        let query = sql("INSERT INTO key_secrets (digest, workspace_id, key_id) VALUES (?, ?, ?)")
            .bind(digest)
            .bind(key.workspace_id)
            .bind(&key.id);
        self.execute(query).await
    }

    /// Ends each of the key's secrets by `end` at the latest.
    pub async fn retire_secrets(&mut self, key: &Key, end: Timestamp) -> Result<()> {
        let query = sql(
            "UPDATE key_secrets SET retires_at = ? WHERE workspace_id = ? AND key_id = ? \
             AND (retires_at IS NULL OR retires_at > ?)",
        )
        .bind(end)
        .bind(key.workspace_id)
        .bind(&key.id)
        .bind(end);
        self.execute(query).await
    }

    /// Ends the secrets that overlap with the current one, and returns how many there were.
    pub async fn end_overlaps(&mut self, key: &Key) -> Result<u64> {
        let query = sql("UPDATE key_secrets SET retires_at = 0 \
             WHERE workspace_id = ? AND key_id = ? AND retires_at > 0")
        .bind(key.workspace_id)
        .bind(&key.id);
        self.execute_and_count(query).await
    }

    /// Moves a key's overlapping secrets to the key that replaces it, so that an edit or a
    /// revocation of that key applies to them too.
    pub async fn hand_over_secrets(&mut self, from: &Key, to: &Key) -> Result<()> {
        let query = sql("UPDATE key_secrets SET key_id = ? \
             WHERE workspace_id = ? AND key_id = ? AND retires_at > 0")
        .bind(&to.id)
        .bind(from.workspace_id)
        .bind(&from.id);
        self.execute(query).await
    }

    /// The workspace that last had each of these secrets, in a key that was deleted or as a static
    /// key.
    pub async fn former_secret_owners(
        &mut self,
        digests: &[KeyDigest],
    ) -> Result<HashMap<KeyDigest, WorkspaceId>> {
        let query = sql("SELECT digest, former_owner FROM former_secrets WHERE digest IN ")
            .push_list(digests);
        let read_owner = |row: &Row| Ok((row.get("digest")?, row.get("former_owner")?));
        let owners = self.fetch_all(query, read_owner).await?;
        Ok(owners.into_iter().collect())
    }

    /// For static keys. A stored key's secrets are recorded by a trigger when it is deleted.
    pub async fn record_former_secrets(
        &mut self,
        secrets: &[(KeyDigest, WorkspaceId)],
    ) -> Result<()> {
        let rows = secrets
            .iter()
            .map(|(digest, owner)| row! { "digest" => digest, "former_owner" => owner });
        let replace = "ON CONFLICT (digest) DO UPDATE SET former_owner = excluded.former_owner";
        self.upsert("former_secrets", rows.collect(), replace).await
    }
}
