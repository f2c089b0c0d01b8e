//! A workspace's subscribers.

use super::key_checker::KeyChecker;
use super::scope::Area;
use super::{Call, Result, or_not_found};
use crate::model::change::CacheTag;
use crate::model::form::Input;
use crate::model::page::{Page, PageQuery};
use crate::model::problem::Code;
use crate::model::tenant::{Subscriber, SubscriberForm};

impl Call {
    pub async fn subscribers(
        &self,
        slug: &str,
        page: Input<PageQuery>,
    ) -> Result<Page<Subscriber>> {
        let (mut tx, scope) = self.begin_read(slug, Area::Keys).await?;
        Ok(tx
            .db
            .subscribers(scope.workspace.id, &page.valid()?)
            .await?)
    }

    pub async fn subscriber(&self, slug: &str, id: &str) -> Result<Subscriber> {
        let (mut tx, scope) = self.begin_read(slug, Area::Keys).await?;
        or_not_found(tx.db.subscriber(scope.workspace.id, id).await?)
    }

    pub async fn put_subscriber(
        &self,
        slug: &str,
        id: &str,
        Input { form, mut issues }: Input<SubscriberForm>,
    ) -> Result<Subscriber> {
        let (mut tx, scope) = self.begin_write(slug, Area::Keys).await?;
        let (workspace, plan) = (&scope.workspace, form.plan.flatten());
        tx.check_plan(plan.as_ref(), &mut issues).await?;
        let id = issues.name_in_path("id", id, form.id.as_ref());
        let id = issues.finish_with(id)?;
        let before = tx.db.subscriber(workspace.id, &id).await?;
        if before.is_none()
            && !self.actor.is_root()
            && let Some(cap) =
                or_not_found(tx.db.plan(&workspace.effective_plan).await?)?.max_subscribers
            && workspace.subscriber_count >= cap
        {
            let reason = format!(
                "This workspace has all of its {cap} subscribers. Delete one to make room, or move to a larger plan."
            );
            return Err(Code::SubscriberLimitReached.because(reason));
        }
        let created_at = before.as_ref().map_or(self.now, |before| before.created_at);
        let subscriber = Subscriber {
            id,
            plan,
            status: form.status.unwrap_or_default(),
            created_at,
        };
        // Its plan and status are its keys' too, so the rule for editing those applies.
        if !self.actor.is_root()
            && before
                .as_ref()
                .is_some_and(|was| (&was.plan, was.status) != (&subscriber.plan, subscriber.status))
        {
            let checker = KeyChecker::load(self, &mut tx.db, &scope).await?;
            tx.db
                .keys_of_subscriber(workspace.id, &subscriber.id)
                .await?
                .iter()
                .try_for_each(|key| checker.check_not_stronger(key))?;
        }
        tx.db.put_subscriber(workspace.id, &subscriber).await?;
        tx.audit(
            "subscriber",
            &subscriber.id,
            before.as_ref(),
            Some(&subscriber),
        );
        tx.invalidate([CacheTag::Subscriber(workspace.id, subscriber.id.clone())]);
        tx.commit().await.map(|()| subscriber)
    }

    /// Its keys go with it.
    pub async fn delete_subscriber(&self, slug: &str, id: &str) -> Result<()> {
        let (mut tx, scope) = self.begin_write(slug, Area::Keys).await?;
        let workspace = scope.workspace.id;
        let subscriber = or_not_found(tx.db.subscriber(workspace, id).await?)?;
        let checker = KeyChecker::load(self, &mut tx.db, &scope).await?;
        for key in tx.db.keys_of_subscriber(workspace, id).await? {
            checker.check_not_stronger(&key)?;
            self.delete_key_in_tx(&mut tx, key).await?;
        }
        tx.db.delete_subscriber(workspace, id).await?;
        tx.audit("subscriber", id, Some(&subscriber), None);
        tx.invalidate([CacheTag::Subscriber(workspace, subscriber.id)]);
        tx.commit().await
    }
}
