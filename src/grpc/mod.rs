//! The services that Envoy calls. They convert at the edge and hold no rules.

mod access_log;
mod authz;
mod backlog;
mod check_reply;
mod ext_proc;
mod outcome;
mod rate_limit;
mod router;
mod views;

use envoy_types::pb::envoy::config::core::v3::HeaderValue;
use envoy_types::pb::google::protobuf::{Struct, Value, value};

pub use self::access_log::access_log_service;
pub use self::authz::authz_service;
pub use self::ext_proc::ext_proc_service;
pub use self::rate_limit::rate_limit_service;
pub use self::router::Router;

/// Where Envoy keeps the metadata of a decision.
const AUTHZ_NAMESPACE: &str = "envoy.filters.http.ext_authz";

/// Envoy ignores `raw_value` in the replies of these services.
fn header(name: impl Into<String>, value: String) -> HeaderValue {
    HeaderValue {
        key: name.into(),
        value,
        raw_value: Vec::new(),
    }
}

/// Dynamic metadata, for Envoy's later filters and its access log.
fn metadata(fields: impl IntoIterator<Item = (&'static str, String)>) -> Struct {
    let field = |(name, text): (&str, String)| {
        (
            name.to_owned(),
            Value {
                kind: Some(value::Kind::StringValue(text)),
            },
        )
    };
    Struct {
        fields: fields.into_iter().map(field).collect(),
    }
}
