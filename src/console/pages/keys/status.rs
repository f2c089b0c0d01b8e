//! A key's status, last use and expiry, with a warning where one needs attention.

use maud::{Markup, html};

use crate::console::view::{StatusColor, badge, date, format_duration, muted, relative_time};
use crate::manage::KeyView;
use crate::model::key::KeyStatus;
use crate::model::time::{DAY, Timestamp};

/// An active key that expires within this time gets a warning.
pub const EXPIRING_WITHIN: i64 = 14 * DAY;
/// So does one that has been idle for this long.
pub const UNUSED_AFTER: i64 = 30 * DAY;

pub fn status_badge(status: KeyStatus) -> Markup {
    match status {
        KeyStatus::Active => badge(StatusColor::Success, "Active"),
        KeyStatus::Revoked => badge(StatusColor::Danger, "Revoked"),
        KeyStatus::Expired => badge(StatusColor::Neutral, "Expired"),
    }
}

pub fn render_last_use(key: &KeyView, now: Timestamp) -> Markup {
    let idle = now.0 - key.last_used_at.unwrap_or(key.created_at).0;
    if key.status == KeyStatus::Active && idle >= UNUSED_AFTER {
        let warning = format!("Unused for {}", format_duration(idle));
        return badge(StatusColor::Warning, warning);
    }
    match key.last_used_at {
        Some(at) => relative_time(at, now),
        None => muted("Never"),
    }
}

pub fn render_expiry(key: &KeyView, now: Timestamp) -> Markup {
    let Some(at) = key.expires_at else {
        return muted("Never");
    };
    if key.status == KeyStatus::Active && at < now.plus(EXPIRING_WITHIN) {
        let remaining = format_duration(at.0 - now.0);
        let warning = html! { time datetime=(at) title=(at) { "In " (remaining) } };
        return badge(StatusColor::Warning, warning);
    }
    date(at)
}
