//! The fields of a key's form.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::console::form::{
    CheckboxGroup, FieldGroup, FieldKind, FormField, LimitsLine, SelectOption,
};
use crate::console::pages::overrides::override_fields;
use crate::console::request::PageRequest;
use crate::manage::{KeyOptions, KeyView};
use crate::model::key::KeyType;
use crate::model::permission::{ADMIN, ANALYTICS_READ, KEYS_MANAGE, Permission};
use crate::model::profile::{ProfileKind, SystemProfile};
use crate::model::time::{DAY, HOUR, Lifetime};

/// Any further permission can be typed.
const MAX_PERMISSION_CHECKBOXES: usize = 150;
const YEAR: i64 = 365 * DAY;
const LIFETIME_PRESETS: [i64; 4] = [7 * DAY, 30 * DAY, 90 * DAY, YEAR];
const DEFAULT_LIFETIME_DAYS: u64 = 90;

/// The form for a new key, or for the one that is being edited.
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
    vec![
        FieldGroup::untitled(basic_fields(options, key)),
        FieldGroup::new("Access", access_fields(options, key)),
        FieldGroup::new("Use cases", use_cases),
        FieldGroup::new("Where it works from", restrictions).hint("An empty list allows all."),
        FieldGroup::new("Limits", limits)
            .hint("An empty window follows the plan, which is also the most that you can set."),
        FieldGroup::new("Limits of routes", named_limits)
            .hint("Each can only lower, as `minute=5, concurrent=1`.")
            .collapsed(),
        override_fields(request),
        FieldGroup::new("Data profiles", profile_fields(options, key))
            .hint("Which records and fields it sees.")
            .collapsed(),
        FieldGroup::new("More", advanced_fields(options, key)).collapsed(),
    ]
}

/// An external key is always read-only, and only an external key has profile overrides.
fn is_external(key: &KeyView) -> bool {
    key.r#type == KeyType::Publishable || key.subscriber.is_some()
}

fn basic_fields(options: &KeyOptions, key: Option<&KeyView>) -> Vec<FormField> {
    let mut fields = vec![
        FormField::required("name", "Name").placeholder("Checkout service"),
        FormField::new("description", "Description", FieldKind::TextArea),
    ];
    if key.is_none() {
        let types = vec![
            SelectOption::new("secret", "Secret, for servers"),
            SelectOption::new("publishable", "Publishable, for browsers"),
        ];
        let lifetimes = lifetime_options(options);
        fields.extend([
            FormField::new("type", "Type", FieldKind::Radios(types))
                .omit_if_blank()
                .hint("A publishable key is always read-only."),
            FormField::new("expires_in", "Expires in", FieldKind::Radios(lifetimes))
                .hint("Neither the type nor the expiry can be changed later."),
        ]);
    }
    fields
}

/// The value of `expires_in` that a new key's form starts with.
pub fn default_lifetime(options: &KeyOptions) -> Value {
    if let Some(configured) = options.lifetime {
        return lifetime_option(configured).value;
    }
    let max_days = options.max_lifetime_days.unwrap_or(u64::MAX);
    format!("{}d", DEFAULT_LIFETIME_DAYS.min(max_days)).into()
}

/// The presets and the config's default, from the shortest. The last option is the organization's
/// maximum, or "Never" if it has none.
fn lifetime_options(options: &KeyOptions) -> Vec<SelectOption> {
    let maximum = options.max_lifetime_days.map(|days| days as i64 * DAY);
    let configured = options.lifetime.and_then(|lifetime| lifetime.0);
    let shorter: BTreeSet<i64> = LIFETIME_PRESETS
        .into_iter()
        .chain(configured)
        .filter(|millis| maximum.is_none_or(|maximum| *millis < maximum))
        .collect();
    shorter
        .into_iter()
        .map(|millis| Lifetime(Some(millis)))
        .chain([Lifetime(maximum)])
        .map(lifetime_option)
        .collect()
}

fn lifetime_option(Lifetime(millis): Lifetime) -> SelectOption {
    match millis {
        None => SelectOption::new("never", "Never"),
        Some(YEAR) => SelectOption::new("1y", "1 year"),
        Some(millis) if millis % DAY == 0 => {
            let days = millis / DAY;
            SelectOption::new(format!("{days}d"), format!("{days} days"))
        }
        Some(millis) => {
            let hours = millis / HOUR;
            SelectOption::new(format!("{hours}h"), format!("{hours} hours"))
        }
    }
}

fn access_fields(options: &KeyOptions, key: Option<&KeyView>) -> Vec<FormField> {
    let mut roles = vec![SelectOption::none("None")];
    roles.extend(options.roles.iter().map(|name| SelectOption::literal(name)));
    let mut fields = vec![
        FormField::select("role", "Role", roles).hint("Its permissions add to those below."),
        permissions_field(&options.permissions),
    ];
    if !key.is_some_and(is_external) {
        let read_only = FormField::new("read_only", "Read-only", FieldKind::Checkbox);
        fields.push(read_only.hint("Only GET, HEAD and OPTIONS."));
    }
    fields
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

fn profile_fields(options: &KeyOptions, key: Option<&KeyView>) -> Vec<FormField> {
    let mut fields = vec![
        profile_field(options, "Historical profile", ProfileKind::Historical),
        profile_field(options, "Live profile", ProfileKind::Live),
        FormField::select("live_scope", "Live scope", system_profile_options())
            .narrow()
            .omit_if_blank()
            .hint("Where no live profile applies."),
    ];
    // A new key may turn out to be external.
    if key.is_none_or(is_external) {
        let overrides = FormField::new("profile_overrides", "Overrides", FieldKind::Json)
            .placeholder(r#"{"live": {"version": 1, "enabled": false}}"#)
            .hint("JSON. Further restrictions, for a subscriber's or a publishable key.");
        fields.push(overrides);
    }
    fields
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

fn advanced_fields(options: &KeyOptions, key: Option<&KeyView>) -> Vec<FormField> {
    let is_new = key.is_none();
    let mut fields = Vec::new();
    if is_new {
        let subscriber = FormField::new("subscriber", "Subscriber", FieldKind::Text)
            .hint("The id of the end user who will hold it. It is then read-only.");
        fields.push(subscriber);
    }
    fields.extend([
        FormField::list("redirect_uris", "Redirect URIs")
            .placeholder("https://app.example.com/callback"),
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
