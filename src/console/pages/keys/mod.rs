//! Keys.

mod editor;
mod fields;
mod issued;
mod lifecycle;
mod list;
mod show;

use maud::Markup;

pub use self::editor::{create, edit};
pub use self::fields::permissions_field;
pub use self::lifecycle::{delete, restore, revoke, revoke_leaked, rotate};
pub use self::list::list;
pub use self::show::show;
use crate::console::request::PageRequest;
use crate::console::view::{StatusColor, badge, url_encode};
use crate::manage::KeyView;
use crate::model::key::KeyStatus;

fn address(request: &PageRequest, key: &KeyView) -> String {
    request.link(&format!("/keys/{}", url_encode(&key.id)))
}

pub fn status_badge(status: KeyStatus) -> Markup {
    match status {
        KeyStatus::Active => badge(StatusColor::Success, "Active"),
        KeyStatus::Revoked => badge(StatusColor::Danger, "Revoked"),
        KeyStatus::Expired => badge(StatusColor::Neutral, "Expired"),
    }
}
