//! Which stamps have been stored. Serials are dense, so a bit each is far cheaper than an index of request ids.

use std::collections::BTreeMap;

use crate::model::entry::{DedupId, UsageBatch};
use crate::model::time::Timestamp;
use crate::store::{BlockId, Result, Tx};

const BLOCK_BYTES: usize = 512;
const BLOCK_BITS: i64 = BLOCK_BYTES as i64 * 8;

#[derive(Default)]
pub struct DedupSet(BTreeMap<BlockId, [u8; BLOCK_BYTES]>);

fn block_of(dedup_id: DedupId) -> BlockId {
    (dedup_id.origin, dedup_id.serial.div_euclid(BLOCK_BITS))
}

impl DedupSet {
    pub async fn load(tx: &mut Tx, batch: &UsageBatch) -> Result<Self> {
        let mut blocks = BTreeMap::new();
        for dedup_id in batch
            .entries
            .iter()
            .map(|entry| entry.context.dedup_id)
            .chain([batch.dedup_id])
        {
            blocks.entry(block_of(dedup_id)).or_insert([0; BLOCK_BYTES]);
        }
        for (id, bits) in tx.seen_blocks(blocks.keys().copied().collect()).await? {
            blocks.insert(
                id,
                std::array::from_fn(|index| bits.get(index).copied().unwrap_or(u8::MAX)),
            );
        }
        Ok(Self(blocks))
    }

    /// Returns whether the stamp is new.
    pub fn insert(&mut self, dedup_id: DedupId) -> bool {
        let bit = dedup_id.serial.rem_euclid(BLOCK_BITS) as usize;
        let (byte, mask) = (
            &mut self.0.entry(block_of(dedup_id)).or_insert([0; BLOCK_BYTES])[bit / 8],
            1 << (bit % 8),
        );
        std::mem::replace(byte, *byte | mask) & mask == 0
    }

    /// Full bytes at the end are left out, so a full block takes no room.
    pub async fn save(self, tx: &mut Tx, now: Timestamp) -> Result<()> {
        let trimmed = |bits: [u8; BLOCK_BYTES]| {
            bits[..bits
                .iter()
                .rposition(|byte| *byte != u8::MAX)
                .map_or(0, |last| last + 1)]
                .to_vec()
        };
        tx.put_seen_blocks(
            self.0
                .into_iter()
                .map(move |(id, bits)| (id, trimmed(bits)))
                .collect(),
            now,
        )
        .await
    }
}
