//! A key in the parsed form that is cached, so that a warm request parses no rule.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::addresses::AddressList;
use super::origins::OriginList;
use super::permissions::PermissionSet;
use super::tenant::{Tenant, permission_set};
use crate::model::key::{Key, KeySettings, KeyType, SecretRecord};
use crate::model::limits::{LimitOverrides, Limits, NamedLimits};
use crate::model::names::{KeyId, RoleName, SiteId, SubscriberId, UseCase, WorkspaceId};
use crate::model::origin::RedirectUri;
use crate::model::permission::manages_keys;
use crate::model::problem::{Code, Problem};
use crate::model::profile::ProfileChoice;
use crate::model::time::Timestamp;

/// Everything but the characters that RFC 3986 calls unreserved.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// What a decision needs to know of a key.
#[derive(Debug)]
pub struct KeyRules {
    pub id: KeyId,
    pub workspace_id: WorkspaceId,
    /// Set only where it differs from `id`.
    counted_as: Option<KeyId>,
    pub publishable: bool,
    pub read_only: bool,
    pub org_wide: bool,
    pub revoked: bool,
    pub expires_at: Option<Timestamp>,
    /// When a rotation ends the secret that the key was looked up by.
    pub retires_at: Option<Timestamp>,
    pub subscriber: Option<SubscriberId>,
    pub role: Option<RoleName>,
    permissions: PermissionSet,
    use_cases: Box<[(UseCase, bool)]>,
    pub origins: OriginList,
    pub addresses: AddressList,
    pub redirect_uris: Box<[RedirectUri]>,
    /// Boxed, as `profiles` is.
    limits: Option<Box<KeyLimits>>,
    /// Its limits replace the plan's, as a static key's do.
    pub ignores_plan: bool,
    /// Header names and values, ready to send.
    pub metadata: Box<[(Box<str>, Box<str>)]>,
    /// Boxed, since most keys have none and the cache holds many keys.
    pub profiles: Option<Box<ProfileChoice>>,
}

#[derive(Debug)]
struct KeyLimits {
    own: Limits,
    named: NamedLimits,
    overrides: Option<Box<LimitOverrides>>,
}

impl KeyLimits {
    fn new(settings: &KeySettings) -> Option<Box<Self>> {
        if settings.limits.is_empty()
            && settings.named_limits.is_empty()
            && settings.overrides.is_none()
        {
            return None;
        }
        Some(Box::new(Self {
            own: settings.limits.clone(),
            named: settings.named_limits.clone(),
            overrides: settings.overrides.clone().map(Box::new),
        }))
    }
}

impl From<SecretRecord> for KeyRules {
    fn from(record: SecretRecord) -> Self {
        Self {
            retires_at: record.retires_at,
            ..Self::from(&record.key)
        }
    }
}

impl From<&Key> for KeyRules {
    fn from(key: &Key) -> Self {
        let settings = &key.settings;
        let has_profiles = settings.profiles != ProfileChoice::default();
        Self {
            id: key.id.clone(),
            workspace_id: key.workspace_id,
            counted_as: (key.counted_as != key.id).then(|| key.counted_as.clone()),
            publishable: key.r#type == KeyType::Publishable,
            read_only: settings.read_only || key.is_external(),
            org_wide: key.org_wide,
            revoked: key.revoked_at.is_some(),
            expires_at: key.expires_at,
            retires_at: None,
            subscriber: key.subscriber.clone(),
            role: key.role.clone(),
            permissions: permission_set(&settings.permissions).interned(),
            use_cases: settings.use_cases.clone().into_iter().collect(),
            origins: OriginList::new(&settings.allowed_origins),
            addresses: AddressList::new(&settings.allowed_ips),
            redirect_uris: settings.redirect_uris.clone().into(),
            limits: KeyLimits::new(settings),
            ignores_plan: false,
            profiles: has_profiles.then(|| settings.profiles.clone().into()),
            metadata: settings
                .metadata
                .iter()
                .map(|(name, value)| metadata_header(name, value))
                .collect(),
        }
    }
}

fn metadata_header(name: &str, value: &str) -> (Box<str>, Box<str>) {
    let name = format!("x-keyward-meta-{}", name.to_ascii_lowercase());
    let value = utf8_percent_encode(value, RESERVED).to_string();
    (name.into(), value.into())
}

impl KeyRules {
    /// The id that its quota is counted under. See [`Key::counted_as`].
    pub fn counted_as(&self) -> &KeyId {
        self.counted_as.as_ref().unwrap_or(&self.id)
    }

    pub fn own_limits(&self) -> Option<&Limits> {
        Some(&self.limits.as_ref()?.own)
    }

    pub fn own_named_limit(&self, name: &str) -> Option<&Limits> {
        self.limits.as_ref()?.named.get(name)
    }

    pub fn limit_overrides(&self) -> Option<&LimitOverrides> {
        self.limits.as_ref()?.overrides.as_deref()
    }

    /// See [`Key::is_external`].
    pub fn is_external(&self) -> bool {
        self.publishable || self.subscriber.is_some()
    }

    /// Whether a rotation has ended the secret, which then counts as unknown. A revoked key is
    /// never retired, since `key_revoked` is the more useful answer.
    pub fn is_retired(&self, now: Timestamp) -> bool {
        !self.revoked && self.retires_at.is_some_and(|end| end <= now)
    }

    /// When the secret stops working by itself.
    pub fn ends_at(&self) -> Option<Timestamp> {
        self.expires_at.into_iter().chain(self.retires_at).min()
    }

    pub fn check_not_revoked_or_expired(&self, now: Timestamp) -> Result<(), Problem> {
        if self.revoked {
            return Err(Code::KeyRevoked.because("This key was revoked."));
        }
        if let Some(expiry) = self.expires_at
            && expiry <= now
        {
            return Err(Code::KeyExpired.because(format!("This key expired on {expiry}.")));
        }
        Ok(())
    }

    /// The key's own setting for a use case. With `None`, the config's default applies.
    pub fn use_case(&self, name: &UseCase) -> Option<bool> {
        self.use_cases
            .iter()
            .find(|(own, _)| own == name)
            .map(|(_, has)| *has)
    }

    /// Its role's permissions, those that the role grants on `site`, and its own.
    pub fn permissions<'a>(
        &'a self,
        tenant: &'a Tenant,
        site: Option<&SiteId>,
    ) -> Cow<'a, PermissionSet> {
        let Some(role) = self.role.as_ref().and_then(|name| tenant.role(name)) else {
            return Cow::Borrowed(&self.permissions);
        };
        let mut grants = site
            .into_iter()
            .flat_map(|site| role.on_site(site))
            .peekable();
        let has_only_the_roles = self.permissions.is_empty() && grants.peek().is_none();
        if has_only_the_roles && !self.publishable {
            return Cow::Borrowed(&role.everywhere);
        }
        let held = role
            .everywhere
            .iter()
            .chain(grants.flat_map(PermissionSet::iter))
            .chain(self.permissions.iter());
        // A publishable key never manages keys, even if its role has since gained that permission.
        if self.publishable {
            return Cow::Owned(held.filter(|held| !manages_keys(held)).collect());
        }
        Cow::Owned(held.collect())
    }
}
