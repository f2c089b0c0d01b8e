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

/// The part of the stored set that one batch touches. Load and save it in one transaction, under
/// the usage lock.
#[derive(Default)]
pub struct DedupSet(BTreeMap<BlockId, Bitmap>);

impl DedupSet {
    pub async fn load(tx: &mut Tx, batch: &UsageBatch) -> Result<Self> {
        let mut blocks = BTreeMap::from([(block_of(batch.dedup_id), EMPTY)]);
        for entry in &batch.entries {
            blocks
                .entry(block_of(entry.context.dedup_id))
                .or_insert(EMPTY);
        }
        let wanted = blocks.keys().copied().collect();
        for (id, stored) in tx.dedup_blocks(wanted).await? {
            blocks.insert(id, decode_bitmap(&stored));
        }
        Ok(Self(blocks))
    }

    /// Returns whether the id is new.
    pub fn insert(&mut self, dedup_id: DedupId) -> bool {
        let bitmap = self.0.entry(block_of(dedup_id)).or_insert(EMPTY);
        let bit = dedup_id.serial.rem_euclid(BLOCK_BITS) as usize;
        let byte = &mut bitmap[bit / 8];
        let mask = 1 << (bit % 8);
        let is_new = (*byte & mask) == 0;
        *byte |= mask;
        is_new
    }

    pub async fn save(self, tx: &mut Tx, now: Timestamp) -> Result<()> {
        let blocks = self
            .0
            .into_iter()
            .map(|(id, bitmap)| (id, encode_bitmap(&bitmap)))
            .collect();
        tx.put_dedup_blocks(blocks, now).await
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
