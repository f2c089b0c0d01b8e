//! A stored key, and the forms that make and change one.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::address::AddressEntry;
use super::form::{Capped, Int, Issues, choice, form, text_type};
use super::limits::Limits;
use super::names::{
    self, Description, KeyId, KeyName, MetadataName, MetadataValue, RoleName, SubscriberId,
    UseCase, WorkspaceId,
};
use super::origin::{OriginEntry, RedirectUri};
use super::page::PageQuery;
use super::permission::{Permission, manages_keys};
use super::profile::{Overrides, OverridesForm, ProfileChoice, ProfileId, SystemProfile};
use super::secret::{KeyDigest, Plaintext};
use super::tenant::Permissions;
use super::time::{Lifetime, Timestamp};

/// With a role's, this keeps the identity headers inside Envoy's default of 60 KiB.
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
    /// The id that its quota is counted under: its own, or that of the first key in its line of rotations.
    pub counted_as: KeyId,
    pub name: KeyName,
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
    /// A rotation made another row in place of this subscriber's key.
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
    #[schema(value_type = BTreeMap<String, String>)]
    pub metadata: BTreeMap<MetadataName, MetadataValue>,
    #[serde(flatten)]
    pub profiles: ProfileChoice,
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
            for (index, _) in self
                .settings
                .permissions
                .iter()
                .enumerate()
                .filter(|(_, held)| manages_keys(held))
            {
                issues.invalid(
                    &format!("permissions[{index}]"),
                    "A publishable key cannot hold `admin` or `keys:manage`.",
                );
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
        let encoded = |value: &str| {
            value
                .bytes()
                .map(|byte| if byte.is_ascii_alphanumeric() { 1 } else { 3 })
                .sum::<usize>()
        };
        let permissions = self
            .settings
            .permissions
            .iter()
            .map(|permission| permission.len() + 1);
        if permissions
            .chain(self.settings.metadata.values().map(|value| encoded(value)))
            .sum::<usize>()
            > MAX_HEADER_BYTES
        {
            let reason = format!(
                "Percent-encoded, and with the permissions, this may total {} KiB.",
                MAX_HEADER_BYTES >> 10
            );
            issues.invalid("metadata", reason);
        }
        let mut headers = BTreeSet::new();
        for name in self.settings.metadata.keys() {
            if !headers.insert(name.to_ascii_lowercase().replace('_', "-")) {
                issues.invalid(
                    &format!("metadata.{name}"),
                    "Another name differs only in case or in `_` and `-`.",
                );
            }
        }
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

    /// Whether it is handed to people outside the workspace, and so is read-only and shut out of the REST API.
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

form! {
    /// What can be set on a key at any time, besides its name.
    pub struct KeyFields {
        description: Option<Description>,
        /// Its permissions add to the key's own.
        role: Option<RoleName>,
        permissions: Permissions,
        /// Always true for publishable and subscriber keys.
        read_only: bool,
        /// Those left out follow the config.
        use_cases: Capped<BTreeMap<UseCase, bool>, 256>,
        /// Empty allows every origin.
        allowed_origins: Capped<Vec<OriginEntry>, 256>,
        /// Empty allows every address.
        allowed_ips: Capped<Vec<AddressEntry>, 256>,
        redirect_uris: Capped<Vec<RedirectUri>, 256>,
        /// No higher than the plan's.
        limits: Option<Limits>,
        /// The upstream receives each entry as an `x-keyward-meta-` header.
        metadata: Capped<BTreeMap<MetadataName, MetadataValue>, 16>,
        /// Without one, the workspace's default applies, else `all`.
        historical_profile: Option<ProfileId>,
        /// Without one, the workspace's default applies, else `live_scope`.
        live_profile: Option<ProfileId>,
        live_scope: SystemProfile,
        /// Further restrictions, for a subscriber's or a publishable key.
        profile_overrides: Option<OverridesForm>,
    }
}

impl KeyFields {
    pub fn apply(self, key: &mut Key) {
        fn set<T>(field: &mut T, value: Option<T>) {
            if let Some(value) = value {
                *field = value;
            }
        }
        let outward = key.is_external();
        let settings = &mut key.settings;
        set(&mut key.role, self.role);
        set(&mut settings.description, self.description);
        set(
            &mut settings.permissions,
            self.permissions.map(|list| list.0),
        );
        settings.read_only = outward || self.read_only.unwrap_or(settings.read_only);
        settings
            .use_cases
            .extend(self.use_cases.into_iter().flat_map(|map| map.0));
        set(
            &mut settings.allowed_origins,
            self.allowed_origins.map(|list| list.0),
        );
        set(
            &mut settings.allowed_ips,
            self.allowed_ips.map(|list| list.0),
        );
        set(
            &mut settings.redirect_uris,
            self.redirect_uris.map(|list| list.0),
        );
        set(
            &mut settings.limits,
            self.limits.map(Option::unwrap_or_default),
        );
        set(&mut settings.metadata, self.metadata.map(|map| map.0));
        let profiles = &mut settings.profiles;
        set(&mut profiles.historical_profile, self.historical_profile);
        set(&mut profiles.live_profile, self.live_profile);
        set(&mut profiles.live_scope, self.live_scope);
        let overrides = |form: OverridesForm| Overrides {
            historical: form.historical.flatten(),
            live: form.live.flatten(),
        };
        set(
            &mut profiles.profile_overrides,
            self.profile_overrides.map(|form| form.map(overrides)),
        );
    }
}

form! {
    pub struct NewKey {
        name: KeyName [required],
        r#type: KeyType,
        /// `never`, or a time such as `12h`, `90d` or `1y`. Give this or `expires_at`.
        expires_in: Option<Lifetime>,
        expires_at: Option<Timestamp>,
        /// It may name any workspace or site of its organization.
        org_wide: bool,
        subscriber: Option<SubscriberId>,
        ..fields: KeyFields,
    }
}

form! {
    pub struct KeyEdit {
        name: KeyName,
        ..fields: KeyFields,
    }
    immutable [
        "id", "prefix", "status", "type", "expires_in", "expires_at", "org_wide", "subscriber", "created_at",
        "created_by", "last_used_at", "revoked_at", "revoked_by", "rotated_from"
    ]
}

form! {
    pub struct Rotation {
        /// How long the old secret goes on working, up to 30 days.
        overlap_seconds: Int<0, 2_592_000>,
    }
}

form! {
    pub struct LeakedKey {
        /// The plaintext.
        key: Plaintext [required],
    }
}

text_type! {
    /// The start of a key, to recognise it by in lists.
    ShownPrefix, None, |text| names::line(text, 0, 16)
}

form! {
    pub struct ImportedKey {
        /// Of the whole key, in hex or base64.
        sha256: KeyDigest [required],
        prefix: ShownPrefix,
        /// Unless it is `active`, the key is stored as revoked, or is revoked if the workspace has it already.
        status: KeyStatus,
        ..key: NewKey,
    }
}

form! {
    pub struct Import {
        keys: Capped<Vec<ImportedKey>, 1_000> [required],
    }
}

form! {
    pub struct ImportOptions {
        /// Checks everything and stores nothing.
        dry_run: bool,
    }
}

text_type! {
    SearchText, None, |text| names::line(text, 0, 128)
}

form! {
    pub struct KeyQuery {
        status: KeyStatus,
        subscriber: SubscriberId,
        /// Part of a name, or the start of a prefix or an id.
        q: SearchText,
        /// Keys that have not been used since this time.
        unused_since: Timestamp,
        expires_before: Timestamp,
        ..page: PageQuery,
    }
}
