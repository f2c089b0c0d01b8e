//! The checks that a new, imported or edited key must pass before it is stored: on its fields
//! ([`fields`], [`limits`]), on its power ([`escalation`]) and on the number of keys ([`caps`]).
//! [`renewal`] has those of a new expiry.

mod caps;
mod escalation;
mod fields;
mod limits;
mod renewal;

use std::collections::HashMap;

use super::call::Call;
use super::scope::WorkspaceScope;
use super::{Result, or_no_such};
use crate::model::key::Key;
use crate::model::names::{RoleName, SubscriberId};
use crate::model::plan::{Plan, Terms};
use crate::model::profile::Profiles;
use crate::model::tenant::Role;
use crate::store::Tx;

/// What the checks read of a workspace, loaded once for any number of keys. It does not see what
/// the transaction writes afterwards.
pub struct KeyChecker<'a> {
    call: &'a Call,
    scope: &'a WorkspaceScope,
    pub(super) plan: Terms,
    pub(super) max_lifetime_days: Option<u64>,
    /// The workspace's own, and the built-in ones.
    pub(super) roles: HashMap<RoleName, Role>,
    pub(super) profiles: Profiles,
    /// Those that [`Self::load_subscriber`] found, each with its own plan if it has one.
    subscribers: HashMap<SubscriberId, Option<Plan>>,
}

impl<'a> KeyChecker<'a> {
    pub async fn load(call: &'a Call, db: &mut Tx, scope: &'a WorkspaceScope) -> Result<Self> {
        let workspace = &scope.workspace;
        let own_roles = db.roles(workspace.id).await?;
        let roles = own_roles.into_iter().chain(Role::all_built_in());
        Ok(Self {
            call,
            scope,
            plan: or_no_such("plan", db.plan(&workspace.effective_plan).await?)?,
            max_lifetime_days: or_no_such("organization", db.org(&workspace.org).await?)?
                .max_key_lifetime_days,
            roles: roles.map(|role| (role.name.clone(), role)).collect(),
            profiles: db.profiles(workspace.id).await?,
            subscribers: HashMap::new(),
        })
    }

    /// Call this before checking the fields of a subscriber's key. To the checks, a subscriber that
    /// was not loaded does not exist.
    pub async fn load_subscriber(&mut self, db: &mut Tx, id: Option<&SubscriberId>) -> Result<()> {
        let Some(id) = id else {
            return Ok(());
        };
        if self.subscribers.contains_key(id) {
            return Ok(());
        }
        let Some(subscriber) = db.subscriber(self.scope.workspace.id, id).await? else {
            return Ok(());
        };
        let plan = match subscriber.plan {
            Some(name) => db.plan(&name).await?.map(|terms| Plan::new(name, terms)),
            None => None,
        };
        self.subscribers.insert(subscriber.id, plan);
        Ok(())
    }

    /// The subscriber's own plan, if it has one.
    fn subscriber_plan(&self, id: Option<&SubscriberId>) -> Option<&Plan> {
        self.subscribers.get(id?)?.as_ref()
    }

    fn role_of(&self, key: &Key) -> Option<&Role> {
        self.roles.get(key.role.as_ref()?)
    }
}
