//! The config's `keys`: static keys, which need no database rows.

use std::collections::HashSet;
use std::sync::Arc;

use foldhash::HashMap;

use super::use_cases::{UseCases, check_use_cases};
use crate::model::form::{Issues, NonNull, form};
use crate::model::key::{Key, KeyFields, KeyType};
use crate::model::limits::NamedLimits;
use crate::model::names::{Checked, DEFAULT_NAME, KeyId, KeyName, Slug, WorkspaceId};
use crate::model::secret::{KeyDigest, Plaintext};
use crate::model::time::Timestamp;
use crate::policy::StaticKey;
use crate::policy::key_rules::KeyRules;
use crate::policy::limit::LimitCatalog;
use crate::policy::profiles::ProfileSchema;

form! {
    /// A key that lives in the config. Give one of `sha256`, `token_env` and `token`. Its `limits`
    /// replace the plan's.
    pub struct StaticKeySection {
        id: KeyId [required],
        sha256: KeyDigest,
        /// The environment variable that holds the key.
        token_env: String,
        token: Plaintext,
        /// `default` unless given. If the workspace is stored, its own organization counts.
        org: Slug,
        workspace: Slug [required],
        r#type: KeyType,
        org_wide: bool,
        expires_at: Timestamp,
        ..fields: KeyFields,
    }
}

pub fn compile(
    sections: Vec<StaticKeySection>,
    use_cases: &UseCases,
    profiles: &ProfileSchema,
    limits: &LimitCatalog,
    issues: &mut Issues,
) -> HashMap<KeyDigest, StaticKey> {
    let mut keys = HashMap::default();
    let mut ids = HashSet::new();
    for (index, section) in sections.into_iter().enumerate() {
        issues.within(&format!("keys[{index}]"), |issues| {
            if let Some(id) = &section.id
                && !ids.insert(id.clone())
            {
                issues.invalid("id", "An earlier key has this id.");
            }
            if let Some(named) = &section.fields.use_cases {
                check_use_cases("use_cases", named.0.keys(), use_cases, issues);
            }
            if let Some(named) = section.fields.named_limits.as_non_null() {
                limits.check_names(&named.0, &NamedLimits::new(), issues);
            }
            // Both run before either result is looked at, so that all their issues are reported.
            let digest = section.read_digest(issues);
            let key = section.into_key(profiles, issues);
            if let Some((digest, key)) = digest.zip(key)
                && keys.insert(digest, key).is_some()
            {
                issues.add("invalid", "An earlier key has the same secret.");
            }
        });
    }
    keys
}

fn digest_from_env(variable: &str) -> Result<KeyDigest, String> {
    // The error is dropped, since it can hold the variable's value.
    let Ok(token) = std::env::var(variable) else {
        return Err(format!("The environment variable {variable} is not set."));
    };
    Ok(token.parse::<Plaintext>()?.digest())
}

impl StaticKeySection {
    fn read_digest(&self, issues: &mut Issues) -> Option<KeyDigest> {
        match (self.sha256, &self.token_env, &self.token) {
            (Some(digest), None, None) => Some(digest),
            (None, None, Some(token)) => Some(token.digest()),
            (None, Some(variable), None) => issues.within("token_env", |issues| {
                issues.check(digest_from_env(variable))
            }),
            _ => issues.check(Err(
                "Give exactly one of `sha256`, `token_env` and `token`.",
            )),
        }
    }

    fn into_key(self, profiles: &ProfileSchema, issues: &mut Issues) -> Option<StaticKey> {
        let id = self.id?;
        let workspace = self.workspace?;
        let ignores_plan = self.fields.limits.as_non_null().is_some();
        let mut key = Key {
            r#type: self.r#type.unwrap_or_default(),
            org_wide: self.org_wide.unwrap_or(false),
            expires_at: self.expires_at,
            ..Key::new(
                id.clone(),
                WorkspaceId::for_static_workspace(&workspace),
                KeyName::new_unchecked(&id),
            )
        };
        self.fields.apply(&mut key);
        key.check(issues);
        profiles.check_overrides(&key.settings.profiles, issues);
        let mut rules = KeyRules::from(&key);
        rules.ignores_plan = ignores_plan;
        Some(StaticKey {
            org: self
                .org
                .unwrap_or_else(|| Slug::new_unchecked(DEFAULT_NAME)),
            workspace,
            rules: Arc::new(rules),
        })
    }
}
