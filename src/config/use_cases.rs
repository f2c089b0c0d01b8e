//! The config's `use_cases`: the defaults, and the check that a name is among them.

use std::collections::BTreeMap;

use crate::model::form::{Issues, suggestion};
use crate::model::names::{Checked, UseCase};

/// Each use case, and whether a key has it unless it says otherwise.
pub type UseCases = BTreeMap<UseCase, bool>;

pub fn defaults() -> UseCases {
    UseCases::from([
        (UseCase::new_unchecked("data_api"), true),
        (UseCase::new_unchecked("auth"), false),
        (UseCase::new_unchecked("live_events"), false),
        (UseCase::new_unchecked("active_match_data"), true),
    ])
}

/// The reason to refuse `name`, if it is no use case of the config.
pub fn unknown_use_case(name: &UseCase, use_cases: &UseCases) -> Option<String> {
    if use_cases.contains_key(name) {
        return None;
    }
    let known: Vec<&str> = use_cases.keys().map(|name| &**name).collect();
    Some(format!(
        "`{name}` is not among the config's `use_cases`.{}",
        suggestion(name, &known)
    ))
}

/// Reports each of the names in `field` that is no use case of the config.
pub fn check_use_cases<'a>(
    field: &str,
    names: impl IntoIterator<Item = &'a UseCase>,
    use_cases: &UseCases,
    issues: &mut Issues,
) {
    for name in names {
        if let Some(reason) = unknown_use_case(name, use_cases) {
            issues.invalid(field, reason);
        }
    }
}
