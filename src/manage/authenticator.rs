//! Finds the actor behind a token: the admin token, a person's JWT or a secret key.

use std::net::IpAddr;

use serde_json::Value;

use super::Result;
use super::actor::{Actor, Person};
use crate::gateway::{Caller, Gateway, Identity, check_key_usable};
use crate::jwt::{Claims, Verifier, is_jwt};
use crate::model::names::{Slug, check_single_line};
use crate::model::problem::{Code, Problem};
use crate::model::secret::KeyDigest;
use crate::model::time::Timestamp;
use crate::policy::issuer::PeopleIssuer;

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
                Ok(claims) => return parse_person(&claims, admin_issuer).map(Actor::Person),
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
    if key.is_external() {
        return Err(not_allowed());
    }
    Ok(Actor::Key(key, caller.tenant))
}

/// `names` says which claim holds each field.
fn parse_person(claims: &Claims, names: &PeopleIssuer) -> Result<Person> {
    let sub = text_claim(claims, &names.sub)?;
    let org = slug_claim(claims, &names.org)?;
    let role = text_claim(claims, &names.role)?;
    // An unreadable claim is an error: to ignore it would open the whole organization.
    let workspace = match claims.get(&names.workspace) {
        Some(_) => Some(slug_claim(claims, &names.workspace)?),
        None => None,
    };
    Ok(Person {
        sub: sub.into(),
        org,
        role: role.into(),
        workspace,
    })
}

fn text_claim<'a>(claims: &'a Claims, name: &str) -> Result<&'a str> {
    let text = match claims.get(name) {
        // Many issuers send roles and groups as lists.
        Some(Value::Array(list)) if list.len() == 1 => list[0].as_str(),
        Some(value) => value.as_str(),
        None => None,
    };
    let text = text.ok_or_else(|| unusable_claim(name))?;
    check_single_line(text, 1, 256).map_err(|_| unusable_claim(name))
}

fn slug_claim(claims: &Claims, name: &str) -> Result<Slug> {
    let text = text_claim(claims, name)?;
    text.parse().map_err(|_| unusable_claim(name))
}

fn unusable_claim(name: &str) -> Problem {
    Code::KeyInvalid.because(format!(
        "This token has no usable claim `{name}`: one string is needed."
    ))
}
