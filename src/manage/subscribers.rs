//! A workspace's subscribers.

use super::key_checker::KeyChecker;
use super::plans::check_plan_exists;
use super::scope::{Area, WorkspaceScope};
use super::transaction::AdminTx;
use super::{Call, Result, or_no_such};
use crate::model::change::CacheTag;
use crate::model::form::{Input, Issues, NonNull};
use crate::model::names::{PlanName, SubscriberId};
use crate::model::page::{Page, PageQuery};
use crate::model::problem::Code;
use crate::model::tenant::{Subscriber, SubscriberForm, Workspace};

impl Call {
    pub async fn subscribers(
        &self,
        slug: &str,
        page: Input<PageQuery>,
    ) -> Result<Page<Subscriber>> {
        let (mut tx, scope) = self.begin_read(slug, Area::Keys).await?;
        let page = page.into_result()?;
        Ok(tx.db.subscribers(scope.workspace.id, &page).await?)
    }

    pub async fn subscriber(&self, slug: &str, id: &str) -> Result<Subscriber> {
        let (mut tx, scope) = self.begin_read(slug, Area::Keys).await?;
        or_no_such(
            "subscriber",
            tx.db.subscriber(scope.workspace.id, id).await?,
        )
    }

    pub async fn put_subscriber(
        &self,
        slug: &str,
        id: &str,
        Input { form, mut issues }: Input<SubscriberForm>,
    ) -> Result<Subscriber> {
        let (mut tx, scope) = self.begin_write(slug, Area::Keys).await?;
        let workspace_id = scope.workspace.id;
        let plan = form.plan.non_null();
        check_plan_exists(&mut tx, plan.as_ref(), &mut issues).await?;
        let id = issues.parse_name_from_url("id", id, form.id.as_ref());
        let id = issues.finish_with(id)?;
        let before = tx.db.subscriber(workspace_id, &id).await?;
        let subscriber = Subscriber {
            id,
            plan,
            status: form.status.unwrap_or_default(),
            created_at: before.as_ref().map_or(self.now, |before| before.created_at),
        };
        let id = &subscriber.id;
        if !self.actor.is_root() {
            let plan_before = before.as_ref().and_then(|before| before.plan.as_ref());
            if let Some(plan) = &subscriber.plan
                && Some(plan) != plan_before
            {
                check_plan_is_offered(&mut tx, &scope.workspace, plan).await?;
            }
            match &before {
                None => check_subscriber_cap(&mut tx, &scope.workspace).await?,
                Some(old) if old.plan != subscriber.plan || old.status != subscriber.status => {
                    self.check_subscriber_keys(&mut tx, &scope, id).await?;
                }
                Some(_) => {}
            }
        }
        tx.db.put_subscriber(workspace_id, &subscriber).await?;
        tx.audit("subscriber", id, before.as_ref(), Some(&subscriber));
        tx.invalidate([CacheTag::Subscriber(workspace_id, id.clone())]);
        tx.commit().await?;
        Ok(subscriber)
    }

    /// Deletes its keys too, so it fails if one of them is stronger than the actor.
    pub async fn delete_subscriber(&self, slug: &str, id: &str) -> Result<()> {
        let (mut tx, scope) = self.begin_write(slug, Area::Keys).await?;
        let workspace_id = scope.workspace.id;
        let subscriber = or_no_such("subscriber", tx.db.subscriber(workspace_id, id).await?)?;
        let checker = KeyChecker::load(self, &mut tx.db, &scope).await?;
        for key in tx.db.keys_of_subscriber(workspace_id, id).await? {
            checker.check_not_stronger(&key)?;
            self.delete_key_in_tx(&mut tx, key).await?;
        }
        tx.db.delete_subscriber(workspace_id, id).await?;
        tx.audit("subscriber", id, Some(&subscriber), None);
        tx.invalidate([CacheTag::Subscriber(workspace_id, subscriber.id)]);
        tx.commit().await
    }

    /// A subscriber's plan and status apply to its keys, so an actor may change them only if none
    /// of those keys is stronger than they are.
    async fn check_subscriber_keys(
        &self,
        tx: &mut AdminTx<'_>,
        scope: &WorkspaceScope,
        id: &SubscriberId,
    ) -> Result<()> {
        let checker = KeyChecker::load(self, &mut tx.db, scope).await?;
        for key in tx.db.keys_of_subscriber(scope.workspace.id, id).await? {
            checker.check_not_stronger(&key)?;
        }
        Ok(())
    }
}

/// Fails if the workspace's plan has no room for one more subscriber.
async fn check_subscriber_cap(tx: &mut AdminTx<'_>, workspace: &Workspace) -> Result<()> {
    let plan = or_no_such("plan", tx.db.plan(&workspace.effective_plan).await?)?;
    if let Some(cap) = plan.max_subscribers
        && workspace.subscriber_count >= cap
    {
        return Err(Code::SubscriberLimitReached.because(format!(
            "This workspace has all of its {cap} subscribers. \
             Delete one to make room, or move to a larger plan."
        )));
    }
    Ok(())
}

/// Fails if the workspace's plan has a list of subscriber plans, and this one is not on it.
async fn check_plan_is_offered(
    tx: &mut AdminTx<'_>,
    workspace: &Workspace,
    name: &PlanName,
) -> Result<()> {
    let plan = or_no_such("plan", tx.db.plan(&workspace.effective_plan).await?)?;
    let Some(offered) = plan.subscriber_plans else {
        return Ok(());
    };
    if offered.contains(name) {
        return Ok(());
    }
    let reason = if offered.is_empty() {
        "This workspace's plan lets it give its subscribers no plan.".to_owned()
    } else {
        let names = offered.join(", ");
        format!("This workspace's plan lets it give its subscribers only these: {names}.")
    };
    Err(Issues::single_field_problem("plan", reason))
}
