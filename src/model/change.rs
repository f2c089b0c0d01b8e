//! What a write tells caches to forget.

use std::fmt;

use super::names::{Checked, PlanName, SiteId, Slug, SubscriberId, WorkspaceId};
use super::secret::KeyDigest;

/// Counts writes, in the order in which they commit.
pub type Revision = i64;

/// A place in the change log: a revision and its stamp.
pub type Position = (Revision, i64);

#[derive(Debug)]
pub struct Change {
    pub revision: Revision,
    /// Tells this write from one of the same revision that a restore of the database lost.
    pub stamp: i64,
    pub tags: Vec<CacheTag>,
}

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
            Self::Everything => f.write_str("everything"),
        }
    }
}

impl CacheTag {
    /// Reads the stored form. A subject from a newer release could mean anything, so it means everything.
    pub fn from_stored(text: &str) -> Self {
        let workspace = |id: &str| id.parse().ok().map(WorkspaceId);
        let known = match text.split('/').collect::<Vec<_>>()[..] {
            ["secret", digest] => digest.parse().ok().map(Self::Secret),
            ["workspace", id] => workspace(id).map(Self::Workspace),
            ["workspaces"] => Some(Self::AllWorkspaces),
            ["slug", slug] => Some(Self::Slug(Slug::trusted(slug))),
            ["site", id] => Some(Self::Site(SiteId::trusted(id))),
            ["subscriber", of, id] => {
                workspace(of).map(|of| Self::Subscriber(of, SubscriberId::trusted(id)))
            }
            ["plan", name] => Some(Self::Plan(PlanName::trusted(name))),
            _ => None,
        };
        known.unwrap_or(Self::Everything)
    }
}
