//! Keys and their secrets.

use std::collections::HashMap;

use super::sql::{Query, sql};
use super::values::{Row, json, row};
use super::{Result, Tx};
use crate::model::key::{Key, KeyQuery, KeyStatus, SecretRecord};
use crate::model::names::{KeyId, WorkspaceId};
use crate::model::page::Page;
use crate::model::secret::KeyDigest;
use crate::model::time::Timestamp;

fn keys_of(workspace: WorkspaceId) -> Query {
    sql("SELECT k.*, a.last_used_at FROM keys k \
         LEFT JOIN key_activity a ON a.workspace_id = k.workspace_id AND a.key_id = k.id WHERE k.workspace_id = ?")
    .bind(workspace)
}

fn key(row: &Row) -> Result<Key> {
    Ok(Key {
        id: row.get("id")?,
        workspace_id: row.get("workspace_id")?,
        counted_as: row.get("counted_as")?,
        name: row.get("name")?,
        prefix: row.get("prefix")?,
        r#type: row.get("type")?,
        role: row.get("role")?,
        org_wide: row.get("org_wide")?,
        subscriber: row.get("subscriber")?,
        settings: row.json("settings")?,
        expires_at: row.get("expires_at")?,
        created_at: row.get("created_at")?,
        created_by: row.get("created_by")?,
        revoked_at: row.get("revoked_at")?,
        revoked_by: row.get("revoked_by")?,
        rotated_from: row.get("rotated_from")?,
        replaced: row.get("replaced")?,
        last_used_at: row.get("last_used_at")?,
    })
}

const SECRETS: &str = "SELECT k.*, s.digest, s.retires_at, CAST(NULL AS BIGINT) AS last_used_at FROM key_secrets s \
                       JOIN keys k ON k.workspace_id = s.workspace_id AND k.id = s.key_id WHERE s.digest";

fn secret(row: &Row) -> Result<SecretRecord> {
    Ok(SecretRecord {
        key: key(row)?,
        retires_at: row.get("retires_at")?,
    })
}

/// Makes text match itself in a `LIKE` whose escape is `!`.
fn literally(text: &str) -> String {
    text.replace('!', "!!")
        .replace('%', "!%")
        .replace('_', "!_")
}

impl Tx {
    pub async fn key(&mut self, workspace: WorkspaceId, id: &str) -> Result<Option<Key>> {
        self.optional(keys_of(workspace).push(" AND k.id = ?").bind(id), key)
            .await
    }

    /// Finds a secret whichever workspace has it.
    pub async fn secret(&mut self, digest: &KeyDigest) -> Result<Option<SecretRecord>> {
        self.optional(sql(SECRETS).push(" = ?").bind(digest), secret)
            .await
    }

    /// Those of these secrets that are stored, whichever workspace has them.
    pub async fn secrets(
        &mut self,
        digests: &[KeyDigest],
    ) -> Result<HashMap<KeyDigest, SecretRecord>> {
        let scope = self.confine(None).await?;
        let found = self
            .all(sql(SECRETS).push(" IN ").list(digests), |row| {
                Ok((row.get("digest")?, secret(row)?))
            })
            .await?;
        self.confine(scope)
            .await
            .map(|_| found.into_iter().collect())
    }

    /// The workspace that last had each of these secrets, in a key that was deleted or as a static key.
    pub async fn former_secret_owners(
        &mut self,
        digests: &[KeyDigest],
    ) -> Result<HashMap<KeyDigest, WorkspaceId>> {
        let query =
            sql("SELECT digest, former_owner FROM former_secrets WHERE digest IN ").list(digests);
        Ok(self
            .all(query, |row| {
                Ok((row.get("digest")?, row.get("former_owner")?))
            })
            .await?
            .into_iter()
            .collect())
    }

    /// For static keys. A stored key's secrets are noted by a trigger when it is deleted.
    pub async fn note_former_secrets(
        &mut self,
        secrets: &[(KeyDigest, WorkspaceId)],
    ) -> Result<()> {
        let rows = secrets
            .iter()
            .map(|(digest, owner)| row![digest, owner])
            .collect();
        let conflict = "ON CONFLICT (digest) DO UPDATE SET former_owner = excluded.former_owner";
        self.insert("former_secrets (digest, former_owner)", rows, conflict)
            .await
    }

    /// Newest first.
    pub async fn keys(
        &mut self,
        workspace: WorkspaceId,
        filter: &KeyQuery,
        now: Timestamp,
    ) -> Result<Page<Key>> {
        let mut query = match filter.status {
            None => keys_of(workspace),
            Some(KeyStatus::Revoked) => keys_of(workspace).push(" AND k.revoked_at IS NOT NULL"),
            Some(KeyStatus::Expired) => keys_of(workspace)
                .push(" AND k.revoked_at IS NULL AND k.expires_at <= ?")
                .bind(now),
            Some(KeyStatus::Active) => keys_of(workspace)
                .push(" AND k.revoked_at IS NULL AND (k.expires_at IS NULL OR k.expires_at > ?)")
                .bind(now),
        };
        if let Some(text) = &filter.q {
            let text = literally(&text.to_lowercase());
            let (inside, start) = (format!("%{text}%"), format!("{text}%"));
            let matches = " AND (k.search_name LIKE ? ESCAPE '!' OR lower(k.prefix) LIKE ? ESCAPE '!' OR k.id LIKE ? ESCAPE '!')";
            query = query.push(matches).bind(inside).bind(&start).bind(&start);
        }
        let query = query
            .filter(" AND k.subscriber = ?", filter.subscriber.as_ref())
            .filter(" AND k.expires_at < ?", filter.expires_before)
            .filter(
                " AND (a.last_used_at IS NULL OR a.last_used_at < ?)",
                filter.unused_since,
            )
            .filter(" AND k.id < ?", filter.page.after())
            .push(" ORDER BY k.id DESC LIMIT ?");
        let keys = self.all(query.bind(filter.page.fetch()), key).await?;
        Ok(filter.page.cut(keys, |key| key.id.to_string()))
    }

    /// Up to 500 of the keys that have a role, from after `after`.
    pub async fn keys_with_role(
        &mut self,
        workspace: WorkspaceId,
        role: &str,
        after: Option<&KeyId>,
    ) -> Result<Vec<Key>> {
        let query = keys_of(workspace)
            .push(" AND k.role = ?")
            .bind(role)
            .filter(" AND k.id > ?", after);
        self.all(query.push(" ORDER BY k.id LIMIT 500"), key).await
    }

    /// The keys whose settings hold this text anywhere.
    pub async fn keys_mentioning(
        &mut self,
        workspace: WorkspaceId,
        text: &str,
    ) -> Result<Vec<Key>> {
        self.all(
            keys_of(workspace)
                .push(" AND k.settings LIKE ? ESCAPE '!'")
                .bind(format!("%{}%", literally(text))),
            key,
        )
        .await
    }

    pub async fn keys_of_subscriber(
        &mut self,
        workspace: WorkspaceId,
        subscriber: &str,
    ) -> Result<Vec<Key>> {
        self.all(
            keys_of(workspace)
                .push(" AND k.subscriber = ?")
                .bind(subscriber),
            key,
        )
        .await
    }

    /// The key at the end of a subscriber key's line of rotations.
    pub async fn successor_of(&mut self, old: &Key) -> Result<Option<Key>> {
        let query = keys_of(old.workspace_id)
            .push(" AND k.subscriber = ? AND k.counted_as = ? AND NOT k.replaced");
        self.optional(query.bind(&old.subscriber).bind(&old.counted_as), key)
            .await
    }

    /// Whether any key reaches the whole organization, among all or among those with a role.
    pub async fn has_org_wide_keys(
        &mut self,
        workspace: WorkspaceId,
        role: Option<&str>,
    ) -> Result<bool> {
        let query = sql("SELECT id FROM keys WHERE workspace_id = ? AND org_wide").bind(workspace);
        self.exists(query.filter(" AND role = ?", role)).await
    }

    pub async fn org_wide_keys(&mut self, workspace: WorkspaceId) -> Result<Vec<Key>> {
        self.all(keys_of(workspace).push(" AND k.org_wide"), key)
            .await
    }

    /// The rows that a subscriber's cap counts: all but those that a rotation replaced.
    pub async fn subscriber_key_count(
        &mut self,
        workspace: WorkspaceId,
        subscriber: &str,
    ) -> Result<u64> {
        let query = sql(
            "SELECT count(*) AS keys FROM keys WHERE workspace_id = ? AND subscriber = ? AND NOT replaced",
        );
        self.one(query.bind(workspace).bind(subscriber))
            .await?
            .get("keys")
    }

    /// Inserts keys of one workspace, each with its secret.
    pub async fn insert_keys(
        &mut self,
        workspace: WorkspaceId,
        keys: &[(Key, KeyDigest)],
    ) -> Result<()> {
        let columns = |(key, _): &(Key, KeyDigest)| {
            row![
                workspace,
                key.id,
                key.counted_as,
                key.name,
                key.name.to_lowercase(),
                key.prefix,
                key.r#type,
                key.role,
                key.org_wide,
                key.subscriber,
                key.expires_at,
                key.created_at,
                key.created_by,
                key.revoked_at,
                key.revoked_by,
                key.rotated_from,
                key.replaced,
                json(&key.settings),
            ]
        };
        self.written_keys
            .extend(keys.iter().map(|(key, _)| key.clone()));
        self.insert("keys", keys.iter().map(columns).collect(), "")
            .await?;
        let secrets = keys
            .iter()
            .map(|(key, digest)| row![digest, workspace, key.id])
            .collect();
        self.insert("key_secrets (digest, workspace_id, key_id)", secrets, "")
            .await?;
        self.count_keys(
            workspace,
            keys.iter()
                .filter(|(key, _)| key.subscriber.is_none())
                .count() as i64,
        )
        .await
    }

    /// Every key that this transaction has made, changed or given a secret, but not those that it only revoked.
    pub fn take_written_keys(&mut self) -> Vec<Key> {
        std::mem::take(&mut self.written_keys)
    }

    /// Can only take a key out of service. A key that is revoked already keeps its record of that.
    pub async fn revoke_key(
        &mut self,
        key: &Key,
        at: Timestamp,
        by: &str,
        replaced: bool,
    ) -> Result<()> {
        let query = sql(
            "UPDATE keys SET revoked_at = coalesce(revoked_at, ?), revoked_by = coalesce(revoked_by, ?), \
             replaced = replaced OR ? WHERE workspace_id = ? AND id = ?",
        );
        self.run(
            query
                .bind(at)
                .bind(by)
                .bind(replaced)
                .bind(key.workspace_id)
                .bind(&key.id),
        )
        .await
        .map(drop)
    }

    pub async fn update_key(&mut self, key: &Key) -> Result<()> {
        self.written_keys.push(key.clone());
        let query = sql(
            "UPDATE keys SET name = ?, search_name = ?, prefix = ?, role = ?, settings = ?, revoked_at = ?, \
             revoked_by = ?, replaced = ? WHERE workspace_id = ? AND id = ?",
        );
        let query = query
            .bind(&key.name)
            .bind(key.name.to_lowercase())
            .bind(&key.prefix)
            .bind(&key.role)
            .bind(json(&key.settings));
        let query = query
            .bind(key.revoked_at)
            .bind(&key.revoked_by)
            .bind(key.replaced);
        self.run(query.bind(key.workspace_id).bind(&key.id))
            .await
            .map(drop)
    }

    pub async fn delete_key(&mut self, key: &Key) -> Result<()> {
        self.run(
            sql("DELETE FROM keys WHERE workspace_id = ? AND id = ?")
                .bind(key.workspace_id)
                .bind(&key.id),
        )
        .await?;
        self.run(
            sql("DELETE FROM key_activity WHERE workspace_id = ? AND key_id = ?")
                .bind(key.workspace_id)
                .bind(&key.id),
        )
        .await?;
        self.count_keys(key.workspace_id, -i64::from(key.subscriber.is_none()))
            .await
    }

    async fn count_keys(&mut self, workspace: WorkspaceId, added: i64) -> Result<()> {
        self.run(
            sql("UPDATE workspaces SET key_count = key_count + ? WHERE id = ?")
                .bind(added)
                .bind(workspace),
        )
        .await
        .map(drop)
    }

    /// Every secret that the key has had.
    pub async fn secrets_of(&mut self, key: &Key) -> Result<Vec<KeyDigest>> {
        let query = sql("SELECT digest FROM key_secrets WHERE workspace_id = ? AND key_id = ?");
        self.all(query.bind(key.workspace_id).bind(&key.id), |row| {
            row.get("digest")
        })
        .await
    }

    pub async fn add_secret(&mut self, key: &Key, digest: &KeyDigest) -> Result<()> {
        self.written_keys.push(key.clone());
        let query = sql("INSERT INTO key_secrets VALUES (?, ?, ?, NULL)");
        self.run(query.bind(digest).bind(key.workspace_id).bind(&key.id))
            .await
            .map(drop)
    }

    /// Ends each of the key's secrets by `end` at the latest.
    pub async fn retire_secrets(&mut self, key: &Key, end: Timestamp) -> Result<()> {
        let query = sql(
            "UPDATE key_secrets SET retires_at = ? WHERE workspace_id = ? AND key_id = ? \
             AND (retires_at IS NULL OR retires_at > ?)",
        );
        self.run(
            query
                .bind(end)
                .bind(key.workspace_id)
                .bind(&key.id)
                .bind(end),
        )
        .await
        .map(drop)
    }

    /// Ends the secrets that overlap with the current one, and returns how many there were.
    pub async fn end_overlaps(&mut self, key: &Key) -> Result<u64> {
        let query = sql(
            "UPDATE key_secrets SET retires_at = 0 WHERE workspace_id = ? AND key_id = ? AND retires_at > 0",
        );
        self.run(query.bind(key.workspace_id).bind(&key.id)).await
    }

    /// Hands a key's overlapping secrets to the key that replaces it, so that they follow that key's edits and fate.
    pub async fn hand_over_secrets(&mut self, from: &Key, to: &Key) -> Result<()> {
        let query = sql(
            "UPDATE key_secrets SET key_id = ? WHERE workspace_id = ? AND key_id = ? AND retires_at > 0",
        );
        self.run(query.bind(&to.id).bind(from.workspace_id).bind(&from.id))
            .await
            .map(drop)
    }
}
