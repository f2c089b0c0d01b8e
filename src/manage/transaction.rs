//! A database transaction on an actor's behalf, with its audit entries and cache invalidations.

use serde::Serialize;
use serde_json::{Map, Value, json};

use super::Result;
use super::authority::forbidden;
use super::call::Call;
use super::key_checker::KeyChecker;
use super::scope::WorkspaceScope;
use crate::model::audit::{AuditEntry, changes};
use crate::model::change::CacheTag;
use crate::model::names::{Slug, WorkspaceId};
use crate::model::problem::Problem;
use crate::model::tenant::Workspace;
use crate::model::webhook::{EVENT_TYPES, Event, EventId};
use crate::store::Tx;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Read,
    /// Holds the lock that all admin writes share, so no other write comes between a check and the
    /// change that depends on it.
    Write,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum AuditLog {
    Platform,
    Workspace(WorkspaceId),
}

/// It collects audit entries and cache tags until [`Self::commit`]. Dropping it rolls back.
pub struct AdminTx<'c> {
    call: &'c Call,
    pub db: Tx,
    /// The workspace whose keys it may write, and what the actor holds there.
    write_scope: Option<WorkspaceScope>,
    /// Where entries go unless the operation names a log.
    audit_log: AuditLog,
    /// The workspace to which it is confined.
    workspace: Option<Slug>,
    audit_entries: Vec<(Option<WorkspaceId>, AuditEntry)>,
    events: Vec<Event>,
    stale_tags: Vec<CacheTag>,
}

impl<'c> AdminTx<'c> {
    pub(super) fn new(call: &'c Call, db: Tx) -> Self {
        Self {
            call,
            db,
            write_scope: None,
            audit_log: AuditLog::Platform,
            workspace: None,
            audit_entries: Vec::new(),
            events: Vec::new(),
            stale_tags: Vec::new(),
        }
    }

    /// Sends later audit entries to this workspace's log, and has PostgreSQL hide all others' rows.
    pub(super) async fn confine(&mut self, workspace: &Workspace) -> Result<()> {
        self.audit_log = AuditLog::Workspace(workspace.id);
        self.workspace = Some(workspace.slug.clone());
        self.db.confine(Some(workspace.id)).await?;
        Ok(())
    }

    /// Undoes [`Self::confine`].
    pub(super) async fn unconfine(&mut self) -> Result<()> {
        self.audit_log = AuditLog::Platform;
        self.workspace = None;
        self.db.confine(None).await?;
        Ok(())
    }

    /// Sets the scope that the commit checks written keys against. Without one, only the admin
    /// token can commit a write to a key.
    pub(super) fn allow_key_writes(&mut self, scope: WorkspaceScope) {
        self.write_scope = Some(scope);
    }

    /// Audits a resource as `{kind}.created`, `.updated` or `.deleted`, unless nothing changed.
    /// `None` means that the resource does not exist.
    pub fn audit<T: Serialize>(
        &mut self,
        kind: &str,
        target: &str,
        before: Option<&T>,
        after: Option<&T>,
    ) {
        self.audit_in(self.audit_log, kind, target, before, after);
    }

    pub(super) fn audit_in<T: Serialize>(
        &mut self,
        log: AuditLog,
        kind: &str,
        target: &str,
        before: Option<&T>,
        after: Option<&T>,
    ) {
        let verb = match (before, after) {
            (None, _) => "created",
            (_, None) => "deleted",
            _ => "updated",
        };
        let changes = changes(before, after);
        if !changes.is_empty() {
            self.audit_action_in(log, format!("{kind}.{verb}"), target, changes);
        }
    }

    /// Audits an action that has a verb of its own, such as `key.revoked`, even with no changes.
    pub fn audit_action(&mut self, action: &str, target: &str, changes: Map<String, Value>) {
        self.audit_action_in(self.audit_log, action.into(), target, changes);
    }

    pub(super) fn audit_action_in(
        &mut self,
        log: AuditLog,
        action: String,
        target: &str,
        changes: Map<String, Value>,
    ) {
        debug_assert!(
            EVENT_TYPES.contains(&&*action),
            "no webhook can ask for {action}"
        );
        let workspace = match log {
            AuditLog::Platform => None,
            AuditLog::Workspace(id) => Some(id),
        };
        let entry = AuditEntry {
            // The store numbers the entries.
            id: 0,
            actor: self.call.actor.name(),
            action,
            target: target.into(),
            changes: changes.into(),
            ip: self.call.ip.map(|ip| ip.to_string()),
            at: self.call.now,
        };
        self.add_event(&entry);
        self.audit_entries.push((workspace, entry));
    }

    /// Names cache entries that the commit must evict.
    pub fn invalidate(&mut self, tags: impl IntoIterator<Item = CacheTag>) {
        self.stale_tags.extend(tags);
    }

    /// Commits the change together with its audit entries and their events, and evicts the stale cache entries.
    ///
    /// On success, no replica that can reach the database decides on the old state any more. That
    /// holds for a write that changed nothing too, since it may be the retry of one whose answer
    /// was lost.
    ///
    /// Nothing is stored if a written key fails the escalation check, or if the call is a dry run.
    pub async fn commit(mut self) -> Result<()> {
        self.check_no_escalation().await?;
        if self.call.is_dry_run {
            return Ok(());
        }
        let outbox = self.call.gateway().outbox.clone();
        outbox.add(&mut self.db, &self.events).await?;
        let Self {
            call,
            mut db,
            audit_entries,
            stale_tags,
            ..
        } = self;
        db.append_audit(&audit_entries).await?;
        let cache = call.gateway().cache.clone();
        // A client that hangs up drops this future. A task of its own cannot be stopped between the
        // commit and the eviction.
        let commit_and_evict = tokio::spawn(async move {
            let revision = db.commit_change(&stale_tags).await?;
            cache.publish(revision, stale_tags).await;
            outbox.wake();
            Ok(())
        });
        commit_and_evict.await.unwrap_or_else(|error| {
            tracing::error!(%error, "a write may have committed without evicting the cache");
            Err(Problem::unavailable())
        })
    }

    /// Adds the entry's event, if a webhook wants it.
    fn add_event(&mut self, entry: &AuditEntry) {
        if !self.call.policy.webhooks.wants(&entry.action) {
            return;
        }
        let workspace = match &self.workspace {
            None if entry.action.starts_with("workspace.") => Some(&*entry.target),
            confined => confined.as_deref(),
        };
        let data = json!({
            "workspace": workspace,
            "actor": entry.actor,
            "target": entry.target,
            "changes": entry.changes,
        });
        // An action that is in two logs has happened once.
        let is_repeat = |last: &Event| last.r#type == entry.action && last.data == data;
        if self.events.last().is_some_and(is_repeat) {
            return;
        }
        self.events.push(Event {
            id: EventId::generate(),
            r#type: entry.action.clone(),
            timestamp: entry.at,
            data,
        });
    }

    /// Enforces the rule that nobody gains power, whose terms are in `key_checker/escalation.rs`.
    ///
    /// - It covers every key that this transaction inserted, updated or gave a secret. The store
    ///   keeps that list, so an operation cannot forget a key.
    /// - The actor must be able to issue each key as it was written, with the roles and profiles
    ///   that the transaction leaves behind. The actor's authority is what they held when it began.
    /// - It does not cover a key's state before the write, a key that was only revoked or deleted,
    ///   or a key that changes through its role, profile or subscriber. Operations check those.
    /// - The admin token is exempt.
    ///
    /// A failure is `insufficient_permissions`, and the whole transaction is rolled back.
    async fn check_no_escalation(&mut self) -> Result<()> {
        let keys = self.db.take_written_keys();
        if keys.is_empty() || self.call.actor.is_root() {
            return Ok(());
        }
        let Some(scope) = &self.write_scope else {
            return Err(forbidden("A key can be written only in its own workspace."));
        };
        let checker = KeyChecker::load(self.call, &mut self.db, scope).await?;
        checker.check_issuable(&keys)
    }
}

/// An audit entry's `changes` for one field.
pub(super) fn field_change(
    field: impl Into<String>,
    from: impl Serialize,
    to: impl Serialize,
) -> Map<String, Value> {
    Map::from_iter([(field.into(), json!({"from": from, "to": to}))])
}
