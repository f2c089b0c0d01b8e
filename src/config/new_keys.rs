//! The config's `key_formats` and `key_defaults`.

use super::use_cases::{UseCases, check_use_cases};
use crate::model::form::{Issues, form};
use crate::model::key::{Key, KeyDefaults, KeyFields, KeyType};
use crate::model::key_format::{KeyFormat, KeyFormats};
use crate::model::limits::NamedLimits;
use crate::model::names::{Checked, KeyId, KeyName, WorkspaceId};
use crate::model::time::Lifetime;
use crate::policy::limit::LimitCatalog;

form! {
    /// What new keys begin with, in workspaces that have no `key_prefix`.
    pub struct KeyFormatsSection {
        /// `kw_sk_` unless given.
        secret: KeyFormat,
        /// `kw_pk_` unless given.
        publishable: KeyFormat,
    }
}

impl KeyFormatsSection {
    pub fn compile(self) -> KeyFormats {
        KeyFormats {
            secret: self.secret,
            publishable: self.publishable,
        }
    }
}

form! {
    /// The fields that a new key gets unless they are given. Imported and static keys do not get
    /// them.
    pub struct KeyDefaultsSection {
        r#type: KeyType,
        /// Cut to the longest that the organization allows.
        expires_in: Lifetime,
        ..fields: KeyFields,
    }
}

impl KeyDefaultsSection {
    pub fn compile(
        self,
        use_cases: &UseCases,
        limits: &LimitCatalog,
        issues: &mut Issues,
    ) -> KeyDefaults {
        // The fields are applied to a blank key, so that they are checked as a real key's are.
        let mut key = Key::new(
            KeyId::new_unchecked(""),
            WorkspaceId(0),
            KeyName::new_unchecked(""),
        );
        self.fields.apply(&mut key);
        key.check(issues);
        limits.check_names(&key.settings.named_limits, &NamedLimits::new(), issues);
        check_use_cases(
            "use_cases",
            key.settings.use_cases.keys(),
            use_cases,
            issues,
        );
        KeyDefaults {
            r#type: self.r#type.unwrap_or_default(),
            lifetime: self.expires_in,
            role: key.role,
            settings: key.settings,
        }
    }
}
