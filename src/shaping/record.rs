//! Decides whether a profile lets one record through.

use std::borrow::Cow;
use std::collections::BTreeSet;

use smallvec::SmallVec;

use super::json::Json;
use super::{Viewer, only_copy};
use crate::model::profile::Level;
use crate::policy::profiles::{RecordFields, TypeRules};

/// An object's members, read once for all the rules.
pub struct Record<'a> {
    json: Json<'a>,
    members: SmallVec<[(Cow<'a, str>, Json<'a>); 16]>,
}

impl<'a> Record<'a> {
    pub fn new(json: Json<'a>) -> Self {
        Self {
            json,
            members: json.members().collect(),
        }
    }

    /// Whether the profile's visibility level shows the record to this viewer.
    pub fn is_visible(
        &self,
        rules: TypeRules<'_>,
        fields: &RecordFields,
        viewer: Option<&Viewer>,
    ) -> bool {
        let Some(viewer) = viewer else {
            return rules.level() == Level::All;
        };
        let matches_level = match rules.level() {
            Level::None => return false,
            Level::All | Level::Registered => true,
            Level::Own => self.has_id(&fields.owner, &viewer.id),
            Level::Host => self.has_id(&fields.host, &viewer.id),
            Level::Team => viewer
                .team
                .as_ref()
                .is_some_and(|team| self.has_id(&fields.team, team)),
            Level::Match => self
                .id(&fields.group)
                .is_some_and(|id| viewer.groups.iter().any(|own| *own == id)),
        };
        matches_level || (rules.includes_host() && self.is_owned_by_host(fields))
    }

    /// Whether the record is complete where it has to be, and passes the allow and deny lists.
    pub fn passes_filters(&self, rules: TypeRules<'_>, fields: &RecordFields) -> bool {
        if rules.needs_completion()
            && self
                .get(&fields.completed)
                .is_none_or(|done| done.text() != "true")
        {
            return false;
        }
        if !rules.filtered {
            return true;
        }
        let [event_key, ..] = &fields.filtered;
        let mut lists = rules
            .document
            .filters
            .allow_and_deny_lists()
            .into_iter()
            .zip(&fields.filtered);
        lists.all(|((allow, deny), field)| {
            self.passes_allow_list(field, allow) && self.passes_deny_list(field, deny, event_key)
        })
    }

    fn passes_allow_list(&self, field: &str, allow: &BTreeSet<String>) -> bool {
        allow.is_empty()
            || self
                .filter_value(field)
                .is_some_and(|value| allow.contains(&value))
    }

    /// A record that cannot be checked against the list does not pass.
    fn passes_deny_list(&self, field: &str, deny: &BTreeSet<String>, event_key: &str) -> bool {
        if deny.is_empty() {
            return true;
        }
        if self.filter_value(field).is_none() {
            // An event may lack a category or a value. But an object without an event key is no
            // event, and may be a wrapper around some.
            let is_repeated = self.copies(field).count() > 1;
            if is_repeated || self.filter_value(event_key).is_none() {
                return false;
            }
        }
        !holds_denied(self.json, field, deny)
    }

    fn is_owned_by_host(&self, fields: &RecordFields) -> bool {
        self.id(&fields.host)
            .is_some_and(|host| self.has_id(&fields.owner, &host))
    }

    fn copies(&self, field: &str) -> impl Iterator<Item = Json<'a>> {
        self.members
            .iter()
            .filter(move |(name, _)| name == field)
            .map(|(_, value)| *value)
    }

    /// `None` for a repeated field too, since parsers pick different copies.
    fn get(&self, field: &str) -> Option<Json<'a>> {
        only_copy(self.copies(field))
    }

    fn id(&self, field: &str) -> Option<Cow<'a, str>> {
        self.get(field)?.scalar().filter(|id| !id.is_empty())
    }

    fn has_id(&self, field: &str, wanted: &str) -> bool {
        self.id(field).is_some_and(|id| id == wanted)
    }

    fn filter_value(&self, field: &str) -> Option<String> {
        normalize(self.get(field)?)
    }
}

/// A scalar in the form that the allow and deny lists have.
fn normalize(value: Json<'_>) -> Option<String> {
    value.scalar().map(|text| text.trim().to_lowercase())
}

/// Whether the field, at any depth, has a value on the list, or a list or object that may hold one.
pub fn holds_denied(json: Json<'_>, field: &str, deny: &BTreeSet<String>) -> bool {
    json.values_at_any_depth(field)
        .filter(|value| !value.is_null())
        .any(|value| normalize(value).is_none_or(|text| deny.contains(&text)))
}
