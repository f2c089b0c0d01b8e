//! Shapes one JSON document: finds its records, leaves out those that fail, and redacts the rest.

use std::collections::{BTreeMap, BTreeSet};

use hmac::{Hmac, Mac};
use sha2::Sha256;
use smallvec::SmallVec;

use super::json::{Edit, Json};
use super::record::{Record, holds_denied};
use super::{Unshapeable, Viewer, Withheld};
use crate::model::profile::Redaction;
use crate::policy::profiles::{ResolvedProfile, TypeRules};

/// Replaces a value with a keyed hash. The key is the installation's and the workspace's.
#[derive(Clone)]
pub struct Pseudonyms(pub Hmac<Sha256>);

impl Pseudonyms {
    /// A JSON string. It is the same for `7` and `"7"`, and in every field, so that records can
    /// still be joined.
    fn for_value(&self, value: Json<'_>) -> String {
        let scalar = value.scalar();
        let text = scalar.as_deref().unwrap_or(value.text());
        let signature = self.0.clone().chain_update(text).finalize().into_bytes();
        format!("\"{}\"", hex::encode(&signature[..16]))
    }
}

#[derive(Clone, Copy)]
pub struct Shaper<'a> {
    pub profile: ResolvedProfile<'a>,
    /// Only while its token lasts.
    pub viewer: Option<&'a Viewer>,
    pub pseudonyms: &'a Pseudonyms,
    /// The types of the records inside each record, by their pointers.
    pub nested: &'a BTreeMap<String, String>,
}

/// One type's redactions, and the parts of a body in which they apply.
struct RedactionScope<'a> {
    redactions: BTreeMap<&'a str, Redaction>,
    /// In the order of the text, and none within another.
    parts: Vec<Json<'a>>,
}

impl RedactionScope<'_> {
    /// The member's value is passed as a function, since finding its end takes a scan.
    fn redaction<'j>(&self, field: &str, value: &dyn Fn() -> Json<'j>) -> Option<Redaction> {
        let redaction = *self.redactions.get(field)?;
        let value = value();
        let begun = self
            .parts
            .partition_point(|part| part.position() < value.position());
        let nearest = self.parts[..begun].last()?;
        nearest.overlaps(value).then_some(redaction)
    }
}

/// What stands beside the records has no type of its own, but a denied event is denied there too.
struct EnvelopeFilter<'a> {
    records: Json<'a>,
    /// Each filtered field with its deny list, where that is not empty.
    deny_lists: Vec<(&'a str, &'a BTreeSet<String>)>,
}

impl EnvelopeFilter<'_> {
    fn denies(&self, value: Json<'_>) -> bool {
        !value.overlaps(self.records)
            && self
                .deny_lists
                .iter()
                .any(|(field, deny)| holds_denied(value, field, deny))
    }
}

impl Shaper<'_> {
    /// Filters the records at `pointer`, and redacts the whole body. The pointer may lead to a list
    /// of records or to a single one. If that one fails, the whole body is [`Withheld::Hidden`].
    pub fn shape(&self, data_type: &str, pointer: &str, body: &[u8]) -> Result<String, Withheld> {
        let body = Json::parse(body).ok_or(Unshapeable::InvalidJson)?;
        let records = body.at(pointer).ok_or(Unshapeable::NoRecords)?;
        let is_single = records.is_object();
        if !is_single && !records.is_list() {
            return Err(Unshapeable::NoRecords.into());
        }
        if self.profile.shows_nothing(data_type) {
            if is_single {
                return Err(Withheld::Hidden);
            }
            return Ok(body.emptied_at(pointer));
        }

        let rules: SmallVec<[TypeRules<'_>; 2]> = self.profile.rules(data_type).collect();
        let mut omitted = self.failing_records(&rules, records);
        if is_single && !omitted.is_empty() {
            return Err(Withheld::Hidden);
        }
        let mut scopes = vec![self.redaction_scope(Some(data_type), vec![body])];
        for (inner_pointer, inner_type) in self.nested {
            let mut parts = Vec::new();
            for record in each_record(records) {
                record.find_all(inner_pointer, &mut parts);
            }
            parts.retain(|part| !part.is_null());
            let inner_rules: SmallVec<[TypeRules<'_>; 2]> =
                self.profile.rules(inner_type).collect();
            for part in &parts {
                omitted.extend(self.failing_records(&inner_rules, *part));
            }
            scopes.push(self.redaction_scope(Some(inner_type), parts));
        }
        omitted.sort_unstable_by_key(|part| part.position());

        let has_envelope = !pointer.is_empty();
        let envelope = if has_envelope {
            self.envelope_filter(&rules, records)
        } else {
            None
        };
        Ok(self.rewrite(body, &omitted, &scopes, envelope))
    }

    /// For an error's body, which holds no records. Without a type, every type's redactions apply.
    pub fn redact(&self, data_type: Option<&str>, body: &[u8]) -> Result<String, Withheld> {
        let body = Json::parse(body).ok_or(Unshapeable::InvalidJson)?;
        let mut scopes = vec![self.redaction_scope(data_type, vec![body])];
        for inner_type in self.nested.values() {
            scopes.push(self.redaction_scope(Some(inner_type), vec![body]));
        }
        Ok(self.rewrite(body, &[], &scopes, None))
    }

    fn failing_records<'j>(&self, rules: &[TypeRules<'_>], records: Json<'j>) -> Vec<Json<'j>> {
        let fields = &self.profile.schema.fields;
        let passes = |json: Json<'_>| {
            let record = Record::new(json);
            rules.iter().all(|rules| {
                record.is_visible(*rules, fields, self.viewer)
                    && record.passes_filters(*rules, fields)
            })
        };
        each_record(records)
            .filter(|record| !passes(*record))
            .collect()
    }

    fn redaction_scope<'s>(
        &'s self,
        data_type: Option<&'s str>,
        parts: Vec<Json<'s>>,
    ) -> RedactionScope<'s> {
        RedactionScope {
            redactions: self.profile.redactions(data_type),
            parts,
        }
    }

    /// `None` if nothing is denied.
    fn envelope_filter<'s>(
        &'s self,
        rules: &[TypeRules<'s>],
        records: Json<'s>,
    ) -> Option<EnvelopeFilter<'s>> {
        let fields = &self.profile.schema.fields.filtered;
        let mut deny_lists = Vec::new();
        for rules in rules.iter().filter(|rules| rules.filtered) {
            for ((_, deny), field) in rules
                .document
                .filters
                .allow_and_deny_lists()
                .into_iter()
                .zip(fields)
            {
                if !deny.is_empty() {
                    deny_lists.push((field.as_str(), deny));
                }
            }
        }
        if deny_lists.is_empty() {
            return None;
        }
        Some(EnvelopeFilter {
            records,
            deny_lists,
        })
    }

    fn rewrite<'j>(
        &self,
        body: Json<'j>,
        omitted: &[Json<'j>],
        scopes: &[RedactionScope<'_>],
        envelope: Option<EnvelopeFilter<'_>>,
    ) -> String {
        let mut out = String::with_capacity(body.text().len());
        body.rewrite(&mut out, omitted, &|name, value| {
            let strictest = scopes
                .iter()
                .filter_map(|scope| scope.redaction(name, value))
                .max();
            if strictest == Some(Redaction::Remove) {
                return Edit::Remove;
            }
            if envelope
                .as_ref()
                .is_some_and(|envelope| envelope.denies(value()))
            {
                return Edit::Remove;
            }
            if strictest == Some(Redaction::Hash) && !value().is_null() {
                return Edit::Replace(self.pseudonyms.for_value(value()));
            }
            Edit::Keep
        });
        out
    }
}

/// A list's items, or the one record that stands in its place.
fn each_record(records: Json<'_>) -> impl Iterator<Item = Json<'_>> {
    let items = records.is_list().then(|| records.children());
    let single = items.is_none().then_some(records);
    items.into_iter().flatten().chain(single)
}
