//! Changes to some figures of a set of limits.

use std::collections::BTreeMap;

use serde_json::Value;
use utoipa::openapi::Schema;

use super::{LimitEntry, Limits, read_entry, shown_name};
use crate::model::form::{Field, Issues, Nullable, with_description};

/// For each entry that it names, the new figure, or null for none.
pub struct LimitsEdit(BTreeMap<LimitEntry, Nullable<u64>>);

impl LimitsEdit {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The result may break a rule about a whole set, such as that a burst needs a window.
    pub fn applied_to(self, limits: &Limits) -> Limits {
        let mut figures: BTreeMap<LimitEntry, u64> = limits.iter().collect();
        for (entry, figure) in self.0 {
            match figure.into_option() {
                Some(figure) => figures.insert(entry, figure),
                None => figures.remove(&entry),
            };
        }
        figures.into()
    }
}

impl Field for LimitsEdit {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let Some(object) = value.as_object() else {
            // It is refused as a whole set would be.
            Limits::read(value, issues);
            return None;
        };
        let mut figures = BTreeMap::new();
        for (name, value) in object {
            if let Some((entry, figure)) = read_entry(name, value, issues)
                && figures.insert(entry, figure).is_some()
            {
                let reason = format!("`{entry}` is named twice. Keep one.");
                issues.invalid(&shown_name(name), reason);
            }
        }
        Some(Self(figures))
    }

    fn schema() -> Schema {
        with_description(
            Limits::schema(),
            "The windows to change. Null removes one, and those that are left out stay.",
        )
    }
}
