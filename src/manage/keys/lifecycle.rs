//! Revoking, restoring and deleting keys.

use super::rotation::check_not_replaced;
use super::view::KeyView;
use crate::manage::key_checker::KeyChecker;
use crate::manage::scope::{Area, WorkspaceScope};
use crate::manage::transaction::AdminTx;
use crate::manage::{Call, Result, or_no_such};
use crate::model::audit::changes;
use crate::model::form::{Input, Issues};
use crate::model::key::{Key, LeakedKey, SecretRecord};
use crate::model::names::Slug;
use crate::model::problem::{Code, Problem};
use crate::model::secret::KeyDigest;

impl Call {
    /// Begins a write to a stored key, unless that key is stronger than the actor.
    pub(super) async fn begin_write_unless_stronger(
        &self,
        slug: &str,
        id: &str,
    ) -> Result<(AdminTx<'_>, WorkspaceScope, Key)> {
        let (mut tx, scope) = self.begin_write(slug, Area::Keys).await?;
        let key = or_no_such("key", tx.db.key(scope.workspace.id, id).await?)?;
        let checker = KeyChecker::load(self, &mut tx.db, &scope).await?;
        checker.check_not_stronger(&key)?;
        Ok((tx, scope, key))
    }

    /// Once this returns, no replica that can reach the database accepts any of the key's secrets.
    /// It is safe to repeat.
    pub async fn revoke_key(&self, slug: &str, id: &str) -> Result<KeyView> {
        let (mut tx, _, key) = self.begin_write_unless_stronger(slug, id).await?;
        let view = self.revoke_in_tx(&mut tx, key).await?;
        tx.commit().await?;
        Ok(view)
    }

    /// The operation must have checked that the key is not stronger than the actor.
    pub(super) async fn revoke_in_tx(&self, tx: &mut AdminTx<'_>, before: Key) -> Result<KeyView> {
        let ended_an_overlap = tx.end_overlaps_and_invalidate(&before).await?;
        if before.revoked_at.is_some() && !ended_an_overlap {
            return Ok(self.key_view(before));
        }
        let mut key = before.clone();
        self.mark_revoked(&mut key);
        let replaced = false;
        let by = self.actor.name();
        tx.db.revoke_key(&key, self.now, &by, replaced).await?;
        let view = self.key_view(key);
        let changes = changes(Some(&self.key_view(before)), Some(&view));
        tx.audit_action("key.revoked", &view.id, changes);
        Ok(view)
    }

    /// Revokes the key that has this plaintext. Returns its workspace's slug too.
    pub async fn revoke_leaked_key(
        &self,
        Input { form, issues }: Input<LeakedKey>,
    ) -> Result<(Slug, KeyView)> {
        let digest = issues.finish_with(form.key)?.digest();
        if self.actor.is_root() {
            if self.is_configured_secret(&digest) {
                return Err(Issues::single_field_problem(
                    "key",
                    "This is a static key or the admin token. Replace it where it is configured.",
                ));
            }
            return self.revoke_by_digest(&digest).await;
        }
        // The answer tells a key that is too strong for the actor from one that does not exist. So
        // each failure counts as a guess with the gateway's brute-force guard.
        let gateway = self.gateway();
        gateway.spend_lookup(&self.policy, self.ip, self.now)?;
        let revoked = self.revoke_by_digest(&digest).await;
        if revoked.is_err() {
            gateway.record_unknown_key(&self.policy, self.ip, &digest, self.now);
        }
        revoked
    }

    async fn revoke_by_digest(&self, digest: &KeyDigest) -> Result<(Slug, KeyView)> {
        // This read sees every tenant. `revoke_key` checks the actor's access to what it finds.
        let mut tx = self.begin_unchecked_read().await?;
        let SecretRecord { key, retires_at } = or_no_such("key", tx.db.secret(digest).await?)?;
        // A secret that a rotation ended is harmless, and no reason to stop its replacement.
        let is_retired = retires_at.is_some_and(|end| end <= self.now);
        if is_retired && key.revoked_at.is_none() {
            return Err(Problem::no_such("key"));
        }
        let slug = or_no_such("key", tx.db.tenant(key.workspace_id).await?)?.slug;
        drop(tx);
        match self.revoke_key(&slug, &key.id).await {
            Ok(view) => Ok((slug, view)),
            // A missing workspace would tell the actor that the secret is another tenant's.
            Err(problem) if problem.code == Code::NotFound => Err(Problem::no_such("key")),
            Err(problem) => Err(problem),
        }
    }

    pub async fn restore_key(&self, slug: &str, id: &str) -> Result<KeyView> {
        let (mut tx, scope, before) = self.begin_write_unless_stronger(slug, id).await?;
        check_not_replaced(&before)?;
        let key = Key {
            revoked_at: None,
            revoked_by: None,
            ..before.clone()
        };
        let mut view = self.key_view(key.clone());
        if before.revoked_at.is_some() {
            tx.save_key(&key).await?;
            let changes = changes(Some(&self.key_view(before)), Some(&view));
            tx.audit_action("key.restored", id, changes);
        }
        self.add_previous_secret(&mut tx, &scope, &mut view).await?;
        tx.commit().await?;
        Ok(view)
    }

    pub async fn delete_key(&self, slug: &str, id: &str) -> Result<()> {
        let (mut tx, _, key) = self.begin_write_unless_stronger(slug, id).await?;
        self.delete_key_in_tx(&mut tx, key).await?;
        tx.commit().await
    }

    /// The operation must have checked that the key is not stronger than the actor.
    pub(in crate::manage) async fn delete_key_in_tx(
        &self,
        tx: &mut AdminTx<'_>,
        key: Key,
    ) -> Result<()> {
        tx.end_overlaps_and_invalidate(&key).await?;
        tx.db.delete_key(&key).await?;
        let view = self.key_view(key);
        tx.audit("key", &view.id, Some(&view), None);
        Ok(())
    }

    /// A key that is revoked already keeps its record of that.
    pub(super) fn mark_revoked(&self, key: &mut Key) {
        key.revoked_at.get_or_insert(self.now);
        key.revoked_by.get_or_insert_with(|| self.actor.name());
    }
}
