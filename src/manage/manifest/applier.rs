//! One run of a manifest: its transaction, the changes so far, and why any were refused.

use std::collections::BTreeMap;
use std::ops::Deref;

use serde::Serialize;

use crate::manage::transaction::AdminTx;
use crate::manage::{Call, Result};
use crate::model::form::{Field, FieldIssue, Input};
use crate::model::manifest::{ApplyReport, ManifestChange};
use crate::model::names::WorkspaceId;
use crate::model::problem::Problem;

pub struct Applier<'c> {
    pub call: &'c Call,
    pub tx: AdminTx<'c>,
    prune: bool,
    pub report: ApplyReport,
    pub deleted_workspaces: Vec<WorkspaceId>,
    issues: Vec<FieldIssue>,
}

impl<'c> Applier<'c> {
    pub fn new(call: &'c Call, tx: AdminTx<'c>, prune: bool) -> Self {
        Self {
            call,
            tx,
            prune,
            report: ApplyReport::default(),
            deleted_workspaces: Vec::new(),
            issues: Vec::new(),
        }
    }

    /// Notes how an operation went. A refusal becomes an issue at the change's place in the
    /// manifest. Only a failure of the store ends the run at once.
    pub fn record<T>(&mut self, change: ManifestChange, outcome: Result<T>) -> Result<()> {
        match outcome {
            Ok(_) => self.report.changes.push(change),
            Err(problem) if problem.code.status() >= 500 => return Err(problem),
            Err(problem) if problem.field_issues.is_empty() => {
                self.refuse(change.path, problem.reason);
            }
            Err(problem) => {
                for issue in problem.field_issues {
                    let path = format!("{}.{}", change.path, issue.path);
                    self.issues.push(FieldIssue { path, ..issue });
                }
            }
        }
        Ok(())
    }

    /// As [`Self::record`]. What is pruned is not in the manifest, so its refusal says why it
    /// comes up.
    pub fn record_deletion(&mut self, path: String, outcome: Result<()>) -> Result<()> {
        let outcome = outcome.map_err(|problem| {
            let reason = format!(
                "This is not listed, and cannot be pruned. {}",
                problem.reason
            );
            problem.code.because(reason)
        });
        self.record(ManifestChange::deletion(path), outcome)
    }

    pub fn refuse(&mut self, path: String, reason: impl Into<String>) {
        self.issues.push(FieldIssue {
            code: "invalid",
            reason: reason.into(),
            path,
        });
    }

    pub fn stop_if_refused(&mut self) -> Result<()> {
        if self.issues.is_empty() {
            return Ok(());
        }
        Err(Problem::validation(std::mem::take(&mut self.issues)))
    }

    /// Of the things that the manifest lacks, those to delete: all under `prune`, and else none.
    pub fn prunable<T>(&mut self, unlisted: Vec<T>) -> Vec<T> {
        if self.prune {
            return unlisted;
        }
        self.report.kept += unlisted.len() as u64;
        Vec::new()
    }

    /// Commits, unless it is a dry run or nothing has changed.
    pub async fn finish(self, dry_run: bool) -> Result<ApplyReport> {
        let report = ApplyReport {
            dry_run,
            ..self.report
        };
        if dry_run || report.changes.is_empty() {
            return Ok(report);
        }
        self.tx.commit().await?;
        if !self.deleted_workspaces.is_empty() {
            let usage_store = &self.call.gateway().recorder.usage_store;
            for workspace in self.deleted_workspaces {
                usage_store.erase_requests(workspace, None).await?;
            }
            usage_store.erase_from_dead_letters().await?;
        }
        Ok(report)
    }
}

/// The names that are stored and not desired.
pub fn unlisted<'s, K: Ord + Deref<Target = str>, V>(
    stored: &'s BTreeMap<K, V>,
    desired: &BTreeMap<K, V>,
) -> Vec<&'s str> {
    let names = stored.keys().filter(|name| !desired.contains_key(name));
    names.map(Deref::deref).collect()
}

/// The input of a PUT that stores `spec`.
pub fn whole_input<F: Field + Default>(spec: &impl Serialize) -> Input<F> {
    match serde_json::to_value(spec) {
        Ok(body) => Input::read(&body),
        Err(error) => Input::unreadable(error.to_string()),
    }
}

/// The input of a POST that makes a change, with the new resource's `name` in `field`.
pub fn creation_input<F: Field + Default>(
    change: &ManifestChange,
    field: &str,
    name: &str,
) -> Input<F> {
    let mut body = change.body();
    body[field] = name.into();
    Input::read(&body)
}
