//! A workspace's sites.

use super::scope::{Area, WorkspaceScope};
use super::transaction::AdminTx;
use super::{Call, Result, or_no_such};
use crate::model::change::CacheTag;
use crate::model::form::{Input, set_if_given};
use crate::model::names::{Checked, Name};
use crate::model::page::{Page, PageQuery};
use crate::model::problem::Code;
use crate::model::tenant::{NewSite, Site, SiteEdit, Workspace};
use crate::store::NameKind;

impl Call {
    pub async fn sites(&self, slug: &str, page: Input<PageQuery>) -> Result<Page<Site>> {
        let (mut tx, scope) = self.begin_read(slug, Area::Settings).await?;
        Ok(tx
            .db
            .sites(scope.workspace.id, &page.into_result()?)
            .await?)
    }

    pub async fn site(&self, slug: &str, id: &str) -> Result<Site> {
        let (mut tx, scope) = self.begin_read(slug, Area::Settings).await?;
        or_no_such("site", tx.db.site(scope.workspace.id, id).await?)
    }

    pub async fn create_site(&self, slug: &str, input: Input<NewSite>) -> Result<Site> {
        let (mut tx, scope) = self.begin_write(slug, Area::Settings).await?;
        let site = self.create_site_in(&mut tx, &scope, input).await?;
        tx.commit().await?;
        Ok(site)
    }

    pub(super) async fn create_site_in(
        &self,
        tx: &mut AdminTx<'_>,
        scope: &WorkspaceScope,
        Input { form, issues }: Input<NewSite>,
    ) -> Result<Site> {
        let id = issues.finish_with(form.id)?;
        let site = Site {
            workspace_id: scope.workspace.id,
            name: form.edit.name.unwrap_or_else(|| Name::new_unchecked(&id)),
            id,
            require_key: form.edit.require_key.unwrap_or(false),
            created_at: self.now,
        };

        if !self.actor.is_root() {
            check_site_cap(tx, &scope.workspace).await?;
        }

        let taken = || Code::SiteIdTaken.because("This site id is taken. Choose another.");
        // Upstreams know tenants by site id, so only the admin token takes another's former one.
        let former_owner = tx.db.former_owner(NameKind::Site, &site.id).await?;
        if former_owner.is_some_and(|owner| owner != site.workspace_id) && !self.actor.is_root() {
            return Err(taken());
        }
        let inserted = tx.db.insert_site(&site).await?;
        if !inserted {
            return Err(taken());
        }
        tx.audit("site", &site.id, None, Some(&site));
        tx.invalidate([CacheTag::Site(site.id.clone())]);
        Ok(site)
    }

    pub async fn edit_site(&self, slug: &str, id: &str, edit: Input<SiteEdit>) -> Result<Site> {
        let (mut tx, scope) = self.begin_write(slug, Area::Settings).await?;
        let site = self.edit_site_in(&mut tx, &scope, id, edit).await?;
        tx.commit().await?;
        Ok(site)
    }

    pub(super) async fn edit_site_in(
        &self,
        tx: &mut AdminTx<'_>,
        scope: &WorkspaceScope,
        id: &str,
        edit: Input<SiteEdit>,
    ) -> Result<Site> {
        let before = or_no_such("site", tx.db.site(scope.workspace.id, id).await?)?;
        let edit = edit.into_result()?;
        let mut site = before.clone();
        set_if_given(&mut site.name, edit.name);
        set_if_given(&mut site.require_key, edit.require_key);
        tx.db.update_site(&site).await?;
        tx.audit("site", id, Some(&before), Some(&site));
        tx.invalidate([CacheTag::Site(before.id)]);
        Ok(site)
    }

    pub async fn delete_site(&self, slug: &str, id: &str) -> Result<()> {
        let (mut tx, scope) = self.begin_write(slug, Area::Settings).await?;
        self.delete_site_in(&mut tx, &scope, id).await?;
        tx.commit().await
    }

    pub(super) async fn delete_site_in(
        &self,
        tx: &mut AdminTx<'_>,
        scope: &WorkspaceScope,
        id: &str,
    ) -> Result<()> {
        let site = or_no_such("site", tx.db.site(scope.workspace.id, id).await?)?;
        tx.db.delete_site(&site).await?;
        tx.audit("site", id, Some(&site), None);
        tx.invalidate([CacheTag::Site(site.id)]);
        Ok(())
    }
}

/// Fails if the workspace's plan has no room for one more site. A site can be a credential, and
/// then has the plan's limits to itself.
async fn check_site_cap(tx: &mut AdminTx<'_>, workspace: &Workspace) -> Result<()> {
    let plan = or_no_such("plan", tx.db.plan(&workspace.effective_plan).await?)?;
    if let Some(cap) = plan.max_sites
        && tx.db.site_count(workspace.id).await? >= cap
    {
        return Err(Code::SiteLimitReached.because(format!(
            "This workspace has all of its {cap} sites. \
             Delete one to make room, or move to a larger plan."
        )));
    }
    Ok(())
}
