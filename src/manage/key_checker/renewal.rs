//! Whether a stored key may be given a new expiry. Prolonging a key is like making it again, so it
//! takes the same authority. It adds no key, so the caps do not apply.

use super::KeyChecker;
use crate::manage::Result;
use crate::manage::authority::forbidden;
use crate::model::key::Key;
use crate::model::time::Timestamp;

impl KeyChecker<'_> {
    /// `expiry` is `None` for never. The commit also checks that the renewed key is issuable.
    pub fn check_renewable(&self, key: &Key, expiry: Option<Timestamp>) -> Result<()> {
        if self.call.actor.is_root() {
            return Ok(());
        }
        if self.scope.authority.is_calling_key(key) {
            return Err(forbidden("A key cannot renew itself."));
        }
        let Some(former_expiry) = key.expires_at else {
            return Ok(());
        };
        if expiry.is_some_and(|expiry| expiry <= former_expiry) {
            return Ok(());
        }
        self.check_reach(key)?;
        if let Some(overrides) = &key.settings.overrides
            && overrides.is_in_force(former_expiry.max(self.call.now))
        {
            return Err(forbidden(
                "This key has `overrides`, which would last longer too, \
                 so only the admin token renews it.",
            ));
        }
        Ok(())
    }
}
