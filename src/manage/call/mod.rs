//! An authenticated admin request, and the manager that makes one from a token.

mod access;

use std::net::IpAddr;
use std::sync::Arc;

use super::Result;
use super::actor::{Actor, Authenticator};
use super::import_throttle::ImportThrottle;
use crate::gateway::Gateway;
use crate::model::limits::Limits;
use crate::model::secret::KeyDigest;
use crate::model::time::Timestamp;
use crate::policy::Policy;
use crate::quota::{Charge, QuotaResult};
use crate::store::Store;

pub struct Manager {
    store: Store,
    pub gateway: Arc<Gateway>,
    authenticator: Authenticator,
    import_throttle: ImportThrottle,
}

impl Manager {
    pub fn new(store: Store, gateway: Arc<Gateway>, admin_token: Option<KeyDigest>) -> Self {
        Self {
            store,
            gateway,
            authenticator: Authenticator {
                admin_token,
                verifier: Default::default(),
            },
            import_throttle: ImportThrottle::default(),
        }
    }

    pub async fn authenticate(
        self: &Arc<Self>,
        token: &[u8],
        ip: Option<IpAddr>,
        now: Timestamp,
    ) -> Result<Call> {
        let actor = self
            .authenticator
            .identify(&self.gateway, token, ip, now)
            .await?;
        Ok(Call {
            manager: self.clone(),
            policy: self.gateway.policy.load_full(),
            actor,
            digest: KeyDigest::of(token),
            ip,
            now,
            submission: None,
            is_dry_run: false,
        })
    }
}

/// One request of a known caller.
#[derive(Clone)]
pub struct Call {
    manager: Arc<Manager>,
    pub(super) policy: Arc<Policy>,
    pub(super) actor: Actor,
    /// Of the caller's token.
    digest: KeyDigest,
    pub(super) ip: Option<IpAddr>,
    pub(super) now: Timestamp,
    /// The number of the form that asks for a write.
    submission: Option<u128>,
    /// Its writes are checked in full, and not kept.
    pub(super) is_dry_run: bool,
}

impl Call {
    /// Moves the call's clock on, after a wait for its body.
    pub fn with_current_time(self) -> Self {
        Self {
            now: Timestamp::now(),
            ..self
        }
    }

    /// Of all calls with this number, on any replica, only one can make a write.
    pub fn with_submission_id(self, submission: u128) -> Self {
        Self {
            submission: Some(submission),
            ..self
        }
    }

    pub fn dry_run(&self) -> Self {
        Self {
            is_dry_run: true,
            ..self.clone()
        }
    }

    /// Counts a key's call against `admin.limits`. `None` if no limit applies.
    pub async fn spend_admin_limit(&self) -> Result<Option<QuotaResult>> {
        let Actor::Key(key, _) = &self.actor else {
            return Ok(None);
        };
        if self.policy.admin_limits == Limits::NONE {
            return Ok(None);
        }
        let charge = Charge::for_admin_call(key, &self.policy.admin_limits);
        self.gateway()
            .limiter
            .spend(&charge, false, Timestamp::now())
            .await
            .map(Some)
    }

    pub(super) fn gateway(&self) -> &Arc<Gateway> {
        &self.manager.gateway
    }

    pub(super) fn import_throttle(&self) -> &ImportThrottle {
        &self.manager.import_throttle
    }

    /// Whether a secret outside the database has this hash.
    pub(super) fn is_configured_secret(&self, digest: &KeyDigest) -> bool {
        self.policy.static_keys.contains_key(digest)
            || self.manager.authenticator.admin_token == Some(*digest)
    }
}
