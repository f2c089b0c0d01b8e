//! Works out which counters a request is charged to, and the limit on each.

use sha2::{Digest, Sha256};
use smallvec::SmallVec;

use crate::model::form::choice;
use crate::model::limits::{Limits, Window};
use crate::model::names::{SiteId, WorkspaceId};
use crate::model::plan::{Algorithm, PlanMode, Terms};
use crate::policy::principal::KeyRules;

choice! {
    /// Whose use a counter holds.
    Scope { Key = "key", Subscriber = "subscriber", Site = "site", Workspace = "workspace", }
}

impl Scope {
    /// Part of every counter's id, and of rate limit descriptors. A released number never changes.
    pub(super) const fn number(self) -> u8 {
        match self {
            Self::Key => 0,
            Self::Subscriber => 1,
            Self::Site => 2,
            Self::Workspace => 3,
        }
    }

    pub(super) fn from_number(number: u8) -> Option<Self> {
        Self::ALL
            .iter()
            .copied()
            .find(|scope| scope.number() == number)
    }
}

/// One limit on one counter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rule {
    pub scope: Scope,
    /// Names the counter's owner. Its lowest byte is zero, which leaves room for the window.
    pub owner: u128,
    pub window: Window,
    /// The lowest figure that applies, which is what clients are told.
    pub limit: u64,
    /// The lowest figure that is enforced. It differs from `limit` only under a plan in shadow mode.
    pub enforced_limit: Option<u64>,
    pub sliding: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Charge {
    pub workspace: WorkspaceId,
    pub cost: u64,
    /// The rules of one owner stand together, and no counter appears twice.
    pub rules: SmallVec<[Rule; 4]>,
}

#[derive(Clone, Copy)]
pub enum Payer<'a> {
    /// A key, and its subscriber's plan if it has one.
    Key(&'a KeyRules, Option<&'a Terms>),
    Site(&'a SiteId),
    /// Nobody in particular, so only the shared limits apply.
    Workspace,
}

impl Charge {
    pub fn new(workspace: WorkspaceId, plan: &Terms, payer: Payer<'_>, cost: u64) -> Self {
        let mut charge = Self {
            workspace,
            cost,
            rules: SmallVec::new(),
        };
        match payer {
            Payer::Workspace => {}
            Payer::Site(site) => charge.limit(Scope::Site, site, &[(&plan.limits, plan)]),
            Payer::Key(key, _) if key.ignores_plan => {
                charge.limit(Scope::Key, key.counted_as(), &[(&key.limits, plan)])
            }
            Payer::Key(key, own_plan) => match &key.subscriber {
                None => charge.limit(
                    Scope::Key,
                    key.counted_as(),
                    &[(&key.limits, plan), (&plan.limits, plan)],
                ),
                Some(subscriber) => {
                    let (own, together) =
                        own_plan.map_or((plan, &Limits::NONE), |own| (own, &own.shared_limits));
                    charge.limit(Scope::Key, key.counted_as(), &[(&key.limits, plan)]);
                    charge.limit(
                        Scope::Subscriber,
                        subscriber,
                        &[(&plan.limits, plan), (&own.limits, own), (together, own)],
                    );
                }
            },
        }
        charge.limit(Scope::Workspace, "", &[(&plan.shared_limits, plan)]);
        charge
    }

    /// One call to the REST API, on counters apart from the key's quota.
    pub fn for_admin_call(key: &KeyRules, limits: &Limits) -> Self {
        let mut charge = Self {
            workspace: key.workspace_id,
            cost: 1,
            rules: SmallVec::new(),
        };
        // No key's id has a slash.
        charge.limit(
            Scope::Key,
            &format!("admin/{}", key.counted_as()),
            &[(limits, &Terms::default())],
        );
        charge
    }

    /// Adds a rule for each window that any source limits. Each source comes with the plan that says how.
    fn limit(&mut self, scope: Scope, name: &str, sources: &[(&Limits, &Terms)]) {
        let mut owner = None;
        for &window in Window::ALL {
            let figures = || {
                sources
                    .iter()
                    .filter_map(|(limits, plan)| Some((limits.get(window)?, plan)))
            };
            let Some(limit) = figures().map(|(limit, _)| limit).min() else {
                continue;
            };
            self.rules.push(Rule {
                scope,
                owner: *owner.get_or_insert_with(|| owner_id(self.workspace, scope, name)),
                window,
                limit,
                enforced_limit: figures()
                    .filter(|(_, plan)| plan.mode == PlanMode::Enforce)
                    .map(|(limit, _)| limit)
                    .min(),
                sliding: window != Window::Month
                    && figures().any(|(_, plan)| plan.algorithm == Algorithm::Sliding),
            });
        }
    }
}

/// Saved counters are found by this, so it must not change between releases.
fn owner_id(workspace: WorkspaceId, scope: Scope, name: &str) -> u128 {
    let digest = Sha256::new()
        .chain_update(workspace.0.to_be_bytes())
        .chain_update([scope.number()])
        .chain_update(name)
        .finalize();
    u128::from_be_bytes(std::array::from_fn(|index| digest[index])) << 8
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counter_owners_have_their_released_ids() {
        let id = |scope| format!("{:032x}", owner_id(WorkspaceId(7), scope, "k"));
        assert_eq!(id(Scope::Key), "ee533a057add9116cfc4313d75895300");
        assert_eq!(id(Scope::Subscriber), "5af38cc25994dc1c41cf40bcd111dc00");
        assert_eq!(id(Scope::Site), "ca7d57cb5ab93165ea01e7584f323b00");
        assert_eq!(id(Scope::Workspace), "8e4bd4fc572a68659f10c54613e2f000");
    }

    #[test]
    fn windows_have_their_released_numbers() {
        let names = (0..=5).map(|number| Window::from_number(number).map(Window::as_str));
        assert_eq!(
            names.collect::<Vec<_>>(),
            [
                Some("second"),
                Some("minute"),
                Some("hour"),
                Some("day"),
                Some("month"),
                None
            ]
        );
    }
}
