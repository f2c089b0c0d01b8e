//! The string that ext_authz hands to the rate limit service through Envoy. It holds the whole
//! charge, so that service needs no database.
//!
//! It is base64 of a version byte and a body. Every release reads the `fixed` body, so a charge
//! that fits that is always sent in it. Any other is `protobuf`, which release 0.1.0 cannot read,
//! and lets pass uncounted. So it may be sent only to a service that is known to be newer.

mod fixed;
pub(super) mod protobuf;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::charge::Charge;
use crate::model::limits::MAX_LIMIT;
use crate::model::problem::RequestId;

const FIXED: u8 = 1;
const PROTOBUF: u8 = 2;

#[derive(Debug, PartialEq, Eq)]
pub struct Descriptor {
    pub request: RequestId,
    /// While Redis is down, the request is refused, and not counted locally.
    pub fails_closed: bool,
    /// Its rules do not say where their figures come from.
    pub charge: Charge,
}

#[derive(Debug, PartialEq, Eq)]
pub enum DescriptorError {
    /// No release writes such a text.
    Foreign,
    /// It may be of a later release: its version or one of its rules is unknown.
    Unreadable,
}

impl Descriptor {
    /// Whether the rate limit service of every release can read a descriptor of this charge.
    pub fn suits_every_release(charge: &Charge) -> bool {
        fixed::can_hold(charge)
    }

    pub fn encode(&self) -> String {
        let mut bytes = Vec::with_capacity(256);
        if fixed::can_hold(&self.charge) {
            bytes.push(FIXED);
            fixed::encode(self, &mut bytes);
        } else {
            bytes.push(PROTOBUF);
            protobuf::encode(self, &mut bytes);
        }
        URL_SAFE_NO_PAD.encode(bytes)
    }

    pub fn decode(text: &[u8]) -> Result<Self, DescriptorError> {
        let bytes = URL_SAFE_NO_PAD.decode(text).unwrap_or_default();
        let descriptor = match bytes.split_first().ok_or(DescriptorError::Foreign)? {
            (&FIXED, body) => fixed::decode(body),
            (&PROTOBUF, body) => protobuf::decode(body),
            _ => None,
        };
        descriptor.ok_or(DescriptorError::Unreadable)
    }
}

fn within_max_limit(number: u64) -> Option<u64> {
    (number <= MAX_LIMIT).then_some(number)
}
