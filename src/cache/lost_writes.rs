//! Tells the operator which acknowledged writes a failover lost, since only they can make them
//! again.

use std::collections::HashSet;
use std::time::Duration;

use super::Cache;
use crate::model::change::CacheTag;
use crate::store::{Result, Store};

const CHECK_EVERY: Duration = Duration::from_millis(500);

/// Logs each lost write once. Runs for as long as it is polled.
pub async fn report(cache: &Cache) {
    let mut reported = HashSet::new();
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        let unreported: Vec<CacheTag> = {
            let invalidations = cache.invalidations();
            let lost = invalidations.lost();
            reported.retain(|tag| lost.contains(tag));
            lost.iter()
                .filter(|tag| !reported.contains(*tag))
                .cloned()
                .collect()
        };
        for tag in unreported {
            match describe(&cache.0.store, &tag).await {
                Ok(Some(what)) => {
                    tracing::error!(
                        "PostgreSQL lost an acknowledged write to {what}; it gets 503 until you \
                         write it again"
                    );
                    reported.insert(tag);
                }
                // What was lost is its creation, so there is no older row to hold back.
                Ok(None) => cache.invalidations().forget_lost(&tag),
                Err(error) => {
                    tracing::debug!(%error, "a lost write could not be looked up yet");
                    break;
                }
            }
        }
    }
}

/// Names what a tag stands for as an operator knows it, or returns `None` if it is not stored.
async fn describe(store: &Store, tag: &CacheTag) -> Result<Option<String>> {
    let mut tx = store.read().await?;
    let (prefix, workspace) = match tag {
        CacheTag::Secret(digest) => {
            let Some(record) = tx.secret(digest).await? else {
                return Ok(None);
            };
            (
                format!("the key {} of ", record.key.id),
                record.key.workspace_id,
            )
        }
        CacheTag::Workspace(id) => (String::new(), *id),
        CacheTag::Slug(slug) => {
            let Some(workspace) = tx.workspace(slug).await? else {
                return Ok(None);
            };
            (String::new(), workspace.id)
        }
        CacheTag::Site(id) => {
            let Some(site) = tx.site_record(id).await? else {
                return Ok(None);
            };
            (format!("the site {id} of "), site.workspace_id)
        }
        CacheTag::Subscriber(workspace, id) => {
            if tx.subscriber(*workspace, id).await?.is_none() {
                return Ok(None);
            }
            (format!("the subscriber {id} of "), *workspace)
        }
        CacheTag::Credits(workspace, holder) => {
            (format!("the credits of `{holder}` in "), *workspace)
        }
        CacheTag::Plan(_) | CacheTag::AllWorkspaces | CacheTag::Everything => return Ok(None),
    };
    let tenant = tx.tenant(workspace).await?;
    Ok(tenant.map(|tenant| format!("{prefix}the workspace {}", tenant.slug)))
}
