//! Reads the audit logs. `transaction.rs` writes them.

use serde_json::json;
use uuid::Uuid;

use super::actor::Actor;
use super::scope::Area;
use super::transaction::Mode;
use super::{Call, Result};
use crate::model::audit::{AuditEntry, AuditQuery};
use crate::model::form::{Input, Issues};
use crate::model::key::{Key, KeyQuery};
use crate::model::names::{KeyId, WorkspaceId};
use crate::model::page::Page;
use crate::model::usage::TimeOrDay;
use crate::store::{AuditNames, Tx};

/// Each costs a query.
const MAX_KEYS_OF_ONE_NAME: usize = 20;

impl Call {
    pub async fn audit(&self, slug: &str, query: Input<AuditQuery>) -> Result<Page<AuditEntry>> {
        let (mut tx, scope) = self.begin_read(slug, Area::Settings).await?;
        self.read_audit(&mut tx.db, Some(scope.workspace.id), query)
            .await
    }

    pub async fn platform_audit(&self, query: Input<AuditQuery>) -> Result<Page<AuditEntry>> {
        let mut tx = self.begin_on_platform(Mode::Read).await?;
        self.read_audit(&mut tx.db, None, query).await
    }

    async fn read_audit(
        &self,
        db: &mut Tx,
        workspace: Option<WorkspaceId>,
        Input { form, mut issues }: Input<AuditQuery>,
    ) -> Result<Page<AuditEntry>> {
        TimeOrDay::check_order(form.from, form.to, &mut issues);
        issues.finish()?;
        let mut names = AuditNames::default();
        if let Some(actor) = &form.actor {
            names.actors = self.actors_named(db, workspace, actor).await?;
        }
        if let Some(target) = &form.target {
            names.targets = self.targets_named(db, workspace, target).await?;
        }
        Ok(db.audit(workspace, &form, &names).await?)
    }

    async fn actors_named(
        &self,
        db: &mut Tx,
        workspace: Option<WorkspaceId>,
        name: &str,
    ) -> Result<Vec<String>> {
        if Actor::was_root(name) || name.starts_with("user:") || name.starts_with("key:") {
            return Ok(vec![name.into()]);
        }
        let keys = self.keys_named(db, workspace, "actor", name).await?;
        let mut actors = vec![
            Actor::PlatformAdmin(name.into()).name(),
            format!("user:{name}"),
            format!("key:{name}"),
        ];
        actors.extend(keys.iter().map(|id| format!("key:{id}")));
        Ok(actors)
    }

    /// An entry about credits has their holder as its target, such as `key:<id>`.
    async fn targets_named(
        &self,
        db: &mut Tx,
        workspace: Option<WorkspaceId>,
        name: &str,
    ) -> Result<Vec<String>> {
        let keys = self.keys_named(db, workspace, "target", name).await?;
        let mut targets = vec![format!("subscriber:{name}")];
        for id in keys.iter().map(|id| &**id).chain([name]) {
            targets.extend([id.to_owned(), format!("key:{id}")]);
        }
        Ok(targets)
    }

    /// The keys with just this name, in any case, or just this prefix. `field` is what named them.
    async fn keys_named(
        &self,
        db: &mut Tx,
        workspace: Option<WorkspaceId>,
        field: &str,
        name: &str,
    ) -> Result<Vec<KeyId>> {
        let Some(workspace) = workspace else {
            return Ok(Vec::new());
        };
        let search = Input::<KeyQuery>::read(&json!({"q": name}));
        let is_too_long_for_a_name = !search.issues.is_empty();
        if is_too_long_for_a_name || Uuid::try_parse(name).is_ok() {
            return Ok(Vec::new());
        }
        // A search has an index, but also finds every key that has the text within its name.
        let found = db.keys(workspace, &search.form, self.now).await?;
        let ids: Vec<KeyId> = if found.next_cursor.is_none() {
            let is_named =
                |key: &Key| key.prefix == name || key.name.to_lowercase() == name.to_lowercase();
            let named = found.items.into_iter().filter(is_named);
            named.map(|key| key.id).collect()
        } else {
            let limit = MAX_KEYS_OF_ONE_NAME as u64 + 1;
            db.scan_for_keys_named(workspace, name, limit).await?
        };
        if ids.len() > MAX_KEYS_OF_ONE_NAME {
            let reason =
                format!("More than {MAX_KEYS_OF_ONE_NAME} keys go by this. Give the id of one.");
            return Err(Issues::single_field_problem(field, reason));
        }
        Ok(ids)
    }
}
