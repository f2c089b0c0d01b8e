//! All the limits that one request counts against, and what can be done with them.

use super::rule::{Measure, Rule};
use crate::model::names::WorkspaceId;
use crate::model::time::{SECOND, Timestamp};

/// How long a slot stays taken without a sign that its request is still in progress.
pub const LEASE: i64 = 25 * SECOND;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Charge {
    /// 0 for a request without a caller.
    pub workspace: WorkspaceId,
    /// Tells this request's slots from those of others.
    pub holder: u64,
    /// No counter appears twice. Balances come last.
    pub rules: Vec<Rule>,
}

impl Charge {
    pub fn takes_slots(&self) -> bool {
        self.rules.iter().any(|rule| rule.measure == Measure::Slots)
    }

    /// Its rules without the balances.
    pub(super) fn limits(&self) -> &[Rule] {
        let count = self
            .rules
            .partition_point(|rule| rule.measure != Measure::Balance);
        &self.rules[..count]
    }

    pub fn counts_a_meter(&self) -> bool {
        self.rules.iter().any(|rule| rule.meter.is_some())
    }

    /// Whether it is above a limit, and so would be refused even if nothing had been used.
    pub fn never_fits(&self) -> bool {
        self.rules.iter().any(Rule::never_fits)
    }

    /// The same charge with only some of its rules.
    pub(super) fn keeping(&self, keeps: impl Fn(&Rule) -> bool) -> Self {
        let rules = self.rules.iter().filter(|rule| keeps(rule));
        self.with_rules(rules.cloned().collect())
    }

    pub(super) fn with_rules(&self, rules: Vec<Rule>) -> Self {
        Self { rules, ..*self }
    }
}

/// What the counters can do with a charge. Each action is atomic.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// Takes each rule's cost and slot if all of them fit, and otherwise nothing.
    Spend,
    /// Answers as `Spend` would, and changes nothing.
    Read,
    /// Replaces each rule's cost with this quantity, whatever the limit, in the window that held a
    /// charge spent then.
    Settle { spent_at: Timestamp, quantity: u64 },
    /// Takes each rule's cost off that window, and frees the charge's slots.
    GiveBack { spent_at: Timestamp },
    /// Starts a new lease on each slot that the charge still holds.
    Renew,
    /// The same, and takes a slot again, whatever the limit, where its lease has run out.
    Retake,
    /// Raises each balance's use to the rule's cost, which is what the database has, and reads it.
    Seed,
}

impl Action {
    /// Whether it answers with a reading of each counter.
    pub fn reads(self) -> bool {
        matches!(self, Self::Spend | Self::Read | Self::Seed)
    }
}
