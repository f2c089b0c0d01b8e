//! Finds which Secrets the policies of Envoy Gateway and Authorino take their keys from.

use std::collections::{HashMap, HashSet};

use super::{Resource, Secret};
use crate::cli::import::gateways::node::Node;

/// For each Secret that a SecurityPolicy names, by its index, the clients whose keys count. Where
/// two Secrets of a policy have the same client, Envoy Gateway takes the first.
pub fn envoy_clients<'a>(
    resources: &[Resource<'a>],
    secrets: &[Secret<'a>],
    mut report_missing: impl FnMut(&Node),
) -> HashMap<usize, HashSet<&'a str>> {
    let mut clients: HashMap<usize, HashSet<&str>> = HashMap::new();
    for policy in resources.iter().filter(|r| r.kind == "SecurityPolicy") {
        let references = policy.node.get("spec").get("apiKeyAuth");
        let mut seen = HashSet::new();
        for reference in references.get("credentialRefs").items() {
            let namespace = reference.get("namespace").text().or(policy.namespace());
            let index = secrets.iter().position(|secret| {
                Some(secret.resource.name()) == reference.get("name").text()
                    && secret.resource.may_be_in(namespace)
            });
            let Some(index) = index else {
                report_missing(reference);
                continue;
            };
            let names = secrets[index].entries.iter().map(|entry| entry.name);
            let first_seen = names.filter(|name| seen.insert(*name));
            clients.entry(index).or_default().extend(first_seen);
        }
    }
    clients
}

/// An `apiKey` of Authorino's AuthConfig or of Kuadrant's AuthPolicy.
pub struct KeySelector<'a> {
    /// `None` if it may look in any.
    namespace: Option<&'a str>,
    api_key: &'a Node,
}

pub fn key_selectors<'a>(resources: &[Resource<'a>]) -> Vec<KeySelector<'a>> {
    let mut selectors = Vec::new();
    for policy in resources {
        if !matches!(policy.kind, "AuthConfig" | "AuthPolicy") {
            continue;
        }
        // Where it stands differs between the kinds and their versions.
        let mut found = Vec::new();
        policy.node.get("spec").find_all("apiKey", &mut found);
        for api_key in found {
            // Kuadrant puts an AuthPolicy's AuthConfig in a namespace of its own.
            let is_local =
                policy.kind == "AuthConfig" && api_key.get("allNamespaces").text() != Some("true");
            let namespace = if is_local { policy.namespace() } else { None };
            selectors.push(KeySelector { namespace, api_key });
        }
    }
    selectors
}

impl KeySelector<'_> {
    pub fn selects(&self, secret: &Resource<'_>) -> bool {
        let selector = self.api_key.get("selector");
        let label = |name: &str| secret.labels().get(name).text();
        let mut wanted = selector
            .get("matchLabels")
            .entries()
            .chain(self.api_key.get("labelSelectors").entries());
        let meets = |expression: &Node| {
            let value = label(expression.get("key").text().unwrap_or_default());
            let mut listed = expression.get("values").texts();
            match expression.get("operator").text() {
                Some("In") => listed.any(|listed| Some(listed) == value),
                Some("NotIn") => listed.all(|listed| Some(listed) != value),
                Some("Exists") => value.is_some(),
                Some("DoesNotExist") => value.is_none(),
                _ => false,
            }
        };
        secret.may_be_in(self.namespace)
            && wanted.all(|(name, value)| label(name) == value.text())
            && selector.get("matchExpressions").items().iter().all(meets)
    }
}
