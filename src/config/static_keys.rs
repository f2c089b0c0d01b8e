//! The config's `keys`.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use foldhash::HashMap;

use super::routes::unknown_use_case;
use crate::model::form::{Issues, form};
use crate::model::key::{Key, KeyFields, KeyType};
use crate::model::names::{Checked, DEFAULT, KeyId, KeyName, Slug, UseCase, WorkspaceId};
use crate::model::secret::{KeyDigest, Plaintext};
use crate::model::time::Timestamp;
use crate::policy::StaticKey;
use crate::policy::principal::KeyRules;
use crate::policy::profiles::ProfileSchema;

form! {
    /// A key that lives in the config. Give one of `sha256`, `token_env` and `token`. Its `limits` replace the plan's.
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
    use_cases: &BTreeMap<UseCase, bool>,
    profiles: &ProfileSchema,
    issues: &mut Issues,
) -> HashMap<KeyDigest, StaticKey> {
    let mut keys = HashMap::default();
    let mut ids = HashSet::new();
    for (index, section) in sections.into_iter().enumerate() {
        issues.within(&format!("keys[{index}]"), |issues| {
            if section
                .id
                .as_ref()
                .is_some_and(|id| !ids.insert(id.clone()))
            {
                issues.invalid("id", "An earlier key has this id.");
            }
            let named = section.fields.use_cases.iter().flat_map(|map| map.0.keys());
            for reason in named.filter_map(|name| unknown_use_case(name, use_cases)) {
                issues.invalid("use_cases", reason);
            }
            if let Some((digest, key)) = section
                .digest(issues)
                .zip(section.into_key(profiles, issues))
                && keys.insert(digest, key).is_some()
            {
                issues.add("invalid", "An earlier key has the same secret.");
            }
        });
    }
    keys
}

impl StaticKeySection {
    fn digest(&self, issues: &mut Issues) -> Option<KeyDigest> {
        match (self.sha256, &self.token_env, &self.token) {
            (Some(digest), None, None) => Some(digest),
            (None, None, Some(token)) => Some(token.digest()),
            (None, Some(variable), None) => {
                let token = std::env::var(variable)
                    .map_err(|_| format!("The environment variable {variable} is not set."));
                let token = token.and_then(|token| token.parse::<Plaintext>());
                issues
                    .within("token_env", |issues| issues.check(token))
                    .map(|token| token.digest())
            }
            _ => issues.check(Err(
                "Give exactly one of `sha256`, `token_env` and `token`.",
            )),
        }
    }

    fn into_key(self, profiles: &ProfileSchema, issues: &mut Issues) -> Option<StaticKey> {
        let (id, workspace) = self.id.zip(self.workspace)?;
        let ignores_plan = matches!(self.fields.limits, Some(Some(_)));
        let mut key = Key {
            r#type: self.r#type.unwrap_or_default(),
            org_wide: self.org_wide.unwrap_or(false),
            expires_at: self.expires_at,
            ..Key::new(
                id.clone(),
                WorkspaceId::unstored(&workspace),
                KeyName::trusted(&id),
            )
        };
        self.fields.apply(&mut key);
        key.check(issues);
        profiles.check_overrides(&key.settings.profiles, issues);
        let mut rules = KeyRules::from(&key);
        rules.ignores_plan = ignores_plan;
        Some(StaticKey {
            org: self.org.unwrap_or_else(|| Slug::trusted(DEFAULT)),
            workspace,
            rules: Arc::new(rules),
        })
    }
}
