//! The rule that nobody gains power: an actor can neither obtain nor control a key that can do more
//! than they can.
//!
//! # The terms
//!
//! A key is *stronger* than the actor if it has any of these and the actor does not:
//!
//! - the whole organization in its reach (`org_wide`);
//! - a permission, its own or its role's, in the workspace or on one site;
//! - a use case;
//! - data that the actor's own profiles hide.
//!
//! The last two limit only an actor that is a key without `admin`.
//!
//! A key is *issuable* if it is not stronger and, in case it can manage keys, neither outlives the
//! calling key nor works from more addresses. Otherwise a key could escape its own expiry or
//! address list by making a successor.
//!
//! # Where it is enforced
//!
//! - `AdminTx::commit` requires every key that the transaction inserted, updated or gave a secret
//!   to be issuable. That needs nothing from the operation.
//! - The commit does not see a key's earlier state, nor one that is only revoked or deleted. So an
//!   operation must call [`KeyChecker::check_not_stronger`] on a stored key before it changes it.
//! - Nor does it see a key that changes through something else. Those operations check the keys
//!   concerned: `check_role_holders` for a role, `check_org_wide_holders` for a profile,
//!   `check_subscriber_keys` for a subscriber, and `check_can_delete_workspace` for a workspace.
//!
//! A write makes these checks while it holds the write lock, so they cannot be raced. A failure is
//! `insufficient_permissions`. The admin token passes them all.

use std::collections::HashSet;

use super::KeyChecker;
use crate::manage::Result;
use crate::manage::actor::Actor;
use crate::manage::authority::forbidden;
use crate::model::key::Key;
use crate::model::permission::ADMIN;
use crate::model::profile::ProfileKind;
use crate::model::tenant::Role;

impl KeyChecker<'_> {
    /// Fails if the key is stronger than the actor.
    pub fn check_not_stronger(&self, key: &Key) -> Result<()> {
        self.check_not_stronger_with(key, self.role_of(key))
    }

    /// Fails unless the actor may hand out each of these keys as it is.
    pub fn check_issuable<'k>(&self, keys: impl IntoIterator<Item = &'k Key>) -> Result<()> {
        let authority = &self.scope.authority;
        let mut checked_roles = HashSet::new();
        for key in keys {
            let role = self.role_of(key);
            // A role with many grants is costly to check, and an import may name it a thousand
            // times. If it passed for one key, it passes for all.
            let unchecked_role = match role {
                Some(role) if checked_roles.insert(&role.name) => Some(role),
                _ => None,
            };
            self.check_not_stronger_with(key, unchecked_role)?;
            authority.check_inherits_restrictions(key, role)?;
        }
        Ok(())
    }

    fn check_not_stronger_with(&self, key: &Key, role: Option<&Role>) -> Result<()> {
        let authority = &self.scope.authority;
        authority.check_covers(key, role, &self.call.policy)?;
        self.check_sees_no_more(key)
    }

    /// Fails if the key's profiles may show data that the calling key's profiles hide.
    fn check_sees_no_more(&self, key: &Key) -> Result<()> {
        let Actor::Key(calling_key, tenant) = &self.call.actor else {
            return Ok(());
        };
        if self.scope.authority.holds(ADMIN) {
            return Ok(());
        }
        let schema = &self.call.policy.profiles;
        for &kind in ProfileKind::ALL {
            let key_sees = schema.resolve(kind, Some(&key.settings.profiles), &self.profiles);
            let mut actor_sees =
                schema.resolve(kind, calling_key.profiles.as_deref(), &tenant.profiles);
            // Outside its own workspace, the calling key is bound by this one's default as well.
            if tenant.id != key.workspace_id {
                actor_sees = actor_sees.with_visited_workspace(&self.profiles);
            }
            if !key_sees.shows_no_more_than(actor_sees) {
                return Err(forbidden(format!(
                    "That key would have, or has, a {kind} profile that shows more than yours."
                )));
            }
        }
        Ok(())
    }
}
