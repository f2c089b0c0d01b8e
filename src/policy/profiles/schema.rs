//! The record types and fields that the config declares, and the check of a profile against them.

use crate::model::form::{Issues, suggestion};
use crate::model::profile::{
    Document, Level, ProfileChoice, ProfileKind, Redactions, SystemProfile, TypeOrField,
};
use crate::policy::issuer::ViewerIssuer;

/// All that is particular to the API being protected.
#[derive(Debug)]
pub struct ProfileSchema {
    pub historical: KindSchema,
    pub live: KindSchema,
    /// The types that a profile's `filters` apply to.
    pub filtered_types: Vec<TypeOrField>,
    pub fields: RecordFields,
    pub viewer: Option<ViewerIssuer>,
}

/// The types and fields that one kind of profile may name.
#[derive(Debug)]
pub struct KindSchema {
    pub types: Vec<TypeOrField>,
    pub redactable: Vec<TypeOrField>,
    /// The config does not list them.
    pub has_built_in_types: bool,
    pub has_built_in_fields: bool,
    system_all: Document,
    system_none: Document,
    system_own: Document,
    system_team: Document,
}

/// The names of the fields of a record that profiles read.
#[derive(Debug)]
pub struct RecordFields {
    pub owner: String,
    pub team: String,
    pub group: String,
    pub host: String,
    pub completed: String,
    /// The event's key, category and value, in the order of `Filters::lists`.
    pub filtered: [String; 3],
}

impl KindSchema {
    /// The last two lists shape the system profile `team`. It shows the `aggregate` types in full,
    /// and only the viewer's own records of a type that begins with one of `personal_prefixes`.
    pub fn new(
        types: Vec<TypeOrField>,
        redactable: Vec<TypeOrField>,
        personal_prefixes: &[TypeOrField],
        aggregate: &[TypeOrField],
    ) -> Self {
        let team_level = |name: &TypeOrField| {
            let is_personal = personal_prefixes
                .iter()
                .any(|prefix| name.starts_with(&**prefix));
            if aggregate.contains(name) {
                Level::All
            } else if is_personal {
                Level::Own
            } else {
                Level::Team
            }
        };
        Self {
            system_all: system_document(&types, |_| Level::All),
            system_none: system_document(&types, |_| Level::None),
            system_own: system_document(&types, |_| Level::Own),
            system_team: system_document(&types, team_level),
            types,
            redactable,
            has_built_in_types: false,
            has_built_in_fields: false,
        }
    }

    pub fn system(&self, profile: SystemProfile) -> &Document {
        match profile {
            SystemProfile::All => &self.system_all,
            SystemProfile::None => &self.system_none,
            SystemProfile::Own => &self.system_own,
            SystemProfile::Team => &self.system_team,
        }
    }

    /// The reason to refuse `name`, if it is not one of the types.
    pub fn unknown_type_reason(&self, name: &TypeOrField) -> Option<String> {
        unknown_reason(name, &self.types, "types")
    }

    fn check_types<'a>(
        &self,
        field: &str,
        names: impl Iterator<Item = &'a TypeOrField>,
        issues: &mut Issues,
    ) {
        for name in names {
            if let Some(reason) = self.unknown_type_reason(name) {
                issues.invalid(&format!("{field}.{name}"), reason);
            }
        }
    }

    fn check_redactions(&self, field: &str, redactions: &Redactions, issues: &mut Issues) {
        for name in redactions.keys() {
            if let Some(reason) = unknown_reason(name, &self.redactable, "redactable fields") {
                issues.invalid(&format!("{field}.{name}"), reason);
            }
        }
    }
}

fn system_document(types: &[TypeOrField], level_of: impl Fn(&TypeOrField) -> Level) -> Document {
    Document {
        version: 1,
        enabled: true,
        visibility_by_type: types
            .iter()
            .map(|name| (name.clone(), level_of(name)))
            .collect(),
        ..Document::default()
    }
}

fn unknown_reason(name: &TypeOrField, known: &[TypeOrField], list_name: &str) -> Option<String> {
    if known.contains(name) {
        return None;
    }
    let known: Vec<&str> = known.iter().map(|term| &**term).collect();
    Some(format!(
        "This is not among the config's {list_name} for this kind of profile.{}",
        suggestion(name, &known)
    ))
}

impl ProfileSchema {
    pub fn for_kind(&self, kind: ProfileKind) -> &KindSchema {
        match kind {
            ProfileKind::Historical => &self.historical,
            ProfileKind::Live => &self.live,
        }
    }

    /// Reports each type and field that the config does not have, and each setting that belongs to
    /// the other kind of profile.
    pub fn check(&self, kind: ProfileKind, document: &Document, issues: &mut Issues) {
        let schema = self.for_kind(kind);
        let types = document.visibility_by_type.keys();
        schema.check_types("visibility_by_type", types, issues);
        let types = document.identity_redaction_by_type.keys();
        schema.check_types("identity_redaction_by_type", types, issues);
        let types = document.include_host_by_type.keys();
        schema.check_types("include_host_by_type", types, issues);

        let wrong_kind = || format!("A {kind} profile does not have this.");
        let delays = &document.delays_seconds;
        if kind == ProfileKind::Live {
            schema.check_types("delays_seconds", delays.keys(), issues);
        } else if !delays.is_empty() {
            issues.invalid("delays_seconds", wrong_kind());
        }
        let delays = &document.delay_until_completed_by_type;
        if kind == ProfileKind::Historical {
            schema.check_types("delay_until_completed_by_type", delays.keys(), issues);
        } else if !delays.is_empty() {
            issues.invalid("delay_until_completed_by_type", wrong_kind());
        }

        for (name, redactions) in &document.identity_redaction_by_type {
            let field = format!("identity_redaction_by_type.{name}");
            schema.check_redactions(&field, redactions, issues);
        }
        schema.check_redactions("identity_redaction", &document.identity_redaction, issues);
    }

    /// As [`Self::check`], for each of a key's `profile_overrides`.
    pub fn check_overrides(&self, choice: &ProfileChoice, issues: &mut Issues) {
        for &kind in ProfileKind::ALL {
            if let Some(document) = choice.overrides(kind) {
                issues.within(&format!("profile_overrides.{kind}"), |issues| {
                    self.check(kind, document, issues)
                });
            }
        }
    }
}
