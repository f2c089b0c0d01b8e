//! Who a counter belongs to. Saved counters are found by the hashes here, so they must not change
//! between releases.

use std::cell::OnceCell;
use std::net::IpAddr;

use sha2::{Digest, Sha256};

use crate::model::limits::Scope;
use crate::model::names::WorkspaceId;
use crate::policy::addresses::network_of;
use crate::policy::limit::RouteLimit;

#[derive(Clone)]
pub struct Owner<'a> {
    pub scope: Scope,
    /// `None` for the limits of plans and keys.
    pub limit: Option<&'a RouteLimit>,
    workspace: WorkspaceId,
    name: &'a str,
    client: Option<IpAddr>,
    /// Hashed only if there is a limit at all.
    id: OnceCell<u128>,
}

impl<'a> Owner<'a> {
    /// `name` tells it from others of its scope.
    pub fn new(workspace: WorkspaceId, scope: Scope, name: &'a str) -> Self {
        Self {
            scope,
            limit: None,
            workspace,
            name,
            client: None,
            id: OnceCell::new(),
        }
    }

    /// The same owner, as it is counted in a limit of the config.
    pub fn in_limit(&self, limit: Option<&'a RouteLimit>) -> Self {
        Self {
            limit,
            client: self.client,
            ..Self::new(self.workspace, self.scope, self.name)
        }
    }

    /// The same owner, at one client address.
    pub fn at_address(&self, scope: Scope, client: Option<IpAddr>) -> Self {
        Self {
            limit: self.limit,
            client,
            ..Self::new(self.workspace, scope, self.name)
        }
    }

    pub fn is_shared_by_subscribers(&self) -> bool {
        matches!(self.scope, Scope::Workspace | Scope::Org)
    }

    /// 120 bits of a hash, above a byte of zeros.
    pub fn id(&self) -> u128 {
        *self.id.get_or_init(|| self.hash())
    }

    fn hash(&self) -> u128 {
        let mut hash = Sha256::new();
        if let Some(limit) = self.limit {
            hash.update(limit.id);
        }
        if self.scope.is_within_workspace() {
            hash.update(self.workspace.0.to_be_bytes());
        }
        hash.update([self.scope.number()]);
        if self.scope.is_by_address() {
            // Every address that could not be read is this one, which no client can have.
            let network = match network_of(self.client) {
                Some(IpAddr::V4(address)) => address.to_ipv6_mapped().to_bits(),
                Some(IpAddr::V6(network)) => network.to_bits(),
                None => u128::MAX,
            };
            hash.update(network.to_be_bytes());
        }
        hash.update(self.name);
        let digest = hash.finalize();
        u128::from_be_bytes(std::array::from_fn(|index| digest[index])) << 8
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::limits::Limits;
    use crate::policy::limit::{LimitLabel, Per};

    fn id(owner: &Owner<'_>) -> String {
        format!("{:032x}", owner.id())
    }

    #[test]
    fn the_owners_of_plans_counters_have_their_released_ids() {
        let id = |scope| id(&Owner::new(WorkspaceId(7), scope, "k"));
        assert_eq!(id(Scope::Key), "ee533a057add9116cfc4313d75895300");
        assert_eq!(id(Scope::Subscriber), "5af38cc25994dc1c41cf40bcd111dc00");
        assert_eq!(id(Scope::Site), "ca7d57cb5ab93165ea01e7584f323b00");
        assert_eq!(id(Scope::Workspace), "8e4bd4fc572a68659f10c54613e2f000");
    }

    #[test]
    fn the_owners_of_other_counters_have_their_released_ids() {
        let limit = |label| RouteLimit::new(label, Per::Key, Default::default(), Limits::default());
        let named = limit(LimitLabel::Named("search".into()));
        let own = limit(LimitLabel::Route("GET /a".into()));
        let key = Owner::new(WorkspaceId(7), Scope::Key, "k");
        let visitor = key.at_address(Scope::KeyAndIp, "192.0.2.1".parse().ok());
        assert_eq!(
            id(&key.in_limit(Some(&named))),
            "04f4acc6f01ce4e58a684d378281e400"
        );
        assert_eq!(
            id(&key.in_limit(Some(&own))),
            "a1886cc6001faa0c76f26531edfbcc00"
        );
        assert_eq!(
            id(&visitor.in_limit(Some(&named))),
            "d7543f84ef21097b54f8de3804f48700"
        );
    }
}
