//! Lets each hold be settled once, although ext_proc and any number of access logs may report the
//! end of its request. Each has a bit, and only the report that sets it settles.
//!
//! A process numbers its requests in order, so the bits come in dense blocks.

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::model::entry::DedupId;
use crate::model::time::{MINUTE, Timestamp};

/// How long a block is kept after its last claim. Envoy gives up on a log entry within a minute.
pub const CLAIM_LIFETIME: i64 = 10 * MINUTE;
const CLAIMS_PER_REQUEST: u64 = 4;
const BLOCK_BYTES: usize = 128;
const BLOCK_BITS: u64 = BLOCK_BYTES as u64 * 8;

pub type Block = [u8; BLOCK_BYTES];
pub const EMPTY_BLOCK: Block = [0; BLOCK_BYTES];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId {
    pub origin: i64,
    pub number: u64,
}

#[derive(Debug, Clone, Copy)]
pub struct Claim {
    pub block: BlockId,
    bit: usize,
}

impl Claim {
    /// `part` is below 4.
    pub fn new(request: DedupId, part: u64) -> Self {
        let position = (request.serial as u64).wrapping_mul(CLAIMS_PER_REQUEST) + part;
        Self {
            block: BlockId {
                origin: request.origin,
                number: position / BLOCK_BITS,
            },
            bit: (position % BLOCK_BITS) as usize,
        }
    }

    /// Returns whether it is the first to set its bit.
    pub fn set_in(self, block: &mut Block) -> bool {
        let byte = &mut block[self.bit / 8];
        let mask = 1 << (self.bit % 8);
        let is_first = *byte & mask == 0;
        *byte |= mask;
        is_first
    }
}

/// Each block, and when it was last claimed in.
#[derive(Default)]
pub struct LocalClaims(Mutex<HashMap<BlockId, (Block, Timestamp)>>);

impl LocalClaims {
    /// Returns whether it is the first.
    pub fn take(&self, claim: Claim, now: Timestamp) -> bool {
        let mut blocks = self.0.lock();
        let (block, claimed_at) = blocks.entry(claim.block).or_insert((EMPTY_BLOCK, now));
        *claimed_at = now;
        claim.set_in(block)
    }

    pub fn sweep(&self, now: Timestamp) {
        let mut blocks = self.0.lock();
        blocks.retain(|_, (_, claimed_at)| claimed_at.plus(CLAIM_LIFETIME) > now);
        let len = blocks.len();
        blocks.shrink_to(len * 2);
    }
}
