//! Whether keys may be added, given the caps on a workspace's and a subscriber's number of keys.

use std::collections::HashMap;

use super::KeyChecker;
use crate::manage::Result;
use crate::manage::authority::forbidden;
use crate::model::key::Key;
use crate::model::names::{DEFAULT_NAME, SubscriberId};
use crate::model::problem::Code;
use crate::store::Tx;

impl KeyChecker<'_> {
    /// Fails unless the actor may add all these keys. `db` must hold the write lock, so that no
    /// other write can use up a cap meanwhile. The admin token is exempt.
    pub async fn check_addable(&self, db: &mut Tx, keys: &[&Key]) -> Result<()> {
        if self.call.actor.is_root() {
            return Ok(());
        }
        // The commit checks this too. But an import's dry run writes no keys for it to check, and
        // this refusal is more useful than that of a full workspace.
        self.check_issuable(keys.iter().copied())?;

        let workspace = &self.scope.workspace;
        let mut added_by_subscriber: HashMap<Option<&SubscriberId>, u64> = HashMap::new();
        for key in keys {
            self.check_reach(key)?;
            let subscriber = key.subscriber.as_ref();
            *added_by_subscriber.entry(subscriber).or_default() += 1;
        }
        for (subscriber, added) in added_by_subscriber {
            if let Some(id) = subscriber {
                let cap = self.subscriber_key_cap(id);
                let held = db.subscriber_key_count(workspace.id, id).await?;
                check_cap("subscriber", held, added, cap)?;
            } else {
                let cap = workspace.max_keys.or(self.plan.max_keys);
                check_cap("workspace", workspace.key_count, added, cap)?;
            }
        }
        Ok(())
    }

    /// For an actor other than the admin token.
    pub(super) fn check_reach(&self, key: &Key) -> Result<()> {
        if key.org_wide && &*self.scope.workspace.org == DEFAULT_NAME {
            return Err(forbidden(
                "The organization `default` holds strangers, \
                 so only the admin token makes a key that spans it.",
            ));
        }
        Ok(())
    }

    fn subscriber_key_cap(&self, id: &SubscriberId) -> Option<u64> {
        match self.subscriber_plan(Some(id)) {
            None => self.plan.max_keys,
            Some(own) if self.plan.lists_subscriber_plan(&own.name) => own.terms.max_keys,
            Some(own) => [self.plan.max_keys, own.terms.max_keys]
                .into_iter()
                .flatten()
                .min(),
        }
    }
}

fn check_cap(holder: &str, held: u64, added: u64, cap: Option<u64>) -> Result<()> {
    if let Some(cap) = cap
        && held + added > cap
    {
        return Err(Code::KeyLimitReached.because(format!(
            "This {holder} has {held} of its {cap} keys, revoked ones included. \
             Delete a key to make room, or move to a larger plan."
        )));
    }
    Ok(())
}
