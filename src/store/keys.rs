//! Keys. Each query here that writes a key, other than to revoke or delete it, adds it to
//! `written_keys`, so that the commit can check it against the caller's own capabilities.

use super::bulk::row;
use super::key_blocks::IdRange;
use super::query::{SqlQuery, sql};
use super::stored_limits::StoredKeySettings;
use super::values::{Row, to_json};
use super::{Result, Tx};
use crate::model::key::{Key, KeyQuery, KeyStatus};
use crate::model::names::{KeyId, WorkspaceId};
use crate::model::secret::KeyDigest;
use crate::model::time::Timestamp;

/// What [`read_key`] needs from `keys k`. It is a macro so that `concat!` can use it.
macro_rules! key_columns {
    () => {
        "k.workspace_id, k.id, k.counted_as, k.name, k.prefix, k.type, k.role, k.org_wide, \
         k.subscriber, k.settings, k.expires_at, k.created_at, k.created_by, k.revoked_at, \
         k.revoked_by, k.rotated_from, k.replaced"
    };
}
pub(super) use key_columns;

/// The last use of the key `k`, or null. It is a subquery because PostgreSQL, while its statistics
/// lag, would run a join by scanning the workspace's activity for each key.
macro_rules! last_use {
    () => {
        "(SELECT max(last_used_at) FROM (\
         SELECT last_used_at FROM key_activity WHERE workspace_id = k.workspace_id AND key_id = k.id \
         UNION ALL \
         SELECT last_used_at FROM usage_deltas WHERE workspace_id = k.workspace_id AND key_id = k.id\
         ) AS uses)"
    };
}

fn select_keys(workspace: WorkspaceId) -> SqlQuery {
    const SELECT: &str = concat!(
        "SELECT ",
        key_columns!(),
        ", ",
        last_use!(),
        " AS last_used_at FROM keys k WHERE k.workspace_id = ?"
    );
    sql(SELECT).bind(workspace)
}

pub(super) fn read_key(row: &Row) -> Result<Key> {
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
        settings: row.json("settings").map(StoredKeySettings::into_settings)?,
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

/// Makes text match only itself in a `LIKE` whose escape is `!`.
pub(super) fn escape_like(text: &str) -> String {
    text.replace('!', "!!")
        .replace('%', "!%")
        .replace('_', "!_")
}

fn filter_by_status(query: SqlQuery, status: KeyStatus, now: Timestamp) -> SqlQuery {
    match status {
        KeyStatus::Revoked => query.push(" AND k.revoked_at IS NOT NULL"),
        KeyStatus::Expired => query
            .push(" AND k.revoked_at IS NULL AND k.expires_at <= ?")
            .bind(now),
        KeyStatus::Active => query
            .push(" AND k.revoked_at IS NULL AND (k.expires_at IS NULL OR k.expires_at > ?)")
            .bind(now),
    }
}

/// Matches any part of the name, or the start of the prefix or of the id.
fn filter_by_text(query: SqlQuery, text: &str) -> SqlQuery {
    let text = escape_like(&text.to_lowercase());
    let starts_with = format!("{text}%");
    query
        .push(" AND (k.search_name LIKE ? ESCAPE '!'")
        .bind(format!("%{text}%"))
        .push(" OR lower(k.prefix) LIKE ? ESCAPE '!'")
        .bind(&starts_with)
        .push(" OR k.id LIKE ? ESCAPE '!')")
        .bind(&starts_with)
}

impl Tx {
    pub async fn key(&mut self, workspace: WorkspaceId, id: &str) -> Result<Option<Key>> {
        let query = select_keys(workspace).push(" AND k.id = ?").bind(id);
        self.fetch_optional(query, read_key).await
    }

    /// The newest keys in a range that match, whatever page the filter asks for.
    pub(super) async fn keys_in_range(
        &mut self,
        workspace: WorkspaceId,
        filter: &KeyQuery,
        now: Timestamp,
        range: &IdRange,
        limit: u64,
    ) -> Result<Vec<Key>> {
        let mut query = range.restrict(select_keys(workspace));
        if let Some(status) = filter.status {
            query = filter_by_status(query, status, now);
        }
        if let Some(text) = &filter.q {
            query = filter_by_text(query, text);
        }
        let query = query
            .push_if_some(" AND k.subscriber = ?", filter.subscriber.as_ref())
            .push_if_some(" AND k.expires_at < ?", filter.expires_before)
            .push_if_some(
                concat!(" AND coalesce(", last_use!(), ", -1) < ?"),
                filter.unused_since,
            )
            .push(" ORDER BY k.id DESC LIMIT ?")
            .bind(limit);
        self.fetch_all(query, read_key).await
    }

    /// Up to 500 of the keys that have a role, from after `after`.
    pub async fn keys_with_role(
        &mut self,
        workspace: WorkspaceId,
        role: &str,
        after: Option<&KeyId>,
    ) -> Result<Vec<Key>> {
        let query = select_keys(workspace)
            .push(" AND k.role = ?")
            .bind(role)
            .push_if_some(" AND k.id > ?", after)
            .push(" ORDER BY k.id LIMIT 500");
        self.fetch_all(query, read_key).await
    }

    /// The keys whose settings hold this text anywhere.
    pub async fn keys_mentioning(
        &mut self,
        workspace: WorkspaceId,
        text: &str,
    ) -> Result<Vec<Key>> {
        let query = select_keys(workspace)
            .push(" AND k.settings LIKE ? ESCAPE '!'")
            .bind(format!("%{}%", escape_like(text)));
        self.fetch_all(query, read_key).await
    }

    pub async fn keys_of_subscriber(
        &mut self,
        workspace: WorkspaceId,
        subscriber: &str,
    ) -> Result<Vec<Key>> {
        let query = select_keys(workspace)
            .push(" AND k.subscriber = ?")
            .bind(subscriber);
        self.fetch_all(query, read_key).await
    }

    /// The key at the end of a subscriber key's chain of rotations.
    pub async fn successor_of(&mut self, old: &Key) -> Result<Option<Key>> {
        let query = select_keys(old.workspace_id)
            .push(" AND k.subscriber = ? AND k.counted_as = ? AND NOT k.replaced")
            .bind(&old.subscriber)
            .bind(&old.counted_as);
        self.fetch_optional(query, read_key).await
    }

    /// Whether any key reaches the whole organization, among all or among those with a role.
    pub async fn has_org_wide_keys(
        &mut self,
        workspace: WorkspaceId,
        role: Option<&str>,
    ) -> Result<bool> {
        let query = sql("SELECT id FROM keys WHERE workspace_id = ? AND org_wide")
            .bind(workspace)
            .push_if_some(" AND role = ?", role);
        self.exists(query).await
    }

    pub async fn org_wide_keys(&mut self, workspace: WorkspaceId) -> Result<Vec<Key>> {
        let query = select_keys(workspace).push(" AND k.org_wide");
        self.fetch_all(query, read_key).await
    }

    /// The rows that a subscriber's cap counts: all but those that a rotation replaced.
    pub async fn subscriber_key_count(
        &mut self,
        workspace: WorkspaceId,
        subscriber: &str,
    ) -> Result<u64> {
        let query = sql("SELECT count(*) AS keys FROM keys \
             WHERE workspace_id = ? AND subscriber = ? AND NOT replaced")
        .bind(workspace)
        .bind(subscriber);
        self.fetch_one(query).await?.get("keys")
    }

    /// Inserts keys of one workspace, each with its secret.
    pub async fn insert_keys(
        &mut self,
        workspace: WorkspaceId,
        keys: &[(Key, KeyDigest)],
    ) -> Result<()> {
        self.written_keys
            .extend(keys.iter().map(|(key, _)| key.clone()));
        let key_rows = keys.iter().map(|(key, _)| {
            row! {
                "workspace_id" => workspace,
                "id" => key.id,
                "counted_as" => key.counted_as,
                "name" => key.name,
                "search_name" => key.name.to_lowercase(),
                "prefix" => key.prefix,
                "type" => key.r#type,
                "role" => key.role,
                "org_wide" => key.org_wide,
                "subscriber" => key.subscriber,
                "expires_at" => key.expires_at,
                "created_at" => key.created_at,
                "created_by" => key.created_by,
                "revoked_at" => key.revoked_at,
                "revoked_by" => key.revoked_by,
                "rotated_from" => key.rotated_from,
                "replaced" => key.replaced,
                "settings" => to_json(&StoredKeySettings::new(&key.settings)),
            }
        });
        self.insert("keys", key_rows.collect()).await?;
        let secret_rows = keys.iter().map(|(key, digest)| {
            row! { "digest" => digest, "workspace_id" => workspace, "key_id" => key.id }
        });
        self.insert("key_secrets", secret_rows.collect()).await?;
        self.seal_after_insert(workspace, keys.len() as u64).await?;
        let counted = keys
            .iter()
            .filter(|(key, _)| key.subscriber.is_none())
            .count();
        self.add_to_key_count(workspace, counted as i64).await
    }

    /// Every key that this transaction has made, changed or given a secret, but not those that it
    /// only revoked.
    pub fn take_written_keys(&mut self) -> Vec<Key> {
        std::mem::take(&mut self.written_keys)
    }

    /// Can only take a key out of service. A key that is revoked already keeps its record of that.
    /// `replaced` marks a key whose place a rotation has given to another.
    pub async fn revoke_key(
        &mut self,
        key: &Key,
        at: Timestamp,
        by: &str,
        replaced: bool,
    ) -> Result<()> {
        let query = sql("UPDATE keys SET revoked_at = coalesce(revoked_at, ?), \
             revoked_by = coalesce(revoked_by, ?), replaced = replaced OR ? \
             WHERE workspace_id = ? AND id = ?")
        .bind(at)
        .bind(by)
        .bind(replaced)
        .bind(key.workspace_id)
        .bind(&key.id);
        self.execute(query).await
    }

    pub async fn update_key(&mut self, key: &Key) -> Result<()> {
        self.written_keys.push(key.clone());
        let query = sql(
            "UPDATE keys SET name = ?, search_name = ?, prefix = ?, role = ?, settings = ?, \
             expires_at = ?, revoked_at = ?, revoked_by = ?, replaced = ? \
             WHERE workspace_id = ? AND id = ?",
        )
        .bind(&key.name)
        .bind(key.name.to_lowercase())
        .bind(&key.prefix)
        .bind(&key.role)
        .bind(to_json(&StoredKeySettings::new(&key.settings)))
        .bind(key.expires_at)
        .bind(key.revoked_at)
        .bind(&key.revoked_by)
        .bind(key.replaced)
        .bind(key.workspace_id)
        .bind(&key.id);
        self.execute(query).await
    }

    /// Its secrets go with it, by cascade. Its usage stays.
    pub async fn delete_key(&mut self, key: &Key) -> Result<()> {
        let query = sql("DELETE FROM keys WHERE workspace_id = ? AND id = ?")
            .bind(key.workspace_id)
            .bind(&key.id);
        self.execute(query).await?;
        let query = sql("DELETE FROM key_activity WHERE workspace_id = ? AND key_id = ?")
            .bind(key.workspace_id)
            .bind(&key.id);
        self.execute(query).await?;
        let change = if key.subscriber.is_none() { -1 } else { 0 };
        self.add_to_key_count(key.workspace_id, change).await
    }

    /// The count is for the workspace's cap, which leaves out subscribers' keys.
    async fn add_to_key_count(&mut self, workspace: WorkspaceId, change: i64) -> Result<()> {
        let query = sql("UPDATE workspaces SET key_count = key_count + ? WHERE id = ?")
            .bind(change)
            .bind(workspace);
        self.execute(query).await
    }
}
