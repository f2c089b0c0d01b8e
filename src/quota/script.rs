//! What `spend.lua` is given, and what it answers.

use bytes::{Buf, BufMut};

use super::charge::Charge;
use super::result::{Reading, Readings};
use crate::model::time::Timestamp;

pub const SOURCE: &str = include_str!("spend.lua");

/// The keys and the argument. `now` need only be within a month of Redis's time. Otherwise the call counts as late.
pub fn encode<'a>(
    charges: impl Iterator<Item = &'a Charge>,
    now: Timestamp,
    deadline: Timestamp,
) -> (Vec<String>, Vec<u8>) {
    let (this, next) = now.month();
    let mut input = Vec::with_capacity(512);
    for time in [
        deadline,
        this.plus(-1).month().0,
        this,
        next,
        next.month().1,
        next.month().1.month().1,
    ] {
        input.put_f64_le(time.0 as f64);
    }
    let (mut owners, mut keys) = (Vec::new(), Vec::new());
    for charge in charges {
        input.put_f64_le(charge.cost as f64);
        input.put_u8(charge.rules.len() as u8);
        for rule in &charge.rules {
            let index = owners
                .iter()
                .rposition(|owner| *owner == rule.owner)
                .unwrap_or_else(|| {
                    // The braces keep a workspace's counters on one shard, where one script can spend them together.
                    keys.push(format!(
                        "keyward:q:{{{:x}}}:{:x}",
                        charge.workspace.0,
                        rule.owner >> 8
                    ));
                    owners.push(rule.owner);
                    owners.len() - 1
                });
            input.put_u16_le(index as u16 + 1);
            input.put_slice(&[rule.window.number(), rule.sliding.into()]);
            input.put_f64_le(
                rule.enforced_limit
                    .map_or(-1.0, |enforced_limit| enforced_limit as f64),
            );
        }
    }
    (keys, input)
}

/// Redis's time, and the readings unless the call came too late to count.
pub fn decode<'a>(
    charges: impl Iterator<Item = &'a Charge>,
    mut reply: &[u8],
) -> Option<(Timestamp, Option<Vec<Readings>>)> {
    let now = Timestamp(reply.try_get_f64_le().ok()? as i64);
    let readings = |charge: &Charge| {
        let admitted = reply.try_get_u8().ok()? == 1;
        let reading = |_| {
            let used = reply.try_get_f64_le().ok()? as u64;
            let previous = reply.try_get_f64_le().ok()? as u64;
            let held_until = reply.try_get_f64_le().ok()? as i64;
            Some(Reading {
                used,
                previous,
                held_until: (held_until > 0).then_some(Timestamp(held_until)),
            })
        };
        Some(Readings {
            now,
            admitted,
            counters: charge.rules.iter().map(reading).collect::<Option<_>>()?,
        })
    };
    Some((now, charges.map(readings).collect()))
}
