//! Listing, creating and editing keys.

mod differences;
mod import;
mod inspect;
mod lifecycle;
mod options;
mod rotation;
mod routes;
mod suggestion;
mod view;

pub use self::options::{KeyActions, KeyOptions};
pub use self::routes::{CallableRoute, KeyRoutes};
pub use self::view::{IssuedKey, KeyView};
use super::authority::forbidden;
use super::key_checker::KeyChecker;
use super::scope::Area;
use super::transaction::AdminTx;
use super::{Call, Result, or_no_such};
use crate::model::change::CacheTag;
use crate::model::form::{Input, NonNull, set_if_given};
use crate::model::key::{Key, KeyEdit, KeyQuery, NewKey};
use crate::model::page::Page;
use crate::model::problem::Code;
use crate::model::secret::Plaintext;
use crate::model::tenant::Workspace;

impl Call {
    pub async fn keys(&self, slug: &str, query: Input<KeyQuery>) -> Result<Page<KeyView>> {
        let (mut tx, scope) = self.begin_read(slug, Area::Keys).await?;
        let query = query.into_result()?;
        let page = tx.db.keys(scope.workspace.id, &query, self.now).await?;
        let mut page = page.map(|key| self.key_view(key));
        self.add_previous_secrets(&mut tx, &scope, &mut page.items)
            .await?;
        Ok(page)
    }

    pub async fn key(&self, slug: &str, id: &str) -> Result<KeyView> {
        let (mut tx, scope) = self.begin_read(slug, Area::Keys).await?;
        let key = or_no_such("key", tx.db.key(scope.workspace.id, id).await?)?;
        let mut view = self.key_view(key);
        self.add_previous_secret(&mut tx, &scope, &mut view).await?;
        Ok(view)
    }

    pub async fn create_key(
        &self,
        slug: &str,
        Input { form, mut issues }: Input<NewKey>,
    ) -> Result<IssuedKey> {
        let (mut tx, scope) = self.begin_write(slug, Area::Keys).await?;
        let mut checker = KeyChecker::load(self, &mut tx.db, &scope).await?;
        let subscriber = form.subscriber.as_non_null();
        checker.load_subscriber(&mut tx.db, subscriber).await?;
        let mut key = checker.new_key(form, &self.policy.key_defaults, &mut issues)?;
        issues.finish()?;
        checker.check_addable(&mut tx.db, &[&key]).await?;

        let secret = self.generate_secret(&scope.workspace, &mut key)?;
        let row = (key.clone(), secret.digest());
        tx.db.insert_keys(key.workspace_id, &[row]).await?;
        // The cache also remembers which secrets are unknown.
        tx.invalidate([CacheTag::Secret(secret.digest())]);
        let issued = self.issued_key(key, &secret);
        tx.audit("key", &issued.view.id, None, Some(&issued.view));
        tx.commit().await?;
        Ok(issued)
    }

    pub async fn edit_key(
        &self,
        slug: &str,
        id: &str,
        Input { form, mut issues }: Input<KeyEdit>,
    ) -> Result<KeyView> {
        let (mut tx, scope) = self.begin_write(slug, Area::Keys).await?;
        let before = or_no_such("key", tx.db.key(scope.workspace.id, id).await?)?;
        if scope.authority.is_calling_key(&before) {
            return Err(forbidden("A key cannot edit itself."));
        }
        let mut checker = KeyChecker::load(self, &mut tx.db, &scope).await?;
        // The commit checks the key as edited.
        checker.check_not_stronger(&before)?;
        let subscriber = before.subscriber.as_ref();
        checker.load_subscriber(&mut tx.db, subscriber).await?;
        let mut key = before.clone();
        set_if_given(&mut key.name, form.name);
        self.set_limit_overrides(&mut key.settings.overrides, form.overrides, &mut issues)?;
        checker.apply_fields(form.fields, &mut key, &mut issues);
        issues.finish()?;

        tx.save_key(&key).await?;
        let mut view = self.key_view(key);
        tx.audit("key", id, Some(&self.key_view(before)), Some(&view));
        self.add_previous_secret(&mut tx, &scope, &mut view).await?;
        tx.commit().await?;
        Ok(view)
    }

    /// Makes a secret for the key, and sets the prefix that the key is shown by.
    fn generate_secret(&self, workspace: &Workspace, key: &mut Key) -> Result<Plaintext> {
        let format_prefix = self.policy.key_formats.prefix(workspace, key.r#type);
        let (secret, shown_prefix) = Plaintext::generate(&format_prefix).map_err(|error| {
            Code::Internal.because(format!("The system has no randomness to give: {error}."))
        })?;
        key.prefix = shown_prefix;
        Ok(secret)
    }
}

impl AdminTx<'_> {
    pub(super) async fn save_key(&mut self, key: &Key) -> Result<()> {
        self.db.update_key(key).await?;
        self.invalidate_key(key).await
    }

    /// A key is cached under the digest of each of its secrets, so the commit must evict them all.
    async fn invalidate_key(&mut self, key: &Key) -> Result<()> {
        let digests = self.db.secrets_of(key).await?;
        self.invalidate(digests.into_iter().map(CacheTag::Secret));
        Ok(())
    }
}
