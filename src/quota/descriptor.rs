//! The string that ext_authz hands to the rate limit service through Envoy. It holds the whole
//! charge, so that service needs no database.
//!
//! Replicas of two releases read each other's, so the layout changes only with `VERSION`. It is
//! base64 of these fields, big-endian, with their sizes in bytes:
//!
//! ```text
//! head       version 1, fails_closed 1, request id 16, workspace 8, cost 8
//! each rule  scope 1, window 1, sliding 1, owner 16, limit 8, enforced limit 8 (all ones for none)
//! ```

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::{Buf, BufMut};

use super::charge::{Charge, Rule, Scope};
use crate::model::limits::{MAX_LIMIT, Window};
use crate::model::names::WorkspaceId;
use crate::model::problem::RequestId;

const VERSION: u8 = 1;
const HEAD_BYTES: usize = 34;
const RULE_BYTES: usize = 35;
const NOT_ENFORCED: u64 = u64::MAX;
/// Three owners, with five windows each.
const MAX_RULES: usize = 15;

#[derive(Debug, PartialEq, Eq)]
pub struct Descriptor {
    pub request: RequestId,
    /// While Redis is down, the request is refused, and not counted locally.
    pub fails_closed: bool,
    pub charge: Charge,
}

impl Descriptor {
    pub fn encode(&self) -> String {
        let mut bytes = Vec::with_capacity(HEAD_BYTES + RULE_BYTES * self.charge.rules.len());
        bytes.put_slice(&[VERSION, self.fails_closed.into()]);
        bytes.put_u128(self.request.0);
        bytes.put_i64(self.charge.workspace.0);
        bytes.put_u64(self.charge.cost);
        for rule in &self.charge.rules {
            bytes.put_slice(&[
                rule.scope.number(),
                rule.window.number(),
                rule.sliding.into(),
            ]);
            bytes.put_u128(rule.owner);
            bytes.put_u64(rule.limit);
            bytes.put_u64(rule.enforced_limit.unwrap_or(NOT_ENFORCED));
        }
        URL_SAFE_NO_PAD.encode(bytes)
    }

    /// `None` if the text is not one that [`Self::encode`] wrote.
    pub fn decode(text: &[u8]) -> Option<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
        let (mut head, records) = bytes.split_at_checked(HEAD_BYTES)?;
        let has_whole_rules = records.len() % RULE_BYTES == 0;
        if head.get_u8() != VERSION || !has_whole_rules || records.len() > MAX_RULES * RULE_BYTES {
            return None;
        }
        let fails_closed = head.get_u8() != 0;
        let request = RequestId(head.get_u128());
        let charge = Charge {
            workspace: WorkspaceId(head.get_i64()),
            cost: within_max_limit(head.get_u64())?,
            rules: records
                .chunks(RULE_BYTES)
                .map(decode_rule)
                .collect::<Option<_>>()?,
        };
        Some(Self {
            request,
            fails_closed,
            charge,
        })
    }
}

fn decode_rule(mut record: &[u8]) -> Option<Rule> {
    Some(Rule {
        scope: Scope::from_number(record.get_u8())?,
        window: Window::from_number(record.get_u8())?,
        sliding: record.get_u8() != 0,
        owner: record.get_u128() & !0xff,
        limit: within_max_limit(record.get_u64())?,
        enforced_limit: match record.get_u64() {
            NOT_ENFORCED => None,
            limit => Some(within_max_limit(limit)?),
        },
    })
}

fn within_max_limit(number: u64) -> Option<u64> {
    (number <= MAX_LIMIT).then_some(number)
}
