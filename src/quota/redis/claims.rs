//! Takes a batch of claims in one call. Their keys share a hash tag.

use std::collections::BTreeMap;

use crate::quota::claims::{Block, BlockId, CLAIM_LIFETIME, Claim, EMPTY_BLOCK};
use crate::redis::Redis;

const SCRIPT: &str = include_str!("lua/claims.lua");

/// For each, whether it is the first. `None` if Redis gave no usable answer.
pub async fn take(redis: &Redis, claims: &[Claim]) -> Option<Vec<bool>> {
    let mut blocks: BTreeMap<BlockId, Block> = BTreeMap::new();
    for claim in claims {
        claim.set_in(blocks.entry(claim.block).or_insert(EMPTY_BLOCK));
    }
    let mut command = redis::cmd("EVAL");
    command.arg(SCRIPT).arg(blocks.len());
    for BlockId { origin, number } in blocks.keys() {
        command.arg(format!("keyward:c:{{claims}}:{origin:x}:{number:x}"));
    }
    for wanted in blocks.values() {
        command.arg(&wanted[..]);
    }
    let reply: Vec<u8> = redis.call(command.arg(CLAIM_LIFETIME)).await.ok()?;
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
