//! Gathers Kong's consumers with their credentials, groups and plugins. decK nests these, a
//! database's export lists them apart, and the Admin API has pages of each.

use std::collections::HashMap;

use super::plugins::{Plugin, Scope};
use crate::cli::import::gateways::node::Node;

#[derive(Default)]
pub struct Consumer<'a> {
    /// `None` if the file only refers to it.
    pub node: Option<&'a Node>,
    /// How the file first named it.
    pub reference: &'a str,
    pub credentials: Vec<&'a Node>,
    pub acl_groups: Vec<&'a str>,
    /// Its consumer groups, by name.
    pub groups: Vec<&'a str>,
    pub plugins: Vec<Plugin<'a>>,
}

/// What a page of the Admin API lists, under its name in a declarative config.
pub fn list_name(entity: &Node) -> Option<&'static str> {
    let has_consumer = entity.has("consumer") || entity.has("consumer_id");
    if entity.has("config") && entity.has("name") {
        Some("plugins")
    } else if entity.has("secret") || entity.has("algorithm") {
        // A JWT credential has a `key` too, which is the public name of its issuer.
        None
    } else if has_consumer && entity.has("key") {
        Some("keyauth_credentials")
    } else if has_consumer && entity.has("group") {
        Some("acls")
    } else if !has_consumer && (entity.has("username") || entity.has("custom_id")) {
        Some("consumers")
    } else {
        None
    }
}

/// The entities of a page, or the one that the document is. A declarative config has none.
pub fn api_entities(document: &Node) -> &[Node] {
    if document.has("data") {
        document.get("data").items()
    } else if list_name(document).is_some() {
        document.items()
    } else {
        &[]
    }
}

#[derive(Default)]
pub struct Entities<'a> {
    pub consumers: Vec<Consumer<'a>>,
    /// Those that are for no single consumer.
    pub plugins: Vec<Plugin<'a>>,
    /// By id and by username.
    consumer_indexes: HashMap<&'a str, usize>,
    /// By id.
    group_names: HashMap<&'a str, &'a str>,
    /// decK's `_plugin_configs`, of every document.
    shared_configs: HashMap<&'a str, &'a Node>,
}

impl<'a> Entities<'a> {
    pub fn gather(documents: &[&'a Node]) -> Self {
        let mut entities = Self::default();
        let all = |name| list(documents, name);
        // What can be referred to comes first, since a reference may stand before it.
        for document in documents {
            let configs = document.get("_plugin_configs").entries();
            entities.shared_configs.extend(configs);
        }
        for group in all("consumer_groups") {
            let names = group.get("id").text().zip(group.get("name").text());
            entities.group_names.extend(names);
        }
        for consumer in all("consumers") {
            entities.add_consumer(consumer);
        }

        for group in all("consumer_groups") {
            entities.add_group(group);
        }
        for member in all("consumer_group_consumers") {
            let group = entities.group_name(member.get("consumer_group"));
            entities.owner_of(member).groups.extend(group);
        }
        for credential in all("keyauth_credentials") {
            entities.owner_of(credential).credentials.push(credential);
        }
        for acl in all("acls") {
            let group = acl.get("group").text();
            entities.owner_of(acl).acl_groups.extend(group);
        }
        for service in all("services") {
            entities.add_plugins_of("service", service);
            for route in service.get("routes").items() {
                entities.add_plugins_of("route", route);
            }
        }
        for route in all("routes") {
            entities.add_plugins_of("route", route);
        }
        for plugin in all("plugins") {
            entities.add_plugin(plugin, Scope::default());
        }
        entities
    }

    /// A consumer that is listed again, as in a second file, adds to the first.
    fn add_consumer(&mut self, node: &'a Node) {
        let names = ["username", "id"].map(|field| node.get(field).text());
        let mut names = names.into_iter().flatten();
        let first = names.next().or(node.get("custom_id").text());
        let index = self.consumer_index(first.unwrap_or_default());
        self.consumer_indexes.extend(names.map(|id| (id, index)));

        let groups = node.get("groups").items().iter();
        let groups: Vec<_> = groups.filter_map(|group| self.group_name(group)).collect();
        let plugins = node.get("plugins").items().iter();
        let plugins: Vec<_> = plugins
            .map(|plugin| self.plugin(plugin, Scope::default()))
            .collect();
        let acls = node.get("acls").items().iter();
        let acl_groups = acls.filter_map(|acl| acl.get("group").text());

        let consumer = &mut self.consumers[index];
        consumer.node.get_or_insert(node);
        consumer.groups.extend(groups);
        consumer.plugins.extend(plugins);
        consumer.acl_groups.extend(acl_groups);
        let credentials = node.get("keyauth_credentials").items();
        consumer.credentials.extend(credentials);
    }

    fn add_group(&mut self, node: &'a Node) {
        let group = self.group_name(node).or(Some("unnamed"));
        for member in node.get("consumers").items() {
            let index = self.consumer_index(reference(member).unwrap_or_default());
            self.consumers[index].groups.extend(group);
        }
        for plugin in node.get("plugins").items() {
            self.add_plugin(plugin, Scope { group, place: None });
        }
    }

    /// `kind` is `service` or `route`.
    fn add_plugins_of(&mut self, kind: &'static str, node: &'a Node) {
        let place = Some((kind, reference(node).unwrap_or("unnamed")));
        for plugin in node.get("plugins").items() {
            self.add_plugin(plugin, Scope { group: None, place });
        }
    }

    fn add_plugin(&mut self, node: &'a Node, nested_in: Scope<'a>) {
        let plugin = self.plugin(node, nested_in);
        if consumer_reference(node).is_some() {
            self.owner_of(node).plugins.push(plugin);
        } else {
            self.plugins.push(plugin);
        }
    }

    fn plugin(&self, node: &'a Node, nested_in: Scope<'a>) -> Plugin<'a> {
        let place_in = |kind| {
            let id = node.get(&format!("{kind}_id")).text();
            Some((kind, reference(node.get(kind)).or(id)?))
        };
        let group = self.group_name(node.get("consumer_group"));
        let shared = node.get("_config").text();
        Plugin {
            node,
            shared_config: shared.and_then(|name| self.shared_configs.get(name).copied()),
            scope: Scope {
                group: nested_in.group.or(group),
                place: nested_in
                    .place
                    .or(place_in("route"))
                    .or(place_in("service")),
            },
        }
    }

    fn group_name(&self, node: &'a Node) -> Option<&'a str> {
        let reference = reference(node)?;
        Some(self.group_names.get(reference).unwrap_or(&reference))
    }

    fn owner_of(&mut self, entity: &'a Node) -> &mut Consumer<'a> {
        let index = self.consumer_index(consumer_reference(entity).unwrap_or_default());
        &mut self.consumers[index]
    }

    /// Adds a consumer that is not known yet. Those without any name are each their own.
    fn consumer_index(&mut self, reference: &'a str) -> usize {
        if let Some(index) = self.consumer_indexes.get(reference) {
            return *index;
        }
        let index = self.consumers.len();
        self.consumers.push(Consumer {
            reference,
            ..Consumer::default()
        });
        if !reference.is_empty() {
            self.consumer_indexes.insert(reference, index);
        }
        index
    }
}

/// The entities of one kind, from every config and every page.
fn list<'a>(documents: &[&'a Node], name: &str) -> Vec<&'a Node> {
    let mut entities = Vec::new();
    for document in documents {
        entities.extend(document.get(name).items());
        let from_api = api_entities(document).iter();
        entities.extend(from_api.filter(|entity| list_name(entity) == Some(name)));
    }
    entities
}

/// An entity is referred to by a string, or by an object with its name or id.
fn reference(node: &Node) -> Option<&str> {
    let fields = ["username", "name", "id", "custom_id"];
    node.text()
        .or_else(|| fields.iter().find_map(|field| node.get(field).text()))
}

/// Before Kong 1.0 it was `consumer_id`.
fn consumer_reference(entity: &Node) -> Option<&str> {
    reference(entity.get("consumer")).or(entity.get("consumer_id").text())
}
