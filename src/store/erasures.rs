//! The record of erasures, by which entries that are stored later lose the same personal data.

use std::collections::{HashMap, HashSet};

use sha2::{Digest, Sha256};

use super::bulk::row;
use super::query::sql;
use super::{Result, Tx};
use crate::model::entry::UsageEntry;
use crate::model::names::WorkspaceId;
use crate::model::time::Timestamp;

/// Whose requests lose their address, user agent and path.
#[derive(Debug, Clone, Copy)]
pub enum ErasureTarget<'a> {
    Address(&'a str),
    Subscriber(&'a str),
}

impl ErasureTarget<'_> {
    /// One in 16 million others shares it, and their entries on the way are erased too.
    fn fingerprint(self) -> i64 {
        let (kind, text) = match self {
            Self::Address(ip) => ("address:", ip),
            Self::Subscriber(id) => ("subscriber:", id),
        };
        let digest = Sha256::new()
            .chain_update(kind)
            .chain_update(text)
            .finalize();
        u32::from_be_bytes([0, digest[0], digest[1], digest[2]]).into()
    }
}

/// When each fingerprint of a workspace was last erased.
#[derive(Debug, Default, PartialEq)]
pub struct Erasures(HashMap<WorkspaceId, HashMap<i64, Timestamp>>);

impl Erasures {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether its address or its subscriber was erased after it was decided.
    pub fn covers(&self, entry: &UsageEntry) -> bool {
        let context = &entry.context;
        let Some(erased) = self.0.get(&WorkspaceId(context.workspace_id)) else {
            return false;
        };
        let targets = [
            ErasureTarget::Address(&context.ip),
            ErasureTarget::Subscriber(&context.subscriber),
        ];
        let mut times = targets
            .iter()
            .filter_map(|target| erased.get(&target.fingerprint()));
        times.any(|erased_at| erased_at.0 >= context.at)
    }
}

impl Tx {
    /// Once this commits, every batch has either been stored or will apply the erasure.
    pub async fn record_erasure(
        &mut self,
        workspace: WorkspaceId,
        target: ErasureTarget<'_>,
        now: Timestamp,
    ) -> Result<()> {
        self.exclude_ingest().await?;
        let row = row! {
            "workspace_id" => workspace,
            "fingerprint" => target.fingerprint(),
            "erased_at" => now,
        };
        let keep_later = "ON CONFLICT (workspace_id, fingerprint) DO UPDATE \
             SET erased_at = excluded.erased_at WHERE excluded.erased_at > usage_erasures.erased_at";
        self.upsert("usage_erasures", vec![row], keep_later).await
    }

    /// Those that may cover one of these entries.
    pub async fn erasures(&mut self, entries: &[UsageEntry]) -> Result<Erasures> {
        let mut earliest: HashMap<i64, i64> = HashMap::new();
        for UsageEntry { context, .. } in entries {
            let at = earliest.entry(context.workspace_id).or_insert(context.at);
            *at = context.at.min(*at);
        }
        let statement = "WITH wanted ({columns}) AS ({rows}) \
             SELECT e.workspace_id, e.fingerprint, e.erased_at \
             FROM wanted w CROSS JOIN usage_erasures e \
             WHERE e.workspace_id = w.workspace_id AND e.erased_at >= w.earliest";
        let wanted = earliest
            .iter()
            .map(|(workspace, at)| row! { "workspace_id" => workspace, "earliest" => at });
        let mut erasures = Erasures::default();
        for row in self.fetch_bulk(statement, wanted.collect()).await? {
            let erased = erasures.0.entry(row.get("workspace_id")?).or_default();
            erased.insert(row.get("fingerprint")?, row.get("erased_at")?);
        }
        Ok(erasures)
    }

    /// Those that have had an erasure, and those that have been deleted.
    pub async fn erased_workspaces(&mut self) -> Result<HashSet<WorkspaceId>> {
        let query = sql(
            "SELECT workspace_id FROM usage_erasures UNION SELECT former_owner FROM retired_names \
             WHERE NOT EXISTS (SELECT id FROM workspaces WHERE id = former_owner)",
        );
        let found = self.fetch_rows(query).await?;
        found.iter().map(|row| row.get("workspace_id")).collect()
    }

    pub async fn expire_erasures(&mut self, cutoff: Timestamp) -> Result<()> {
        let query = sql("DELETE FROM usage_erasures WHERE erased_at < ?").bind(cutoff);
        self.execute(query).await
    }
}
