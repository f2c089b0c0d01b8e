//! Envoy's dynamic metadata, which carries a decision to the later filters and to the access log.
//! Users' Envoy configs refer to these names.

use envoy_types::pb::envoy::config::core::v3::Metadata;
use envoy_types::pb::google::protobuf::value::Kind;
use envoy_types::pb::google::protobuf::{Struct, Value};
use smallvec::SmallVec;

use crate::gateway::{Decision, MeteringMode};
use crate::model::meter::MeterReading;

/// Where Envoy keeps the metadata of a check's response.
pub const NAMESPACE: &str = "envoy.filters.http.ext_authz";

/// Comes back in the access-log entry.
pub const USAGE: &str = "usage";
/// Turns on the ext_proc filter, and comes back in its first message.
pub const SHAPING: &str = "shaping";
/// Turns on the ext_proc filter, in the mode that its value names.
pub const METERING: &str = "metering";
/// Comes back to ext_proc and in the access-log entry.
pub const HOLD: &str = "hold";
/// Turns on the access log for slots, and comes back in its entries.
pub const SLOT: &str = "slot";
/// The descriptor for the rate limit filter that fails open.
pub const QUOTA: &str = "quota";
/// The descriptor for the rate limit filter that fails closed.
pub const QUOTA_STRICT: &str = "quota_strict";
/// For the 503 that Envoy writes itself if the upstream is down.
pub const REQUEST_ID: &str = "request_id";
/// Not Keyward's own: the filter `keyward.grpc_status` of the Envoy config adds it.
pub const GRPC_WEB: &str = "grpc_web";

/// Where ext_proc leaves its one field, [`READING`], for the access log.
pub const METER_NAMESPACE: &str = "keyward.meter";
pub const READING: &str = "reading";

pub fn from_decision(decision: &Decision) -> SmallVec<[(&'static str, String); 4]> {
    let mut fields = SmallVec::new();
    if let Some(quota) = &decision.quota {
        let name = if quota.fails_closed {
            QUOTA_STRICT
        } else {
            QUOTA
        };
        fields.push((name, quota.encode()));
    }
    if let Some(ticket) = &decision.slots {
        fields.push((SLOT, ticket.to_text()));
    }
    if let Some(ticket) = &decision.holds {
        fields.push((HOLD, ticket.to_text()));
    }
    if let Some(mode) = decision.metering {
        let name = match mode {
            MeteringMode::Headers => "headers",
            MeteringMode::Response => "response",
            MeteringMode::Both => "both",
        };
        fields.push((METERING, name.into()));
    }
    if let Some(usage) = &decision.usage {
        fields.push((USAGE, usage.to_text()));
    }
    if let Some(shaping) = &decision.shaping {
        fields.push((SHAPING, shaping.to_text()));
    }
    if decision.is_checked && decision.local_reply.is_none() {
        fields.push((REQUEST_ID, decision.id.to_string()));
    }
    fields
}

pub fn to_struct(fields: impl IntoIterator<Item = (&'static str, String)>) -> Struct {
    let field = |(name, text): (&str, String)| {
        (
            name.to_owned(),
            Value {
                kind: Some(Kind::StringValue(text)),
            },
        )
    };
    Struct {
        fields: fields.into_iter().map(field).collect(),
    }
}

/// What ext_proc sends to set [`READING`].
pub fn from_reading(reading: MeterReading) -> Struct {
    let fields = Value {
        kind: Some(Kind::StructValue(to_struct([(READING, reading.to_text())]))),
    };
    Struct {
        fields: [(METER_NAMESPACE.to_owned(), fields)].into(),
    }
}

/// A field of the check's metadata, as Envoy forwards it to ext_proc.
pub fn forwarded<'a>(context: &'a Metadata, name: &str) -> Option<&'a str> {
    let value = context.filter_metadata.get(NAMESPACE)?.fields.get(name)?;
    match value.kind.as_ref()? {
        Kind::StringValue(text) => Some(text),
        _ => None,
    }
}
