//! The fields of a key's form.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::console::form::{FieldGroup, FieldKind, FormField, SelectOption};
use crate::manage::{KeyOptions, KeyView};
use crate::model::key::KeyType;
use crate::model::permission::{ADMIN, ANALYTICS_READ, KEYS_MANAGE, Permission};
use crate::model::profile::{ProfileKind, SystemProfile};
use crate::model::time::{DAY, HOUR, Lifetime};

/// Any further permission can be typed.
const MAX_BOXES: usize = 150;
const YEAR: i64 = 365 * DAY;
const PRESETS: [i64; 4] = [7 * DAY, 30 * DAY, 90 * DAY, YEAR];

pub fn permissions_field(known: &[Permission]) -> FormField {
    let (own, routed): (Vec<_>, Vec<_>) = known
        .iter()
        .partition(|name| [ADMIN, ANALYTICS_READ, KEYS_MANAGE].contains(&&***name));
    let mut services: BTreeMap<&str, Vec<String>> = BTreeMap::new();
    for name in routed.into_iter().take(MAX_BOXES) {
        services
            .entry(name.split([':', '.']).next().unwrap_or_default())
            .or_default()
            .push(name.to_string());
    }
    let own = (!own.is_empty()).then(|| {
        (
            "Keyward itself",
            own.iter().map(ToString::to_string).collect(),
        )
    });
    let groups = services
        .into_iter()
        .chain(own)
        .map(|(service, names)| (service.into(), names))
        .collect();
    FormField::new("permissions", "Permissions", FieldKind::List(groups))
        .hint("One on each line. `orders:*` covers everything under `orders:`.")
}

/// The choice that a new key starts with.
pub fn usual_lifetime(options: &KeyOptions) -> Value {
    match options.lifetime {
        Some(lifetime) => lifetime_choice(lifetime).value,
        None => format!(
            "{}d",
            options.max_lifetime_days.map_or(90, |most| most.min(90))
        )
        .into(),
    }
}

fn lifetime_choice(Lifetime(millis): Lifetime) -> SelectOption {
    match millis {
        None => SelectOption::new("never", "Never"),
        Some(YEAR) => SelectOption::new("1y", "1 year"),
        Some(millis) if millis % DAY == 0 => SelectOption::new(
            format!("{}d", millis / DAY),
            format!("{} days", millis / DAY),
        ),
        Some(millis) => SelectOption::new(
            format!("{}h", millis / HOUR),
            format!("{} hours", millis / HOUR),
        ),
    }
}

fn lifetimes(options: &KeyOptions) -> Vec<SelectOption> {
    let longest = options.max_lifetime_days.map(|days| days as i64 * DAY);
    let configured = options.lifetime.and_then(|lifetime| lifetime.0);
    let shorter: BTreeSet<i64> = PRESETS
        .into_iter()
        .chain(configured)
        .filter(|millis| longest.is_none_or(|most| *millis < most))
        .collect();
    shorter
        .into_iter()
        .map(Some)
        .chain([longest])
        .map(|millis| lifetime_choice(Lifetime(millis)))
        .collect()
}

/// For a new key, or for the one that is being edited.
pub fn groups(options: &KeyOptions, key: Option<&KeyView>) -> Vec<FieldGroup> {
    let outward = key.map(|key| key.r#type == KeyType::Publishable || key.subscriber.is_some());
    let types = vec![
        SelectOption::new("secret", "Secret, for servers"),
        SelectOption::new("publishable", "Publishable, for browsers"),
    ];
    let fixed = key.is_none().then(|| {
        [
            FormField::new("type", "Type", FieldKind::Radios(types))
                .omit_if_blank()
                .hint("A publishable key is always read-only."),
            FormField::new(
                "expires_in",
                "Expires in",
                FieldKind::Radios(lifetimes(options)),
            )
            .hint("Neither the type nor the expiry can be changed later."),
        ]
    });
    let basics = [
        FormField::required("name", "Name").placeholder("Checkout service"),
        FormField::new("description", "Description", FieldKind::TextArea),
    ];

    let roles = [SelectOption::none("None")]
        .into_iter()
        .chain(options.roles.iter().map(|name| SelectOption::literal(name)))
        .collect();
    let access = [
        FormField::new("role", "Role", FieldKind::Select(roles))
            .hint("Its permissions add to those below."),
        permissions_field(&options.permissions),
    ];
    let read_only = (outward != Some(true)).then(|| {
        FormField::new("read_only", "Read-only", FieldKind::Checkbox)
            .hint("Only GET, HEAD and OPTIONS.")
    });

    let restrictions = [
        FormField::list("allowed_origins", "Origins")
            .placeholder("https://app.example.com")
            .hint("One on each line. This restrains browsers only."),
        FormField::list("allowed_ips", "Addresses")
            .placeholder("203.0.113.0/24")
            .hint("One address or CIDR block on each line."),
    ];
    let limits = FormField::limits("limits", |window| {
        options
            .limits
            .get(window)
            .map_or("Unlimited".into(), |limit| limit.to_string())
    });
    let use_cases = options
        .use_cases
        .iter()
        .map(|name| FormField::entry("use_cases", name, FieldKind::Checkbox));
    vec![
        FieldGroup::new(
            "",
            "",
            basics.into_iter().chain(fixed.into_iter().flatten()),
        ),
        FieldGroup::new("Access", "", access.into_iter().chain(read_only)),
        FieldGroup::new("Use cases", "", use_cases),
        FieldGroup::new(
            "Where it works from",
            "An empty list allows all.",
            restrictions,
        ),
        FieldGroup::new(
            "Limits",
            "An empty window follows the plan, which is also the most that you can set.",
            limits,
        ),
        FieldGroup::new(
            "Data profiles",
            "Which records and fields it sees.",
            profiles(options, outward != Some(false)),
        )
        .collapsed(),
        FieldGroup::new("More", "", more(options, key.is_none())).collapsed(),
    ]
}

fn profiles(options: &KeyOptions, with_overrides: bool) -> Vec<FormField> {
    let system = || {
        SystemProfile::ALL
            .iter()
            .map(|profile| SelectOption::literal(profile.as_str()))
    };
    let field = |label, kind: ProfileKind| {
        let own = options
            .profiles
            .iter()
            .filter(|(of, ..)| *of == kind)
            .map(|(_, id, name)| SelectOption::new(&**id, &**name));
        let choices = [SelectOption::none("The workspace's default")]
            .into_iter()
            .chain(own)
            .chain(system());
        FormField::new(
            &format!("{kind}_profile"),
            label,
            FieldKind::Select(choices.collect()),
        )
        .narrow()
    };
    let scope = FormField::new(
        "live_scope",
        "Live scope",
        FieldKind::Select(system().collect()),
    )
    .narrow()
    .omit_if_blank()
    .hint("Where no live profile applies.");
    let overrides = FormField::new("profile_overrides", "Overrides", FieldKind::Json)
        .placeholder(r#"{"live": {"version": 1, "enabled": false}}"#)
        .hint("JSON. Further restrictions, for a subscriber's or a publishable key.");
    let fields = [
        field("Historical profile", ProfileKind::Historical),
        field("Live profile", ProfileKind::Live),
        scope,
    ];
    fields
        .into_iter()
        .chain(with_overrides.then_some(overrides))
        .collect()
}

fn more(options: &KeyOptions, is_new: bool) -> impl Iterator<Item = FormField> {
    let subscriber = FormField::new("subscriber", "Subscriber", FieldKind::Text)
        .hint("The id of the end user who will hold it. It is then read-only.");
    let org_wide = FormField::new(
        "org_wide",
        "Works in every workspace of the organization",
        FieldKind::Checkbox,
    );
    let rest = [
        FormField::list("redirect_uris", "Redirect URIs")
            .placeholder("https://app.example.com/callback"),
        FormField::new("metadata", "Metadata", FieldKind::Pairs)
            .placeholder("app = checkout")
            .hint("The upstream receives each line as an `x-keyward-meta-` header."),
    ];
    is_new
        .then_some(subscriber)
        .into_iter()
        .chain(rest)
        .chain((is_new && options.org_wide).then_some(org_wide))
}
