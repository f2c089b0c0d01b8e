//! Reads the Secrets that Kong's Ingress Controller takes for a consumer's credentials.

use super::{Resource, Secret, SecretChoice, add_entry};
use crate::cli::import::gateways::exported_key::ExportedKey;
use crate::cli::import::rows::ParsedRows;

const TYPE_LABEL: &str = "konghq.com/credential";
/// In place of the label, before version 3.
pub const TYPE_ENTRY: &str = "kongCredType";
const KEY_ENTRY: &str = "key";

pub fn is_credential(secret: &Secret<'_>) -> bool {
    secret.resource.labels().has(TYPE_LABEL) || secret.entry(TYPE_ENTRY).is_some()
}

/// Other types have a `key` too, which for `jwt` is only the issuer's public name.
fn is_key_auth(secret: &Secret<'_>) -> bool {
    let label = secret.resource.labels().get(TYPE_LABEL).text();
    let entry = secret.entry(TYPE_ENTRY);
    let entry = entry.map(|entry| entry.value.as_deref().unwrap_or_default());
    label
        .into_iter()
        .chain(entry)
        .all(|name| name.trim() == "key-auth")
}

/// A credential works only while a KongConsumer lists it. A file without any cannot tell.
fn is_unused(secret: &Secret<'_>, resources: &[Resource<'_>]) -> bool {
    let mut consumers = resources
        .iter()
        .filter(|resource| resource.kind == "KongConsumer")
        .peekable();
    let lists_it = |consumer: &Resource<'_>| {
        let mut names = consumer.node.get("credentials").texts();
        secret.resource.may_be_in(consumer.namespace())
            && names.any(|name| name == secret.resource.name())
    };
    consumers.peek().is_some() && !consumers.any(lists_it)
}

pub fn read(
    secret: &Secret<'_>,
    resources: &[Resource<'_>],
    choice: &SecretChoice,
    rows: &mut ParsedRows,
) {
    let line = secret.resource.node.line;
    if !is_key_auth(secret) {
        let text = "This credential of Kong's is not of the type `key-auth`, so it is passed over.";
        return secret.note(line, text, rows);
    }
    if choice.secret.is_empty() && is_unused(secret, resources) {
        let text = "No KongConsumer in the file lists this credential, so it is passed over.";
        return secret.note(line, text, rows);
    }
    let mut key = ExportedKey::new(&secret.hide_values(secret.resource.name()));
    let Some(entry) = secret.entry(KEY_ENTRY) else {
        return key.refuse(line, KEY_ENTRY, "This credential has none.", rows);
    };
    key.warn(
        "Kong took this key only while a KongConsumer listed it, and under that consumer's \
         plugins and groups. Those are not carried over. `deck gateway dump` has them.",
    );
    if secret.entry("ttl").is_some() {
        key.warn("The `ttl` is not carried over, so the key does not expire.");
    }
    add_entry(key, entry, rows);
}
