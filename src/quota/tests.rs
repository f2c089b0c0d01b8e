//! The counters in this process and in a real Redis, under a clock that the tests own.

mod agreement;
mod backends;
mod balances;
mod descriptors;
mod in_process;
mod model;
mod scenarios;

use super::charge::Charge;
use super::rule::{Measure, Rule};
use crate::model::limits::{FigureSource, Scope, Window};
use crate::model::names::WorkspaceId;
use crate::model::time::Timestamp;
use crate::policy::limit::LimitLabel;

/// A plan's limit on the key with this number, which costs 1.
fn rule(owner: u128, measure: Measure, limit: u64) -> Rule {
    Rule {
        label: LimitLabel::Plan,
        scope: Scope::Key,
        // Spread as a hash would be.
        owner: owner.wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835) & !0xff,
        measure,
        limit,
        enforced_limit: Some(limit),
        source: FigureSource::default(),
        cost: 1,
        is_hold: false,
        meter: None,
    }
}

/// The same limit, as one that the config names.
fn named(scope: Scope, rule: Rule) -> Rule {
    Rule {
        label: LimitLabel::Named("search".into()),
        scope,
        ..rule
    }
}

fn window(window: Window, sliding: bool) -> Measure {
    Measure::Window {
        period: window.into(),
        sliding,
    }
}

fn fixed(length: Window) -> Measure {
    window(length, false)
}

fn bucket(rate: u64, window: Window) -> Measure {
    Measure::Bucket {
        period: window.into(),
        rate,
    }
}

fn charge(rules: &[Rule]) -> Charge {
    Charge {
        workspace: WorkspaceId(1),
        holder: 0,
        rules: rules.into(),
    }
}

fn at(time: &str) -> Timestamp {
    time.parse().unwrap()
}

fn length(text: &str) -> Window {
    text.parse().unwrap()
}
