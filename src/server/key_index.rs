//! Looks after the skip index of key searches. It seals the keys that an earlier release stored,
//! and rebuilds the blocks that are stale or old. A search is right without this, only slower.
//!
//! The database records what is left to do, so replicas share the work and do not repeat it.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::model::time::{HOUR, Timestamp};
use crate::store::{Store, StoreError};

const REBUILD_INTERVAL: Duration = Duration::from_secs(60);
/// Inserts seal their own keys, so there are few others to look for.
const SEAL_INTERVAL: Duration = Duration::from_secs(3_600);
/// A block is then rebuilt, to learn of its keys' use and forget those that were deleted.
const MAX_BLOCK_AGE: i64 = HOUR;
/// Admins' writes wait for each transaction.
const BLOCKS_PER_TRANSACTION: u64 = 8;
/// A pause is this many times as long as the transaction before it, including its wait for the
/// lock. So the work slows down when the database is busy.
const PAUSE_FACTOR: u32 = 4;

/// Starts at once, and runs for as long as it is polled.
pub async fn keep_current(store: &Store) {
    let mut next_seal = Instant::now();
    loop {
        if Instant::now() >= next_seal {
            match seal_tails(store).await {
                Ok(()) => next_seal = Instant::now() + SEAL_INTERVAL,
                Err(error) => tracing::warn!(%error, "keys could not be indexed for search yet"),
            }
        }
        if let Err(error) = rebuild_due_blocks(store).await {
            tracing::warn!(%error, "the index for key searches could not be refreshed yet");
        }
        sleep(REBUILD_INTERVAL).await;
    }
}

async fn seal_tails(store: &Store) -> Result<(), StoreError> {
    let workspaces = store.read().await?.workspaces_to_seal().await?;
    for workspace in workspaces {
        loop {
            let began = Instant::now();
            let mut tx = store.begin_between_admin_writes().await?;
            let sealed = tx
                .seal_keys(workspace, BLOCKS_PER_TRANSACTION, Timestamp::now())
                .await?;
            tx.commit().await?;
            sleep(began.elapsed() * PAUSE_FACTOR).await;
            if sealed < BLOCKS_PER_TRANSACTION {
                break;
            }
        }
        tracing::debug!(workspace = workspace.0, "indexed a workspace's keys");
    }
    Ok(())
}

async fn rebuild_due_blocks(store: &Store) -> Result<(), StoreError> {
    let built_before = Timestamp::now().plus(-MAX_BLOCK_AGE);
    loop {
        // A read comes first, so that the lock is taken only when there is work.
        let has_work = store.read().await?.has_key_blocks_due(built_before).await?;
        if !has_work {
            return Ok(());
        }
        let began = Instant::now();
        let mut tx = store.begin_between_admin_writes().await?;
        tx.rebuild_key_blocks(built_before, BLOCKS_PER_TRANSACTION, Timestamp::now())
            .await?;
        tx.commit().await?;
        sleep(began.elapsed() * PAUSE_FACTOR).await;
    }
}
