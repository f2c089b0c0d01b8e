//! Reads Kong's declarative config, and pages of its Admin API. Each credential of `key-auth`
//! becomes a key, under the terms of its consumer.

mod entities;
mod plugins;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use self::entities::{Consumer, Entities, api_entities, list_name};
use self::plugins::Plugin;
use super::exported_key::{ExportedKey, hide_secret};
use super::node::Node;
use crate::cli::import::remarks::Level;
use crate::cli::import::rows::ParsedRows;
use crate::model::names::check_identifier;
use crate::model::time::{SECOND, Timestamp};

/// Of a declarative config, of a page, and of a single credential.
pub const TELLING_FIELDS: [&str; 6] = [
    "_format_version",
    "consumers",
    "services",
    "keyauth_credentials",
    "data",
    "consumer",
];
const OTHER_CREDENTIALS: [&str; 6] = [
    "basicauth_credentials",
    "hmacauth_credentials",
    "jwt_secrets",
    "keyauth_enc_credentials",
    "mtls_auth_credentials",
    "oauth2_credentials",
];
const CREDENTIAL_FIELDS: [&str; 9] = [
    "id",
    "key",
    "ttl",
    "tags",
    "consumer",
    "consumer_id",
    "created_at",
    "updated_at",
    "ws_id",
];
/// Kong takes no longer `ttl`. A larger number is the Unix time that `db_export` writes there.
const MAX_TTL_SECONDS: i64 = 100_000_000;
/// The end of the year 9000.
const MAX_UNIX_SECONDS: i64 = 221_876_928_000;

/// `written_at` is when the file was written, if that is known.
pub fn read(documents: &[&Node], written_at: Option<Timestamp>, rows: &mut ParsedRows) {
    check_configs(documents, rows);
    check_pages(documents, rows);
    let entities = Entities::gather(documents);
    let shared = SharedPlugins::sort(&entities, rows);
    let written_at = written_at.unwrap_or_else(Timestamp::now);
    for consumer in &entities.consumers {
        if let Some(node) = consumer.node {
            note_other_credentials(node, rows);
        } else if consumer.credentials.is_empty() {
            warn_of_unknown_consumer(consumer, rows);
        }
        let mut terms = identify(consumer);
        shared.apply(consumer, &mut terms);
        grant_acl_groups(consumer, &mut terms);
        for credential in &consumer.credentials {
            read_credential(credential, terms.clone(), written_at, rows);
        }
    }
}

/// Says what a declarative config's own fields mean for the import.
fn check_configs(documents: &[&Node], rows: &mut ParsedRows) {
    let has_any = |names: &[&str]| {
        let mut fields = documents.iter().flat_map(|document| document.entries());
        fields.any(|(name, _)| names.contains(&name))
    };
    if let Some(first) = documents.first()
        && has_any(&["consumers", "keyauth_credentials"])
        && !has_any(&["services", "routes", "plugins"])
    {
        let text = "The file has no services, routes or global plugins. If another file restricts \
            these keys, that is not carried over. `deck file merge` joins them.";
        rows.remark(Level::Warning, first.line, text);
    }
    let mut first_workspace = None;
    for document in documents {
        note_other_credentials(document, rows);
        let tags = document.get("_info").get("select_tags");
        if !tags.items().is_empty() {
            let text = "The file has only what carries its `select_tags`. \
                Any other plugin that restricts these keys is not carried over.";
            rows.remark(Level::Warning, tags.line, text);
        }
        let workspace = document.get("_workspace");
        let Some(name) = workspace.text() else {
            continue;
        };
        if *first_workspace.get_or_insert(name) != name {
            let reason = "This is a second of Kong's workspaces. Import each by itself.";
            rows.field_error(workspace.line, "_workspace", reason);
        }
        let text = format!("Kong's workspace `{name}` plays no part. --workspace names Keyward's.");
        rows.remark(Level::Note, workspace.line, text);
    }
}

/// Says what the Admin API's pages lack.
fn check_pages(documents: &[&Node], rows: &mut ParsedRows) {
    let mut last_pages = BTreeMap::new();
    for document in documents {
        let Some(first) = api_entities(document).first() else {
            continue;
        };
        if let Some(name) = list_name(first) {
            last_pages.insert(name, document);
        } else {
            let text = "This lists no `key-auth` credentials, consumers, ACLs or plugins, \
                so it is passed over.";
            rows.remark(Level::Note, document.line, text);
        }
    }
    for (name, page) in &last_pages {
        let next = page.get("next");
        if next.is_null() {
            continue;
        }
        let level = match *name {
            "keyauth_credentials" => Level::Note,
            _ => Level::Warning,
        };
        let text = format!(
            "More pages of `{name}` follow this one, and are not in the file. \
             Append each page that `next` names."
        );
        rows.remark(level, next.line, text);
    }
    let Some(page) = last_pages.get("keyauth_credentials") else {
        return;
    };
    for name in ["plugins", "acls"] {
        if !last_pages.contains_key(name) {
            let text = format!(
                "The file has nothing from `/{name}`. If Kong restricts these keys there, that is \
                 not carried over. Append that answer, or export with `deck gateway dump`."
            );
            rows.remark(Level::Warning, page.line, text);
        }
    }
}

fn note_other_credentials(holder: &Node, rows: &mut ParsedRows) {
    for name in OTHER_CREDENTIALS {
        if let Some(first) = holder.get(name).items().first() {
            let text = format!("`{name}` are not imported, only `keyauth_credentials`.");
            rows.remark(Level::Note, first.line, text);
        }
    }
}

/// It may be one of the file's consumers, under an id that the file does not give.
fn warn_of_unknown_consumer(consumer: &Consumer<'_>, rows: &mut ParsedRows) {
    for plugin in consumer.plugins.iter().filter(|plugin| plugin.is_enabled()) {
        let (level, text) = plugin.loss();
        let text = text + " The file does not have the consumer that it names.";
        rows.remark(level, plugin.node.line, text);
    }
}

/// The plugins that hold for more than one consumer.
#[derive(Default)]
struct SharedPlugins<'a> {
    by_group: HashMap<&'a str, Vec<&'a Plugin<'a>>>,
    global: Vec<&'a Plugin<'a>>,
}

impl<'a> SharedPlugins<'a> {
    /// Reports those that cannot be pinned on keys.
    fn sort(entities: &'a Entities<'a>, rows: &mut ParsedRows) -> Self {
        let consumers = entities.consumers.iter();
        let with_members: HashSet<_> = consumers.flat_map(|consumer| &consumer.groups).collect();
        let enabled = || entities.plugins.iter().filter(|plugin| plugin.is_enabled());
        // An instance on a service or a route takes the global one's place there.
        let varying: HashSet<&str> = enabled()
            .filter(|plugin| plugin.is_partial())
            .map(Plugin::name)
            .collect();
        let mut shared = Self::default();
        for plugin in enabled() {
            match plugin.scope.group {
                Some(group) if with_members.contains(&group) => {
                    shared.by_group.entry(group).or_default().push(plugin);
                }
                None if plugin.can_be_per_key() && !varying.contains(plugin.name()) => {
                    shared.global.push(plugin);
                }
                _ if plugin.is_harmless() => {}
                _ => {
                    let (level, text) = plugin.loss();
                    rows.remark(level, plugin.node.line, text);
                }
            }
        }
        shared
    }

    /// Kong runs one instance of a plugin: the consumer's, else a group's, else the global one.
    fn apply(&self, consumer: &Consumer<'_>, key: &mut ExportedKey) {
        let own = consumer.plugins.iter().filter(|plugin| plugin.is_enabled());
        let groups: BTreeSet<_> = consumer.groups.iter().collect();
        let of_groups = groups
            .into_iter()
            .filter_map(|name| self.by_group.get(name));
        let shared = of_groups.flatten().chain(&self.global).copied();
        let mut applied: HashMap<&str, &Plugin<'_>> = HashMap::new();
        for plugin in own.chain(shared) {
            if plugin.is_partial() {
                plugin.report_loss(key);
            } else if let Some(earlier) = applied.get(plugin.name()) {
                if earlier.scope.group.is_some() && plugin.scope.group.is_some() {
                    plugin.report_loss(key);
                }
            } else {
                applied.insert(plugin.name(), plugin);
                plugin.apply(key, consumer.credentials.len());
            }
        }
    }
}

/// Names the key after its consumer. The metadata has what Kong told the upstream of it.
fn identify(consumer: &Consumer<'_>) -> ExportedKey {
    let hide_secrets = |text: &str| {
        let credentials = consumer.credentials.iter();
        let secrets = credentials.filter_map(|credential| credential.get("key").text());
        secrets.fold(text.to_owned(), |text, secret| hide_secret(&text, secret))
    };
    let text_of = |field| consumer.node?.get(field).text();
    let names = [
        text_of("username"),
        text_of("custom_id"),
        Some(consumer.reference),
    ];
    let name = names.into_iter().flatten().find(|name| !name.is_empty());
    let mut key = ExportedKey::new(&hide_secrets(name.unwrap_or("unnamed")));
    for field in ["id", "username", "custom_id"] {
        if let Some(text) = text_of(field) {
            *key.entry("metadata", &format!("consumer_{field}")) = hide_secrets(text).into();
        }
    }
    let mut holders = consumer.credentials.iter().chain(&consumer.node);
    if holders.any(|node| !node.get("tags").items().is_empty()) {
        key.note("Tags are not carried over.");
    }
    key
}

/// The prefix keeps a group named `admin` from becoming the permission of that name.
fn grant_acl_groups(consumer: &Consumer<'_>, key: &mut ExportedKey) {
    let groups: BTreeSet<_> = consumer.acl_groups.iter().collect();
    let mut permissions = Vec::new();
    for group in groups {
        if check_identifier(group, 100, "_-./").is_ok() {
            permissions.push(format!("acl:{group}"));
        } else {
            key.warn(format!(
                "The ACL group `{group}` cannot be a permission's name, and is not carried over."
            ));
        }
    }
    if !permissions.is_empty() {
        key.set("permissions", permissions);
        key.warn(
            "Each ACL group becomes the permission `acl:GROUP`. \
             That keeps nobody out until the config's routes ask for it.",
        );
    }
}

fn read_credential(
    node: &Node,
    mut key: ExportedKey,
    written_at: Timestamp,
    rows: &mut ParsedRows,
) {
    let Some(secret) = node.get("key").text() else {
        let reason = "There is none, so Kong made one up. `deck gateway dump` has it.";
        return key.refuse(node.line, "key", reason, rows);
    };
    if secret.contains("${{") {
        let reason = "This is a template. `deck file render --populate-env-vars` fills it in.";
        return key.refuse(node.line, "key", reason, rows);
    }
    key.warn_of_other_fields(node, &CREDENTIAL_FIELDS);
    let ttl = node.get("ttl");
    if !ttl.is_null() {
        let seconds = ttl.text().and_then(|text| text.parse::<i64>().ok());
        let expiry = match seconds {
            Some(..=0) => Timestamp(0),
            Some(seconds @ 1..=MAX_TTL_SECONDS) => {
                key.warn(format!(
                    "`ttl` is counted from when the file was last written, {written_at}. \
                     If it was exported earlier, the key lives that much longer."
                ));
                written_at.plus(seconds * SECOND)
            }
            Some(seconds @ 1..=MAX_UNIX_SECONDS) => Timestamp(seconds * SECOND),
            _ => return key.refuse(ttl.line, "ttl", "Expected a number of seconds.", rows),
        };
        key.set("expires_at", expiry.to_string());
    }
    key.add(node.line, secret, rows);
}
