//! What a write tells caches to forget.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::credits::Holder;
use super::names::{Checked, PlanName, SiteId, Slug, SubscriberId, WorkspaceId};
use super::secret::KeyDigest;

/// Counts writes, in the order in which they commit.
pub type Revision = i64;

/// A place in the change log. Positions are ordered by revision.
///
/// The shared cache tier stores it as the JSON array `[revision, stamp]`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "(Revision, i64)", into = "(Revision, i64)")]
pub struct Position {
    pub revision: Revision,
    /// A random number that tells this write from another of the same revision, which a restore or
    /// a failover of the database lost.
    pub stamp: i64,
}

impl Position {
    /// Where a replica stands before it has read the log. No change has this position.
    pub const NONE: Self = Self::unstamped(-1);

    /// A position in an embedded database, which has one history and so needs no stamps.
    pub const fn unstamped(revision: Revision) -> Self {
        Self { revision, stamp: 0 }
    }
}

impl From<(Revision, i64)> for Position {
    fn from((revision, stamp): (Revision, i64)) -> Self {
        Self { revision, stamp }
    }
}

impl From<Position> for (Revision, i64) {
    fn from(position: Position) -> Self {
        (position.revision, position.stamp)
    }
}

/// One committed write.
#[derive(Debug)]
pub struct Change {
    pub position: Position,
    pub tags: Vec<CacheTag>,
}

/// Names the cache entries that a write makes stale. `Display` gives the stored form, which holds a
/// key's digest and so must not be logged.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum CacheTag {
    Secret(KeyDigest),
    Workspace(WorkspaceId),
    /// An organization changed, and with it what its workspaces inherit.
    AllWorkspaces,
    Slug(Slug),
    Site(SiteId),
    Subscriber(WorkspaceId, SubscriberId),
    Plan(PlanName),
    Credits(WorkspaceId, Holder),
    Everything,
}

impl fmt::Display for CacheTag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Secret(digest) => write!(f, "secret/{}", hex::encode(digest.0)),
            Self::Workspace(id) => write!(f, "workspace/{}", id.0),
            Self::AllWorkspaces => f.write_str("workspaces"),
            Self::Slug(slug) => write!(f, "slug/{slug}"),
            Self::Site(id) => write!(f, "site/{id}"),
            Self::Subscriber(workspace, id) => write!(f, "subscriber/{}/{id}", workspace.0),
            Self::Plan(name) => write!(f, "plan/{name}"),
            Self::Credits(workspace, holder) => write!(f, "credits/{}/{holder}", workspace.0),
            Self::Everything => f.write_str("everything"),
        }
    }
}

impl CacheTag {
    /// Reads the stored form. A tag from a newer release could mean anything, so it means
    /// everything.
    pub fn from_stored(text: &str) -> Self {
        Self::parse(text).unwrap_or_else(|| {
            tracing::debug!("the change log has an unknown tag, so the whole cache is evicted");
            Self::Everything
        })
    }

    fn parse(text: &str) -> Option<Self> {
        let tag = match text.split('/').collect::<Vec<_>>()[..] {
            ["secret", digest] => Self::Secret(digest.parse().ok()?),
            ["workspace", id] => Self::Workspace(WorkspaceId(id.parse().ok()?)),
            ["workspaces"] => Self::AllWorkspaces,
            ["slug", slug] => Self::Slug(Slug::new_unchecked(slug)),
            ["site", id] => Self::Site(SiteId::new_unchecked(id)),
            ["subscriber", workspace, id] => {
                let workspace = WorkspaceId(workspace.parse().ok()?);
                Self::Subscriber(workspace, SubscriberId::new_unchecked(id))
            }
            ["plan", name] => Self::Plan(PlanName::new_unchecked(name)),
            ["credits", workspace, holder] => {
                Self::Credits(WorkspaceId(workspace.parse().ok()?), holder.parse().ok()?)
            }
            ["everything"] => Self::Everything,
            _ => return None,
        };
        Some(tag)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_is_stored_as_a_json_array() {
        let position = Position {
            revision: 7,
            stamp: -3,
        };
        assert_eq!(serde_json::to_string(&position).unwrap(), "[7,-3]");
        assert_eq!(
            serde_json::from_str::<Position>("[7,-3]").unwrap(),
            position
        );
    }

    #[test]
    fn an_unknown_tag_means_everything() {
        for text in ["org/acme", "workspace/acme", "secret/00"] {
            assert_eq!(CacheTag::from_stored(text), CacheTag::Everything);
        }
    }
}
