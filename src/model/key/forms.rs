//! The forms that make, change, import and list keys.

use std::collections::BTreeMap;

use super::{Key, KeyStatus, KeyType};
use crate::model::address::AddressEntry;
use crate::model::form::{Capped, Int, Nullable, form, set_if_given, set_or_clear, text_type};
use crate::model::limits::{LimitOverridesForm, Limits, NamedLimitsField};
use crate::model::names::{
    self, Description, KeyName, MetadataName, MetadataValue, RoleName, SubscriberId, UseCase,
};
use crate::model::origin::{OriginEntry, RedirectUri};
use crate::model::page::PageQuery;
use crate::model::profile::{Overrides, OverridesForm, ProfileId, SystemProfile};
use crate::model::secret::{KeyDigest, Plaintext};
use crate::model::tenant::Permissions;
use crate::model::time::{Lifetime, Timestamp};

form! {
    /// What can be set on a key at any time, besides its name.
    pub struct KeyFields {
        description: Nullable<Description>,
        /// Its permissions add to the key's own.
        role: Nullable<RoleName>,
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
        limits: Nullable<Limits>,
        /// By the name of a limit in the config. No higher than the key would have without them.
        named_limits: Nullable<NamedLimitsField>,
        /// The upstream receives each entry as an `x-keyward-meta-` header.
        metadata: Capped<BTreeMap<MetadataName, MetadataValue>, 16>,
        /// Without one, the workspace's default applies, else `all`.
        historical_profile: Nullable<ProfileId>,
        /// Without one, the workspace's default applies, else `live_scope`.
        live_profile: Nullable<ProfileId>,
        /// The built-in profile for live streams, which applies where no other does.
        live_scope: SystemProfile,
        /// Further restrictions, for a subscriber's or a publishable key.
        profile_overrides: Nullable<OverridesForm>,
    }
}

impl KeyFields {
    /// Sets the fields that were given, and leaves the others. `use_cases` is merged, and every
    /// other list or map is replaced.
    ///
    /// The key's type and subscriber must be set already, since they can force `read_only`.
    pub fn apply(self, key: &mut Key) {
        let is_external = key.is_external();
        set_or_clear(&mut key.role, self.role);

        let settings = &mut key.settings;
        set_or_clear(&mut settings.description, self.description);
        set_if_given(&mut settings.read_only, self.read_only);
        if is_external {
            settings.read_only = true;
        }
        if let Some(Capped(use_cases)) = self.use_cases {
            settings.use_cases.extend(use_cases);
        }
        if let Some(limits) = self.limits {
            settings.limits = limits.into_option().unwrap_or_default();
        }
        if let Some(named) = self.named_limits {
            settings.named_limits = named.into_option().map(|named| named.0).unwrap_or_default();
        }
        replace_if_given(&mut settings.permissions, self.permissions);
        replace_if_given(&mut settings.allowed_origins, self.allowed_origins);
        replace_if_given(&mut settings.allowed_ips, self.allowed_ips);
        replace_if_given(&mut settings.redirect_uris, self.redirect_uris);
        replace_if_given(&mut settings.metadata, self.metadata);

        let profiles = &mut settings.profiles;
        set_or_clear(&mut profiles.historical_profile, self.historical_profile);
        set_or_clear(&mut profiles.live_profile, self.live_profile);
        set_if_given(&mut profiles.live_scope, self.live_scope);
        if let Some(overrides) = self.profile_overrides {
            profiles.profile_overrides = overrides.into_option().map(Overrides::from);
        }
    }
}

fn replace_if_given<C, const MAX: usize>(collection: &mut C, given: Option<Capped<C, MAX>>) {
    set_if_given(collection, given.map(|capped| capped.0));
}

form! {
    pub struct NewKey {
        name: KeyName [required],
        r#type: KeyType,
        /// `never`, or a time such as `12h`, `90d` or `1y`. Give this or `expires_at`.
        expires_in: Nullable<Lifetime>,
        expires_at: Nullable<Timestamp>,
        /// It may name any workspace or site of its organization.
        org_wide: bool,
        subscriber: Nullable<SubscriberId>,
        overrides: Nullable<LimitOverridesForm>,
        ..fields: KeyFields,
    }
}

form! {
    pub struct KeyEdit {
        name: KeyName,
        overrides: Nullable<LimitOverridesForm>,
        ..fields: KeyFields,
    }
    immutable [
        "id", "prefix", "status", "type", "expires_in", "expires_at", "org_wide", "subscriber",
        "created_at", "created_by", "last_used_at", "revoked_at", "revoked_by", "rotated_from",
        "previous_secret"
    ]
}

form! {
    /// A key that need not exist, to ask which routes it could call.
    pub struct KeyDraft {
        r#type: KeyType,
        subscriber: Nullable<SubscriberId>,
        ..fields: KeyFields,
    }
}

form! {
    pub struct Rotation {
        /// How long the old secret goes on working, up to 30 days.
        overlap_seconds: Int<0, 2_592_000>,
        /// Renews the key: `never`, or a time from now such as `90d`. Without this or `expires_at`,
        /// the key keeps its expiry. The old secret does not outlive the former expiry.
        expires_in: Lifetime,
        /// Renews the key until this time. Give this or `expires_in`.
        expires_at: Timestamp,
    }
}

impl Rotation {
    pub fn renews(&self) -> bool {
        self.expires_in.is_some() || self.expires_at.is_some()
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
    ShownPrefix, None, |text| names::check_single_line(text, 0, 16)
}

form! {
    pub struct ImportedKey {
        /// Of the whole key, in hex or base64.
        sha256: KeyDigest [required],
        prefix: ShownPrefix,
        /// Unless it is `active`, the key is stored as revoked, or is revoked if the workspace has
        /// it already.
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
    SearchText, None, |text| names::check_single_line(text, 0, 128)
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
