//! Reads the request log of one workspace, or of all whose usage the actor may read.

use std::collections::HashSet;

use super::actor::{Actor, Person};
use super::authority::{Authority, forbidden};
use super::scope::Area;
use super::{Call, Result};
use crate::model::form::Input;
use crate::model::page::Page;
use crate::model::tenant::Role;
use crate::model::usage::{LogRetention, LoggedRequest, RequestQuery, WorkspaceRequestQuery};
use crate::store::{LogSource, Tx};

impl Call {
    pub async fn requests(
        &self,
        slug: &str,
        Input { form, mut issues }: Input<WorkspaceRequestQuery>,
    ) -> Result<Page<LoggedRequest>> {
        let (mut tx, scope) = self.begin_read(slug, Area::Usage).await?;
        let after = form.common.check(&mut issues);
        issues.finish()?;
        let sources = tx.db.log_sources_of(&scope.workspace, &form).await?;
        Ok(tx.db.requests(&sources, &form, after).await?)
    }

    pub async fn every_request(
        &self,
        Input { form, mut issues }: Input<RequestQuery>,
    ) -> Result<Page<LoggedRequest>> {
        if !self.may_list_every_request() {
            let permission = Area::Usage.permission();
            return Err(forbidden(format!(
                "This needs the permission `{permission}`."
            )));
        }
        let after = form.check(&mut issues);
        issues.finish()?;
        let filter = WorkspaceRequestQuery {
            common: form,
            ..WorkspaceRequestQuery::default()
        };

        let mut tx = self.begin_unchecked_read().await?;
        let visible = self.actor.tenant_filter();
        let mut sources = tx.db.log_sources_among(visible, &filter, after).await?;
        if let Actor::Person(person) = &self.actor {
            self.retain_readable(&mut tx.db, person, &mut sources)
                .await?;
        }
        Ok(tx.db.requests(&sources, &filter, after).await?)
    }

    /// A key's permissions are the same in every workspace. A person's may differ, so a person gets
    /// a list, even if it is empty.
    pub fn may_list_every_request(&self) -> bool {
        !self.actor.is_key() || self.reads_usage_with(&[])
    }

    pub fn log_retention(&self) -> LogRetention {
        self.gateway().recorder.usage_store.log_retention(self.now)
    }

    /// Keeps the workspaces in which one of the person's roles lets them read usage.
    async fn retain_readable(
        &self,
        db: &mut Tx,
        person: &Person,
        sources: &mut Vec<LogSource>,
    ) -> Result<()> {
        let is_held = |role: &Role| person.roles.iter().any(|name| *name == *role.name);
        let built_in: Vec<Role> = Role::all_built_in().filter(is_held).collect();
        if self.reads_usage_with(&built_in) {
            return Ok(());
        }
        let mut readable = HashSet::new();
        for (workspace, role) in db.all_roles().await? {
            if is_held(&role) && self.reads_usage_with(&[role]) {
                readable.insert(workspace);
            }
        }
        sources.retain(|source| readable.contains(&source.workspace));
        Ok(())
    }

    fn reads_usage_with(&self, person_roles: &[Role]) -> bool {
        Authority::for_actor(&self.actor, person_roles).holds(Area::Usage.permission())
    }
}
