//! A profile's document: the rules themselves, and how they are read from input.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::openapi::Schema;
use utoipa::openapi::schema::AnyOfBuilder;

use super::camel_case::to_snake_case;
use crate::model::form::{Capped, Field, Int, Issues, choice, form, text_schema, text_type};
use crate::model::names;

// `All` must stay first: it is the default, and the console lists the levels that follow it.
choice! {
    /// Whose records pass. All but `all` and `none` need a viewer.
    Level {
        All = "all",
        None = "none",
        Registered = "registered",
        Own = "self",
        Team = "team",
        Match = "match",
        Host = "host",
    }
}
text_type! {
    /// A type of record, or a field of one.
    TypeOrField, None, |text| names::check_single_line(text, 1, 128)
}

/// What happens to a field. The variants are in the order of how much they hide: where two apply,
/// the greater wins.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "Value", try_from = "Value")]
pub enum Redaction {
    Keep,
    Hash,
    Remove,
}

impl From<Redaction> for Value {
    fn from(redaction: Redaction) -> Self {
        match redaction {
            Redaction::Keep => Value::Bool(false),
            Redaction::Hash => "hash".into(),
            Redaction::Remove => Value::Bool(true),
        }
    }
}

impl TryFrom<Value> for Redaction {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        match value {
            Value::Bool(false) => Ok(Self::Keep),
            Value::Bool(true) => Ok(Self::Remove),
            _ if value == "hash" => Ok(Self::Hash),
            _ => Err("Expected true to remove the field, \"hash\" for a pseudonym, or false."),
        }
    }
}

impl Field for Redaction {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        issues.check(value.clone().try_into())
    }

    fn schema() -> Schema {
        AnyOfBuilder::new()
            .item(bool::schema())
            .item(text_schema().enum_values(Some(["hash"])))
            .build()
            .into()
    }
}

pub type Redactions = BTreeMap<TypeOrField, Redaction>;

/// Which events pass, by their key, category and value. The entries are in lower case.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Filters {
    allow_event_keys: BTreeSet<String>,
    deny_event_keys: BTreeSet<String>,
    allow_event_categories: BTreeSet<String>,
    deny_event_categories: BTreeSet<String>,
    allow_event_values: BTreeSet<String>,
    deny_event_values: BTreeSet<String>,
}

impl Filters {
    /// The pair `(allow, deny)` for the key, the category and the value, in that order.
    pub fn allow_and_deny_lists(&self) -> [(&BTreeSet<String>, &BTreeSet<String>); 3] {
        [
            (&self.allow_event_keys, &self.deny_event_keys),
            (&self.allow_event_categories, &self.deny_event_categories),
            (&self.allow_event_values, &self.deny_event_values),
        ]
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Document {
    pub version: u8,
    pub enabled: bool,
    pub visibility_by_type: BTreeMap<TypeOrField, Level>,
    pub identity_redaction: Redactions,
    pub identity_redaction_by_type: BTreeMap<TypeOrField, Redactions>,
    pub include_host_by_type: BTreeMap<TypeOrField, bool>,
    pub filters: Filters,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub delays_seconds: BTreeMap<TypeOrField, u64>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub delay_until_completed_by_type: BTreeMap<TypeOrField, bool>,
}

type TermList = Capped<Vec<TypeOrField>, 256>;
type TermMap<T> = Capped<BTreeMap<TypeOrField, T>, 256>;

form! {
    /// Case makes no difference. An empty allow list allows all, and deny comes last.
    struct FiltersForm {
        allow_event_keys: TermList,
        deny_event_keys: TermList,
        allow_event_categories: TermList,
        deny_event_categories: TermList,
        allow_event_values: TermList,
        deny_event_values: TermList,
    }
}

/// Types and whether each is on, or just a list of those that are.
#[derive(Default)]
struct TypeFlags(BTreeMap<TypeOrField, bool>);

impl Field for TypeFlags {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        match value {
            Value::Array(_) => {
                let Capped(types) = TermList::read(value, issues)?;
                Some(Self(types.into_iter().map(|name| (name, true)).collect()))
            }
            _ => TermMap::read(value, issues).map(|map| Self(map.0)),
        }
    }

    fn schema() -> Schema {
        AnyOfBuilder::new()
            .item(TermMap::<bool>::schema())
            .item(TermList::schema())
            .build()
            .into()
    }
}

form! {
    /// It is also accepted in camel case, with `overrides` for `filters` and
    /// `historicalOptions.delayTillMatchCompletedByType` for `delay_until_completed_by_type`.
    struct DocumentForm {
        version: Int<1, 1> [required],
        /// A disabled profile shows no data.
        enabled: bool [required],
        /// A type that is left out is `all`.
        visibility_by_type: TermMap<Level>,
        /// For every type, at any depth.
        identity_redaction: TermMap<Redaction>,
        identity_redaction_by_type: TermMap<TermMap<Redaction>>,
        /// The types in which the host's own records pass any level but `none`.
        include_host_by_type: TypeFlags,
        filters: FiltersForm,
        /// Live profiles only.
        delays_seconds: TermMap<Int<0, 3_600>>,
        /// Historical profiles only.
        delay_until_completed_by_type: TypeFlags,
    }
}

impl From<FiltersForm> for Filters {
    fn from(form: FiltersForm) -> Self {
        Self {
            allow_event_keys: lower_case_set(form.allow_event_keys),
            deny_event_keys: lower_case_set(form.deny_event_keys),
            allow_event_categories: lower_case_set(form.allow_event_categories),
            deny_event_categories: lower_case_set(form.deny_event_categories),
            allow_event_values: lower_case_set(form.allow_event_values),
            deny_event_values: lower_case_set(form.deny_event_values),
        }
    }
}

fn lower_case_set(given: Option<TermList>) -> BTreeSet<String> {
    let terms = given.iter().flat_map(|list| &list.0);
    terms.map(|term| term.to_lowercase()).collect()
}

fn map_or_empty<T>(given: Option<TermMap<T>>) -> BTreeMap<TypeOrField, T> {
    given.map(|map| map.0).unwrap_or_default()
}

impl Field for Document {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let form = DocumentForm::read(&to_snake_case(value, issues), issues)?;
        Some(Self {
            version: form.version.map_or(1, |version| version.0 as u8),
            enabled: form.enabled.unwrap_or(false),
            visibility_by_type: map_or_empty(form.visibility_by_type),
            identity_redaction: map_or_empty(form.identity_redaction),
            identity_redaction_by_type: map_or_empty(form.identity_redaction_by_type)
                .into_iter()
                .map(|(name, map)| (name, map.0))
                .collect(),
            include_host_by_type: form.include_host_by_type.unwrap_or_default().0,
            filters: form.filters.unwrap_or_default().into(),
            delays_seconds: map_or_empty(form.delays_seconds)
                .into_iter()
                .map(|(name, seconds)| (name, seconds.0))
                .collect(),
            delay_until_completed_by_type: form.delay_until_completed_by_type.unwrap_or_default().0,
        })
    }

    fn schema() -> Schema {
        DocumentForm::schema()
    }
}

form!(@schema Document);
