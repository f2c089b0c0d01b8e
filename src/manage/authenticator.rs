//! Finds the actor behind a token: the admin token, a person's JWT or a secret key.

use std::net::IpAddr;

use super::Result;
use super::actor::Actor;
use crate::gateway::{Caller, Gateway, Identity, check_key_usable};
use crate::jwt::{Verifier, is_jwt};
use crate::model::problem::Code;
use crate::model::secret::KeyDigest;
use crate::model::time::Timestamp;

pub struct Authenticator {
    admin_token: Option<KeyDigest>,
    verifier: Verifier,
}

impl Authenticator {
    pub fn new(admin_token: Option<KeyDigest>) -> Self {
        Self {
            admin_token,
            verifier: Verifier::default(),
        }
    }

    /// It compares digests, so the time that it takes says nothing about the token.
    pub fn is_admin_token(&self, digest: &KeyDigest) -> bool {
        self.admin_token.as_ref() == Some(digest)
    }

    /// Keys are looked up through the gateway, so its brute-force guard covers this port too.
    pub async fn identify(
        &self,
        gateway: &Gateway,
        token: &[u8],
        ip: Option<IpAddr>,
        now: Timestamp,
    ) -> Result<Actor> {
        if self.is_admin_token(&KeyDigest::of(token)) {
            return Ok(Actor::Root);
        }
        let policy = gateway.policy.load_full();
        let mut jwt_problem = None;
        if let Some(admin_issuer) = &policy.admin_issuer
            && is_jwt(token)
        {
            match self.verifier.verify(&admin_issuer.issuer, token, now).await {
                Ok(claims) => {
                    return Actor::from_claims(&claims, &admin_issuer.mapping);
                }
                // An imported key may have any shape, a JWT's too, so it is still tried as a key.
                Err(problem) => jwt_problem = Some(problem),
            }
        }
        let caller = gateway
            .identify_key(&policy, token, ip, now)
            .await
            .map_err(|key_problem| jwt_problem.unwrap_or(key_problem))?;
        // Or a search for unused keys would offer one that manages the others.
        if let Some(key) = caller.key() {
            let is_tracked = false;
            gateway
                .recorder
                .count(caller.tenant.id, &key.id, now, is_tracked);
        }
        key_actor(caller, ip, now)
    }
}

/// Fails unless the gateway's caller is a secret key that is usable now and from this address.
fn key_actor(caller: Caller, ip: Option<IpAddr>, now: Timestamp) -> Result<Actor> {
    let not_allowed = || {
        Code::ApiKeyNotAllowed.because("Publishable and subscriber keys cannot manage anything.")
    };
    let Identity::Key(key) = caller.identity else {
        return Err(not_allowed());
    };
    check_key_usable(&key, None, ip, now)?;
    caller.tenant.check_not_suspended()?;
    if key.is_external() {
        return Err(not_allowed());
    }
    Ok(Actor::Key(key, caller.tenant))
}
