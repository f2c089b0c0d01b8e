//! Encodes a call of `spend.lua`, and decodes its reply. The script's header gives both layouts.

use bytes::{Buf, BufMut, TryGetError};

use super::charge::Charge;
use super::reading::{Reading, Readings};
use crate::model::time::Timestamp;

pub const SOURCE: &str = include_str!("spend.lua");

pub struct ScriptCall {
    /// One for each owner.
    pub keys: Vec<String>,
    pub argument: Vec<u8>,
}

pub enum ScriptReply {
    /// One for each charge.
    Spent {
        now: Timestamp,
        readings: Vec<Readings>,
    },
    /// By Redis's clock the call came after its deadline, so it counted nothing.
    TooLate { now: Timestamp },
}

impl ScriptReply {
    /// By Redis's clock.
    pub fn now(&self) -> Timestamp {
        match self {
            Self::Spent { now, .. } | Self::TooLate { now } => *now,
        }
    }
}

/// `now` need only be within a month of Redis's time. Otherwise the call counts as late.
pub fn encode<'a>(
    charges: impl Iterator<Item = &'a Charge>,
    now: Timestamp,
    deadline: Timestamp,
) -> ScriptCall {
    let mut argument = Vec::with_capacity(512);
    argument.put_f64_le(deadline.0 as f64);
    for start in month_starts(now) {
        argument.put_f64_le(start.0 as f64);
    }
    let mut owners = Vec::new();
    let mut keys = Vec::new();
    for charge in charges {
        argument.put_f64_le(charge.cost as f64);
        argument.put_u8(charge.rules.len() as u8);
        for rule in &charge.rules {
            let index = owners
                .iter()
                .rposition(|owner| *owner == rule.owner)
                .unwrap_or(owners.len());
            if index == owners.len() {
                owners.push(rule.owner);
                // The braces are a hash tag. It keeps a workspace's counters on one shard, where
                // one script can spend them together.
                keys.push(format!(
                    "keyward:q:{{{:x}}}:{:x}",
                    charge.workspace.0,
                    rule.owner >> 8
                ));
            }
            // Lua counts from 1.
            argument.put_u16_le(index as u16 + 1);
            argument.put_slice(&[rule.window.number(), rule.sliding.into()]);
            argument.put_f64_le(rule.enforced_limit.map_or(-1.0, |limit| limit as f64));
        }
    }
    ScriptCall { keys, argument }
}

/// The starts of the last month, this one and the next three, since Redis's Lua has no calendar.
fn month_starts(now: Timestamp) -> [Timestamp; 5] {
    let (this, next) = now.month_bounds();
    let (last, _) = this.plus(-1).month_bounds();
    let (_, second_next) = next.month_bounds();
    let (_, third_next) = second_next.month_bounds();
    [last, this, next, second_next, third_next]
}

/// `charges` are those that the call was encoded from.
pub fn decode<'a>(
    charges: impl Iterator<Item = &'a Charge>,
    mut reply: &[u8],
) -> Result<ScriptReply, TryGetError> {
    let now = Timestamp(reply.try_get_f64_le()? as i64);
    if reply.is_empty() {
        return Ok(ScriptReply::TooLate { now });
    }
    let mut readings = Vec::new();
    for charge in charges {
        let admitted = reply.try_get_u8()? == 1;
        let counters = charge
            .rules
            .iter()
            .map(|_| decode_reading(&mut reply))
            .collect::<Result<_, _>>()?;
        readings.push(Readings {
            now,
            admitted,
            counters,
        });
    }
    Ok(ScriptReply::Spent { now, readings })
}

fn decode_reading(reply: &mut &[u8]) -> Result<Reading, TryGetError> {
    let used = reply.try_get_f64_le()? as u64;
    let previous = reply.try_get_f64_le()? as u64;
    let held_until = reply.try_get_f64_le()? as i64;
    Ok(Reading {
        used,
        previous,
        held_until: (held_until > 0).then_some(Timestamp(held_until)),
    })
}
