//! Organizations. A caller may read its own, and the admin token alone writes them.

use super::transaction::{AdminTx, Mode};
use super::{Call, Result, or_not_found, set_if_given};
use crate::model::change::CacheTag;
use crate::model::form::Input;
use crate::model::names::{Checked, DEFAULT, Name};
use crate::model::page::{Page, PageQuery};
use crate::model::problem::Code;
use crate::model::tenant::{NewOrg, Org, OrgEdit};

impl Call {
    pub async fn orgs(&self, page: Input<PageQuery>) -> Result<Page<Org>> {
        Ok(self
            .begin_directory_read()
            .await?
            .db
            .orgs(self.actor.tenant_filter(), &page.valid()?)
            .await?)
    }

    pub async fn org(&self, slug: &str) -> Result<Org> {
        self.check_org_visible(slug)?;
        or_not_found(self.begin_directory_read().await?.db.org(slug).await?)
    }

    fn check_org_visible(&self, slug: &str) -> Result<()> {
        or_not_found(
            self.actor
                .tenant_filter()
                .org
                .is_none_or(|own| &**own == slug)
                .then_some(()),
        )
    }

    pub async fn create_org(&self, Input { form, mut issues }: Input<NewOrg>) -> Result<Org> {
        let mut tx = self.begin_on_platform(Mode::Write).await?;
        tx.check_plan(form.edit.plan.iter().flatten().next(), &mut issues)
            .await?;
        let slug = issues.finish_with(form.slug)?;
        if tx.db.org(&slug).await?.is_some() {
            return Err(Code::SlugTaken.because("This slug is taken. Choose another."));
        }
        let org = Org {
            name: Name::trusted(&slug),
            slug,
            plan: None,
            max_key_lifetime_days: None,
            created_at: self.now,
        };
        save(tx, None, org, form.edit).await
    }

    pub async fn edit_org(
        &self,
        slug: &str,
        Input { form, mut issues }: Input<OrgEdit>,
    ) -> Result<Org> {
        self.check_org_visible(slug)?;
        let mut tx = self.begin_on_platform(Mode::Write).await?;
        let before = or_not_found(tx.db.org(slug).await?)?;
        tx.check_plan(form.plan.iter().flatten().next(), &mut issues)
            .await?;
        issues.finish()?;
        save(tx, Some(&before), before.clone(), form).await
    }

    pub async fn delete_org(&self, slug: &str) -> Result<()> {
        self.check_org_visible(slug)?;
        let mut tx = self.begin_on_platform(Mode::Write).await?;
        let org = or_not_found(tx.db.org(slug).await?)?;
        if slug == DEFAULT {
            return Err(Code::InUse.because("The organization `default` always exists."));
        }
        if tx.db.org_in_use(slug).await? {
            return Err(
                Code::InUse.because("This organization has workspaces. Move or delete them first.")
            );
        }
        tx.db.delete_org(slug).await?;
        tx.audit("org", slug, Some(&org), None);
        tx.commit().await
    }
}

async fn save(
    mut tx: AdminTx<'_>,
    before: Option<&Org>,
    mut org: Org,
    edit: OrgEdit,
) -> Result<Org> {
    set_if_given(&mut org.name, edit.name);
    set_if_given(&mut org.plan, edit.plan);
    set_if_given(
        &mut org.max_key_lifetime_days,
        edit.max_key_lifetime_days
            .map(|days| days.map(|days| days.0)),
    );
    tx.db.put_org(&org).await?;
    tx.audit("org", &org.slug, before, Some(&org));
    tx.invalidate(
        before
            .filter(|before| before.plan != org.plan)
            .map(|_| CacheTag::AllWorkspaces),
    );
    tx.commit().await.map(|()| org)
}
