//! Rotating a key, which may also renew it, and ending the secret that a rotation left working.

use serde_json::Value;

use super::view::IssuedKey;
use crate::manage::key_checker::KeyChecker;
use crate::manage::transaction::{AdminTx, field_change};
use crate::manage::{Call, Result};
use crate::model::audit::changes;
use crate::model::change::CacheTag;
use crate::model::form::Input;
use crate::model::key::{Key, Rotation};
use crate::model::names::KeyId;
use crate::model::problem::Code;
use crate::model::secret::KeyDigest;
use crate::model::time::{SECOND, Timestamp};

/// When a secret ends "at once". It is the epoch and not the current time, so that a replica whose
/// clock is behind agrees.
const AT_ONCE: Timestamp = Timestamp(0);

impl Call {
    /// Gives the key a new secret, and a new expiry if one is asked for. Its old secrets end at
    /// once, or after the overlap. A subscriber's key is replaced by one with a new id.
    pub async fn rotate_key(
        &self,
        slug: &str,
        id: &str,
        Input { form, mut issues }: Input<Rotation>,
    ) -> Result<IssuedKey> {
        let (mut tx, scope, before) = self.begin_write_unless_stronger(slug, id).await?;
        let mut key = before.clone();
        if form.renews() {
            let checker = KeyChecker::load(self, &mut tx.db, &scope).await?;
            key.expires_at = checker.resolve_expiry(form.expires_in, form.expires_at, &mut issues);
            issues.finish()?;
            checker.check_renewable(&before, key.expires_at)?;
        } else {
            issues.finish()?;
        }
        check_not_replaced(&before)?;
        let overlap_ends_at = self.overlap_end(&before, &form);
        let old_secrets_end = overlap_ends_at.unwrap_or(AT_ONCE);
        tx.db.retire_secrets(&before, old_secrets_end).await?;
        tx.invalidate_key(&before).await?;

        let secret = self.generate_secret(&scope.workspace, &mut key)?;
        let digest = secret.digest();
        if key.subscriber.is_some() {
            key = self.replace_key(&mut tx, &before, key, digest).await?;
        } else {
            tx.db.update_key(&key).await?;
            tx.db.add_secret(&key, &digest).await?;
        }
        tx.invalidate([CacheTag::Secret(digest)]);

        let mut issued = self.issued_key(key, &secret);
        let mut changes = changes(Some(&self.key_view(before)), Some(&issued.view));
        if let Some(end) = overlap_ends_at {
            changes.extend(field_change("overlap_ends_at", Value::Null, end));
        }
        tx.audit_action("key.rotated", id, changes);
        self.add_previous_secret(&mut tx, &scope, &mut issued.view)
            .await?;
        tx.commit().await?;
        Ok(issued)
    }

    /// When the key's old secrets end at the latest, or `None` for at once.
    fn overlap_end(&self, before: &Key, rotation: &Rotation) -> Option<Timestamp> {
        if before.revoked_at.is_some() {
            return None;
        }
        let seconds = rotation.overlap_seconds.map_or(0, |seconds| seconds.0);
        let mut end = self.now.plus(seconds as i64 * SECOND);
        // A renewal is for the new secret alone. It neither prolongs nor revives an old one.
        if rotation.renews()
            && let Some(former_expiry) = before.expires_at
        {
            end = end.min(former_expiry);
        }
        (end > self.now).then_some(end)
    }

    /// Stores `rotated` under a new id, as the successor of `old`, and revokes `old` for good.
    async fn replace_key(
        &self,
        tx: &mut AdminTx<'_>,
        old: &Key,
        rotated: Key,
        digest: KeyDigest,
    ) -> Result<Key> {
        let successor = Key {
            id: KeyId::generate(),
            rotated_from: Some(old.id.clone()),
            created_at: self.now,
            created_by: self.actor.name(),
            last_used_at: None,
            ..rotated
        };
        let row = (successor.clone(), digest);
        tx.db.insert_keys(successor.workspace_id, &[row]).await?;
        tx.db.hand_over_secrets(old, &successor).await?;
        let replaced = true;
        let by = self.actor.name();
        tx.db.revoke_key(old, self.now, &by, replaced).await?;
        Ok(successor)
    }

    /// Once this returns, no replica that can reach the database accepts any of the key's secrets
    /// but the current one. It is safe to repeat.
    pub async fn end_previous_secret(&self, slug: &str, id: &str) -> Result<()> {
        let (mut tx, scope, key) = self.begin_write_unless_stronger(slug, id).await?;
        // Its old secret has passed to its successor, so a success here would mislead.
        check_not_replaced(&key)?;
        let mut view = self.key_view(key.clone());
        self.add_previous_secret(&mut tx, &scope, &mut view).await?;
        tx.end_overlaps_and_invalidate(&key).await?;
        if let Some(ended) = view.previous_secret {
            let changes = field_change("previous_secret", ended, Value::Null);
            tx.audit_action("key.previous_secret_ended", id, changes);
        }
        tx.commit().await
    }
}

impl AdminTx<'_> {
    /// Ends the old secrets that a rotation left working, and has the commit evict all of the key's
    /// secrets from the caches. Returns whether there was an old secret to end.
    pub(super) async fn end_overlaps_and_invalidate(&mut self, key: &Key) -> Result<bool> {
        let mut ended = 0;
        // A replaced key's old secret has passed to its successor, and is ended there.
        if key.replaced
            && let Some(successor) = self.db.successor_of(key).await?
        {
            ended += self.db.end_overlaps(&successor).await?;
            self.invalidate_key(&successor).await?;
        }
        ended += self.db.end_overlaps(key).await?;
        self.invalidate_key(key).await?;
        Ok(ended > 0)
    }
}

pub(super) fn check_not_replaced(key: &Key) -> Result<()> {
    if key.replaced {
        return Err(Code::KeyReplaced
            .because("A rotation replaced this key. Use the key that took its place."));
    }
    Ok(())
}
