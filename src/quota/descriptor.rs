//! The string that ext_authz hands to the rate limit service through Envoy. It holds the whole charge, so that
//! service needs no database.
//!
//! It is base64 of a fixed-size head, which starts with a version, and a fixed-size record for each rule.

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
/// Three owners, with five windows each.
const MAX_RULES: usize = 15;

#[derive(Debug, PartialEq, Eq)]
pub struct Descriptor {
    pub request: RequestId,
    /// Whether the route fails closed.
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
            bytes.put_u64(rule.enforced_limit.unwrap_or(u64::MAX));
        }
        URL_SAFE_NO_PAD.encode(bytes)
    }

    pub fn decode(text: &[u8]) -> Option<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
        let (mut head, records) = bytes.split_at_checked(HEAD_BYTES)?;
        if head.get_u8() != VERSION
            || records.len() % RULE_BYTES != 0
            || records.len() > MAX_RULES * RULE_BYTES
        {
            return None;
        }
        let figure = |figure: u64| Some(figure).filter(|figure| *figure <= MAX_LIMIT);
        let rule = |mut record: &[u8]| {
            Some(Rule {
                scope: Scope::from_number(record.get_u8())?,
                window: Window::from_number(record.get_u8())?,
                sliding: record.get_u8() != 0,
                owner: record.get_u128() & !0xff,
                limit: figure(record.get_u64())?,
                enforced_limit: figure(record.get_u64()),
            })
        };
        let (fails_closed, request, workspace) = (
            head.get_u8() != 0,
            RequestId(head.get_u128()),
            WorkspaceId(head.get_i64()),
        );
        let rules = records
            .chunks(RULE_BYTES)
            .map(rule)
            .collect::<Option<_>>()?;
        Some(Self {
            request,
            fails_closed,
            charge: Charge {
                workspace,
                cost: figure(head.get_u64())?,
                rules,
            },
        })
    }
}
