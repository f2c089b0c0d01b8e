//! Organizations. An actor may read their own, and the admin token alone writes them.

use super::plans::check_plan_exists;
use super::transaction::{AdminTx, Mode};
use super::{Call, Result, or_no_such};
use crate::model::change::CacheTag;
use crate::model::form::{Input, NonNull, set_if_given, set_or_clear};
use crate::model::names::{Checked, DEFAULT_NAME, Name};
use crate::model::page::{Page, PageQuery};
use crate::model::problem::{Code, Problem};
use crate::model::tenant::{NewOrg, Org, OrgEdit};

impl Call {
    pub async fn orgs(&self, page: Input<PageQuery>) -> Result<Page<Org>> {
        let mut tx = self.begin_unchecked_read().await?;
        let visible = self.actor.tenant_filter();
        Ok(tx.db.orgs(visible, &page.into_result()?).await?)
    }

    pub async fn org(&self, slug: &str) -> Result<Org> {
        self.check_org_visible(slug)?;
        let mut tx = self.begin_unchecked_read().await?;
        or_no_such("organization", tx.db.org(slug).await?)
    }

    pub async fn create_org(&self, input: Input<NewOrg>) -> Result<Org> {
        let mut tx = self.begin_on_platform(Mode::Write).await?;
        let org = self.create_org_in(&mut tx, input).await?;
        tx.commit().await?;
        Ok(org)
    }

    pub(super) async fn create_org_in(
        &self,
        tx: &mut AdminTx<'_>,
        Input { form, mut issues }: Input<NewOrg>,
    ) -> Result<Org> {
        check_plan_exists(tx, form.edit.plan.as_non_null(), &mut issues).await?;
        let slug = issues.finish_with(form.slug)?;
        if tx.db.org(&slug).await?.is_some() {
            return Err(Code::SlugTaken.because("This slug is taken. Choose another."));
        }
        let mut org = Org {
            name: Name::new_unchecked(&slug),
            slug,
            plan: None,
            max_key_lifetime_days: None,
            created_at: self.now,
        };
        apply_edit(&mut org, form.edit);
        save(tx, None, org).await
    }

    pub async fn edit_org(&self, slug: &str, input: Input<OrgEdit>) -> Result<Org> {
        self.check_org_visible(slug)?;
        let mut tx = self.begin_on_platform(Mode::Write).await?;
        let org = self.edit_org_in(&mut tx, slug, input).await?;
        tx.commit().await?;
        Ok(org)
    }

    pub(super) async fn edit_org_in(
        &self,
        tx: &mut AdminTx<'_>,
        slug: &str,
        Input { form, mut issues }: Input<OrgEdit>,
    ) -> Result<Org> {
        let before = or_no_such("organization", tx.db.org(slug).await?)?;
        check_plan_exists(tx, form.plan.as_non_null(), &mut issues).await?;
        issues.finish()?;
        let mut org = before.clone();
        apply_edit(&mut org, form);
        save(tx, Some(&before), org).await
    }

    pub async fn delete_org(&self, slug: &str) -> Result<()> {
        self.check_org_visible(slug)?;
        let mut tx = self.begin_on_platform(Mode::Write).await?;
        self.delete_org_in(&mut tx, slug).await?;
        tx.commit().await
    }

    pub(super) async fn delete_org_in(&self, tx: &mut AdminTx<'_>, slug: &str) -> Result<()> {
        let org = or_no_such("organization", tx.db.org(slug).await?)?;
        if slug == DEFAULT_NAME {
            return Err(Code::InUse.because("The organization `default` always exists."));
        }
        if tx.db.org_in_use(slug).await? {
            return Err(
                Code::InUse.because("This organization has workspaces. Move or delete them first.")
            );
        }
        tx.db.delete_org(slug).await?;
        tx.audit("org", slug, Some(&org), None);
        Ok(())
    }

    fn check_org_visible(&self, slug: &str) -> Result<()> {
        if let Some(own_org) = self.actor.tenant_filter().org
            && &**own_org != slug
        {
            return Err(Problem::no_such("organization"));
        }
        Ok(())
    }
}

fn apply_edit(org: &mut Org, edit: OrgEdit) {
    set_if_given(&mut org.name, edit.name);
    set_or_clear(&mut org.plan, edit.plan);
    if let Some(days) = edit.max_key_lifetime_days {
        org.max_key_lifetime_days = days.into_option().map(|days| days.0);
    }
}

async fn save(tx: &mut AdminTx<'_>, before: Option<&Org>, org: Org) -> Result<Org> {
    tx.db.put_org(&org).await?;
    tx.audit("org", &org.slug, before, Some(&org));
    // A workspace without a plan of its own is cached with its organization's.
    if let Some(before) = before.filter(|before| before.plan != org.plan) {
        tx.db.keep_former_plan_of_org(before).await?;
        tx.invalidate([CacheTag::AllWorkspaces]);
    }
    Ok(org)
}
