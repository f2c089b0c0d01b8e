//! Imports keys that another system issued, by their hashes. An import is stored whole or not at
//! all. `import_throttle.rs` limits what it can tell a tenant about other tenants' keys.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use super::differences::differing_fields;
use crate::manage::import_throttle::ImportAllowance;
use crate::manage::key_checker::KeyChecker;
use crate::manage::scope::Area;
use crate::manage::transaction::{AdminTx, AuditLog, field_change};
use crate::manage::{Call, Result};
use crate::model::audit::changes;
use crate::model::change::CacheTag;
use crate::model::form::{Input, Issues, NonNull, Nullable};
use crate::model::key::{
    Import, ImportOptions, ImportedKey, Key, KeyDefaults, KeyStatus, SecretRecord,
};
use crate::model::names::{KeyId, WorkspaceId};
use crate::model::placeholder::{self, is_placeholder_digest};
use crate::model::problem::{Code, Problem};
use crate::model::secret::KeyDigest;
use crate::model::tenant::Workspace;
use crate::model::time::Timestamp;
use crate::store::Tx;

#[derive(Debug, Default, Serialize, ToSchema)]
pub struct Imported {
    pub imported: usize,
    /// Those that this workspace had already.
    pub skipped: usize,
    /// How many of either kind it revoked, by their `status`. Absent if none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revoked: Option<usize>,
    /// The rows that changed nothing because their `expires_at` has passed. Absent if none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expired: Option<Vec<ExpiredRow>>,
    /// The skipped rows whose settings the working key does not have. Absent if none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub differing: Option<Vec<DifferingRow>>,
    /// The places in `keys` of those that were deleted or static keys before, and work again.
    /// Absent if none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restored: Option<Vec<usize>>,
}

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct DifferingRow {
    /// Its place in `keys`, from 0.
    pub index: usize,
    /// Such as `limits`. The key keeps its own.
    pub fields: Vec<String>,
}

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct ExpiredRow {
    /// Its place in `keys`, from 0.
    pub index: usize,
    /// Present if this workspace has the key already, and it still works here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub active_key_id: Option<KeyId>,
}

/// Who has a hash before the import.
enum ExistingHash {
    /// A key of this workspace that the actor could rotate, so finding it gains them nothing.
    Own(Box<SecretRecord>),
    /// A key of this workspace that is stronger than the actor.
    Stronger(Box<SecretRecord>),
    /// It was a key once, and the actor may bring it back.
    Ended,
    /// Somebody else has it, or had it.
    Taken,
}

impl ExistingHash {
    fn is_own(&self) -> bool {
        matches!(self, Self::Own(_))
    }

    fn is_hit(&self) -> bool {
        matches!(self, Self::Stronger(_) | Self::Taken)
    }
}

/// An import's hashes, as the throttle and the audit log count them.
#[derive(Clone, Copy)]
struct HashCounts {
    total: usize,
    /// Those that are not [`ExistingHash::Own`].
    guesses: usize,
    /// The guesses that are somebody's key.
    hits: usize,
}

impl HashCounts {
    fn new(digests: &[KeyDigest], existing: &HashMap<KeyDigest, ExistingHash>) -> Self {
        let is_own = |digest| existing.get(digest).is_some_and(ExistingHash::is_own);
        Self {
            total: digests.len(),
            guesses: digests.iter().filter(|digest| !is_own(*digest)).count(),
            hits: existing.values().filter(|hash| hash.is_hit()).count(),
        }
    }
}

/// What an import will write.
#[derive(Default)]
struct ImportPlan {
    new_keys: Vec<(Key, KeyDigest)>,
    to_revoke: Vec<Key>,
    skipped: usize,
    expired: Vec<ExpiredRow>,
    differing: Vec<DifferingRow>,
    restored: Vec<usize>,
}

impl ImportPlan {
    fn skip(&mut self, index: usize, row: ImportedKey, record: &SecretRecord) {
        self.skipped += 1;
        if is_inactive(&row) || !is_live(record) {
            return;
        }
        let fields = differing_fields(row.key, &record.key);
        if !fields.is_empty() {
            self.differing.push(DifferingRow { index, fields });
        }
    }

    /// A key that the workspace has is reported and left alone, since the file may be older than
    /// the decision to keep it.
    fn skip_expired(&mut self, index: usize, existing: Option<&ExistingHash>, now: Timestamp) {
        let mut active_key_id = None;
        match existing {
            Some(ExistingHash::Own(record)) => {
                self.skipped += 1;
                if record.key.status(now) == KeyStatus::Active && record.retires_at.is_none() {
                    active_key_id = Some(record.key.id.clone());
                }
            }
            Some(ExistingHash::Stronger(_)) => self.skipped += 1,
            Some(ExistingHash::Ended | ExistingHash::Taken) | None => {}
        }
        self.expired.push(ExpiredRow {
            index,
            active_key_id,
        });
    }

    fn summary(&self) -> Imported {
        let new_keys = self.new_keys.iter().map(|(key, _)| key);
        let new_and_revoked = new_keys.filter(|key| key.revoked_at.is_some()).count();
        let revoked = self.to_revoke.len() + new_and_revoked;
        Imported {
            imported: self.new_keys.len(),
            skipped: self.skipped,
            revoked: if revoked > 0 { Some(revoked) } else { None },
            expired: Some(self.expired.clone()).filter(|rows| !rows.is_empty()),
            restored: Some(self.restored.clone()).filter(|rows| !rows.is_empty()),
            differing: Some(self.differing.clone()).filter(|rows| !rows.is_empty()),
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
        let workspace = &scope.workspace;
        let dry_run = options.into_result()?.dry_run.unwrap_or(false);
        let rows = form.keys.map(|rows| rows.0).unwrap_or_default();
        let digests: Vec<KeyDigest> = rows.iter().filter_map(|row| row.sha256).collect();

        let db = &mut tx.db;
        let mut checker = KeyChecker::load(self, db, &scope).await?;
        let mut existing = self
            .look_up_hashes(db, workspace, &checker, &digests)
            .await?;
        for row in &rows {
            let subscriber = row.key.subscriber.as_non_null();
            checker.load_subscriber(db, subscriber).await?;
        }

        let counts = HashCounts::new(&digests, &existing);
        let allowance = self.acquire_allowance(workspace, counts.guesses);
        if allowance != ImportAllowance::Disclose {
            // The rows are then checked as if no guess had hit, so that no issue gives one away.
            existing.retain(|_, hash| hash.is_own());
        }
        let checked = self
            .plan_import(db, &checker, rows, &existing, issues)
            .await;

        let outcome = match checked {
            Ok(plan) if dry_run => Ok(plan.summary()),
            Ok(plan) => match self.check_allowance(workspace, allowance, counts) {
                Ok(()) => return self.store_import(tx, workspace.id, plan).await,
                Err(problem) => Err(problem),
            },
            Err(problem) => Err(problem),
        };
        // No key is stored, but a tenant's attempt is still audited.
        if !self.actor.is_root() {
            audit_unstored_import(&mut tx, workspace, counts, outcome.as_ref().err());
            tx.commit().await?;
        }
        outcome
    }

    /// A later source overrides an earlier one: former secrets, then configured, then stored ones.
    async fn look_up_hashes(
        &self,
        db: &mut Tx,
        workspace: &Workspace,
        checker: &KeyChecker<'_>,
        digests: &[KeyDigest],
    ) -> Result<HashMap<KeyDigest, ExistingHash>> {
        let mut existing = HashMap::new();
        // A former static key is recorded under an id that is made from its workspace's slug.
        let own_ids = [
            workspace.id,
            WorkspaceId::for_static_workspace(&workspace.slug),
        ];
        for (digest, owner) in db.former_secret_owners(digests).await? {
            let hash = if self.actor.is_root() || own_ids.contains(&owner) {
                ExistingHash::Ended
            } else {
                ExistingHash::Taken
            };
            existing.insert(digest, hash);
        }
        for digest in digests {
            if self.is_configured_secret(digest) {
                existing.insert(*digest, ExistingHash::Taken);
            }
        }
        for (digest, record) in db.secrets(digests).await? {
            let hash = if record.key.workspace_id != workspace.id {
                ExistingHash::Taken
            } else if checker.check_not_stronger(&record.key).is_ok() {
                ExistingHash::Own(Box::new(record))
            } else {
                ExistingHash::Stronger(Box::new(record))
            };
            existing.insert(digest, hash);
        }
        Ok(existing)
    }

    /// Counts the guesses at once if they will be answered. Otherwise [`Self::check_allowance`]
    /// does. The write lock is held throughout, so no other import comes between the two.
    fn acquire_allowance(&self, workspace: &Workspace, guesses: usize) -> ImportAllowance {
        if self.actor.is_root() {
            return ImportAllowance::Disclose;
        }
        let limits = self.policy.brute_force_limits;
        let bucket = self.import_throttle().bucket_of(workspace);
        let mut bucket = bucket.lock();
        let allowance = bucket.allowance(guesses, limits, Instant::now());
        if allowance == ImportAllowance::Disclose {
            bucket.add(guesses, limits, Instant::now());
        }
        allowance
    }

    /// The last check before an import is stored. It refuses one with a hit that was kept from the
    /// other checks, without saying which hash it was.
    fn check_allowance(
        &self,
        workspace: &Workspace,
        allowance: ImportAllowance,
        counts: HashCounts,
    ) -> Result<()> {
        match allowance {
            ImportAllowance::Disclose => Ok(()),
            ImportAllowance::Wait(wait) => Err(throttled(wait)),
            ImportAllowance::StoreOnly => {
                let limits = self.policy.brute_force_limits;
                let bucket = self.import_throttle().bucket_of(workspace);
                let mut bucket = bucket.lock();
                bucket.add(counts.guesses, limits, Instant::now());
                if counts.hits > 0 {
                    let wait = bucket.penalize(counts.guesses, limits, Instant::now());
                    return Err(throttled(wait));
                }
                Ok(())
            }
        }
    }

    /// Checks every row, and fails with the issues of all of them. It writes nothing.
    async fn plan_import(
        &self,
        db: &mut Tx,
        checker: &KeyChecker<'_>,
        rows: Vec<ImportedKey>,
        existing: &HashMap<KeyDigest, ExistingHash>,
        mut issues: Issues,
    ) -> Result<ImportPlan> {
        let mut plan = ImportPlan::default();
        let mut seen = HashSet::new();
        for (index, row) in rows.into_iter().enumerate() {
            let is_repeat = row.sha256.is_some_and(|digest| !seen.insert(digest));
            let existing = row.sha256.and_then(|digest| existing.get(&digest));
            if !is_inactive(&row) && has_expired(&row, self.now) {
                plan.skip_expired(index, existing, self.now);
                continue;
            }
            issues.within(&format!("keys[{index}]"), |issues| -> Result<()> {
                match existing {
                    Some(ExistingHash::Own(record)) => {
                        if is_inactive(&row) && is_live(record) && !is_repeat {
                            plan.to_revoke.push(record.key.clone());
                        }
                        plan.skip(index, row, record);
                    }
                    Some(ExistingHash::Stronger(_)) if is_inactive(&row) => {
                        issues.invalid(
                            "status",
                            "The workspace has this key, and it is too strong for you to revoke.",
                        );
                    }
                    Some(ExistingHash::Stronger(record)) => plan.skip(index, row, record),
                    Some(ExistingHash::Ended | ExistingHash::Taken) | None => {
                        let digest = row.sha256;
                        let key = self.key_from_row(checker, row, issues)?;
                        // A row without a readable hash has an issue already.
                        let Some(digest) = digest else {
                            return Ok(());
                        };
                        if is_repeat {
                            issues.invalid("sha256", "An earlier row has this hash.");
                        } else if is_placeholder_digest(&digest) {
                            issues.invalid("sha256", placeholder::REASON);
                        } else if existing.is_some_and(ExistingHash::is_hit) {
                            issues.invalid(
                            "sha256",
                            "This hash is in use elsewhere, or was. Issue a new key in its place.",
                        );
                        } else if existing.is_some() && key.revoked_at.is_none() {
                            plan.restored.push(index);
                        }
                        plan.new_keys.push((key, digest));
                    }
                }
                Ok(())
            })?;
        }
        issues.finish()?;
        let new_keys: Vec<&Key> = plan.new_keys.iter().map(|(key, _)| key).collect();
        checker.check_addable(db, &new_keys).await?;
        Ok(plan)
    }

    fn key_from_row(
        &self,
        checker: &KeyChecker<'_>,
        mut row: ImportedKey,
        issues: &mut Issues,
    ) -> Result<Key> {
        let is_inactive = is_inactive(&row);
        // An inactive key may well have expired, which a new key may not. So it is checked with a
        // time just ahead, and gets its own back afterwards.
        let mut past_expiry = None;
        if is_inactive && has_expired(&row, self.now) {
            past_expiry = row.key.expires_at.non_null();
            row.key.expires_at = Some(Nullable::Value(self.now.plus(1)));
        }
        // The config's defaults do not apply: the key is in use already, and one such as
        // `read_only` would break its clients.
        let mut key = checker.new_key(row.key, &KeyDefaults::default(), issues)?;
        key.expires_at = past_expiry.or(key.expires_at);
        key.prefix = row.prefix.as_deref().unwrap_or("imported").into();
        if is_inactive {
            self.mark_revoked(&mut key);
        }
        Ok(key)
    }

    async fn store_import(
        &self,
        mut tx: AdminTx<'_>,
        workspace: WorkspaceId,
        plan: ImportPlan,
    ) -> Result<Imported> {
        let summary = plan.summary();
        tx.db.insert_keys(workspace, &plan.new_keys).await?;
        for (key, digest) in plan.new_keys {
            let view = self.key_view(key);
            tx.audit_action("key.imported", &view.id, changes(None, Some(&view)));
            tx.invalidate([CacheTag::Secret(digest)]);
        }
        for key in plan.to_revoke {
            self.revoke_in_tx(&mut tx, key).await?;
        }
        tx.commit().await?;
        Ok(summary)
    }
}

/// A secret that a rotation replaced says nothing about its key's status.
fn is_live(record: &SecretRecord) -> bool {
    record.key.revoked_at.is_none() && record.retires_at.is_none()
}

fn is_inactive(row: &ImportedKey) -> bool {
    row.status.is_some_and(|status| status != KeyStatus::Active)
}

fn has_expired(row: &ImportedKey, now: Timestamp) -> bool {
    let expiry = row.key.expires_at.as_non_null();
    expiry.is_some_and(|expiry| *expiry <= now)
}

fn throttled(wait: Duration) -> Problem {
    let seconds = wait.as_secs_f64().ceil().max(1.0) as u32;
    let reason = format!(
        "A tenant's new hashes are checked no faster than the gateway checks unknown keys. \
         Send this batch again in {seconds} s, or import with the admin token."
    );
    Problem {
        retry_after: Some(seconds),
        ..Code::TooManyFailures.because(reason)
    }
}

/// Audits a tenant's dry run or refused import. Only the platform's log says how many hashes were
/// taken. That entry is written even if none was, since a gap in the ids of the workspace's own
/// entries would give it away.
fn audit_unstored_import(
    tx: &mut AdminTx<'_>,
    workspace: &Workspace,
    counts: HashCounts,
    refusal: Option<&Problem>,
) {
    let action = match refusal {
        Some(_) => "import.refused",
        None => "import.checked",
    };
    let mut facts = field_change("hashes", Value::Null, counts.total);
    if let Some(problem) = refusal {
        facts.extend(field_change("code", Value::Null, problem.code.as_str()));
    }
    tx.audit_action(action, &workspace.slug, facts.clone());
    facts.extend(field_change("taken", Value::Null, counts.hits));
    tx.audit_action_in(AuditLog::Platform, action.into(), &workspace.slug, facts);
}
