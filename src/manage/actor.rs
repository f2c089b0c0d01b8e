//! Who is calling.

use std::net::IpAddr;
use std::sync::Arc;

use serde_json::Value;

use super::Result;
use crate::gateway::{Gateway, Identity, check_key_usable};
use crate::jwt::{Claims, Verifier, is_jwt};
use crate::model::names::{Slug, line};
use crate::model::problem::Code;
use crate::model::secret::KeyDigest;
use crate::model::time::Timestamp;
use crate::policy::issuer::PeopleIssuer;
use crate::policy::principal::{KeyRules, Tenant};
use crate::store::TenantFilter;

#[derive(Clone)]
pub enum Actor {
    /// The holder of the admin token.
    Root,
    Person(Person),
    Key(Arc<KeyRules>, Arc<Tenant>),
}

/// What a verified JWT says.
#[derive(Clone)]
pub struct Person {
    pub sub: String,
    pub org: Slug,
    pub role: String,
    /// Narrows their reach to one workspace.
    pub workspace: Option<Slug>,
}

impl Person {
    fn read(claims: &Claims, names: &PeopleIssuer) -> Result<Self> {
        let bad = |name: &str| {
            Code::KeyInvalid.because(format!(
                "This token has no usable claim `{name}`: one string is needed."
            ))
        };
        let text = |name: &str| {
            // Many issuers send roles and groups as lists.
            let value = claims.get(name).map(|value| {
                if let Some([only]) = value.as_array().map(Vec::as_slice) {
                    only
                } else {
                    value
                }
            });
            value
                .and_then(Value::as_str)
                .and_then(|text| line(text, 1, 256).ok())
                .ok_or_else(|| bad(name))
        };
        let slug = |name: &str| text(name)?.parse::<Slug>().map_err(|_| bad(name));
        Ok(Self {
            sub: text(&names.sub)?.into(),
            org: slug(&names.org)?,
            role: text(&names.role)?.into(),
            // A claim that cannot be read must not widen their reach.
            workspace: claims
                .get(&names.workspace)
                .map(|_| slug(&names.workspace))
                .transpose()?,
        })
    }

    pub fn is_admin(&self) -> bool {
        matches!(&*self.role, "owner" | "admin")
    }
}

impl Actor {
    /// As the audit log names them.
    pub fn name(&self) -> String {
        match self {
            Self::Root => "admin-token".into(),
            Self::Person(person) => format!("user:{}", person.sub),
            Self::Key(key, _) => format!("key:{}", key.id),
        }
    }

    pub fn is_root(&self) -> bool {
        matches!(self, Self::Root)
    }

    /// Outside this, nothing exists for the caller.
    pub fn tenant_filter(&self) -> TenantFilter<'_> {
        match self {
            Self::Root => TenantFilter::default(),
            Self::Person(person) => TenantFilter {
                org: Some(&person.org),
                workspace: person.workspace.as_ref(),
            },
            Self::Key(key, tenant) => TenantFilter {
                org: Some(&tenant.org),
                workspace: (!key.org_wide).then_some(&tenant.slug),
            },
        }
    }
}

/// Tells callers apart by their tokens.
pub struct Authenticator {
    /// Digests are compared, so the time that it takes says nothing about the token.
    pub admin_token: Option<KeyDigest>,
    pub verifier: Verifier,
}

impl Authenticator {
    pub async fn identify(
        &self,
        gateway: &Gateway,
        token: &[u8],
        ip: Option<IpAddr>,
        now: Timestamp,
    ) -> Result<Actor> {
        if self.admin_token == Some(KeyDigest::of(token)) {
            return Ok(Actor::Root);
        }
        let policy = gateway.policy.load_full();
        let known = match policy.people.as_ref().filter(|_| is_jwt(token)) {
            None => gateway.identify_key(&policy, token, ip, now).await?,
            Some(people) => match self.verifier.verify(&people.issuer, token, now).await {
                Ok(claims) => return Person::read(&claims, people).map(Actor::Person),
                // An imported key may have any shape, a JWT's too.
                Err(problem) => gateway
                    .identify_key(&policy, token, ip, now)
                    .await
                    .map_err(|_| problem)?,
            },
        };
        let refused = || {
            Code::ApiKeyNotAllowed
                .because("Publishable and subscriber keys cannot manage anything.")
        };
        let Identity::Key(key) = known.identity else {
            return Err(refused());
        };
        check_key_usable(&key, None, ip, now)?;
        if key.is_external() {
            return Err(refused());
        }
        Ok(Actor::Key(key, known.tenant))
    }
}
