//! The overrides of limits, in the forms and pages of workspaces and keys.

use maud::{Markup, html};

use crate::console::form::{FieldGroup, FieldKind, FormField, LimitsLine};
use crate::console::request::PageRequest;
use crate::console::view::{StatusColor, badge, date, limit_list};
use crate::model::limits::LimitOverrides;
use crate::model::time::Timestamp;

/// It has no field, and so is not shown, except to the admin token.
pub fn override_fields(request: &PageRequest) -> FieldGroup {
    let line = FieldKind::Limits;
    let mut fields = Vec::new();
    if request.capabilities.is_root {
        fields.extend([
            FormField::new("overrides.limits", "Limits", line(LimitsLine::Figures))
                .placeholder("minute=6000, day=1000000"),
            FormField::new(
                "overrides.shared_limits",
                "Shared limits",
                line(LimitsLine::Figures),
            ),
        ]);
        for (name, _) in request.policy.limits.settable() {
            let kind = line(LimitsLine::Figures);
            fields.push(FormField::map_entry("overrides.named_limits", name, kind));
        }
        let until = FormField::new("overrides.until", "Until", FieldKind::Text)
            .placeholder("2030-01-01T00:00:00Z")
            .hint("Left empty, they last until you remove them.");
        fields.push(until);
    }
    FieldGroup::new(
        "Overrides of limits",
        fields.into_iter().map(FormField::omit_if_blank),
    )
    .hint("Each replaces the figures that it names, up or down. Only the admin token sets them.")
    .collapsed()
}

pub fn render_overrides(overrides: &LimitOverrides, now: Timestamp) -> Markup {
    let mut sets = vec![
        ("Limits", &overrides.limits),
        ("Shared limits", &overrides.shared_limits),
    ];
    sets.extend(
        overrides
            .named_limits
            .iter()
            .map(|(name, set)| (&**name, set)),
    );
    html! {
        @for (name, set) in sets {
            @if !set.is_empty() { div { (name) ": " (limit_list(set, "")) } }
        }
        @if let Some(until) = overrides.until {
            @if overrides.is_in_force(now) {
                "Until " (date(until))
            } @else {
                (badge(StatusColor::Neutral, "Ended")) " " (date(until))
            }
        }
    }
}
