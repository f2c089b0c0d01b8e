//! An authenticated admin request, and the manager that makes one from a token.
//!
//! The store is private to this module, so an operation can begin a transaction only through
//! `access`. `sessions` uses it for the console's sessions, which are no tenant's data.

mod access;
mod sessions;

use std::net::IpAddr;
use std::sync::Arc;

pub use self::sessions::{SESSION_LIFETIME, SessionId};
use super::Result;
use super::actor::Actor;
use super::authenticator::Authenticator;
use super::import_throttle::ImportThrottle;
use super::overview::PastDays;
use crate::gateway::Gateway;
use crate::model::problem::Problem;
use crate::model::secret::KeyDigest;
use crate::model::tenant::Workspace;
use crate::model::time::Timestamp;
use crate::policy::{Policy, StaticKey};
use crate::quota::ChargeBuilder;
use crate::store::Store;

/// What all of a process's admin calls share.
pub struct Manager {
    store: Store,
    pub gateway: Arc<Gateway>,
    authenticator: Authenticator,
    import_throttle: ImportThrottle,
    past_days: PastDays,
}

impl Manager {
    pub fn new(store: Store, gateway: Arc<Gateway>, admin_token: Option<KeyDigest>) -> Self {
        Self {
            store,
            gateway,
            authenticator: Authenticator::new(admin_token),
            import_throttle: ImportThrottle::default(),
            past_days: PastDays::default(),
        }
    }

    /// The only way to make a [`Call`], apart from [`Self::resume_session`].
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
        Ok(self.call_by(actor, token, ip, now))
    }

    fn call_by(
        self: &Arc<Self>,
        actor: Actor,
        token: &[u8],
        ip: Option<IpAddr>,
        now: Timestamp,
    ) -> Call {
        Call {
            manager: self.clone(),
            policy: self.gateway.policy.load_full(),
            actor,
            token_digest: KeyDigest::of(token),
            ip,
            now,
            submission_id: None,
            is_dry_run: false,
        }
    }
}

/// One request of an authenticated actor. Each admin operation is a method of it.
#[derive(Clone)]
pub struct Call {
    manager: Arc<Manager>,
    /// The config at the start of the call. A reload does not change it.
    pub(super) policy: Arc<Policy>,
    pub(super) actor: Actor,
    token_digest: KeyDigest,
    pub(super) ip: Option<IpAddr>,
    pub(super) now: Timestamp,
    /// Identifies the console form that asks for a write.
    submission_id: Option<u128>,
    /// Its writes are checked in full, and then rolled back.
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

    /// Of all calls with this id, on any replica, only one can make a write.
    pub fn with_submission_id(self, id: u128) -> Self {
        Self {
            submission_id: Some(id),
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
    pub async fn spend_admin_limit(&self) -> Result<AdminQuota> {
        let Actor::Key(key, _) = &self.actor else {
            return Ok(AdminQuota::default());
        };
        let now = Timestamp::now();
        let charge = ChargeBuilder::for_admin_call(key, &self.policy.admin_limits, now);
        let fails_closed = false;
        let result = self
            .gateway()
            .limiter
            .spend(&charge, fails_closed, now)
            .await?;
        Ok(AdminQuota {
            refusal: result.problem(),
            headers: result.headers(self.policy.quota_headers).into_vec(),
        })
    }

    pub(super) fn gateway(&self) -> &Arc<Gateway> {
        &self.manager.gateway
    }

    pub(super) fn past_days(&self) -> &PastDays {
        &self.manager.past_days
    }

    pub(super) fn import_throttle(&self) -> &ImportThrottle {
        &self.manager.import_throttle
    }

    /// Whether this is the digest of a static key or of the admin token. The database has neither.
    pub(super) fn is_configured_secret(&self, digest: &KeyDigest) -> bool {
        self.policy.static_keys.contains_key(digest)
            || self.manager.authenticator.is_admin_token(digest)
    }

    /// The keys that the config file gives to a workspace.
    pub(super) fn static_keys(&self, workspace: &Workspace) -> impl Iterator<Item = &StaticKey> {
        let all = self.policy.static_keys.values();
        all.filter(|key| key.workspace == workspace.slug)
    }

    pub(super) fn static_key(&self, workspace: &Workspace, id: &str) -> Option<&StaticKey> {
        self.static_keys(workspace).find(|key| &*key.rules.id == id)
    }
}

/// What came of counting a call against `admin.limits`.
#[derive(Default)]
pub struct AdminQuota {
    pub refusal: Option<Problem>,
    pub headers: Vec<(&'static str, String)>,
}
