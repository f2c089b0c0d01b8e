//! A stored key, and the rules that tie its fields together.

mod forms;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::forms::{
    Import, ImportOptions, ImportedKey, KeyDraft, KeyEdit, KeyFields, KeyQuery, LeakedKey, NewKey,
    Rotation, SearchText,
};
use super::address::AddressEntry;
use super::form::{Issues, choice};
use super::limits::{LimitOverrides, Limits, NamedLimits};
use super::names::{
    Description, KeyId, KeyName, MetadataName, MetadataValue, RoleName, SubscriberId, UseCase,
    WorkspaceId,
};
use super::origin::{OriginEntry, RedirectUri};
use super::permission::{Permission, joined_len, manages_keys};
use super::profile::ProfileChoice;
use super::time::{Lifetime, Timestamp};

/// For a key's permissions and metadata. Together with the bound on a role, it keeps the identity
/// headers inside Envoy's default of 60 KiB.
const MAX_HEADER_BYTES: usize = 36 << 10;

choice! {
    /// A publishable key is meant for browsers. It is always read-only, and cannot manage anything.
    KeyType { Secret = "secret", Publishable = "publishable", }
}
choice! {
    KeyStatus { Active = "active", Revoked = "revoked", Expired = "expired", }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Key {
    pub id: KeyId,
    pub workspace_id: WorkspaceId,
    /// The id that its quota is counted under: its own, or after a rotation the original key's.
    pub counted_as: KeyId,
    pub name: KeyName,
    /// The start of the secret, which lists show.
    pub prefix: String,
    pub r#type: KeyType,
    pub role: Option<RoleName>,
    pub org_wide: bool,
    pub subscriber: Option<SubscriberId>,
    pub settings: KeySettings,
    pub expires_at: Option<Timestamp>,
    pub created_at: Timestamp,
    pub created_by: String,
    pub revoked_at: Option<Timestamp>,
    pub revoked_by: Option<String>,
    pub rotated_from: Option<KeyId>,
    /// It is a subscriber's key that a rotation has replaced with a new row.
    pub replaced: bool,
    pub last_used_at: Option<Timestamp>,
}

/// The fields of a key that no query filters by. They are stored as one JSON document.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct KeySettings {
    pub description: Option<Description>,
    pub permissions: Vec<Permission>,
    pub read_only: bool,
    // Stored, this holds only those set on the key, and the rest follow the config.
    #[schema(value_type = BTreeMap<String, bool>)]
    pub use_cases: BTreeMap<UseCase, bool>,
    pub allowed_origins: Vec<OriginEntry>,
    pub allowed_ips: Vec<AddressEntry>,
    pub redirect_uris: Vec<RedirectUri>,
    /// Its own limits. In the other windows it follows the plan.
    pub limits: Limits,
    /// Its own figures for the config's limits.
    #[schema(value_type = BTreeMap<String, Limits>)]
    pub named_limits: NamedLimits,
    pub overrides: Option<LimitOverrides>,
    #[schema(value_type = BTreeMap<String, String>)]
    pub metadata: BTreeMap<MetadataName, MetadataValue>,
    #[serde(flatten)]
    pub profiles: ProfileChoice,
}

impl KeySettings {
    fn check_header_size(&self, issues: &mut Issues) {
        let metadata_bytes: usize = self
            .metadata
            .values()
            .map(|value| max_encoded_len(value))
            .sum();
        if joined_len(&self.permissions) + metadata_bytes > MAX_HEADER_BYTES {
            let reason = format!(
                "Percent-encoded, and with the permissions, this may total {} KiB.",
                MAX_HEADER_BYTES >> 10
            );
            issues.invalid("metadata", reason);
        }
    }

    /// Refuses names that an upstream could take for the same header.
    fn check_metadata_names(&self, issues: &mut Issues) {
        let mut headers = BTreeSet::new();
        for name in self.metadata.keys() {
            if !headers.insert(name.to_ascii_lowercase().replace('_', "-")) {
                issues.invalid(
                    &format!("metadata.{name}"),
                    "Another name differs only in case or in `_` and `-`.",
                );
            }
        }
    }
}

/// The most bytes that the value can take once it is percent-encoded.
fn max_encoded_len(value: &str) -> usize {
    value
        .bytes()
        .map(|byte| if byte.is_ascii_alphanumeric() { 1 } else { 3 })
        .sum()
}

impl Key {
    /// A secret key with no permission, restriction or history.
    pub fn new(id: KeyId, workspace_id: WorkspaceId, name: KeyName) -> Self {
        Self {
            counted_as: id.clone(),
            id,
            workspace_id,
            name,
            prefix: String::new(),
            r#type: KeyType::Secret,
            role: None,
            org_wide: false,
            subscriber: None,
            settings: KeySettings::default(),
            expires_at: None,
            created_at: Timestamp::default(),
            created_by: String::new(),
            revoked_at: None,
            revoked_by: None,
            rotated_from: None,
            replaced: false,
            last_used_at: None,
        }
    }

    /// Checks the rules that tie one field to another.
    pub fn check(&self, issues: &mut Issues) {
        if self.r#type == KeyType::Publishable {
            for (index, permission) in self.settings.permissions.iter().enumerate() {
                if manages_keys(permission) {
                    issues.invalid(
                        &format!("permissions[{index}]"),
                        "A publishable key cannot hold `admin` or `keys:manage`.",
                    );
                }
            }
        }
        if self.settings.profiles.profile_overrides.is_some() && !self.is_external() {
            issues.invalid(
                "profile_overrides",
                "Only a subscriber's or a publishable key has overrides.",
            );
        }
        if self.org_wide && self.subscriber.is_some() {
            issues.invalid("org_wide", "A subscriber's key belongs to one workspace.");
        }
        self.settings.check_header_size(issues);
        self.settings.check_metadata_names(issues);
    }

    pub fn status(&self, now: Timestamp) -> KeyStatus {
        if self.revoked_at.is_some() {
            KeyStatus::Revoked
        } else if self.expires_at.is_some_and(|expiry| expiry <= now) {
            KeyStatus::Expired
        } else {
            KeyStatus::Active
        }
    }

    /// Whether it is handed to people outside the workspace, and so is read-only and shut out of
    /// the REST API.
    pub fn is_external(&self) -> bool {
        self.r#type == KeyType::Publishable || self.subscriber.is_some()
    }
}

/// What a new key has, where its form does not say.
#[derive(Debug, Default)]
pub struct KeyDefaults {
    pub r#type: KeyType,
    pub lifetime: Option<Lifetime>,
    pub role: Option<RoleName>,
    pub settings: KeySettings,
}

/// One secret of a key. A rotated-out secret is kept, so that an import cannot bring it back.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SecretRecord {
    pub key: Key,
    /// When a rotation ends it, or the epoch if it ended at once.
    pub retires_at: Option<Timestamp>,
}

/// A secret that a rotation replaced, and that still works. After several rotations in a row there
/// may be several, and each time here is the latest of theirs.
#[derive(Debug, Clone, Copy, Serialize, ToSchema)]
pub struct PreviousSecret {
    /// When it stops working.
    pub expires_at: Timestamp,
    /// Its last use since the rotation, up to a few seconds late. Null if it has had none.
    pub last_used_at: Option<Timestamp>,
}
