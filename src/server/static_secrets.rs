//! Notes the hashes of static keys in the database, so that one which leaves the config is not free for any tenant to
//! import.

use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::gateway::Gateway;
use crate::policy::Policy;
use crate::store::{Store, StoreError};

/// Runs for as long as it is polled.
pub async fn record_on_reload(gateway: &Gateway, store: &Store) {
    let mut noted = Weak::new();
    loop {
        let policy = gateway.policy.load_full();
        if noted.as_ptr() != Arc::as_ptr(&policy) {
            match note(&policy, store).await {
                Ok(()) => noted = Arc::downgrade(&policy),
                Err(error) => tracing::debug!(%error, "the static keys could not be noted yet"),
            }
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

async fn note(policy: &Policy, store: &Store) -> Result<(), StoreError> {
    let mut secrets: Vec<_> = policy
        .static_keys
        .iter()
        .map(|(digest, key)| (*digest, key.rules.workspace_id))
        .collect();
    if secrets.is_empty() {
        return Ok(());
    }
    // Replicas that start together then lock the rows in one order.
    secrets.sort_unstable_by_key(|(digest, _)| digest.0);
    let mut tx = store.write().await?;
    tx.note_former_secrets(&secrets).await?;
    tx.commit().await
}
