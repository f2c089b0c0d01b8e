//! The text that `keyward keys` prints for the API's replies.

use serde::Deserialize;
use serde_json::Value;

use crate::cli::api_error::ApiError;
use crate::cli::client::decode;
use crate::cli::escape::printable;
use crate::cli::features::Features;
use crate::cli::limits::render_windows;
use crate::cli::table::format_cell;

/// It has no `Debug`, since it holds the secret.
#[derive(Deserialize)]
struct IssuedKeyReply<'a> {
    key: &'a str,
}

#[derive(Deserialize)]
struct KeyReply<'a> {
    id: &'a str,
    name: &'a str,
}

#[derive(Deserialize)]
struct QuotaReply {
    windows: Vec<Value>,
}

/// The key's fields, and then its secret alone on the last line.
pub fn render_issued(reply: &Value, features: &Features) -> Result<String, ApiError> {
    let issued: IssuedKeyReply<'_> = decode(reply)?;
    let secret = printable(issued.key);
    let warning = printable(&format_cell(&reply["warning"]));
    let mut other_fields = reply.clone();
    if let Some(fields) = other_fields.as_object_mut() {
        fields.shift_remove("key");
        fields.shift_remove("warning");
    }
    let table = features.render_fields(&other_fields);
    Ok(format!("{table}\n\n{warning}\n{secret}"))
}

pub fn render_change(verb: &str, reply: &Value) -> Result<String, ApiError> {
    let KeyReply { id, name } = decode(reply)?;
    Ok(printable(&format!("{verb} the key {id} ({name}).")))
}

pub fn render_quota(reply: &Value) -> Result<String, ApiError> {
    let QuotaReply { windows } = decode(reply)?;
    if windows.is_empty() {
        return Ok("This key has no limits.".into());
    }
    Ok(render_windows(&windows))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_quota_reply_without_windows_is_not_taken_for_no_limits() {
        let rendered = render_quota(&json!({}));
        assert!(matches!(rendered, Err(ApiError::UnexpectedJson(_))));
    }

    #[test]
    fn an_issued_key_without_its_secret_is_an_error() {
        let reply = json!({"id": "a", "warning": "Store it."});
        let rendered = render_issued(&reply, &Features::default());
        assert!(matches!(rendered, Err(ApiError::UnexpectedJson(_))));
    }
}
