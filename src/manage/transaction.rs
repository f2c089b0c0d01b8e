//! A transaction on a caller's behalf, with what it must audit and what caches must forget.

use serde::Serialize;
use serde_json::{Map, Value};

use super::authority::forbidden;
use super::key_checker::KeyChecker;
use super::scope::WorkspaceScope;
use super::{Call, Result};
use crate::model::audit::{AuditEntry, changes};
use crate::model::change::CacheTag;
use crate::model::names::WorkspaceId;
use crate::model::problem::Problem;
use crate::store::Tx;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Read,
    Write,
}

pub struct AdminTx<'c> {
    call: &'c Call,
    pub db: Tx,
    /// The workspace that it was opened to write in.
    pub(super) scope: Option<WorkspaceScope>,
    /// The workspace whose log takes the entries, or `None` for the platform's.
    log: Option<WorkspaceId>,
    entries: Vec<(Option<WorkspaceId>, AuditEntry)>,
    tags: Vec<CacheTag>,
}

impl<'c> AdminTx<'c> {
    pub(super) fn new(call: &'c Call, db: Tx) -> Self {
        Self {
            call,
            db,
            scope: None,
            log: None,
            entries: Vec::new(),
            tags: Vec::new(),
        }
    }

    /// From here on, the session is about one workspace.
    pub(super) async fn confine(&mut self, workspace: WorkspaceId) -> Result<()> {
        self.log = Some(workspace);
        Ok(self.db.confine(self.log).await.map(drop)?)
    }

    /// Audits a resource's passing from one state to another, unless nothing changed. `None` is not existing.
    pub fn audit<T: Serialize>(
        &mut self,
        kind: &str,
        target: &str,
        before: Option<&T>,
        after: Option<&T>,
    ) {
        self.audit_in(self.log, kind, target, before, after);
    }

    pub fn audit_in<T: Serialize>(
        &mut self,
        log: Option<WorkspaceId>,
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
            self.append(log, format!("{kind}.{verb}"), target, changes);
        }
    }

    /// Audits an action that has a verb of its own.
    pub fn audit_action(&mut self, action: &str, target: &str, changes: Map<String, Value>) {
        self.append(self.log, action.into(), target, changes);
    }

    /// Audits an action in a workspace's log, or with `None` in the platform's.
    pub fn append(
        &mut self,
        log: Option<WorkspaceId>,
        action: String,
        target: &str,
        changes: Map<String, Value>,
    ) {
        let Call { actor, ip, now, .. } = self.call;
        let (actor, ip) = (actor.name(), ip.map(|ip| ip.to_string()));
        self.entries.push((
            log,
            AuditEntry {
                id: 0,
                actor,
                action,
                target: target.into(),
                changes: changes.into(),
                ip,
                at: *now,
            },
        ));
    }

    pub fn invalidate(&mut self, tags: impl IntoIterator<Item = CacheTag>) {
        self.tags.extend(tags);
    }

    /// The rule that nobody gains power: the caller must be able to issue each key as the write has left it. The store
    /// lists those keys, so no operation can forget one.
    async fn check_written_keys(&mut self) -> Result<()> {
        let keys = self.db.take_written_keys();
        if keys.is_empty() || self.call.actor.is_root() {
            return Ok(());
        }
        let scope = self
            .scope
            .take()
            .ok_or_else(|| forbidden("A key can be written only in its own workspace."))?;
        KeyChecker::load(self.call, &mut self.db, &scope)
            .await?
            .check_issuable(&keys)
    }

    /// Returns once no request can be decided on the old state. That holds for a write that changed nothing too,
    /// since it may be the retry of one whose answer was lost.
    pub async fn commit(mut self) -> Result<()> {
        self.check_written_keys().await?;
        let Self {
            call,
            mut db,
            entries,
            tags,
            ..
        } = self;
        if call.is_dry_run {
            return Ok(());
        }
        db.append_audit(&entries).await?;
        let cache = call.gateway().cache.clone();
        // A task of its own, so that a client that hangs up cannot come between the commit and the caches.
        let finishing = tokio::spawn(async move {
            let revision = db.commit_change(&tags).await?;
            cache.publish(revision, tags).await;
            Ok(())
        });
        finishing
            .await
            .unwrap_or_else(|_| Err(Problem::unavailable()))
    }
}
