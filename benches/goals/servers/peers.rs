//! Envoy configs without Keyward: a bare proxy, and Envoy's own key filter with a rate limit.

use std::net::SocketAddr;

use serde_json::{Value, json};

use super::keyward::LIMIT;
use crate::load::traffic::Traffic;

/// It is named as Keyward's is, so that the upstream takes it for an identity.
const CLIENT_HEADER: &str = "x-keyward-key-id";

/// What stands in front of the router.
#[derive(Default)]
pub struct Filters {
    filters: Vec<Value>,
    clusters: Vec<Value>,
}

fn extension(name: &str, type_name: &str, mut config: Value) -> Value {
    config["@type"] = format!("type.googleapis.com/envoy.extensions.{type_name}").into();
    json!({"name": name, "typed_config": config})
}

fn address(addr: SocketAddr) -> Value {
    json!({"socket_address": {"address": addr.ip().to_string(), "port_value": addr.port()}})
}

fn cluster(name: &str, addr: SocketAddr) -> Value {
    let endpoints = json!([{"lb_endpoints": [{"endpoint": {"address": address(addr)}}]}]);
    json!({"name": name, "load_assignment": {"cluster_name": name, "endpoints": endpoints}})
}

impl Filters {
    /// The keys are in the config, in plain text. It has no scopes and records no usage.
    pub fn with_api_key_auth(mut self, traffic: &Traffic) -> Self {
        let credential = |(index, key)| json!({"key": key, "client": format!("key-{index}")});
        let credentials: Vec<Value> = traffic.secrets().enumerate().map(credential).collect();
        let config = json!({
            "credentials": credentials,
            "key_sources": [{"header": "x-api-key"}],
            "forwarding": {"header": CLIENT_HEADER, "hide_credentials": true},
        });
        let type_name = "filters.http.api_key_auth.v3.ApiKeyAuth";
        self.filters.push(extension("keys", type_name, config));
        self
    }

    /// One bucket for all keys.
    pub fn with_local_ratelimit(mut self) -> Self {
        let always = json!({"default_value": {"numerator": 100}});
        let config = json!({
            "stat_prefix": "quota",
            "token_bucket": {"max_tokens": LIMIT, "tokens_per_fill": LIMIT, "fill_interval": "60s"},
            "filter_enabled": always,
            "filter_enforced": always,
            "enable_x_ratelimit_headers": "DRAFT_VERSION_03",
        });
        let type_name = "filters.http.local_ratelimit.v3.LocalRateLimit";
        self.filters.push(extension("quota", type_name, config));
        self
    }

    /// Counts each key in the rate limit service at `addr`.
    pub fn with_rate_limit_service(mut self, addr: SocketAddr) -> Self {
        let by_key = json!({"header_name": CLIENT_HEADER, "descriptor_key": "quota"});
        let config = json!({
            "domain": "keyward",
            "timeout": "1s",
            "failure_mode_deny": true,
            "rate_limit_service": {"grpc_service": {"envoy_grpc": {"cluster_name": "quota"}}},
            "rate_limits": [{"actions": [{"request_headers": by_key}]}],
        });
        let type_name = "filters.http.ratelimit.v3.RateLimit";
        self.filters.push(extension("quota", type_name, config));

        let options = "envoy.extensions.upstreams.http.v3.HttpProtocolOptions";
        let mut service = cluster("quota", addr);
        service["typed_extension_protocol_options"] = json!({options: {
            "@type": format!("type.googleapis.com/{options}"),
            "explicit_http_config": {"http2_protocol_options": {}},
        }});
        self.clusters.push(service);
        self
    }

    pub fn is_empty(&self) -> bool {
        self.filters.is_empty()
    }

    /// As JSON, which is YAML too.
    pub fn into_config(mut self, listen: SocketAddr, upstream: SocketAddr) -> String {
        let router = extension("router", "filters.http.router.v3.Router", json!({}));
        self.filters.push(router);
        self.clusters.push(cluster("upstream", upstream));
        let route = json!({"match": {"prefix": "/"}, "route": {"cluster": "upstream"}});
        let host = json!({"name": "everything", "domains": ["*"], "routes": [route]});
        let manager = extension(
            "http",
            "filters.network.http_connection_manager.v3.HttpConnectionManager",
            json!({
                "stat_prefix": "gateway",
                "use_remote_address": true,
                "route_config": {"virtual_hosts": [host]},
                "http_filters": self.filters,
            }),
        );
        let listener =
            json!({"address": address(listen), "filter_chains": [{"filters": [manager]}]});
        json!({"static_resources": {"listeners": [listener], "clusters": self.clusters}})
            .to_string()
    }
}
