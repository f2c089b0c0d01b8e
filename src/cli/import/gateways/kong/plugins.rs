//! Carries a Kong plugin over to a key where Keyward has its counterpart, and words the loss where
//! it has none.

use serde_json::Value;

use crate::cli::import::gateways::exported_key::ExportedKey;
use crate::cli::import::gateways::node::Node;
use crate::cli::import::remarks::Level;
use crate::model::limits::Window;

/// Those that refuse nobody who has a key. Any other may, a custom one included.
const HARMLESS: [&str; 22] = [
    "acme",
    "correlation-id",
    "cors",
    "datadog",
    "file-log",
    "grpc-gateway",
    "grpc-web",
    "http-log",
    "key-auth",
    "key-auth-enc",
    "loggly",
    "opentelemetry",
    "prometheus",
    "proxy-cache",
    "request-transformer",
    "request-transformer-advanced",
    "statsd",
    "statsd-advanced",
    "syslog",
    "tcp-log",
    "udp-log",
    "zipkin",
];
/// Those whose global instance says the same as one on each consumer.
const PER_KEY: [&str; 3] = ["ip-restriction", "rate-limiting", "rate-limiting-advanced"];

#[derive(Clone, Copy, Default)]
pub struct Scope<'a> {
    /// A consumer group.
    pub group: Option<&'a str>,
    /// `service` or `route`, and its name.
    pub place: Option<(&'static str, &'a str)>,
}

pub struct Plugin<'a> {
    pub node: &'a Node,
    /// What `_config` names.
    pub shared_config: Option<&'a Node>,
    pub scope: Scope<'a>,
}

impl<'a> Plugin<'a> {
    pub fn name(&self) -> &'a str {
        self.node.get("name").text().unwrap_or("unnamed")
    }

    pub fn is_enabled(&self) -> bool {
        let enabled = self.node.get("enabled").text().unwrap_or_default();
        // Kong and decK read YAML 1.1, which has these words for false.
        !matches!(&*enabled.to_lowercase(), "false" | "no" | "off")
    }

    pub fn is_harmless(&self) -> bool {
        HARMLESS.contains(&self.name())
    }

    pub fn can_be_per_key(&self) -> bool {
        PER_KEY.contains(&self.name())
    }

    /// Whether it runs on only some of a caller's requests.
    pub fn is_partial(&self) -> bool {
        let protocols = self.node.get("protocols");
        let skips_https = !protocols.is_null() && !protocols.texts().any(|name| name == "https");
        self.scope.place.is_some()
            || skips_https
            || !self.node.get("condition").is_null()
            || !self.setting("trigger").is_null()
    }

    fn setting(&self, name: &str) -> &'a Node {
        let own = self.node.get("config").get(name);
        match self.shared_config {
            Some(shared) if own.is_null() => shared.get(name),
            _ => own,
        }
    }

    /// A list under its name, or under the one that it had before Kong 2.1.
    fn list(&self, name: &str, old_name: &str) -> Vec<&'a str> {
        let old = self.setting(old_name).texts();
        self.setting(name).texts().chain(old).collect()
    }

    /// What to say when it is not carried over.
    pub fn loss(&self) -> (Level, String) {
        let mut text = format!("The plugin `{}`", self.name());
        if let Some(group) = self.scope.group {
            text += &format!(" of the consumer group `{group}`");
        }
        if let Some((kind, name)) = self.scope.place {
            text += &format!(" on the {kind} `{name}`");
        }
        text += " is not carried over.";
        if self.name() == "acl" {
            text += &self.acl_advice();
        }
        if self.is_harmless() {
            (Level::Note, text)
        } else {
            (Level::Warning, text)
        }
    }

    fn acl_advice(&self) -> String {
        let allowed = self.list("allow", "whitelist");
        if allowed.is_empty() {
            let denied = self.list("deny", "blacklist").join("`, `");
            return format!(" It refused `{denied}`, and a route cannot refuse a permission.");
        }
        let allowed = allowed.join("`, `");
        format!(" It let in only `{allowed}`, so have those routes ask for a permission.")
    }

    pub fn report_loss(&self, key: &mut ExportedKey) {
        match self.loss() {
            (Level::Warning, text) => key.warn(text),
            (Level::Note, text) => key.note(text),
        }
    }

    /// `key_count` is how many keys the consumer has.
    pub fn apply(&self, key: &mut ExportedKey, key_count: usize) {
        match self.name() {
            "ip-restriction" => self.apply_addresses(key),
            "rate-limiting" | "rate-limiting-advanced" => self.apply_limits(key, key_count),
            "request-termination" => {
                key.set("enabled", false);
                key.note("`request-termination` shut this consumer out, so its key is revoked.");
            }
            _ => self.report_loss(key),
        }
    }

    fn apply_addresses(&self, key: &mut ExportedKey) {
        let allowed = self.list("allow", "whitelist");
        if !self.list("deny", "blacklist").is_empty() {
            key.warn(
                "The `deny` list of `ip-restriction` is not carried over. \
                 A key only has addresses that it allows.",
            );
        } else if allowed.is_empty() {
            self.report_loss(key);
        }
        if !allowed.is_empty() {
            key.set("allowed_ips", allowed);
        }
    }

    fn apply_limits(&self, key: &mut ExportedKey, key_count: usize) {
        let name = self.name();
        let counted_by = self.setting("limit_by").text();
        let counted_by = counted_by.or(self.setting("identifier").text());
        let counted_by = counted_by.unwrap_or("consumer");
        let limits = self.limits();
        if limits.is_empty() {
            return self.report_loss(key);
        }
        if !matches!(counted_by, "consumer" | "credential") {
            return key.warn(format!(
                "`{name}` counts by `{counted_by}` and not by key, so it is not carried over."
            ));
        }
        for (window, count) in limits {
            let (Ok(window), Ok(count)) = (window.parse::<Window>(), count.parse::<u64>()) else {
                key.warn(format!(
                    "The limit of `{name}` for the window `{window}` is not carried over."
                ));
                continue;
            };
            // Both plugins may limit the same window.
            let limit = key.entry("limits", &window.to_string());
            *limit = Value::from(limit.as_u64().map_or(count, |other| other.min(count)));
        }
        if counted_by == "consumer" && key_count > 1 {
            key.warn(format!(
                "The consumer's keys shared the limits of `{name}`, and here each has them whole."
            ));
        }
        if name == "rate-limiting-advanced" && self.setting("window_type").text() != Some("fixed") {
            key.warn(format!(
                "The windows of `{name}` slid. Here they do only if the plan's `algorithm` says so."
            ));
        }
    }

    /// Each window, as Keyward would write it, and the text of its count.
    fn limits(&self) -> Vec<(String, &'a str)> {
        let periods = ["second", "minute", "hour", "day", "month", "year"].into_iter();
        let by_period = periods.filter_map(|name| Some((name.into(), self.setting(name).text()?)));
        let windows = self.setting("window_size").texts().map(window_name);
        let by_size = windows.zip(self.setting("limit").texts());
        by_period.chain(by_size).collect()
    }
}

fn window_name(seconds: &str) -> String {
    match seconds {
        "1" => "second".into(),
        _ => format!("{seconds}s"),
    }
}
