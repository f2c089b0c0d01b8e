//! The lifetimes that are offered for a new or a renewed key.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::console::form::SelectOption;
use crate::manage::KeyOptions;
use crate::model::time::{DAY, HOUR, Lifetime};

const YEAR: i64 = 365 * DAY;
const LIFETIME_PRESETS: [i64; 4] = [7 * DAY, 30 * DAY, 90 * DAY, YEAR];
const DEFAULT_LIFETIME_DAYS: u64 = 90;

/// The value of `expires_in` that a form starts with.
pub fn default_lifetime(options: &KeyOptions) -> Value {
    if let Some(configured) = options.lifetime {
        return lifetime_option(configured).value;
    }
    let max_days = options.max_lifetime_days.unwrap_or(u64::MAX);
    format!("{}d", DEFAULT_LIFETIME_DAYS.min(max_days)).into()
}

/// The presets and the config's default, from the shortest. The last option is the organization's
/// maximum, or "Never" if it has none.
pub fn lifetime_options(options: &KeyOptions) -> Vec<SelectOption> {
    let maximum = options.max_lifetime_days.map(|days| days as i64 * DAY);
    let configured = options.lifetime.and_then(|lifetime| lifetime.0);
    let shorter: BTreeSet<i64> = LIFETIME_PRESETS
        .into_iter()
        .chain(configured)
        .filter(|millis| maximum.is_none_or(|maximum| *millis < maximum))
        .collect();
    shorter
        .into_iter()
        .map(|millis| Lifetime(Some(millis)))
        .chain([Lifetime(maximum)])
        .map(lifetime_option)
        .collect()
}

fn lifetime_option(Lifetime(millis): Lifetime) -> SelectOption {
    match millis {
        None => SelectOption::new("never", "Never"),
        Some(YEAR) => SelectOption::new("1y", "1 year"),
        Some(millis) if millis % DAY == 0 => {
            let days = millis / DAY;
            SelectOption::new(format!("{days}d"), format!("{days} days"))
        }
        Some(millis) => {
            let hours = millis / HOUR;
            SelectOption::new(format!("{hours}h"), format!("{hours} hours"))
        }
    }
}
