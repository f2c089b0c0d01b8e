//! What happens to a key after it is made.

use super::view::{IssuedKey, KeyView};
use crate::manage::key_checker::KeyChecker;
use crate::manage::scope::{Area, WorkspaceScope};
use crate::manage::transaction::AdminTx;
use crate::manage::{Call, Result, or_not_found};
use crate::model::audit::changes;
use crate::model::change::CacheTag;
use crate::model::form::{Input, Issues};
use crate::model::key::{Key, LeakedKey, Rotation, SecretRecord};
use crate::model::names::{KeyId, Slug};
use crate::model::problem::Code;
use crate::model::secret::KeyDigest;
use crate::model::time::SECOND;

impl Call {
    /// Opens a key for a change, if it is no stronger than the caller.
    async fn begin_key_write(
        &self,
        slug: &str,
        id: &str,
    ) -> Result<(AdminTx<'_>, WorkspaceScope, Key)> {
        let (mut tx, scope) = self.begin_write(slug, Area::Keys).await?;
        let key = or_not_found(tx.db.key(scope.workspace.id, id).await?)?;
        KeyChecker::load(self, &mut tx.db, &scope)
            .await?
            .check_not_stronger(&key)?;
        Ok((tx, scope, key))
    }

    pub async fn revoke_key(&self, slug: &str, id: &str) -> Result<KeyView> {
        let (mut tx, _, key) = self.begin_key_write(slug, id).await?;
        let view = self.revoke_in_tx(&mut tx, key).await?;
        tx.commit().await.map(|()| view)
    }

    pub(super) async fn revoke_in_tx(&self, tx: &mut AdminTx<'_>, before: Key) -> Result<KeyView> {
        let overlapped = tx.end_overlaps(&before).await?;
        if before.revoked_at.is_some() && !overlapped {
            return Ok(self.key_view(before));
        }
        let mut key = before.clone();
        self.mark_revoked(&mut key);
        tx.db
            .revoke_key(&key, self.now, &self.actor.name(), false)
            .await?;
        let view = self.key_view(key);
        tx.audit_action(
            "key.revoked",
            &view.id,
            changes(Some(&self.key_view(before)), Some(&view)),
        );
        Ok(view)
    }

    /// Returns its workspace too.
    pub async fn revoke_leaked_key(&self, leaked: Input<LeakedKey>) -> Result<(Slug, KeyView)> {
        let Input { form, issues } = leaked;
        let digest = issues.finish_with(form.key)?.digest();
        if self.actor.is_root() && self.is_configured_secret(&digest) {
            return Err(Issues::only(
                "key",
                "This is a static key or the admin token. Replace it where it is configured.",
            ));
        }
        if self.actor.is_root() {
            return self.revoke_by_digest(&digest).await;
        }
        // The answer tells a key that is too strong for the caller from one that does not exist.
        self.gateway()
            .check_lookup_allowed(&self.policy, self.ip, self.now)?;
        let revoked = self.revoke_by_digest(&digest).await;
        if revoked.is_err() {
            self.gateway()
                .record_unknown_key(&self.policy, self.ip, &digest, self.now);
        }
        revoked
    }

    async fn revoke_by_digest(&self, digest: &KeyDigest) -> Result<(Slug, KeyView)> {
        let mut tx = self.begin_directory_read().await?;
        let SecretRecord { key, retires_at } = or_not_found(tx.db.secret(digest).await?)?;
        // A secret that a rotation ended is harmless, and no reason to stop the one that replaced it.
        or_not_found(
            (key.revoked_at.is_some() || retires_at.is_none_or(|end| end > self.now)).then_some(()),
        )?;
        let slug = or_not_found(tx.db.tenant(key.workspace_id).await?)?.slug;
        drop(tx);
        self.revoke_key(&slug, &key.id).await.map(|key| (slug, key))
    }

    pub async fn restore_key(&self, slug: &str, id: &str) -> Result<KeyView> {
        let (mut tx, _, before) = self.begin_key_write(slug, id).await?;
        check_not_replaced(&before)?;
        let key = Key {
            revoked_at: None,
            revoked_by: None,
            ..before.clone()
        };
        if before.revoked_at.is_some() {
            tx.audit_action(
                "key.restored",
                id,
                changes(
                    Some(&self.key_view(before)),
                    Some(&self.key_view(key.clone())),
                ),
            );
            tx.save_key(&key).await?;
        }
        tx.commit().await.map(|()| self.key_view(key))
    }

    pub async fn rotate_key(
        &self,
        slug: &str,
        id: &str,
        rotation: Input<Rotation>,
    ) -> Result<IssuedKey> {
        let (mut tx, scope, before) = self.begin_key_write(slug, id).await?;
        let overlap = rotation
            .valid()?
            .overlap_seconds
            .map(|seconds| seconds.0 as i64 * SECOND);
        check_not_replaced(&before)?;
        // "At once" is the epoch and not now, so that a replica whose clock is behind agrees.
        let overlap_ends = overlap
            .filter(|overlap| *overlap > 0 && before.revoked_at.is_none())
            .map(|overlap| self.now.plus(overlap));
        tx.db
            .retire_secrets(&before, overlap_ends.unwrap_or_default())
            .await?;
        tx.invalidate_key(&before).await?;

        let mut key = before.clone();
        let secret = self.generate_secret(&scope.workspace, &mut key)?;
        if key.subscriber.is_none() {
            tx.db.update_key(&key).await?;
            tx.db.add_secret(&key, &secret.digest()).await?;
        } else {
            (key.id, key.rotated_from) = (KeyId::generate(), Some(before.id.clone()));
            (key.created_at, key.created_by, key.last_used_at) =
                (self.now, self.actor.name(), None);
            tx.db
                .insert_keys(key.workspace_id, &[(key.clone(), secret.digest())])
                .await?;
            tx.db.hand_over_secrets(&before, &key).await?;
            tx.db
                .revoke_key(&before, self.now, &self.actor.name(), true)
                .await?;
        }
        tx.invalidate([CacheTag::Secret(secret.digest())]);
        let issued = self.issued_key(key, &secret);
        let mut changes = changes(Some(&self.key_view(before)), Some(&issued.view));
        changes.extend(overlap_ends.map(|end| {
            (
                "overlap_ends_at".into(),
                serde_json::json!({"from": null, "to": end}),
            )
        }));
        tx.audit_action("key.rotated", id, changes);
        tx.commit().await.map(|()| issued)
    }

    pub async fn delete_key(&self, slug: &str, id: &str) -> Result<()> {
        let (mut tx, _, key) = self.begin_key_write(slug, id).await?;
        self.delete_key_in_tx(&mut tx, key).await?;
        tx.commit().await
    }

    pub(in crate::manage) async fn delete_key_in_tx(
        &self,
        tx: &mut AdminTx<'_>,
        key: Key,
    ) -> Result<()> {
        tx.end_overlaps(&key).await?;
        tx.db.delete_key(&key).await?;
        let view = self.key_view(key);
        tx.audit("key", &view.id, Some(&view), None);
        Ok(())
    }

    pub(super) fn mark_revoked(&self, key: &mut Key) {
        key.revoked_at.get_or_insert(self.now);
        key.revoked_by.get_or_insert_with(|| self.actor.name());
    }
}

impl AdminTx<'_> {
    /// A replaced key's overlapping secret has passed to its successor, and is ended there. Returns whether
    /// there was one.
    async fn end_overlaps(&mut self, key: &Key) -> Result<bool> {
        let mut ended = 0;
        let successor = if key.replaced {
            self.db.successor_of(key).await?
        } else {
            None
        };
        for key in successor.iter().chain([key]) {
            ended += self.db.end_overlaps(key).await?;
            self.invalidate_key(key).await?;
        }
        Ok(ended > 0)
    }
}

fn check_not_replaced(key: &Key) -> Result<()> {
    if key.replaced {
        Err(Code::KeyReplaced
            .because("A rotation replaced this key. Use the key that took its place."))
    } else {
        Ok(())
    }
}
