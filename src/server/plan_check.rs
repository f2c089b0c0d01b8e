//! Warns of plans that name a limit or a meter which the config no longer has. Such a plan goes on
//! working, and a reload must not fail because of what is in the database.

use tokio::sync::Notify;

use crate::gateway::Gateway;
use crate::store::{Store, StoreError};

/// Checks the plans against the current policy, and again after each
/// `policy_replaced.notify_one()`. Runs for as long as it is polled.
pub async fn keep_checked(gateway: &Gateway, store: &Store, policy_replaced: &Notify) {
    loop {
        if let Err(error) = check(gateway, store).await {
            tracing::debug!(%error, "the plans could not be compared with the config");
        }
        policy_replaced.notified().await;
    }
}

async fn check(gateway: &Gateway, store: &Store) -> Result<(), StoreError> {
    let plans = store.read().await?.all_plans().await?;
    let policy = gateway.policy.load();
    for plan in plans {
        for warning in policy.plan_warnings(&plan.terms) {
            tracing::warn!("the plan {}: {warning}", plan.name);
        }
    }
    Ok(())
}
