//! The fields of a key's form.

use std::collections::BTreeMap;

use super::expiry::lifetime_options;
use crate::console::form::{
    CheckboxGroup, FieldGroup, FieldKind, FormField, LimitsLine, SelectOption,
};
use crate::console::pages::overrides::override_fields;
use crate::console::request::PageRequest;
use crate::manage::{KeyOptions, KeyView};
use crate::model::key::KeyType;
use crate::model::permission::{ADMIN, ANALYTICS_READ, KEYS_MANAGE, Permission};
use crate::model::profile::{ProfileKind, SystemProfile};
use crate::policy::Policy;

/// Any further permission can be typed.
const MAX_PERMISSION_CHECKBOXES: usize = 500;

/// The form for a new key, or for the one that is being edited. All but its name, its expiry and its
/// access is folded.
pub fn field_groups(
    request: &PageRequest,
    options: &KeyOptions,
    key: Option<&KeyView>,
) -> Vec<FieldGroup> {
    let restrictions = [
        FormField::list("allowed_origins", "Origins")
            .placeholder("https://app.example.com")
            .hint("One on each line. This restrains browsers only."),
        FormField::list("allowed_ips", "Addresses")
            .placeholder("203.0.113.0/24")
            .hint("One address or CIDR block on each line."),
    ];
    let limits = FormField::limits("limits", &options.limits);
    let named_limits = options.named_limits.iter().map(|(name, inherited)| {
        FormField::named_limit("named_limits", name, LimitsLine::Figures, inherited)
    });
    let use_cases = options
        .use_cases
        .iter()
        .map(|name| FormField::map_entry("use_cases", name, FieldKind::Checkbox));
    let policy = &request.policy;
    vec![
        FieldGroup::untitled(basic_fields(options, key)),
        FieldGroup::untitled(access_fields(options, key)),
        FieldGroup::new("Use cases", use_cases)
            .hint("Some routes require these, besides permissions.")
            .collapsed(),
        FieldGroup::new("Where it works from", restrictions)
            .hint("An empty list allows all.")
            .collapsed(),
        FieldGroup::new("Limits", limits)
            .hint("An empty window follows the plan, which is also the most that you can set.")
            .collapsed(),
        FieldGroup::new("Limits of routes", named_limits)
            .hint("Each can only lower, as `minute=5, concurrent=1`.")
            .collapsed(),
        override_fields(request),
        FieldGroup::new("Data profiles", profile_fields(policy, options, key))
            .hint("Which records and fields it sees.")
            .collapsed(),
        FieldGroup::new("More", advanced_fields(policy, options, key)).collapsed(),
    ]
}

/// An external key is always read-only, and only an external key has profile overrides.
fn is_external(key: &KeyView) -> bool {
    key.r#type == KeyType::Publishable || key.subscriber.is_some()
}

fn basic_fields(options: &KeyOptions, key: Option<&KeyView>) -> Vec<FormField> {
    let name = FormField::required("name", "Name").placeholder("Checkout service");
    if key.is_some() {
        return vec![name];
    }
    let types = vec![
        SelectOption::new("secret", "Secret, for servers"),
        SelectOption::new("publishable", "Publishable, for browsers"),
    ];
    let lifetimes = lifetime_options(options);
    vec![
        name.narrow(),
        FormField::new("type", "Type", FieldKind::Radios(types))
            .omit_if_blank()
            .narrow(),
        FormField::new("expires_in", "Expires in", FieldKind::Radios(lifetimes)),
    ]
}

fn access_fields(options: &KeyOptions, key: Option<&KeyView>) -> [FormField; 3] {
    let mut roles = vec![SelectOption::none("None")];
    roles.extend(options.roles.iter().map(|name| SelectOption::literal(name)));
    let read_only = "Read-only: only GET, HEAD and OPTIONS";
    [
        permissions_field(&options.permissions),
        FormField::select("role", "Role, which adds its permissions", roles).narrow(),
        FormField::new("read_only", read_only, FieldKind::Checkbox)
            .narrow()
            .shown_if(!key.is_some_and(is_external)),
    ]
}

/// Checkboxes for the routes' permissions, grouped by their first word, and then for Keyward's own.
pub fn permissions_field(known: &[Permission]) -> FormField {
    let (built_in, from_routes): (Vec<String>, Vec<String>) = known
        .iter()
        .map(ToString::to_string)
        .partition(|name| [ADMIN, ANALYTICS_READ, KEYS_MANAGE].contains(&name.as_str()));
    let mut by_service: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for name in from_routes.into_iter().take(MAX_PERMISSION_CHECKBOXES) {
        let service = name.split([':', '.']).next().unwrap_or_default();
        by_service.entry(service.into()).or_default().push(name);
    }
    let mut groups: Vec<_> = by_service
        .into_iter()
        .map(|(title, entries)| CheckboxGroup { title, entries })
        .collect();
    if !built_in.is_empty() {
        groups.push(CheckboxGroup {
            title: "Keyward itself".into(),
            entries: built_in,
        });
    }
    FormField::new("permissions", "Permissions", FieldKind::List(groups))
        .hint("One on each line. `orders:*` covers everything under `orders:`.")
}

/// Those of the kinds that a route uses, and any other that is set.
fn profile_fields(policy: &Policy, options: &KeyOptions, key: Option<&KeyView>) -> [FormField; 4] {
    let kinds = &policy.features.profiles;
    let chosen = &key.unwrap_or(&options.blank).settings.profiles;
    let field = |label, kind| {
        let is_shown = kinds.contains(&kind) || chosen.id(kind).is_some();
        profile_field(options, label, kind).shown_if(is_shown)
    };
    // A new key may turn out to be external.
    let takes_overrides = key.is_none_or(is_external) && !kinds.is_empty();
    let example_kind = kinds.first().copied().unwrap_or_default();
    [
        field("Historical profile", ProfileKind::Historical),
        field("Live profile", ProfileKind::Live),
        FormField::select("live_scope", "Live scope", system_profile_options())
            .narrow()
            .omit_if_blank()
            .hint("Where no live profile applies.")
            .shown_if(kinds.contains(&ProfileKind::Live)),
        FormField::new("profile_overrides", "Overrides", FieldKind::Json)
            .placeholder(format!(
                r#"{{"{example_kind}": {{"version": 1, "enabled": false}}}}"#
            ))
            .hint("JSON. Further restrictions, for a subscriber's or a publishable key.")
            .shown_if(takes_overrides || chosen.profile_overrides.is_some()),
    ]
}

fn profile_field(options: &KeyOptions, label: &str, kind: ProfileKind) -> FormField {
    let mut profiles = vec![SelectOption::none("The workspace's default")];
    for (profile_kind, id, name) in &options.profiles {
        if *profile_kind == kind {
            profiles.push(SelectOption::new(&**id, &**name));
        }
    }
    profiles.extend(system_profile_options());
    FormField::select(&format!("{kind}_profile"), label, profiles).narrow()
}

fn system_profile_options() -> impl Iterator<Item = SelectOption> {
    SystemProfile::ALL
        .iter()
        .map(|profile| SelectOption::literal(profile.as_str()))
}

fn advanced_fields(policy: &Policy, options: &KeyOptions, key: Option<&KeyView>) -> Vec<FormField> {
    let is_new = key.is_none();
    let mut routes = policy.routes.routes().iter();
    let checks_redirects = routes.any(|route| route.redirect_uri_param.is_some());
    let has_redirects = !key
        .unwrap_or(&options.blank)
        .settings
        .redirect_uris
        .is_empty();
    let mut fields = vec![FormField::new(
        "description",
        "Description",
        FieldKind::TextArea,
    )];
    if is_new {
        let subscriber = FormField::new("subscriber", "Subscriber", FieldKind::Text)
            .hint("The id of the end user who will hold it. It is then read-only.");
        fields.push(subscriber);
    }
    fields.extend([
        FormField::list("redirect_uris", "Redirect URIs")
            .placeholder("https://app.example.com/callback")
            .shown_if(checks_redirects || has_redirects),
        FormField::new("metadata", "Metadata", FieldKind::Pairs)
            .placeholder("app = checkout")
            .hint("The upstream receives each line as an `x-keyward-meta-` header."),
    ]);
    if is_new && options.org_wide {
        let label = "Works in every workspace of the organization";
        fields.push(FormField::new("org_wide", label, FieldKind::Checkbox));
    }
    fields
}
