//! The pages of a workspace's keys.

mod editor;
mod fields;
mod issued;
mod lifecycle;
mod list;
mod show;
mod status;

pub use self::editor::{create, edit};
pub use self::fields::permissions_field;
pub use self::lifecycle::{delete, restore, revoke, revoke_leaked, rotate};
pub use self::list::list;
pub use self::show::show;
pub use self::status::status_badge;
use crate::console::request::PageRequest;
use crate::console::view::url_encode;
use crate::manage::KeyView;

pub fn key_url(request: &PageRequest, key: &KeyView) -> String {
    request.link(&format!("/keys/{}", url_encode(&key.id)))
}

/// Looks up a key that a page can do without, so a failure is only logged.
pub async fn find_key(request: &PageRequest, id: &str) -> Option<KeyView> {
    match request.call.key(request.slug(), id).await {
        Ok(key) => Some(key),
        Err(problem) => {
            let code = problem.code.as_str();
            tracing::debug!(code, "a console page leaves out a key that it cannot load");
            None
        }
    }
}
