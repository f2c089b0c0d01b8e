//! Which dedup ids have been stored. A process hands out serials in sequence, so a bit for each is
//! far cheaper than an index of request ids.

use std::collections::BTreeMap;

use crate::model::entry::{DedupId, UsageBatch};
use crate::model::time::Timestamp;
use crate::store::{BlockId, Result, Tx};

const BLOCK_BYTES: usize = 512;
const BLOCK_BITS: i64 = BLOCK_BYTES as i64 * 8;

/// A bit for each of a run of serials.
type Bitmap = [u8; BLOCK_BYTES];

const EMPTY: Bitmap = [0; BLOCK_BYTES];

/// One block: what was stored when it was read, and what the batch adds.
struct Block {
    stored: Bitmap,
    added: Bitmap,
}

impl Default for Block {
    fn default() -> Self {
        Self {
            stored: EMPTY,
            added: EMPTY,
        }
    }
}

/// The part of the stored set that one batch touches. It is read without a lock, since the entries
/// of one block go to every replica, and is locked only just before the commit.
#[derive(Default)]
pub struct DedupSet(BTreeMap<BlockId, Block>);

impl DedupSet {
    pub async fn load(tx: &mut Tx, batch: &UsageBatch) -> Result<Self> {
        let mut blocks: BTreeMap<BlockId, Block> = BTreeMap::new();
        let of_counts = batch.counts.iter().map(|count| batch.dedup_id_of(count));
        let of_entries = batch.entries.iter().map(|entry| entry.context.dedup_id);
        for dedup_id in of_counts.chain(of_entries) {
            blocks.entry(block_of(dedup_id)).or_default();
        }
        let wanted: Vec<BlockId> = blocks.keys().copied().collect();
        for (id, stored) in tx.dedup_blocks(&wanted).await? {
            blocks.entry(id).or_default().stored = decode_bitmap(&stored);
        }
        Ok(Self(blocks))
    }

    /// Returns whether the id is new.
    pub fn insert(&mut self, dedup_id: DedupId) -> bool {
        let block = self.0.entry(block_of(dedup_id)).or_default();
        let bit = dedup_id.serial.rem_euclid(BLOCK_BITS) as usize;
        let index = bit / 8;
        let mask = 1 << (bit % 8);
        let is_new = (block.stored[index] | block.added[index]) & mask == 0;
        if is_new {
            block.added[index] |= mask;
        }
        is_new
    }

    /// Locks the blocks and reads them again. Returns `false` if another transaction has meanwhile
    /// stored an id that this batch took for new.
    pub async fn lock(&mut self, tx: &mut Tx, now: Timestamp) -> Result<bool> {
        let empty: Vec<_> = self.0.keys().map(|id| (*id, EMPTY.to_vec())).collect();
        for (id, stored) in tx.lock_dedup_blocks(&empty, now).await? {
            self.0.entry(id).or_default().stored = decode_bitmap(&stored);
        }
        let mut bytes = self
            .0
            .values()
            .flat_map(|block| block.stored.iter().zip(&block.added));
        Ok(bytes.all(|(stored, added)| stored & added == 0))
    }

    pub async fn save(self, tx: &mut Tx, now: Timestamp) -> Result<()> {
        let encode = |(id, block): (BlockId, Block)| {
            let both = std::array::from_fn(|index| block.stored[index] | block.added[index]);
            (id, encode_bitmap(&both))
        };
        let blocks: Vec<_> = self.0.into_iter().map(encode).collect();
        tx.put_dedup_blocks(&blocks, now).await
    }
}

fn block_of(dedup_id: DedupId) -> BlockId {
    BlockId {
        origin: dedup_id.origin,
        block: dedup_id.serial.div_euclid(BLOCK_BITS),
    }
}

/// Leaves out the full bytes at the end, so that a full block takes no room.
fn encode_bitmap(bitmap: &Bitmap) -> Vec<u8> {
    let last_with_gap = bitmap.iter().rposition(|byte| *byte != u8::MAX);
    let length = last_with_gap.map_or(0, |last| last + 1);
    bitmap[..length].to_vec()
}

fn decode_bitmap(stored: &[u8]) -> Bitmap {
    std::array::from_fn(|index| stored.get(index).copied().unwrap_or(u8::MAX))
}
