//! A key as admins see it. It has no field that could hold a hash.

use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use crate::manage::Call;
use crate::model::key::{Key, KeySettings, KeyStatus, KeyType};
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
        }
    }

    pub(super) fn issued_key(&self, key: Key, secret: &Plaintext) -> IssuedKey {
        IssuedKey {
            view: self.key_view(key),
            key: secret.expose().into(),
            warning: "Store this key now. It cannot be shown again.",
        }
    }
}
