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
        if fields
            .get("iss")
            .is_none_or(|found| *found != *issuer.issuer)
        {
            return Err(invalid("it is from another issuer"));
        }
        if fields
            .get("aud")
            .is_none_or(|found| !names_audience(found, &issuer.audience))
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

    /// A name is tried whole, since namespaced claims hold dots, and then as a path.
    pub fn get(&self, name: &str) -> Option<&Value> {
        let nested = || {
            let (first, rest) = name.split_once('.')?;
            rest.split('.')
                .try_fold(self.fields.get(first)?, |object, part| object.get(part))
        };
        self.fields
            .get(name)
            .or_else(nested)
            .filter(|value| !value.is_null())
    }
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
