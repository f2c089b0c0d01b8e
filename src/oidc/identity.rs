//! What a provider says of a person: the claims of their ID token, and those of userinfo.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::PendingSignIn;
use super::error::SignInError;
use crate::jwt::{Claims, invalid};
use crate::model::problem::Problem;
use crate::model::time::Timestamp;
use crate::policy::issuer::OidcClient;

/// A session stores this, and not the power that it came to, so that a change to the config's
/// mapping holds at once.
#[derive(Serialize, Deserialize)]
pub struct VerifiedIdentity {
    issuer: String,
    client_id: String,
    claims: Map<String, Value>,
}

impl VerifiedIdentity {
    pub(super) fn new(client: &OidcClient, claims: Map<String, Value>) -> Self {
        Self {
            issuer: client.issuer.clone(),
            client_id: client.client_id.clone(),
            claims,
        }
    }

    /// `None` if the person signed in at another provider, or for another client.
    pub fn into_claims(self, client: &OidcClient, expires_at: Timestamp) -> Option<Claims> {
        if self.issuer != client.issuer || self.client_id != client.client_id {
            return None;
        }
        Some(Claims::already_verified(self.claims, expires_at))
    }
}

/// The checks that OpenID Connect adds to those of any JWT.
pub fn check_id_token(claims: &Claims, pending: &PendingSignIn) -> Result<(), Problem> {
    let text = |name| claims.get(name).and_then(Value::as_str);
    if text("nonce") != Some(pending.nonce.as_str()) {
        return Err(invalid("it was made for another sign-in"));
    }
    if text("sub").is_none_or(str::is_empty) {
        return Err(invalid("it has no subject"));
    }
    let audiences = claims.get("aud").and_then(Value::as_array);
    let has_other_audiences = audiences.is_some_and(|all| all.len() > 1);
    let needs_azp = has_other_audiences || claims.get("azp").is_some();
    if needs_azp && text("azp") != Some(pending.client_id.as_str()) {
        return Err(invalid("its `azp` does not name this client"));
    }
    Ok(())
}

/// Adds the claims that the ID token lacks. Where both have one, the signed one counts.
pub fn merge_userinfo(
    claims: &mut Map<String, Value>,
    userinfo: Map<String, Value>,
) -> Result<(), SignInError> {
    if userinfo.get("sub") != claims.get("sub") {
        return Err(SignInError::OtherSubject);
    }
    add_missing(claims, userinfo);
    Ok(())
}

fn add_missing(claims: &mut Map<String, Value>, further: Map<String, Value>) {
    // A flag such as `email_verified` speaks only for the address that it came with.
    let mut foreign_flags = Vec::new();
    for (name, own) in claims.iter() {
        if !own.is_null() && further.get(name) != Some(own) {
            foreign_flags.push(format!("{name}_verified"));
        }
    }
    for (name, value) in &further {
        if !value.is_null() && claims.get(name).is_none_or(Value::is_null) {
            claims.shift_remove(&format!("{name}_verified"));
        }
    }
    for (name, value) in further {
        if foreign_flags.contains(&name) {
            continue;
        }
        match (claims.entry(name).or_insert(Value::Null), value) {
            (Value::Object(own), Value::Object(inner)) => add_missing(own, inner),
            (own, value) if own.is_null() => *own = value,
            _ => {}
        }
    }
}
