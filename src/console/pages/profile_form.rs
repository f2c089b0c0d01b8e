//! The fields of a profile's form: those for the types and fields that the config's routes use, and
//! those that the profile restricts already.

use crate::console::form::{FieldGroup, FieldKind, FormField, SelectOption};
use crate::model::profile::{Document, Level, ProfileKind, Redaction, TypeOrField};
use crate::policy::Policy;

/// Whether a route can send records or events of this type.
pub fn is_type_in_use(policy: &Policy, kind: ProfileKind, name: &str) -> bool {
    match kind {
        ProfileKind::Historical => {
            let routes = policy.routes.routes().iter();
            routes
                .flat_map(|route| route.data_types())
                .any(|own| own == name)
        }
        // A live route does not name its events, so only the config's list can tell.
        ProfileKind::Live => is_list_in_use(policy, kind, policy.profiles.live.has_built_in_types),
    }
}

/// The built-in lists are for one kind of API. They apply only if a route names one of their types.
fn is_list_in_use(policy: &Policy, kind: ProfileKind, is_built_in: bool) -> bool {
    let kinds = &policy.features.profiles;
    let uses_built_in_types =
        kinds.contains(&ProfileKind::Historical) && policy.profiles.historical.has_built_in_types;
    kinds.contains(&kind) && (!is_built_in || uses_built_in_types)
}

/// `stored` is empty for a new profile.
pub fn field_groups(policy: &Policy, kind: ProfileKind, stored: &Document) -> Vec<FieldGroup> {
    let schema = policy.profiles.for_kind(kind);
    let mut types = Vec::new();
    for name in &schema.types {
        let level = stored.visibility_by_type.get(name);
        let delay = stored.delays_seconds.get(name);
        let is_restricted = level.is_some_and(|level| *level != Level::All)
            || delay.is_some_and(|delay| *delay > 0);
        if is_restricted || is_type_in_use(policy, kind, name) {
            types.push(name);
        }
    }
    let are_fields_in_use = is_list_in_use(policy, kind, schema.has_built_in_fields);
    let mut redactable = Vec::new();
    for name in &schema.redactable {
        let redaction = stored.identity_redaction.get(name);
        if are_fields_in_use || redaction.is_some_and(|own| *own != Redaction::Keep) {
            redactable.push(name);
        }
    }
    let filtered = &policy.profiles.filtered_types;
    let shows_filters = types.iter().any(|name| filtered.contains(name))
        || stored.filters != Document::default().filters;

    let basics = [
        FormField::required("name", "Name"),
        FormField::new("description", "Description", FieldKind::TextArea),
        FormField::new("profile.enabled", "Enabled", FieldKind::Checkbox)
            .hint("A profile that is not enabled shows no data."),
    ];
    let basics_hint = missing_lists_hint(policy, kind, &types, &redactable);
    let visibility = map_fields("profile.visibility_by_type", &types, level_select);
    let redaction = map_fields("profile.identity_redaction", &redactable, redaction_select);
    let mut groups = vec![
        FieldGroup::untitled(basics).hint(basics_hint),
        FieldGroup::new("Visibility", visibility)
            .hint("Whose records pass. Every level but `all` and `none` needs a viewer's token."),
        FieldGroup::new("Redaction", redaction).hint("In every type, at any depth."),
    ];
    if kind == ProfileKind::Live {
        let delays = map_fields("profile.delays_seconds", &types, || FieldKind::Number);
        groups.push(FieldGroup::new("Delays in seconds", delays).collapsed());
    }
    let further = FieldGroup::new("Further rules", json_fields(kind, shows_filters));
    groups.push(further.hint("Each is JSON.").collapsed());
    groups
}

/// Says why the form has no types or no fields. Empty if it has both.
fn missing_lists_hint(
    policy: &Policy,
    kind: ProfileKind,
    types: &[&TypeOrField],
    redactable: &[&TypeOrField],
) -> String {
    if !policy.features.profiles.contains(&kind) {
        format!("No route in the config is {kind}, so this profile has no effect.")
    } else if types.is_empty() {
        format!("To restrict types, list them in the config's `profiles.{kind}.types`.")
    } else if redactable.is_empty() {
        format!("To redact fields, list them in the config's `profiles.{kind}.redactable_fields`.")
    } else {
        String::new()
    }
}

/// An optional field for each entry that the map may have.
fn map_fields(map_path: &str, names: &[&TypeOrField], kind: fn() -> FieldKind) -> Vec<FormField> {
    names
        .iter()
        .map(|name| FormField::map_entry(map_path, name, kind()).omit_if_blank())
        .collect()
}

/// `all` is the default, so it is the blank option.
fn level_select() -> FieldKind {
    let mut options = vec![SelectOption::none("all")];
    for level in Level::ALL.iter().filter(|level| **level != Level::All) {
        options.push(SelectOption::literal(level.as_str()));
    }
    FieldKind::Select(options)
}

fn redaction_select() -> FieldKind {
    FieldKind::Select(vec![
        SelectOption::none("Keep"),
        SelectOption::new("hash", "Pseudonym"),
        SelectOption::new(true, "Remove"),
    ])
}

/// The parts of a profile's document that are edited as JSON.
fn json_fields(kind: ProfileKind, shows_filters: bool) -> Vec<FormField> {
    let field = |name: &str, label| {
        FormField::new(&format!("profile.{name}"), label, FieldKind::Json).omit_if_blank()
    };
    let mut fields = vec![
        field("identity_redaction_by_type", "Redaction for one type")
            .placeholder(r#"{"<type>": {"<field>": "hash"}}"#),
        field("include_host_by_type", "Always show the host's own records")
            .placeholder(r#"{"<type>": true}"#),
        field("filters", "Filters")
            .placeholder(r#"{"deny_event_keys": ["chat"]}"#)
            .shown_if(shows_filters),
    ];
    if kind == ProfileKind::Historical {
        let withhold = field("delay_until_completed_by_type", "Withhold until completed");
        fields.push(withhold.placeholder(r#"{"<type>": true}"#));
    }
    fields
}
