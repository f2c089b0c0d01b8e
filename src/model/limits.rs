//! Quota windows, and a limit for each.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::openapi::Schema;

use super::form::{Field, Int, Issues, NonNull, Nullable, choice, form};
use super::time::{DAY, HOUR, MINUTE, SECOND, Timestamp};

/// Far above any real quota, and low enough that sums stay exact as floats, which is all that
/// Redis's Lua has.
pub const MAX_LIMIT: u64 = 1_000_000_000_000;

// The variants go from the shortest window to the longest. Limits are stored and published in that
// order, through the derived `Ord` and `ALL`.
choice! {
    /// A quota window, aligned to UTC. A month is a calendar month.
    Window { Second = "second", Minute = "minute", Hour = "hour", Day = "day", Month = "month", }
}

impl Window {
    /// Identifies the window in saved counters, in Redis and in rate limit descriptors. A released
    /// number never changes.
    pub const fn number(self) -> u8 {
        match self {
            Self::Second => 0,
            Self::Minute => 1,
            Self::Hour => 2,
            Self::Day => 3,
            Self::Month => 4,
        }
    }

    pub fn from_number(number: u8) -> Option<Self> {
        Self::ALL
            .iter()
            .copied()
            .find(|window| window.number() == number)
    }

    /// The start and the end of the window that holds `now`.
    pub fn bounds_at(self, now: Timestamp) -> (Timestamp, Timestamp) {
        let length = match self {
            Self::Second => SECOND,
            Self::Minute => MINUTE,
            Self::Hour => HOUR,
            Self::Day => DAY,
            Self::Month => return now.month_bounds(),
        };
        let start = now.floor(length);
        (start, start.plus(length))
    }
}

/// The most that may be used in each window. An absent window is unlimited.
///
/// The array is indexed by [`Window::number`]. It is stored and sent as a map by the windows'
/// names.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "BTreeMap<Window, u64>", into = "BTreeMap<Window, u64>")]
pub struct Limits([u64; 5]);

/// Stands for an absent window, in half the space of an `Option`.
const UNLIMITED: u64 = u64::MAX;

impl Limits {
    pub const NONE: Self = Self([UNLIMITED; 5]);

    pub fn get(&self, window: Window) -> Option<u64> {
        match self.0[usize::from(window.number())] {
            UNLIMITED => None,
            limit => Some(limit),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Window, u64)> {
        Window::ALL
            .iter()
            .filter_map(|window| Some((*window, self.get(*window)?)))
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self::NONE
    }
}

impl FromIterator<(Window, u64)> for Limits {
    fn from_iter<I: IntoIterator<Item = (Window, u64)>>(by_window: I) -> Self {
        let mut limits = Self::NONE;
        for (window, limit) in by_window {
            limits.0[usize::from(window.number())] = limit;
        }
        limits
    }
}

impl From<BTreeMap<Window, u64>> for Limits {
    fn from(by_window: BTreeMap<Window, u64>) -> Self {
        by_window.into_iter().collect()
    }
}

impl From<Limits> for BTreeMap<Window, u64> {
    fn from(limits: Limits) -> Self {
        limits.iter().collect()
    }
}

type WindowLimit = Nullable<Int<0, MAX_LIMIT>>;

form! {
    /// The most that may be used in each window. An absent window is unlimited.
    struct LimitsForm {
        second: WindowLimit,
        minute: WindowLimit,
        hour: WindowLimit,
        day: WindowLimit,
        month: WindowLimit,
    }
}

impl Field for Limits {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let form = LimitsForm::read(value, issues)?;
        let by_window = [
            (Window::Second, form.second),
            (Window::Minute, form.minute),
            (Window::Hour, form.hour),
            (Window::Day, form.day),
            (Window::Month, form.month),
        ];
        let limits = by_window
            .into_iter()
            .filter_map(|(window, given)| Some((window, given.non_null()?.0)));
        Some(limits.collect())
    }

    fn schema() -> Schema {
        LimitsForm::schema()
    }
}

form!(@schema Limits);
