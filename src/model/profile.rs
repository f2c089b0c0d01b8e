//! Data profiles: which records and fields a key may see.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use utoipa::openapi::Schema;
use utoipa::openapi::schema::AnyOfBuilder;

use super::camel_case::to_snake_case;
use super::form::{Capped, Field, Int, Issues, choice, form, text_schema, text_type};
use super::names::{self, Description, Name};

choice! {
    /// `historical` shapes JSON responses, and `live` server-sent events.
    ProfileKind { Historical = "historical", Live = "live", }
}
choice! {
    /// Whose records pass. All but `all` and `none` need a viewer.
    Level { All = "all", None = "none", Registered = "registered", Own = "self", Team = "team", Match = "match", Host = "host", }
}
choice! {
    /// A profile that every workspace has, and nobody can change.
    SystemProfile { All = "all", None = "none", Own = "self", Team = "team", }
}

text_type! {
    /// Names a profile. A system profile's id is its name.
    ProfileId, Some("^[A-Za-z0-9_-]{1,64}$"), |text| names::check_identifier(text, 64, "_-")
}
text_type! {
    /// A type of record, or a field of one.
    Term, None, |text| names::line(text, 1, 128)
}

/// Ordered by how much it hides.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "Value", try_from = "Value")]
pub enum Redaction {
    Keep,
    Hash,
    Remove,
}

impl From<Redaction> for Value {
    fn from(redaction: Redaction) -> Self {
        if redaction == Redaction::Hash {
            "hash".into()
        } else {
            (redaction == Redaction::Remove).into()
        }
    }
}

impl TryFrom<Value> for Redaction {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        match value {
            Value::Bool(remove) => Ok(if remove { Self::Remove } else { Self::Keep }),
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

pub type Redactions = BTreeMap<Term, Redaction>;

/// The values are in lower case.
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
    /// What is allowed and what is denied, for the key, the category and the value.
    pub fn lists(&self) -> [(&BTreeSet<String>, &BTreeSet<String>); 3] {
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
    pub visibility_by_type: BTreeMap<Term, Level>,
    pub identity_redaction: Redactions,
    pub identity_redaction_by_type: BTreeMap<Term, Redactions>,
    pub include_host_by_type: BTreeMap<Term, bool>,
    pub filters: Filters,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub delays_seconds: BTreeMap<Term, u64>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub delay_until_completed_by_type: BTreeMap<Term, bool>,
}

type TermList = Capped<Vec<Term>, 256>;
type TermMap<T> = Capped<BTreeMap<Term, T>, 256>;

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
struct TypeFlags(BTreeMap<Term, bool>);

impl Field for TypeFlags {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        match value {
            Value::Array(_) => TermList::read(value, issues)
                .map(|on| on.0.into_iter().map(|name| (name, true)).collect()),
            _ => TermMap::read(value, issues).map(|map| map.0),
        }
        .map(Self)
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

impl Field for Document {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        fn all<T>(given: Option<TermMap<T>>) -> BTreeMap<Term, T> {
            given.map(|map| map.0).unwrap_or_default()
        }
        let form = DocumentForm::read(&to_snake_case(value, issues), issues)?;
        let filters = form.filters.unwrap_or_default();
        let set = |values: Option<TermList>| {
            values
                .iter()
                .flat_map(|list| &list.0)
                .map(|value| value.to_lowercase())
                .collect()
        };
        Some(Self {
            version: form.version.map_or(1, |version| version.0 as u8),
            enabled: form.enabled.unwrap_or(false),
            visibility_by_type: all(form.visibility_by_type),
            identity_redaction: all(form.identity_redaction),
            identity_redaction_by_type: all(form.identity_redaction_by_type)
                .into_iter()
                .map(|(name, map)| (name, map.0))
                .collect(),
            include_host_by_type: form.include_host_by_type.map(|on| on.0).unwrap_or_default(),
            filters: Filters {
                allow_event_keys: set(filters.allow_event_keys),
                deny_event_keys: set(filters.deny_event_keys),
                allow_event_categories: set(filters.allow_event_categories),
                deny_event_categories: set(filters.deny_event_categories),
                allow_event_values: set(filters.allow_event_values),
                deny_event_values: set(filters.deny_event_values),
            },
            delays_seconds: all(form.delays_seconds)
                .into_iter()
                .map(|(name, seconds)| (name, seconds.0))
                .collect(),
            delay_until_completed_by_type: form
                .delay_until_completed_by_type
                .map(|on| on.0)
                .unwrap_or_default(),
        })
    }

    fn schema() -> Schema {
        DocumentForm::schema()
    }
}

form!(@schema Document);

/// They can only restrict: a record must pass the profile and its override, and redactions add up.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Overrides {
    pub historical: Option<Document>,
    pub live: Option<Document>,
}

form! {
    pub struct OverridesForm {
        historical: Option<Document>,
        live: Option<Document>,
    }
}

/// What a key says of profiles.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct ProfileChoice {
    pub historical_profile: Option<ProfileId>,
    pub live_profile: Option<ProfileId>,
    pub live_scope: SystemProfile,
    pub profile_overrides: Option<Overrides>,
}

impl ProfileChoice {
    pub fn id_mut(&mut self, kind: ProfileKind) -> &mut Option<ProfileId> {
        if kind == ProfileKind::Live {
            &mut self.live_profile
        } else {
            &mut self.historical_profile
        }
    }

    pub fn of(&self, kind: ProfileKind) -> (Option<&ProfileId>, Option<&Document>) {
        let overrides = self.profile_overrides.as_ref();
        match kind {
            ProfileKind::Historical => (
                self.historical_profile.as_ref(),
                overrides.and_then(|both| both.historical.as_ref()),
            ),
            ProfileKind::Live => (
                self.live_profile.as_ref(),
                overrides.and_then(|both| both.live.as_ref()),
            ),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Profile {
    pub id: ProfileId,
    pub kind: ProfileKind,
    pub name: Name,
    pub description: Option<Description>,
    pub profile: Document,
    pub is_system: bool,
    pub is_default: bool,
}

/// A workspace's own profiles, and its default of each kind.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Profiles {
    pub own: Vec<Profile>,
    pub defaults: BTreeMap<ProfileKind, ProfileId>,
}

form! {
    pub struct NewProfile {
        name: Name [required],
        description: Option<Description>,
        profile: Document [required],
    }
}

form! {
    pub struct ProfileEdit {
        name: Name,
        description: Option<Description>,
        /// Replaces the whole document.
        profile: Document,
    }
    immutable ["id", "kind", "is_system", "is_default"]
}

form! {
    pub struct DefaultProfile {
        /// Null for none.
        id: Option<ProfileId> [required],
    }
}

form! {
    pub struct Removal {
        /// Delete it although it is in use. Its keys fall back on the workspace's default.
        force: bool,
    }
}
