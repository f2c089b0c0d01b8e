//! The limits that the config sets on routes, apart from any plan.

use std::collections::BTreeMap;
use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::meter::Meter;
use crate::model::form::{Issues, choice, suggestion};
use crate::model::limits::{LimitName, Limits, NamedLimits};
use crate::model::meter::REQUESTS;
use crate::model::plan::{Algorithm, PlanMode};

choice! {
    /// What each counter of a limit belongs to.
    Per {
        Key = "key",
        Subscriber = "subscriber",
        Workspace = "workspace",
        Org = "org",
        Ip = "ip",
        KeyAndIp = "key_and_ip",
        Global = "global",
    }
}

impl Per {
    /// The others also count a request without a key, and no plan or key has a say in them.
    pub fn needs_caller(self) -> bool {
        !matches!(self, Self::Ip | Self::Global)
    }
}

/// Which limit a figure belongs to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum LimitLabel {
    /// The limits of plans and keys, which count a route's cost.
    Plan,
    Named(Arc<str>),
    /// A route's own limit, with that route's methods, hosts and path.
    Route(Arc<str>),
}

impl LimitLabel {
    /// What clients are told for the two that have no name of their own.
    pub const RESERVED: [&str; 2] = ["plan", "route"];

    pub fn name(&self) -> &str {
        match self {
            Self::Plan => "plan",
            Self::Named(name) => name,
            Self::Route(_) => "route",
        }
    }
}

/// What a limit of the config counts.
#[derive(Debug, Clone, Default)]
pub enum Unit {
    /// Each request is 1.
    #[default]
    Request,
    /// The built-in meter.
    Billable,
    Meter(Arc<Meter>),
}

impl Unit {
    pub fn meter_name(&self) -> Option<&str> {
        match self {
            Self::Request => None,
            Self::Billable => Some(REQUESTS),
            Self::Meter(meter) => Some(&meter.name),
        }
    }
}

/// A limit of the config: one that has a name, or a route's own.
#[derive(Debug)]
pub struct RouteLimit {
    pub label: LimitLabel,
    /// A hash of the label and the unit. Its counters are found by this, so it must not change
    /// between releases.
    pub id: [u8; 8],
    pub per: Per,
    pub unit: Unit,
    pub limits: Limits,
    pub algorithm: Algorithm,
    pub mode: PlanMode,
}

impl RouteLimit {
    /// It is enforced, in fixed windows.
    pub fn new(label: LimitLabel, per: Per, unit: Unit, limits: Limits) -> Self {
        let mut hash = Sha256::new().chain_update(label.name());
        if let LimitLabel::Route(route) = &label {
            hash.update(format!(" {route}"));
        }
        if let Some(meter) = unit.meter_name() {
            hash.update(format!(" in {meter}"));
        }
        let digest = hash.finalize();
        Self {
            label,
            id: std::array::from_fn(|index| digest[index]),
            per,
            unit,
            limits,
            algorithm: Algorithm::Fixed,
            mode: PlanMode::Enforce,
        }
    }

    /// The name under which a plan, a key or an override may set its figures.
    pub fn settable_name(&self) -> Option<&str> {
        match &self.label {
            LimitLabel::Named(name) if self.per.needs_caller() => Some(name),
            _ => None,
        }
    }
}

/// The config's `limits`.
#[derive(Debug, Default)]
pub struct LimitCatalog(pub BTreeMap<LimitName, Arc<RouteLimit>>);

impl LimitCatalog {
    /// An error is the sentence that the user is shown.
    pub fn find(&self, name: &str) -> Result<&Arc<RouteLimit>, String> {
        self.0.get(name).ok_or_else(|| {
            let known: Vec<&str> = self.0.keys().map(|name| &**name).collect();
            let mut advice = suggestion(name, &known);
            if advice.is_empty() {
                advice = " Add it under `limits` there.".into();
            }
            format!("The config has no limit named `{name}`.{advice}")
        })
    }

    /// Why a plan, a key or an override cannot set figures under this name, if it cannot.
    pub fn unsettable_reason(&self, name: &str) -> Option<String> {
        match self.find(name) {
            Ok(limit) if limit.per.needs_caller() => None,
            Ok(limit) => Some(format!(
                "The limit `{name}` is `per: {}`, so only the config sets its figures.",
                limit.per
            )),
            Err(reason) => Some(reason),
        }
    }

    /// Checks the names of a `named_limits` field. Those that it had `before` pass, so that a limit
    /// which has left the config blocks no other change.
    pub fn check_names(&self, named: &NamedLimits, before: &NamedLimits, issues: &mut Issues) {
        for name in named.keys() {
            if !before.contains_key(name)
                && let Some(reason) = self.unsettable_reason(name)
            {
                issues.invalid(&format!("named_limits.{name}"), reason);
            }
        }
    }

    /// A sentence for each name whose figures have no effect.
    pub fn warnings(&self, named: &NamedLimits) -> Vec<String> {
        let ignored = named.keys().filter_map(|name| {
            let reason = self.unsettable_reason(name)?;
            Some(format!("`named_limits.{name}` is ignored. {reason}"))
        });
        ignored.collect()
    }

    /// The limits whose figures a plan, a key or an override may set.
    pub fn settable(&self) -> impl Iterator<Item = (&LimitName, &RouteLimit)> {
        let limits = self.0.iter().map(|(name, limit)| (name, &**limit));
        limits.filter(|(_, limit)| limit.per.needs_caller())
    }
}
