//! The claims of a token whose signature is good, and the checks of its issuer, audience and times.

use serde_json::{Map, Value};

use crate::model::problem::{Code, Problem};
use crate::model::time::{MINUTE, SECOND, Timestamp};
use crate::policy::issuer::Issuer;

pub struct Claims {
    fields: Map<String, Value>,
    pub expires_at: Timestamp,
}

impl Claims {
    pub(super) fn validate(
        fields: Map<String, Value>,
        issuer: &Issuer,
        now: Timestamp,
    ) -> Result<Self, Problem> {
        let name = fields.get("iss");
        if !issuer
            .names
            .iter()
            .any(|known| name.is_some_and(|name| name == known))
        {
            return Err(invalid("it is from another issuer"));
        }
        let Some(audience) = find(&fields, &issuer.audience_claim) else {
            return Err(invalid(&format!(
                "it has no audience in `{}`",
                issuer.audience_claim
            )));
        };
        if !issuer
            .audiences
            .iter()
            .any(|ours| names_audience(audience, ours))
        {
            return Err(invalid("it is meant for another audience"));
        }
        // The issuer's clock may be ahead, and a token is often used the moment it is made.
        if let Some(not_before) = fields.get("nbf")
            && as_time(not_before).is_none_or(|start| start > now.plus(MINUTE))
        {
            return Err(invalid("its time has not begun"));
        }
        let Some(expires_at) = fields.get("exp").and_then(as_time) else {
            return Err(invalid("it has no expiry"));
        };
        if expires_at <= now {
            return Err(Code::KeyExpired.because("This token has expired."));
        }
        Ok(Self { fields, expires_at })
    }

    /// Claims that were verified before, and have been kept where nobody else can write.
    pub fn already_verified(fields: Map<String, Value>, expires_at: Timestamp) -> Self {
        Self { fields, expires_at }
    }

    pub fn into_fields(self) -> Map<String, Value> {
        self.fields
    }

    pub fn get(&self, name: &str) -> Option<&Value> {
        find(&self.fields, name).filter(|value| !value.is_null())
    }

    /// Whether the claim's path leads into a list, a string or the like. [`Self::get`] then finds
    /// nothing, although the issuer may have meant to send the claim.
    pub fn is_unreachable(&self, name: &str) -> bool {
        self.get(name).is_none() && is_path_blocked(&self.fields, name)
    }
}

fn is_path_blocked(object: &Map<String, Value>, name: &str) -> bool {
    name.match_indices('.')
        .any(|(dot, _)| match object.get(&name[..dot]) {
            None | Some(Value::Null) => false,
            Some(Value::Object(inner)) => is_path_blocked(inner, &name[dot + 1..]),
            Some(_) => true,
        })
}

/// A name is tried whole, and then as a path. Any step of that may hold dots too, as namespaced
/// claims and Keycloak's client ids do.
fn find<'a>(object: &'a Map<String, Value>, name: &str) -> Option<&'a Value> {
    object.get(name).or_else(|| {
        name.match_indices('.').find_map(|(dot, _)| {
            let inner = object.get(&name[..dot])?.as_object()?;
            find(inner, &name[dot + 1..])
        })
    })
}

pub fn invalid(reason: &str) -> Problem {
    Code::KeyInvalid.because(format!("This token is not valid: {reason}."))
}

/// `aud` is one name or a list of them.
fn names_audience(claim: &Value, audience: &str) -> bool {
    match claim {
        Value::Array(names) => names.iter().any(|name| name == audience),
        name => name == audience,
    }
}

fn as_time(claim: &Value) -> Option<Timestamp> {
    let seconds = claim.as_f64()?;
    Some(Timestamp((seconds * SECOND as f64) as i64))
}
