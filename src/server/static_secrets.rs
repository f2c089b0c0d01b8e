//! Records the digests of static keys in the database, so that a key which leaves the config is not
//! free for any tenant to import.

use std::time::Duration;

use tokio::sync::Notify;

use crate::gateway::Gateway;
use crate::policy::Policy;
use crate::store::{Store, StoreError};

const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Records the current policy's static keys, and again after each `policy_replaced.notify_one()`.
/// In between it is idle, unless it must retry. Runs for as long as it is polled.
pub async fn keep_recorded(gateway: &Gateway, store: &Store, policy_replaced: &Notify) {
    let mut has_warned = false;
    loop {
        let outcome = record(&gateway.policy.load_full(), store).await;
        match outcome {
            // `Notify` keeps a notification that came during the write, so no reload is missed.
            Ok(()) => {
                has_warned = false;
                policy_replaced.notified().await;
            }
            Err(error) => {
                if !has_warned {
                    tracing::warn!(%error, "the static keys could not be recorded yet");
                    has_warned = true;
                }
                tokio::time::sleep(RETRY_INTERVAL).await;
            }
        }
    }
}

async fn record(policy: &Policy, store: &Store) -> Result<(), StoreError> {
    let mut secrets: Vec<_> = policy
        .static_keys
        .iter()
        .map(|(digest, key)| (*digest, key.rules.workspace_id))
        .collect();
    if secrets.is_empty() {
        return Ok(());
    }
    // Replicas that start together then lock the rows in one order, and cannot deadlock.
    secrets.sort_unstable_by_key(|(digest, _)| digest.0);
    let mut tx = store.write().await?;
    tx.record_former_secrets(&secrets).await?;
    tx.commit().await?;
    tracing::debug!(count = secrets.len(), "recorded the static keys");
    Ok(())
}
