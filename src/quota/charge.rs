//! Works out which counters a request is charged to, and the limit on each.

use sha2::{Digest, Sha256};
use smallvec::SmallVec;

use crate::model::form::choice;
use crate::model::limits::{Limits, Window};
use crate::model::names::{SiteId, WorkspaceId};
use crate::model::plan::{Algorithm, PlanMode, Terms};
use crate::policy::key_rules::KeyRules;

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
    /// From [`owner_id`]. Its lowest byte is zero, which leaves room for the window's number.
    pub owner: u128,
    pub window: Window,
    /// The lowest limit that applies, which is what clients are told.
    pub limit: u64,
    /// The lowest limit that is enforced. It differs from `limit` only under a plan in shadow mode.
    pub enforced_limit: Option<u64>,
    pub sliding: bool,
}

/// A request's cost, and every limit that it counts against.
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

/// Some limits, and the plan whose mode and algorithm apply to them.
#[derive(Clone, Copy)]
struct LimitSource<'a> {
    limits: &'a Limits,
    plan: &'a Terms,
}

impl<'a> LimitSource<'a> {
    fn per_caller(plan: &'a Terms) -> Self {
        Self {
            limits: &plan.limits,
            plan,
        }
    }

    fn shared(plan: &'a Terms) -> Self {
        Self {
            limits: &plan.shared_limits,
            plan,
        }
    }
}

impl Charge {
    /// `plan` is the workspace's.
    pub fn new(workspace: WorkspaceId, plan: &Terms, payer: Payer<'_>, cost: u64) -> Self {
        let mut charge = Self {
            workspace,
            cost,
            rules: SmallVec::new(),
        };
        match payer {
            Payer::Key(key, subscriber_plan) => charge.add_key_rules(key, plan, subscriber_plan),
            Payer::Site(site) => {
                charge.add_rules(Scope::Site, site, &[LimitSource::per_caller(plan)])
            }
            Payer::Workspace => {}
        }
        charge.add_rules(Scope::Workspace, "", &[LimitSource::shared(plan)]);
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
        let owner_name = format!("admin/{}", key.counted_as());
        charge.add_rules(
            Scope::Key,
            &owner_name,
            &[LimitSource {
                limits,
                plan: &Terms::default(),
            }],
        );
        charge
    }

    /// Moves the rules out, and leaves a charge that nothing limits.
    pub fn take(&mut self) -> Self {
        Self {
            rules: std::mem::take(&mut self.rules),
            ..*self
        }
    }

    /// Spending this reads the counters and changes none.
    pub(super) fn at_no_cost(&self) -> Self {
        Self {
            cost: 0,
            ..self.clone()
        }
    }

    fn add_key_rules(&mut self, key: &KeyRules, plan: &Terms, subscriber_plan: Option<&Terms>) {
        let own = LimitSource {
            limits: &key.limits,
            plan,
        };
        let from_plan = LimitSource::per_caller(plan);
        if key.ignores_plan {
            self.add_rules(Scope::Key, key.counted_as(), &[own]);
            return;
        }
        let Some(subscriber) = &key.subscriber else {
            self.add_rules(Scope::Key, key.counted_as(), &[own, from_plan]);
            return;
        };
        // A subscriber's keys share the plans' limits, so that more keys bring no more quota.
        self.add_rules(Scope::Key, key.counted_as(), &[own]);
        match subscriber_plan {
            None => self.add_rules(Scope::Subscriber, subscriber, &[from_plan]),
            Some(theirs) => {
                let sources = [
                    from_plan,
                    LimitSource::per_caller(theirs),
                    LimitSource::shared(theirs),
                ];
                self.add_rules(Scope::Subscriber, subscriber, &sources);
            }
        }
    }

    /// Adds one rule for each window that any source limits, with the lowest of their limits.
    fn add_rules(&mut self, scope: Scope, owner_name: &str, sources: &[LimitSource<'_>]) {
        // Hashed only if there is a limit at all.
        let mut owner = None;
        for &window in Window::ALL {
            let limits = || {
                sources
                    .iter()
                    .filter_map(|source| Some((source.limits.get(window)?, source.plan)))
            };
            let Some(limit) = limits().map(|(limit, _)| limit).min() else {
                continue;
            };
            let enforced = limits().filter(|(_, plan)| plan.mode == PlanMode::Enforce);
            let any_slides = limits().any(|(_, plan)| plan.algorithm == Algorithm::Sliding);
            self.rules.push(Rule {
                scope,
                owner: *owner.get_or_insert_with(|| owner_id(self.workspace, scope, owner_name)),
                window,
                limit,
                enforced_limit: enforced.map(|(limit, _)| limit).min(),
                sliding: any_slides && window != Window::Month,
            });
        }
    }
}

/// 120 bits of a hash that stands for a counter's owner. Saved counters are found by this, so it
/// must not change between releases.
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
