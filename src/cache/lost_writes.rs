//! Tells the operator which acknowledged writes a failover lost, since only they can make them again.

use std::collections::HashSet;
use std::time::Duration;

use super::Cache;
use crate::model::change::CacheTag;
use crate::model::names::WorkspaceId;
use crate::store::{Result, Tx};

/// Runs for as long as it is polled.
pub async fn report(cache: &Cache) {
    let mut reported = HashSet::new();
    loop {
        tokio::time::sleep(Duration::from_millis(500)).await;
        let unreported: Vec<CacheTag> = {
            let invalidations = cache.0.invalidations.lock();
            reported.retain(|tag| invalidations.lost().contains(tag));
            invalidations
                .lost()
                .iter()
                .filter(|tag| !reported.contains(*tag))
                .cloned()
                .collect()
        };
        for tag in unreported {
            match async { describe(&mut cache.0.store.read().await?, &tag).await }.await {
                Ok(Some(what)) => {
                    tracing::error!(
                        "PostgreSQL lost an acknowledged write to {what}; it gets 503 until you write it again"
                    );
                    reported.insert(tag);
                }
                // What was lost is its creation, so there is no older row to hold back.
                Ok(None) => cache.0.invalidations.lock().forget_lost(&tag),
                Err(_) => break,
            }
        }
    }
}

async fn describe(tx: &mut Tx, tag: &CacheTag) -> Result<Option<String>> {
    let (what, workspace): (String, Option<WorkspaceId>) = match tag {
        CacheTag::Secret(digest) => match tx.secret(digest).await? {
            Some(record) => (
                format!("the key {} of ", record.key.id),
                Some(record.key.workspace_id),
            ),
            None => return Ok(None),
        },
        CacheTag::Workspace(id) => (String::new(), Some(*id)),
        CacheTag::Slug(slug) => (
            String::new(),
            tx.workspace(slug).await?.map(|workspace| workspace.id),
        ),
        CacheTag::Site(id) => (
            format!("the site {id} of "),
            tx.site_record(id).await?.map(|site| site.workspace_id),
        ),
        CacheTag::Subscriber(workspace, id) => (
            format!("the subscriber {id} of "),
            tx.subscriber(*workspace, id).await?.map(|_| *workspace),
        ),
        CacheTag::Plan(_) | CacheTag::AllWorkspaces | CacheTag::Everything => return Ok(None),
    };
    let Some(workspace) = workspace else {
        return Ok(None);
    };
    Ok(tx
        .tenant(workspace)
        .await?
        .map(|tenant| format!("{what}the workspace {}", tenant.slug)))
}
