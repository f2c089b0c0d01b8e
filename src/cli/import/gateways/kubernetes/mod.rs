//! Reads Kubernetes Secrets as Authorino, Envoy Gateway and Kong's Ingress Controller use them.
//!
//! Nothing in a Secret tells a client's key from a database's password, so a Secret is read only
//! if a policy, a label or the user says that it holds keys, or if it is all that the file has.

mod kong;
mod policies;
mod settings;

use std::collections::HashSet;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use clap::Args;

use self::policies::KeySelector;
use super::exported_key::{ExportedKey, hide_secret};
use super::node::Node;
use crate::cli::import::remarks::{Level, Remark};
use crate::cli::import::rows::ParsedRows;

const AUTHORINO_ENTRY: &str = "api_key";
const AUTHORINO_LABEL: &str = "authorino.kuadrant.io/managed-by";
/// Parts of an entry's name that suggest a Secret for something else.
const OTHER_PURPOSES: [&str; 10] = [
    "password", "passwd", "username", "secret", "token", "_url", "cred", "tls.", ".pem", ".crt",
];

#[derive(Args, Clone, Default)]
pub struct SecretChoice {
    /// Read only these Kubernetes Secrets, whatever the file says of them
    #[arg(long, value_name = "[NAMESPACE/]NAME", value_delimiter = ',')]
    secret: Vec<String>,
    /// Read every Opaque Secret, except those with entries such as `password`
    #[arg(long, conflicts_with = "secret")]
    all_secrets: bool,
}

impl SecretChoice {
    pub fn is_given(&self) -> bool {
        self.all_secrets || !self.secret.is_empty()
    }
}

#[derive(Clone, Copy)]
struct Resource<'a> {
    kind: &'a str,
    node: &'a Node,
}

impl<'a> Resource<'a> {
    fn name(&self) -> &'a str {
        let name = self.node.get("metadata").get("name");
        name.text().unwrap_or("unnamed")
    }

    fn namespace(&self) -> Option<&'a str> {
        self.node.get("metadata").get("namespace").text()
    }

    fn labels(&self) -> &'a Node {
        self.node.get("metadata").get("labels")
    }

    /// A manifest may leave its namespace to `kubectl`.
    fn may_be_in(&self, namespace: Option<&str>) -> bool {
        let both = self.namespace().zip(namespace);
        both.is_none_or(|(own, other)| own == other)
    }

    fn is_called(&self, name: &str) -> bool {
        match name.split_once('/') {
            Some((namespace, name)) => self.name() == name && self.may_be_in(Some(namespace)),
            None => self.name() == name,
        }
    }
}

struct Entry<'a> {
    name: &'a str,
    line: usize,
    /// An error is the sentence that the user is shown.
    value: Result<String, &'static str>,
}

struct Secret<'a> {
    resource: Resource<'a>,
    entries: Vec<Entry<'a>>,
}

impl<'a> Secret<'a> {
    fn new(resource: Resource<'a>) -> Self {
        let entry = |name, node: &Node, decode: fn(&str) -> _| Entry {
            name,
            line: node.line,
            value: node.text().ok_or("Expected a string.").and_then(decode),
        };
        let plain = resource.node.get("stringData");
        // As in the API server, `stringData` takes the place of `data`.
        let encoded = resource.node.get("data").entries();
        let entries = encoded
            .filter(|(name, _)| !plain.has(name))
            .map(|(name, node)| entry(name, node, decode_base64))
            .chain(
                plain
                    .entries()
                    .map(|(name, node)| entry(name, node, |text| Ok(text.into()))),
            )
            .collect();
        Self { resource, entries }
    }

    fn is_opaque(&self) -> bool {
        matches!(self.resource.node.get("type").text(), None | Some("Opaque"))
    }

    fn entry(&self, name: &str) -> Option<&Entry<'a>> {
        self.entries.iter().find(|entry| entry.name == name)
    }

    fn has_authorino_entry(&self) -> bool {
        self.entry(AUTHORINO_ENTRY).is_some()
    }

    fn is_for_authorino(&self, selectors: &[KeySelector<'_>]) -> bool {
        if !self.has_authorino_entry() {
            return false;
        }
        if selectors.is_empty() {
            return self.resource.labels().has(AUTHORINO_LABEL);
        }
        selectors
            .iter()
            .any(|selector| selector.selects(&self.resource))
    }

    fn suggests_another_purpose(&self) -> bool {
        let mut names = self.entries.iter().map(|entry| entry.name.to_lowercase());
        names.any(|name| OTHER_PURPOSES.iter().any(|word| name.contains(word)))
    }

    fn suggests_settings(&self) -> bool {
        self.entries.iter().any(|entry| {
            settings::is_variable_name(entry.name)
                || entry.value.as_deref().is_ok_and(settings::is_setting)
        })
    }

    /// A name of the Secret's, as it may be printed and stored.
    fn hide_values(&self, text: &str) -> String {
        let values = self
            .entries
            .iter()
            .filter(|entry| entry.name != kong::TYPE_ENTRY)
            .filter_map(|entry| entry.value.as_ref().ok());
        values.fold(text.to_owned(), |text, value| hide_secret(&text, value))
    }

    fn note(&self, line: usize, text: &str, rows: &mut ParsedRows) {
        rows.remarks.push(Remark {
            level: Level::Note,
            line,
            name: Some(self.hide_values(self.resource.name())),
            text: text.into(),
        });
    }
}

/// The API server passes over line breaks, which `base64` puts in a long value.
fn decode_base64(text: &str) -> Result<String, &'static str> {
    let text: String = text.split_whitespace().collect();
    let bytes = STANDARD
        .decode(text)
        .map_err(|_| "This is not base64. Plain text goes under `stringData`.")?;
    String::from_utf8(bytes)
        .map_err(|_| "This is not the base64 of any text. Plain text goes under `stringData`.")
}

pub fn read(documents: &[&Node], choice: &SecretChoice, rows: &mut ParsedRows) {
    let resources: Vec<_> = documents
        .iter()
        .flat_map(|node| resources_in(node))
        .collect();
    let secrets = resources
        .iter()
        .filter(|resource| resource.kind == "Secret");
    let secrets: Vec<_> = secrets.copied().map(Secret::new).collect();
    check_chosen_exist(choice, &secrets, rows);
    note_other_kinds(&resources, rows);
    let mut has_policy = false;
    let clients = policies::envoy_clients(&resources, &secrets, |reference| {
        has_policy = true;
        let text = "This Secret is not in the file, so its keys are not imported.";
        rows.remark(Level::Note, reference.line, text);
    });
    let selectors = policies::key_selectors(&resources);
    has_policy |= !clients.is_empty() || !selectors.is_empty();
    let is_alone = !has_policy && secrets.iter().filter(|secret| secret.is_opaque()).count() == 1;

    for (index, secret) in secrets.iter().enumerate() {
        let clients = clients.get(&index);
        let is_kongs = kong::is_credential(secret);
        let is_read = if !choice.secret.is_empty() {
            choice
                .secret
                .iter()
                .any(|name| secret.resource.is_called(name))
        } else if clients.is_some() || is_kongs || secret.is_for_authorino(&selectors) {
            true
        } else {
            (choice.all_secrets || is_alone)
                && secret.is_opaque()
                && !secret.suggests_another_purpose()
                && !secret.suggests_settings()
        };
        if !is_read {
            note_passed_over(secret, choice, rows);
        } else if is_kongs {
            kong::read(secret, &resources, choice, rows);
        } else if clients.is_none() && secret.has_authorino_entry() {
            read_for_authorino(secret, rows);
        } else {
            read_for_envoy_gateway(secret, clients, rows);
        }
    }
}

/// The items of a list from the API server, such as a `SecretList`, do not repeat their kind.
fn resources_in(document: &Node) -> Vec<Resource<'_>> {
    let kind = document.get("kind").text().unwrap_or_default();
    let Some(item_kind) = kind.strip_suffix("List") else {
        return vec![Resource {
            kind,
            node: document,
        }];
    };
    let items = document.get("items").items().iter();
    items
        .map(|node| Resource {
            kind: node.get("kind").text().unwrap_or(item_kind),
            node,
        })
        .collect()
}

fn check_chosen_exist(choice: &SecretChoice, secrets: &[Secret<'_>], rows: &mut ParsedRows) {
    for name in &choice.secret {
        let named = secrets
            .iter()
            .filter(|secret| secret.resource.is_called(name));
        let reason = match named.count() {
            0 => format!("The file has no Secret `{name}`."),
            1 => continue,
            _ => format!("Several Secrets are called `{name}`. Name one as NAMESPACE/NAME."),
        };
        rows.field_error(1, "--secret", reason);
    }
}

/// Of the other resources, it mentions those that a user may take for Secrets.
fn note_other_kinds(resources: &[Resource<'_>], rows: &mut ParsedRows) {
    for Resource { kind, node } in resources {
        let text = match *kind {
            "Secret" => continue,
            "SealedSecret" | "ExternalSecret" => {
                format!("This {kind} holds no values. Export its Secret from the cluster.")
            }
            _ if node.has("data") || node.has("stringData") => {
                "The `kind` of this is not `Secret`, so it is passed over.".into()
            }
            _ => continue,
        };
        rows.remark(Level::Note, node.line, text);
    }
}

fn note_passed_over(secret: &Secret<'_>, choice: &SecretChoice, rows: &mut ParsedRows) {
    let text = if !secret.is_opaque() {
        "This Secret is not of the type `Opaque`, so it is passed over."
    } else if !choice.secret.is_empty() {
        "--secret does not name this Secret, so it is passed over."
    } else if secret.suggests_another_purpose() {
        "This Secret has an entry such as `password` or `token`, so it is passed over. \
         If it holds API keys, give --secret NAME."
    } else if secret.suggests_settings() {
        "This Secret has an entry that is named like an environment variable, or holds a word, a \
         host or a URL, so it is passed over. If it holds API keys, give --secret NAME."
    } else {
        "No policy or label in the file says that this Secret holds API keys, so it is passed \
         over. If it does, give --secret NAME or --all-secrets."
    };
    secret.note(secret.resource.node.line, text, rows);
}

/// The Secret is one key.
fn read_for_authorino(secret: &Secret<'_>, rows: &mut ParsedRows) {
    let labels = secret.resource.labels().entries();
    let labels: Vec<String> = labels
        .filter(|(name, _)| *name != AUTHORINO_LABEL)
        .map(|(name, value)| format!("{name}={}", value.text().unwrap_or_default()))
        .collect();
    let labels = match labels.as_slice() {
        [] => String::new(),
        labels => secret.hide_values(&format!(" (`{}`)", labels.join(","))),
    };
    for entry in &secret.entries {
        if entry.name != AUTHORINO_ENTRY {
            let text = "Only the entry `api_key` of this Secret is imported.";
            secret.note(entry.line, text, rows);
            continue;
        }
        let mut key = ExportedKey::new(&secret.hide_values(secret.resource.name()));
        key.warn(format!(
            "Authorino took this key only where a selector matched its namespace and \
             labels{labels}, and under that AuthConfig's rules. Neither is carried over, \
             so keep the key to its routes with permissions."
        ));
        add_entry(key, entry, rows);
    }
}

/// Each entry is a key, under the name of its client. `clients` are those that a policy uses.
fn read_for_envoy_gateway(
    secret: &Secret<'_>,
    clients: Option<&HashSet<&str>>,
    rows: &mut ParsedRows,
) {
    let secret_name = secret.hide_values(secret.resource.name());
    for entry in &secret.entries {
        if clients.is_some_and(|clients| !clients.contains(entry.name)) {
            let text = "An earlier Secret of the policy has this client, so this key never \
                worked, and is passed over.";
            secret.note(entry.line, text, rows);
            continue;
        }
        let value = entry.value.as_deref().unwrap_or_default();
        let mut key = ExportedKey::new(&hide_secret(entry.name, value));
        if settings::is_setting(value) {
            key.warn("This looks like a word or an address, which anybody could send as a key.");
        } else if clients.is_none() && settings::is_variable_name(entry.name) {
            key.warn(
                "This is named like an environment variable, and may be another service's key.",
            );
        }
        key.set_description(&format!("From the Secret {secret_name}"));
        key.warn(format!(
            "Envoy Gateway took this key only on the routes of a SecurityPolicy that names \
             `{secret_name}`, and under that policy's rules. Neither is carried over, \
             so keep the key to its routes with permissions."
        ));
        add_entry(key, entry, rows);
    }
}

fn add_entry(key: ExportedKey, entry: &Entry<'_>, rows: &mut ParsedRows) {
    match &entry.value {
        Ok(value) => key.add(entry.line, value, rows),
        Err(reason) => key.refuse(entry.line, "", reason, rows),
    }
}
