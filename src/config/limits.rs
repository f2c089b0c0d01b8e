//! The config's `limits`, and how a route gets its limits.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::Value;
use utoipa::openapi::Schema;

use super::meters;
use crate::model::form::{Field, Issues, OneOrMany, form};
use crate::model::limits::{LimitName, Limits};
use crate::model::meter::MeterName;
use crate::model::plan::{Algorithm, PlanMode};
use crate::policy::limit::{LimitCatalog, LimitLabel, Per, RouteLimit, Unit};
use crate::policy::meter::MeterCatalog;
use crate::policy::route::{Access, Route};

const MAX_LIMITS_PER_ROUTE: usize = 16;

form! {
    /// A limit that routes can name. It applies beside the plan's.
    pub struct LimitSection {
        /// What has a counter of its own. `key` unless given.
        per: Per,
        /// What it counts. Without one, each request counts 1.
        meter: MeterName,
        /// A plan's `named_limits` can replace these.
        limits: Limits [required],
        algorithm: Algorithm,
        mode: PlanMode,
    }
}

/// A route's field `limit`, which is easily taken for its `limits`.
#[derive(Default)]
pub struct LimitNames(pub Vec<LimitName>);

impl Field for LimitNames {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        if value.is_object() || value.is_number() {
            let reason = "This takes a limit's name. For figures, write `limits: {minute: 10}`.";
            issues.add("wrong_type", reason);
            return None;
        }
        OneOrMany::read(value, issues).map(|names| Self(names.0))
    }

    fn schema() -> Schema {
        OneOrMany::<LimitName>::schema()
    }
}

pub fn compile(
    sections: BTreeMap<LimitName, LimitSection>,
    meters: &MeterCatalog,
    issues: &mut Issues,
) -> LimitCatalog {
    let mut catalog = LimitCatalog::default();
    for (name, section) in sections {
        if LimitLabel::RESERVED.contains(&&*name) {
            let reason = format!(
                "Clients are told `{name}` for a {name}'s own limits. Choose another name."
            );
            issues.invalid(&format!("limits.{name}"), reason);
        }
        let label = LimitLabel::Named((*name).into());
        let per = section.per.unwrap_or_default();
        let unit = issues.within(&format!("limits.{name}"), |issues| match &section.meter {
            Some(meter) => meters::find(meter, meters, issues).map_or(Unit::Billable, Unit::Meter),
            None => Unit::Request,
        });
        let limit = RouteLimit {
            algorithm: section.algorithm.unwrap_or_default(),
            mode: section.mode.unwrap_or_default(),
            ..RouteLimit::new(label, per, unit, section.limits.unwrap_or_default())
        };
        catalog.0.insert(name, Arc::new(limit));
    }
    catalog
}

/// The limits that a route's field `limit` names.
pub fn find_named(
    names: &[LimitName],
    access: Access,
    catalog: &LimitCatalog,
    issues: &mut Issues,
) -> Vec<Arc<RouteLimit>> {
    if names.len() > MAX_LIMITS_PER_ROUTE {
        let reason = format!("A route may name at most {MAX_LIMITS_PER_ROUTE} limits.");
        issues.invalid("limit", reason);
    }
    let mut found: Vec<Arc<RouteLimit>> = Vec::new();
    for name in names {
        match catalog.find(name) {
            Err(reason) => issues.invalid("limit", reason),
            Ok(limit) if access != Access::Key && limit.per.needs_caller() => {
                let reason = format!(
                    "The limit `{name}` is `per: {}`, and a {access} route has no key. Use a limit \
                     that is `per: ip` or `per: global`.",
                    limit.per
                );
                issues.invalid("limit", reason);
            }
            Ok(limit) if found.iter().any(|earlier| earlier.id == limit.id) => {}
            Ok(limit) => found.push(limit.clone()),
        }
    }
    found
}

/// A limit of a meter can count only what the route measures.
pub fn check_meters(route: &Route, issues: &mut Issues) {
    for limit in &route.limits {
        let name = limit.label.name();
        let reason = match &limit.unit {
            Unit::Meter(meter) if route.meter_name() != Some(&meter.name) => format!(
                "The limit `{name}` counts the meter `{0}`. Add `meter: {0}` to this route.",
                meter.name
            ),
            Unit::Billable if route.access != Access::Key || !route.track_usage => {
                format!("The limit `{name}` counts billable units, and this route bills none.")
            }
            _ => continue,
        };
        issues.invalid("limit", reason);
    }
}

/// The limit that a route's field `limits` makes.
pub fn own_limit(route: &Route, limits: Limits) -> Arc<RouteLimit> {
    // The order and the case in which the lists are written must not move the counters.
    let methods = sorted_list(
        route
            .methods
            .iter()
            .map(|method| method.to_ascii_uppercase()),
    );
    let hosts = sorted_list(route.hosts.iter().map(|host| host.to_ascii_lowercase()));
    let description = format!("{methods} {hosts}{}", route.template.text);
    let label = LimitLabel::Route(description.trim_start().into());
    Arc::new(RouteLimit::new(label, Per::Key, Unit::Request, limits))
}

fn sorted_list(items: impl Iterator<Item = String>) -> String {
    let mut items: Vec<String> = items.collect();
    items.sort_unstable();
    items.dedup();
    items.join(",")
}
