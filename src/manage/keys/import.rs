//! Takes in keys that another system issued, by their hashes.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::{Map, json};
use utoipa::ToSchema;

use crate::manage::import_throttle::ImportAllowance;
use crate::manage::key_checker::KeyChecker;
use crate::manage::scope::{Area, WorkspaceScope};
use crate::manage::transaction::{AdminTx, AuditLog};
use crate::manage::{Call, Result};
use crate::model::audit::changes;
use crate::model::change::CacheTag;
use crate::model::form::{Input, Issues};
use crate::model::key::{
    Import, ImportOptions, ImportedKey, Key, KeyDefaults, KeyStatus, SecretRecord,
};
use crate::model::names::{DEFAULT, WorkspaceId};
use crate::model::placeholder::{self, is_placeholder_digest};
use crate::model::problem::{Code, Problem};
use crate::model::secret::KeyDigest;

#[derive(Debug, Default, Serialize, ToSchema)]
pub struct Imported {
    pub imported: usize,
    /// Those that this workspace had already.
    pub skipped: usize,
    /// How many of either kind it revoked, by their `status`. Absent if none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revoked: Option<usize>,
}

/// What is known of a hash before the import.
enum ExistingHash {
    /// A key of this workspace that the caller could rotate, so finding it gains them nothing.
    Own(Box<SecretRecord>),
    /// A key of this workspace that is stronger than the caller.
    Stronger,
    /// Somebody else has it, or had it.
    Taken,
}

#[derive(Default)]
struct ImportPlan {
    new_keys: Vec<(Key, KeyDigest)>,
    to_revoke: Vec<Key>,
    skipped: usize,
}

impl ImportPlan {
    fn outcome(&self) -> Imported {
        let revoked = self.to_revoke.len()
            + self
                .new_keys
                .iter()
                .filter(|(key, _)| key.revoked_at.is_some())
                .count();
        Imported {
            imported: self.new_keys.len(),
            skipped: self.skipped,
            revoked: (revoked > 0).then_some(revoked),
        }
    }
}

impl Call {
    pub async fn import_keys(
        &self,
        slug: &str,
        options: Input<ImportOptions>,
        Input { form, issues }: Input<Import>,
    ) -> Result<Imported> {
        let (mut tx, scope) = self.begin_write(slug, Area::Keys).await?;
        let dry_run = options.valid()?.dry_run.unwrap_or(false);
        let rows = form.keys.map(|rows| rows.0).unwrap_or_default();
        let digests: Vec<KeyDigest> = rows.iter().filter_map(|row| row.sha256).collect();
        let mut checker = KeyChecker::load(self, &mut tx.db, &scope).await?;
        let mut known = self
            .look_up_hashes(&mut tx, &scope, &checker, &digests)
            .await?;
        for row in &rows {
            checker
                .load_subscriber(&mut tx.db, row.key.subscriber.iter().flatten().next())
                .await?;
        }

        let guesses = digests
            .iter()
            .filter(|digest| !matches!(known.get(digest), Some(ExistingHash::Own(_))))
            .count();
        let hits = known
            .values()
            .filter(|known| !matches!(known, ExistingHash::Own(_)))
            .count();
        let allowance = self.acquire_allowance(&scope, guesses);
        if allowance != ImportAllowance::Disclose {
            known.retain(|_, known| matches!(known, ExistingHash::Own(_)));
        }
        let mut checked = self
            .check_rows(&mut tx, &checker, rows, &known, issues)
            .await;
        if !dry_run && checked.is_ok() {
            checked = self
                .check_allowance(&scope, allowance, guesses, hits)
                .and(checked);
        }
        match checked {
            Ok(plan) if !dry_run => self.store_import(tx, &scope, plan).await,
            checked => {
                if !self.actor.is_root() {
                    audit_check(&mut tx, &scope, digests.len(), hits, checked.as_ref().err());
                    tx.commit().await?;
                }
                checked.map(|plan| plan.outcome())
            }
        }
    }

    async fn look_up_hashes(
        &self,
        tx: &mut AdminTx<'_>,
        scope: &WorkspaceScope,
        checker: &KeyChecker<'_>,
        digests: &[KeyDigest],
    ) -> Result<HashMap<KeyDigest, ExistingHash>> {
        let workspace = &scope.workspace;
        let mut known = HashMap::new();
        if !self.actor.is_root() {
            // A static key's workspace is known by its slug.
            let own_ids = [workspace.id, WorkspaceId::unstored(&workspace.slug)];
            let former = tx.db.former_secret_owners(digests).await?.into_iter();
            known.extend(
                former
                    .filter(|(_, owner)| !own_ids.contains(owner))
                    .map(|(digest, _)| (digest, ExistingHash::Taken)),
            );
        }
        known.extend(
            digests
                .iter()
                .filter(|digest| self.is_configured_secret(digest))
                .map(|digest| (*digest, ExistingHash::Taken)),
        );
        for (digest, record) in tx.db.secrets(digests).await? {
            let found = if record.key.workspace_id != workspace.id {
                ExistingHash::Taken
            } else if checker.check_not_stronger(&record.key).is_ok() {
                ExistingHash::Own(Box::new(record))
            } else {
                ExistingHash::Stronger
            };
            known.insert(digest, found);
        }
        Ok(known)
    }

    /// An organization's workspaces count together, since its admins can make more. `default` holds strangers.
    fn throttle_key(scope: &WorkspaceScope) -> String {
        let workspace = &scope.workspace;
        if &*workspace.org == DEFAULT {
            format!("{DEFAULT}/{}", workspace.slug)
        } else {
            workspace.org.to_string()
        }
    }

    /// Counts the guesses if they will be answered. Writes take turns, so no other import comes in between.
    fn acquire_allowance(&self, scope: &WorkspaceScope, guesses: usize) -> ImportAllowance {
        if self.actor.is_root() {
            return ImportAllowance::Disclose;
        }
        let bucket = self.import_throttle().bucket_of(Self::throttle_key(scope));
        let mut bucket = bucket.lock();
        let allowance = bucket.allowance(guesses, self.policy.guessing, Instant::now());
        if allowance == ImportAllowance::Disclose {
            bucket.add(guesses, self.policy.guessing, Instant::now());
        }
        allowance
    }

    /// For a batch that is about to be stored, and that nothing but a hidden hash stands in the way of.
    fn check_allowance(
        &self,
        scope: &WorkspaceScope,
        allowance: ImportAllowance,
        guesses: usize,
        hits: usize,
    ) -> Result<()> {
        match allowance {
            ImportAllowance::Disclose => Ok(()),
            ImportAllowance::Wait(wait) => Err(too_fast(wait)),
            ImportAllowance::StoreOnly => {
                let bucket = self.import_throttle().bucket_of(Self::throttle_key(scope));
                let mut bucket = bucket.lock();
                bucket.add(guesses, self.policy.guessing, Instant::now());
                if hits > 0 {
                    return Err(too_fast(bucket.hold(
                        guesses,
                        self.policy.guessing,
                        Instant::now(),
                    )));
                }
                Ok(())
            }
        }
    }

    async fn check_rows(
        &self,
        tx: &mut AdminTx<'_>,
        checker: &KeyChecker<'_>,
        rows: Vec<ImportedKey>,
        known: &HashMap<KeyDigest, ExistingHash>,
        mut issues: Issues,
    ) -> Result<ImportPlan> {
        let mut plan = ImportPlan::default();
        let mut seen = HashSet::new();
        for (index, row) in rows.into_iter().enumerate() {
            let is_off = row.status.is_some_and(|status| status != KeyStatus::Active);
            let is_first = row.sha256.is_none_or(|digest| seen.insert(digest));
            let known = row.sha256.and_then(|digest| known.get(&digest));
            issues.within(&format!("keys[{index}]"), |issues| match known {
                Some(ExistingHash::Own(record)) => {
                    let SecretRecord { key, retires_at } = &**record;
                    // A secret that a rotation replaced says nothing of the key that it once opened.
                    if is_off && is_first && key.revoked_at.is_none() && retires_at.is_none() {
                        plan.to_revoke.push(key.clone());
                    }
                    plan.skipped += 1;
                }
                Some(ExistingHash::Stronger) if is_off => {
                    issues.invalid(
                        "status",
                        "The workspace has this key, and it is too strong for you to revoke.",
                    );
                }
                Some(ExistingHash::Stronger) => plan.skipped += 1,
                Some(ExistingHash::Taken) | None => {
                    let digest = row.sha256;
                    let key = self.key_from(checker, row, is_off, issues);
                    if !is_first {
                        issues.invalid("sha256", "An earlier row has this hash.");
                    } else if digest.as_ref().is_some_and(is_placeholder_digest) {
                        issues.invalid("sha256", placeholder::REASON);
                    } else if known.is_some() {
                        issues.invalid(
                            "sha256",
                            "This hash is in use elsewhere, or was. Issue a new key in its place.",
                        );
                    }
                    plan.new_keys.extend(digest.map(|digest| (key, digest)));
                }
            });
        }
        issues.finish()?;
        checker
            .check_addable(
                &mut tx.db,
                &plan.new_keys.iter().map(|(key, _)| key).collect::<Vec<_>>(),
            )
            .await?;
        Ok(plan)
    }

    fn key_from(
        &self,
        checker: &KeyChecker<'_>,
        mut row: ImportedKey,
        is_off: bool,
        issues: &mut Issues,
    ) -> Key {
        // A key that is off may well have expired, which a new one may not.
        let expired_at = row
            .key
            .expires_at
            .flatten()
            .filter(|expiry| is_off && *expiry <= self.now);
        if expired_at.is_some() {
            row.key.expires_at = Some(Some(self.now.plus(1)));
        }
        // It is in use already, and a default such as `read_only` would break its callers.
        let mut key = checker.new_key(row.key, &KeyDefaults::default(), issues);
        key.prefix = row
            .prefix
            .map_or_else(|| "imported".into(), |prefix| prefix.to_string());
        key.expires_at = expired_at.or(key.expires_at);
        if is_off {
            self.mark_revoked(&mut key);
        }
        key
    }

    async fn store_import(
        &self,
        mut tx: AdminTx<'_>,
        scope: &WorkspaceScope,
        plan: ImportPlan,
    ) -> Result<Imported> {
        let outcome = plan.outcome();
        tx.db
            .insert_keys(scope.workspace.id, &plan.new_keys)
            .await?;
        for (key, digest) in plan.new_keys {
            let view = self.key_view(key);
            tx.audit_action("key.imported", &view.id, changes(None, Some(&view)));
            tx.invalidate([CacheTag::Secret(digest)]);
        }
        for key in plan.to_revoke {
            self.revoke_in_tx(&mut tx, key).await?;
        }
        tx.commit().await.map(|()| outcome)
    }
}

fn too_fast(wait: Duration) -> Problem {
    let seconds = wait.as_secs_f64().ceil().max(1.0) as u32;
    let reason = format!(
        "A tenant's new hashes are checked no faster than the gateway checks unknown keys. Send this batch again in \
         {seconds} s, or import with the admin token."
    );
    Problem {
        retry_after: Some(seconds),
        ..Code::TooManyFailures.because(reason)
    }
}

/// For a tenant's import that stored nothing. Only the platform's log says whether it found anything. That entry is
/// written either way, since a gap in the workspace's own entry ids would tell.
fn audit_check(
    tx: &mut AdminTx<'_>,
    scope: &WorkspaceScope,
    hashes: usize,
    hits: usize,
    refusal: Option<&Problem>,
) {
    let action = if refusal.is_some() {
        "import.refused"
    } else {
        "import.checked"
    };
    let fact = |name: &str, value: serde_json::Value| {
        (name.to_owned(), json!({"from": null, "to": value}))
    };
    let mut facts = Map::from_iter([fact("hashes", hashes.into())]);
    facts.extend(refusal.map(|problem| fact("code", problem.code.as_str().into())));
    tx.audit_action(action, &scope.workspace.slug, facts.clone());
    facts.extend([fact("taken", hits.into())]);
    tx.audit_action_in(
        AuditLog::Platform,
        action.into(),
        &scope.workspace.slug,
        facts,
    );
}
