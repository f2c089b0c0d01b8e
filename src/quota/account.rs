//! Who a request is charged to, and the owners of counters that it stands for.

use super::owner::Owner;
use crate::model::limits::Scope;
use crate::model::names::SiteId;
use crate::model::plan::Terms;
use crate::policy::key_rules::KeyRules;
use crate::policy::tenant::Tenant;

/// Who is charged, and under which plans.
#[derive(Clone, Copy)]
pub struct Account<'a> {
    pub tenant: &'a Tenant,
    /// The workspace's.
    pub plan: &'a Terms,
    pub payer: Payer<'a>,
}

#[derive(Clone, Copy)]
pub enum Payer<'a> {
    Key(&'a KeyRules, Option<SubscriberPlan<'a>>),
    Site(&'a SiteId),
    /// Nobody in particular, so only what the whole workspace shares applies.
    Workspace,
}

#[derive(Clone, Copy)]
pub struct SubscriberPlan<'a> {
    pub terms: &'a Terms,
    /// It is in the `subscriber_plans` of the workspace's plan.
    pub is_listed: bool,
}

impl<'a> Account<'a> {
    /// Whether a request that the upstream fails gets its cost back. A subscriber's plan has a say
    /// only where it takes the workspace's plan's place.
    pub fn has_refunds(self) -> bool {
        let listed = self.subscriber_plan().filter(|plan| plan.is_listed);
        let terms = listed.map_or(self.plan, |plan| plan.terms);
        !terms.refund.is_empty()
    }

    pub(super) fn key(self) -> Option<&'a KeyRules> {
        match self.payer {
            Payer::Key(key, _) => Some(key),
            Payer::Site(_) | Payer::Workspace => None,
        }
    }

    pub(super) fn subscriber_plan(self) -> Option<SubscriberPlan<'a>> {
        match self.payer {
            Payer::Key(_, plan) => plan,
            Payer::Site(_) | Payer::Workspace => None,
        }
    }

    /// The key or the site.
    pub(super) fn credential(self) -> Option<Owner<'a>> {
        match self.payer {
            Payer::Key(key, _) => Some(Owner::new(self.tenant.id, Scope::Key, key.counted_as())),
            Payer::Site(site) => Some(Owner::new(self.tenant.id, Scope::Site, site)),
            Payer::Workspace => None,
        }
    }

    pub(super) fn subscriber(self) -> Option<Owner<'a>> {
        let id = self.key()?.subscriber.as_ref()?;
        Some(Owner::new(self.tenant.id, Scope::Subscriber, id))
    }

    pub(super) fn workspace(self) -> Owner<'a> {
        Owner::new(self.tenant.id, Scope::Workspace, "")
    }

    /// The key, in the same limit, if other keys share `owner`'s counters. Otherwise `owner`.
    pub(super) fn key_within(self, owner: &Owner<'a>) -> Owner<'a> {
        let is_shared = matches!(
            owner.scope,
            Scope::Subscriber | Scope::Workspace | Scope::Org
        );
        match self.credential() {
            Some(key) if is_shared => key.in_limit(owner.limit),
            _ => owner.clone(),
        }
    }

    /// The same for the subscriber.
    pub(super) fn subscriber_within(self, owner: &Owner<'a>) -> Owner<'a> {
        match self.subscriber() {
            Some(subscriber) if owner.is_shared_by_subscribers() => {
                subscriber.in_limit(owner.limit)
            }
            _ => owner.clone(),
        }
    }
}
