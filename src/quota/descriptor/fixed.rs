//! The body of a descriptor that has only a plan's basic windows. Its layout never changes: these
//! fields, big-endian, with their sizes in bytes.
//!
//! ```text
//! head       fails_closed 1, request id 16, workspace 8, cost 8
//! each rule  scope 1, window 1, sliding 1, owner 16, limit 8, enforced limit 8 (all ones for none)
//! ```

use bytes::{Buf, BufMut};

use super::{Descriptor, within_max_limit};
use crate::model::limits::Window;
use crate::model::limits::{FigureSource, Scope};
use crate::model::names::WorkspaceId;
use crate::model::problem::RequestId;
use crate::policy::limit::LimitLabel;
use crate::quota::charge::Charge;
use crate::quota::rule::{Measure, Rule};

const HEAD_BYTES: usize = 33;
const RULE_BYTES: usize = 35;
const NOT_ENFORCED: u64 = u64::MAX;
/// Three owners, with five windows each.
const MAX_RULES: usize = 15;
const SCOPES: [Scope; 4] = [Scope::Key, Scope::Subscriber, Scope::Site, Scope::Workspace];

pub fn can_hold(charge: &Charge) -> bool {
    let is_plain = |rule: &Rule| {
        let follows_the_calendar =
            matches!(rule.measure, Measure::Window { period, .. } if period.turns.is_none());
        follows_the_calendar
            && rule.basic_number().is_some()
            && SCOPES.contains(&rule.scope)
            && rule.cost == cost_of(charge)
            && !rule.is_hold
    };
    charge.rules.len() <= MAX_RULES && charge.rules.iter().all(is_plain)
}

fn cost_of(charge: &Charge) -> u64 {
    charge.rules.first().map_or(0, |rule| rule.cost)
}

/// The charge must be one that it [`can_hold`].
pub fn encode(descriptor: &Descriptor, bytes: &mut Vec<u8>) {
    let charge = &descriptor.charge;
    bytes.put_u8(descriptor.fails_closed.into());
    bytes.put_u128(descriptor.request.0);
    bytes.put_i64(charge.workspace.0);
    bytes.put_u64(cost_of(charge));
    for rule in &charge.rules {
        let is_sliding = matches!(rule.measure, Measure::Window { sliding: true, .. });
        bytes.put_u8(rule.scope.number());
        bytes.put_u8(rule.basic_number().unwrap_or_default());
        bytes.put_u8(is_sliding.into());
        bytes.put_u128(rule.owner);
        bytes.put_u64(rule.limit);
        bytes.put_u64(rule.enforced_limit.unwrap_or(NOT_ENFORCED));
    }
}

pub fn decode(body: &[u8]) -> Option<Descriptor> {
    let (mut head, records) = body.split_at_checked(HEAD_BYTES)?;
    let (records, []) = records.as_chunks::<RULE_BYTES>() else {
        return None;
    };
    if records.len() > MAX_RULES {
        return None;
    }
    let fails_closed = head.get_u8() != 0;
    let request = RequestId(head.get_u128());
    let workspace = WorkspaceId(head.get_i64());
    let cost = within_max_limit(head.get_u64())?;
    let mut rules = Vec::with_capacity(records.len());
    for record in records {
        rules.push(decode_rule(record, cost)?);
    }
    Some(Descriptor {
        request,
        fails_closed,
        charge: Charge {
            workspace,
            holder: 0,
            rules,
        },
    })
}

fn decode_rule(mut record: &[u8], cost: u64) -> Option<Rule> {
    let scope = *SCOPES.get(usize::from(record.get_u8()))?;
    let window = *Window::BASIC.get(usize::from(record.get_u8()))?;
    Some(Rule {
        label: LimitLabel::Plan,
        scope,
        measure: Measure::Window {
            period: window.into(),
            sliding: record.get_u8() != 0,
        },
        owner: record.get_u128() & !0xff,
        limit: within_max_limit(record.get_u64())?,
        enforced_limit: match record.get_u64() {
            NOT_ENFORCED => None,
            limit => Some(within_max_limit(limit)?),
        },
        source: FigureSource::default(),
        cost,
        is_hold: false,
        meter: None,
    })
}
