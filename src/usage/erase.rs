//! Removes what could identify a person, and keeps the totals. It works in short transactions, apart from admin
//! writes, so that a revocation never waits for it.

use super::ingest::Ingest;
use crate::model::names::WorkspaceId;
use crate::model::time::Timestamp;
use crate::store::{Erasing, Result, Tx};

impl Ingest {
    async fn confined(&self, workspace: WorkspaceId) -> Result<Tx> {
        let mut tx = self.store.ingest().await?;
        tx.confine(Some(workspace)).await.map(|_| tx)
    }

    /// Returns how many raw rows it changed.
    pub async fn erase(&self, workspace: WorkspaceId, whose: Erasing<'_>) -> Result<u64> {
        let mut after = None;
        loop {
            let mut tx = self.confined(workspace).await?;
            let days = tx.days_after(workspace, after.as_ref()).await?;
            let Some((last, _)) = days.last() else { break };
            after = Some(last.clone());
            let changed = days.into_iter().filter_map(|(id, mut day)| {
                let before = day.summary.addresses.len();
                day.summary.addresses.retain(|address| match whose {
                    Erasing::Address(ip) => address.ip != ip,
                    Erasing::Subscriber(subscriber) => day.subscriber != subscriber,
                });
                (day.summary.addresses.len() < before).then_some((id, day))
            });
            let changed = changed.collect();
            tx.put_days(&changed).await?;
            tx.commit().await?;
        }
        self.erase_requests(workspace, Some(whose)).await
    }

    /// With `None`, it deletes all of the workspace's raw rows.
    pub async fn erase_requests(
        &self,
        workspace: WorkspaceId,
        whose: Option<Erasing<'_>>,
    ) -> Result<u64> {
        let (mut total, mut next) = (0, Some(Timestamp::default()));
        while let Some(from) = next {
            let mut tx = self.confined(workspace).await?;
            let (changed, rest) = tx.erase_requests(workspace, whose, from).await?;
            tx.commit().await?;
            (total, next) = (total + changed, rest);
        }
        Ok(total)
    }
}
