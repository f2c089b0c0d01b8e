//! Judges records, and redacts what passes.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use hmac::{Hmac, Mac};
use sha2::Sha256;
use smallvec::SmallVec;

use super::context::Viewer;
use super::json::{Edit, Json};
use crate::model::profile::{Level, Redaction};
use crate::policy::profiles::{ResolvedProfile, Rules};

/// Keyed by the installation and the workspace.
#[derive(Clone)]
pub struct Pseudonyms(pub Hmac<Sha256>);

impl Pseudonyms {
    /// The same for `7` and `"7"`, and in every field, so that records can still be joined.
    fn of(&self, value: Json<'_>) -> String {
        let signature = self
            .0
            .clone()
            .chain_update(value.scalar().as_deref().unwrap_or(value.text()))
            .finalize();
        format!("\"{}\"", hex::encode(&signature.into_bytes()[..16]))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Withheld {
    /// The one record, which the profile hides.
    Hidden,
    Unshapeable(&'static str),
    /// Keyward has no room for it, or cannot tell any more what the key may see.
    Unavailable,
}

const NOT_JSON: Withheld = Withheld::Unshapeable("it is not JSON, or is nested too deep");

#[derive(Clone, Copy)]
pub struct Shaper<'a> {
    pub profile: ResolvedProfile<'a>,
    /// Only while its token lasts.
    pub viewer: Option<&'a Viewer>,
    pub pseudonyms: &'a Pseudonyms,
    /// The types of the records inside each record, by their pointers.
    pub nested: &'a BTreeMap<String, String>,
}

/// The parts of a body in which one type's redactions apply.
struct Scope<'a> {
    redactions: BTreeMap<&'a str, Redaction>,
    /// In the order of the text, and none within another.
    places: Vec<Json<'a>>,
}

impl Scope<'_> {
    fn redaction<'j>(&self, field: &str, value: &dyn Fn() -> Json<'j>) -> Option<Redaction> {
        let redaction = *self.redactions.get(field)?;
        let value = value();
        let begun = self
            .places
            .partition_point(|place| place.position() < value.position());
        self.places[..begun]
            .last()?
            .overlaps(value)
            .then_some(redaction)
    }
}

/// A list's items, or the one record that stands in its place.
fn each_record(records: Json<'_>) -> impl Iterator<Item = Json<'_>> {
    let items = records.is_list().then(|| records.parts());
    let single = items.is_none().then_some(records);
    items.into_iter().flatten().chain(single)
}

/// An object's members, read once for all the rules.
struct Record<'a> {
    json: Json<'a>,
    members: SmallVec<[(Cow<'a, str>, Json<'a>); 16]>,
}

impl<'a> Record<'a> {
    fn copies(&self, field: &str) -> impl Iterator<Item = Json<'a>> {
        self.members
            .iter()
            .filter(move |(name, _)| name == field)
            .map(|(_, value)| *value)
    }

    /// A field that is repeated has no one value.
    fn get(&self, field: &str) -> Option<Json<'a>> {
        let mut copies = self.copies(field);
        copies.next().filter(|_| copies.next().is_none())
    }

    fn id(&self, field: &str) -> Option<Cow<'a, str>> {
        self.get(field)?.scalar().filter(|id| !id.is_empty())
    }

    fn passes_lists(
        &self,
        field: &str,
        allow: &BTreeSet<String>,
        deny: &BTreeSet<String>,
        event_key: &str,
    ) -> bool {
        if !allow.is_empty()
            && !self
                .get(field)
                .and_then(word)
                .is_some_and(|word| allow.contains(&word))
        {
            return false;
        }
        if deny.is_empty() {
            return true;
        }
        // An event may have no category or no value. What has no key is no event, and may be a wrapper of some.
        let can_be_judged = self.get(field).and_then(word).is_some()
            || self.copies(field).count() <= 1 && self.get(event_key).and_then(word).is_some();
        can_be_judged && !holds_denied(self.json, field, deny)
    }
}

/// As the filters' lists have it.
fn word(value: Json<'_>) -> Option<String> {
    value.scalar().map(|text| text.trim().to_lowercase())
}

/// Whether the field is on the list at any depth, or is nested and so might be.
fn holds_denied(json: Json<'_>, field: &str, deny: &BTreeSet<String>) -> bool {
    let is_denied = |value: Json<'_>| {
        value.text() != "null" && word(value).is_none_or(|word| deny.contains(&word))
    };
    !deny.is_empty() && json.values_at_any_depth(field).any(is_denied)
}

impl Shaper<'_> {
    /// Filters the records at `pointer`, and redacts the whole.
    pub fn shape(&self, r#type: &str, pointer: &str, body: &[u8]) -> Result<String, Withheld> {
        let body = Json::parse(body).ok_or(NOT_JSON)?;
        let records = body
            .at(pointer)
            .filter(|records| records.is_list() || records.is_object());
        let records = records.ok_or(Withheld::Unshapeable(
            "it has no records where they were expected",
        ))?;
        if self.profile.shows_nothing(r#type) {
            return if records.is_list() {
                Ok(body.emptied_at(pointer))
            } else {
                Err(Withheld::Hidden)
            };
        }
        let rules: SmallVec<[Rules<'_>; 2]> = self.profile.rules(r#type).collect();
        let mut omitted = self.failing(&rules, records);
        if !records.is_list() && !omitted.is_empty() {
            return Err(Withheld::Hidden);
        }
        let mut scopes = vec![self.scope(Some(r#type), vec![body])];
        for (pointer, inner_type) in self.nested {
            let mut places = Vec::new();
            each_record(records).for_each(|record| record.find_all(pointer, &mut places));
            places.retain(|place| place.text() != "null");
            let rules: SmallVec<[Rules<'_>; 2]> = self.profile.rules(inner_type).collect();
            omitted.extend(places.iter().flat_map(|place| self.failing(&rules, *place)));
            scopes.push(self.scope(Some(inner_type), places));
        }
        omitted.sort_unstable_by_key(|part| part.position());
        // What stands beside the records has no type to judge it by, but an event that is denied is denied there too.
        let denials: Vec<(&str, &BTreeSet<String>)> = (rules.iter().filter(|rules| rules.filtered))
            .flat_map(|rules| {
                rules
                    .document
                    .filters
                    .lists()
                    .into_iter()
                    .zip(&self.profile.schema.fields.filtered)
            })
            .filter(|((_, deny), _)| !deny.is_empty())
            .map(|((_, deny), field)| (field.as_str(), deny))
            .collect();
        let is_denied = |value: Json<'_>| {
            !value.overlaps(records)
                && denials
                    .iter()
                    .any(|(field, deny)| holds_denied(value, field, deny))
        };
        let has_denials = !denials.is_empty() && !pointer.is_empty();
        Ok(self.rewrite(body, &omitted, &scopes, has_denials.then_some(&is_denied)))
    }

    /// For an error's body, which holds no records. Without a type, every type's redactions apply.
    pub fn redact(&self, r#type: Option<&str>, body: &[u8]) -> Result<String, Withheld> {
        let body = Json::parse(body).ok_or(NOT_JSON)?;
        let types = [r#type]
            .into_iter()
            .chain(self.nested.values().map(|inner| Some(inner.as_str())));
        let scopes: Vec<Scope<'_>> = types.map(|r#type| self.scope(r#type, vec![body])).collect();
        Ok(self.rewrite(body, &[], &scopes, None))
    }

    /// Those of the records that the rules withhold.
    fn failing<'j>(&self, rules: &[Rules<'_>], records: Json<'j>) -> Vec<Json<'j>> {
        let passes = |json: &Json<'_>| {
            let record = Record {
                json: *json,
                members: json.members().collect(),
            };
            rules.iter().all(|rules| {
                self.is_visible(*rules, &record) && self.is_let_through(*rules, &record)
            })
        };
        each_record(records)
            .filter(|record| !passes(record))
            .collect()
    }

    fn scope<'s>(&'s self, r#type: Option<&'s str>, places: Vec<Json<'s>>) -> Scope<'s> {
        Scope {
            redactions: self.profile.redactions(r#type),
            places,
        }
    }

    fn rewrite<'j>(
        &self,
        body: Json<'j>,
        omitted: &[Json<'j>],
        scopes: &[Scope<'_>],
        is_denied: Option<&dyn Fn(Json<'_>) -> bool>,
    ) -> String {
        let mut out = String::with_capacity(body.text().len());
        body.rewrite(&mut out, omitted, &|name, value| match scopes
            .iter()
            .filter_map(|scope| scope.redaction(name, value))
            .max()
        {
            Some(Redaction::Remove) => Edit::Remove,
            _ if is_denied.is_some_and(|is_denied| is_denied(value())) => Edit::Remove,
            Some(Redaction::Hash) if value().text() != "null" => {
                Edit::Replace(self.pseudonyms.of(value()))
            }
            _ => Edit::Keep,
        });
        out
    }

    fn is_visible(&self, rules: Rules<'_>, record: &Record<'_>) -> bool {
        let fields = &self.profile.schema.fields;
        let Some(viewer) = self.viewer else {
            return rules.level() == Level::All;
        };
        let is = |field: &str, wanted: Option<&str>| {
            wanted.is_some() && record.id(field).as_deref() == wanted
        };
        let by_level = match rules.level() {
            Level::None => return false,
            Level::All | Level::Registered => true,
            Level::Own => is(&fields.owner, Some(&viewer.id)),
            Level::Host => is(&fields.host, Some(&viewer.id)),
            Level::Team => is(&fields.team, viewer.team.as_deref()),
            Level::Match => record
                .id(&fields.group)
                .is_some_and(|id| viewer.groups.iter().any(|own| *own == id)),
        };
        by_level || rules.includes_host() && is(&fields.owner, record.id(&fields.host).as_deref())
    }

    fn is_let_through(&self, rules: Rules<'_>, record: &Record<'_>) -> bool {
        let fields = &self.profile.schema.fields;
        if rules.needs_completion()
            && record
                .get(&fields.completed)
                .is_none_or(|done| done.text() != "true")
        {
            return false;
        }
        let [event_key, ..] = &fields.filtered;
        let mut lists = rules
            .document
            .filters
            .lists()
            .into_iter()
            .zip(&fields.filtered);
        !rules.filtered
            || lists
                .all(|((allow, deny), field)| record.passes_lists(field, allow, deny, event_key))
    }
}
