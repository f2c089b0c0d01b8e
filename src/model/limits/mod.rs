//! A set of limits, which has one shape in a plan, a key, an override, a route and the config.

mod edit;
mod named;
mod state;
mod window;

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use utoipa::openapi::{ObjectBuilder, Schema};

pub use self::edit::LimitsEdit;
pub use self::named::{
    LimitName, LimitOverrides, LimitOverridesForm, NamedLimits, NamedLimitsField,
};
pub use self::state::{FigureSource, Scope, WindowState};
pub use self::window::Window;
use super::form::{Field, Int, Issues, Nullable, form, text_schema, with_description};

/// Far above any real quota, and low enough that sums stay exact as floats, which is all that
/// Redis's Lua has.
pub const MAX_LIMIT: u64 = 1_000_000_000_000;
const MAX_WINDOWS: usize = 8;

/// What one figure of a set limits. Entries sort as a set is written: the windows from the
/// shortest, and then the other two.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum LimitEntry {
    Window(Window),
    /// Makes the set's shortest window a token bucket that holds this many.
    Burst,
    /// Requests in progress at once.
    Concurrent,
}

impl LimitEntry {
    /// The entries that are written as a word.
    fn words() -> Vec<&'static str> {
        let windows = Window::WORDS.into_iter().map(|(_, word)| word);
        windows.chain(["burst", "concurrent"]).collect()
    }
}

impl fmt::Display for LimitEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Window(window) => window.fmt(f),
            Self::Burst => f.write_str("burst"),
            Self::Concurrent => f.write_str("concurrent"),
        }
    }
}

impl FromStr for LimitEntry {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "burst" => Ok(Self::Burst),
            "concurrent" => Ok(Self::Concurrent),
            _ => text.parse().map(Self::Window),
        }
    }
}

impl Serialize for LimitEntry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for LimitEntry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(serde::de::Error::custom)
    }
}

/// A figure for each of some entries, in their order. An absent entry is unlimited.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(from = "BTreeMap<LimitEntry, u64>")]
pub struct Limits(Box<[(LimitEntry, u64)]>);

impl Limits {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, entry: LimitEntry) -> Option<u64> {
        let (_, figure) = self.iter().find(|(found, _)| *found == entry)?;
        Some(figure)
    }

    pub fn iter(&self) -> impl Iterator<Item = (LimitEntry, u64)> {
        self.0.iter().copied()
    }

    fn window_count(&self) -> usize {
        let is_window = |(entry, _): &(LimitEntry, u64)| matches!(entry, LimitEntry::Window(_));
        self.iter().filter(is_window).count()
    }
}

/// Of two figures for one entry, the later counts.
impl FromIterator<(LimitEntry, u64)> for Limits {
    fn from_iter<I: IntoIterator<Item = (LimitEntry, u64)>>(figures: I) -> Self {
        BTreeMap::from_iter(figures).into()
    }
}

impl From<BTreeMap<LimitEntry, u64>> for Limits {
    fn from(figures: BTreeMap<LimitEntry, u64>) -> Self {
        Self(figures.into_iter().collect())
    }
}

impl Serialize for Limits {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter())
    }
}

type CountField = Nullable<Int<0, MAX_LIMIT>>;
type BurstField = Nullable<Int<1, MAX_LIMIT>>;

impl Field for Limits {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let Some(object) = value.as_object() else {
            let reason = "Expected an object of windows and counts, such as {\"minute\": 60}.";
            issues.add("wrong_type", reason);
            return None;
        };
        let mut figures = BTreeMap::new();
        let mut has_bad_entry = false;
        for (name, value) in object {
            let Some((entry, figure)) = read_entry(name, value, issues) else {
                has_bad_entry = true;
                continue;
            };
            if let Nullable::Value(figure) = figure
                && figures.insert(entry, figure).is_some()
            {
                let reason = format!("Another entry is the window `{entry}` too. Keep one.");
                issues.invalid(&shown_name(name), reason);
            }
        }

        let limits = Self::from(figures);
        let window_count = limits.window_count();
        if window_count > MAX_WINDOWS {
            let reason = format!("A set has at most {MAX_WINDOWS} windows. Remove some.");
            issues.add("invalid", reason);
        }
        if window_count == 0 && limits.get(LimitEntry::Burst).is_some() && !has_bad_entry {
            let reason = "A burst needs a window, at whose rate it refills. Add one, such as \
                          `second: 10`.";
            issues.invalid("burst", reason);
        }
        Some(limits)
    }

    fn schema() -> Schema {
        let mut object = ObjectBuilder::new();
        for (_, word) in Window::WORDS {
            object = object.property(word, CountField::schema());
        }
        let burst = "Makes the shortest window a token bucket, which holds this many.";
        let concurrent = "Requests in progress at once.";
        let names = format!("^({}|[0-9]+[smhd])$", LimitEntry::words().join("|"));
        let object = object
            .property("burst", with_description(BurstField::schema(), burst))
            .property(
                "concurrent",
                with_description(CountField::schema(), concurrent),
            )
            .property_names(Some(text_schema().pattern(Some(names))))
            .additional_properties(Some(CountField::schema()));
        with_description(
            object.into(),
            "The most that may be used in each of up to 8 windows. A window is a word, or a \
             duration from `2s` to `31d`. An absent entry is unlimited.",
        )
    }
}

form!(@schema Limits);

fn shown_name(name: &str) -> String {
    name.chars().take(40).collect()
}

fn read_entry(
    name: &str,
    value: &Value,
    issues: &mut Issues,
) -> Option<(LimitEntry, Nullable<u64>)> {
    let entry = name.parse::<LimitEntry>();
    let is_word = !name.starts_with(|first: char| first.is_ascii_digit());
    if entry.is_err() && is_word {
        issues.unknown_field(name, &LimitEntry::words(), &[]);
        return None;
    }
    issues.within(&shown_name(name), |issues| {
        let entry = issues.check(entry)?;
        let figure = match entry {
            LimitEntry::Burst => BurstField::read(value, issues)?.map(|burst| burst.0),
            _ => CountField::read(value, issues)?.map(|count| count.0),
        };
        Some((entry, figure))
    })
}
