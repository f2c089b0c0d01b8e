//! Settles a batch of holds: one call takes their claims, and another changes the counters of those
//! that were first. Both wait for a Redis that is away.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use futures_util::future::join_all;
use tokio_util::sync::CancellationToken;

use super::once::{OnceCall, OnceScript};
use super::queue::MAX_RULES_PER_CALL;
use super::script::{self, ScriptCall, ScriptReply};
use super::{RedisCounters, split};
use crate::model::time::DAY;
use crate::quota::charge::{Action, Charge};
use crate::quota::claims::{Block, BlockId, CLAIM_LIFETIME, Claim, EMPTY_BLOCK};
use crate::quota::holds::Settlement;
use crate::quota::limiter::Settled;

static TAKE_CLAIMS: LazyLock<OnceScript> =
    LazyLock::new(|| OnceScript::new(include_str!("lua/claims.lua")));
static ADJUST: LazyLock<OnceScript> = LazyLock::new(|| OnceScript::new(script::SOURCE));

/// The rules of a settlement that one call can reach.
struct Part {
    /// Where its settlement is in the batch.
    position: usize,
    action: Action,
    charge: Charge,
}

impl RedisCounters {
    /// Batches must not overlap.
    pub async fn settle(&self, batch: &[&Settlement], stop: &CancellationToken) -> Vec<Settled> {
        let claims: Vec<Claim> = batch.iter().map(|settlement| settlement.claim).collect();
        let Some(are_first) = self.take_claims(&claims, stop).await else {
            return vec![Settled::Lost; batch.len()];
        };
        let mut outcomes = vec![Settled::Before; batch.len()];
        let mut by_tag: BTreeMap<i64, Vec<Part>> = BTreeMap::new();
        for (position, settlement) in batch
            .iter()
            .enumerate()
            .filter(|(position, _)| are_first[*position])
        {
            outcomes[position] = Settled::Now;
            for part in split(&settlement.charge) {
                by_tag
                    .entry(self.queue.group_of(&part.charge))
                    .or_default()
                    .push(Part {
                        position,
                        action: settlement.action,
                        charge: part.charge,
                    });
            }
        }
        let groups = by_tag
            .iter()
            .map(|(tag, parts)| self.adjust_group(*tag, parts, stop));
        for position in join_all(groups).await.concat() {
            outcomes[position] = Settled::Lost;
        }
        outcomes
    }

    /// For each, whether it is the first.
    async fn take_claims(&self, claims: &[Claim], stop: &CancellationToken) -> Option<Vec<bool>> {
        let mut blocks: BTreeMap<BlockId, Block> = BTreeMap::new();
        for claim in claims {
            claim.set_in(blocks.entry(claim.block).or_insert(EMPTY_BLOCK));
        }
        let key = |BlockId { origin, number }: &BlockId| {
            format!("keyward:c:{{claims}}:{origin:x}:{number:x}")
        };
        let lifetime = CLAIM_LIFETIME.to_string();
        let wanted = blocks.values().map(|block| &block[..]);
        let call = OnceCall {
            script: &TAKE_CLAIMS,
            tag: "claims",
            keys: &blocks.keys().map(key).collect::<Vec<_>>(),
            arguments: &wanted.chain([lifetime.as_bytes()]).collect::<Vec<_>>(),
        };
        let reply = self.once.send(call, stop).await?;
        let (before, _) = reply.as_chunks();
        if before.len() != blocks.len() {
            return None;
        }
        for (block, before) in blocks.values_mut().zip(before) {
            *block = *before;
        }
        let is_first = |claim: &Claim| Some(claim.set_in(blocks.get_mut(&claim.block)?));
        claims.iter().map(is_first).collect()
    }

    /// Returns the positions of the parts that were not applied.
    async fn adjust_group(&self, tag: i64, parts: &[Part], stop: &CancellationToken) -> Vec<usize> {
        let most_rules = parts
            .iter()
            .map(|part| part.charge.rules.len())
            .max()
            .unwrap_or(1);
        let mut lost = Vec::new();
        for some in parts.chunks(MAX_RULES_PER_CALL.div_ceil(most_rules)) {
            if !self.adjust(tag, some, stop).await {
                lost.extend(some.iter().map(|part| part.position));
            }
        }
        lost
    }

    async fn adjust(&self, tag: i64, parts: &[Part], stop: &CancellationToken) -> bool {
        let charges = || parts.iter().map(|part| (part.action, &part.charge));
        // Unlike a charge, a settlement is still wanted when it is late.
        let now = self.queue.redis_now();
        let mut script_call = ScriptCall::new(now, now.plus(31 * DAY));
        for (action, charge) in charges() {
            script_call.add(action, charge);
        }
        let call = OnceCall {
            script: &ADJUST,
            tag: &format!("{tag:x}"),
            keys: &script_call.keys,
            arguments: &[&script_call.argument],
        };
        let reply = self.once.send(call, stop).await.unwrap_or_default();
        matches!(
            script::decode(charges(), &reply),
            Ok(ScriptReply::Applied { .. })
        )
    }
}
