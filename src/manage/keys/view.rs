//! A key as admins see it. It has no field that could hold a hash.

use std::collections::BTreeMap;
use std::slice;

use serde::Serialize;
use utoipa::ToSchema;

use crate::manage::scope::WorkspaceScope;
use crate::manage::transaction::AdminTx;
use crate::manage::{Call, Result};
use crate::model::key::{Key, KeySettings, KeyStatus, KeyType, PreviousSecret};
use crate::model::names::{KeyId, KeyName, RoleName, SubscriberId};
use crate::model::secret::Plaintext;
use crate::model::time::Timestamp;

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Key)]
pub struct KeyView {
    pub id: KeyId,
    pub name: KeyName,
    /// The start of the key, to recognise it by.
    pub prefix: String,
    pub r#type: KeyType,
    pub status: KeyStatus,
    pub role: Option<RoleName>,
    #[serde(flatten)]
    pub settings: KeySettings,
    pub org_wide: bool,
    pub subscriber: Option<SubscriberId>,
    pub expires_at: Option<Timestamp>,
    pub created_at: Timestamp,
    pub created_by: String,
    /// Up to 10 seconds late.
    pub last_used_at: Option<Timestamp>,
    pub revoked_at: Option<Timestamp>,
    pub revoked_by: Option<String>,
    /// The subscriber's key that a rotation replaced with this one.
    pub rotated_from: Option<KeyId>,
    /// Null unless a secret that a rotation replaced still works.
    pub previous_secret: Option<PreviousSecret>,
}

/// A key with its plaintext, which is never shown again.
#[derive(Serialize, ToSchema)]
pub struct IssuedKey {
    #[serde(flatten)]
    pub view: KeyView,
    pub key: String,
    pub warning: &'static str,
}

impl Call {
    /// The key as the audit log compares it. An answer also needs [`Self::add_previous_secrets`].
    pub(super) fn key_view(&self, key: Key) -> KeyView {
        let status = key.status(self.now);
        let mut settings = key.settings;
        // The view has every use case in the config, where the key has only those that were set.
        let mut use_cases = BTreeMap::new();
        for (name, by_default) in &self.policy.use_cases {
            let is_on = *settings.use_cases.get(name).unwrap_or(by_default);
            use_cases.insert(name.clone(), is_on);
        }
        settings.use_cases = use_cases;
        KeyView {
            id: key.id,
            name: key.name,
            prefix: key.prefix,
            r#type: key.r#type,
            status,
            role: key.role,
            settings,
            org_wide: key.org_wide,
            subscriber: key.subscriber,
            expires_at: key.expires_at,
            created_at: key.created_at,
            created_by: key.created_by,
            last_used_at: key.last_used_at,
            revoked_at: key.revoked_at,
            revoked_by: key.revoked_by,
            rotated_from: key.rotated_from,
            previous_secret: None,
        }
    }

    /// Fills in `previous_secret`, with one query for all the keys.
    pub(super) async fn add_previous_secrets(
        &self,
        tx: &mut AdminTx<'_>,
        scope: &WorkspaceScope,
        keys: &mut [KeyView],
    ) -> Result<()> {
        let active = keys.iter().filter(|key| key.status == KeyStatus::Active);
        let ids: Vec<KeyId> = active.map(|key| key.id.clone()).collect();
        let workspace = scope.workspace.id;
        let mut found = tx.db.previous_secrets(workspace, &ids, self.now).await?;
        for key in keys {
            key.previous_secret = found.remove(&key.id);
            if let Some(secret) = &mut key.previous_secret
                && let Some(expiry) = key.expires_at
            {
                secret.expires_at = secret.expires_at.min(expiry);
            }
        }
        Ok(())
    }

    pub(super) async fn add_previous_secret(
        &self,
        tx: &mut AdminTx<'_>,
        scope: &WorkspaceScope,
        key: &mut KeyView,
    ) -> Result<()> {
        self.add_previous_secrets(tx, scope, slice::from_mut(key))
            .await
    }

    pub(super) fn issued_key(&self, key: Key, secret: &Plaintext) -> IssuedKey {
        IssuedKey {
            view: self.key_view(key),
            key: secret.expose().into(),
            warning: "Store this key now. It cannot be shown again.",
        }
    }
}
