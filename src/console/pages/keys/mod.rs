//! The pages of a workspace's keys.

mod editor;
mod example;
mod expiry;
mod fields;
mod issued;
mod lifecycle;
mod list;
mod rotation;
mod routes;
mod show;
mod status;

pub use self::fields::permissions_field;
pub use self::status::status_badge;
use super::workspace_path;
use crate::console::ConsoleRouter;
use crate::console::handler::page;
use crate::console::request::PageRequest;
use crate::console::view::url_encode;
use crate::manage::KeyView;

pub(super) fn routes() -> ConsoleRouter {
    ConsoleRouter::new()
        .route(&workspace_path("/keys"), page(list::list))
        .route(&workspace_path("/keys/new"), page(editor::create))
        .route(&workspace_path("/keys/{id}"), page(show::show))
        .route(&workspace_path("/keys/{id}/edit"), page(editor::edit))
        .route(&workspace_path("/keys/{id}/rotate"), page(rotation::rotate))
        .route(
            &workspace_path("/keys/{id}/end-previous-secret"),
            page(rotation::end_previous_secret),
        )
        .route(
            &workspace_path("/keys/{id}/revoke"),
            page(lifecycle::revoke),
        )
        .route(
            &workspace_path("/keys/{id}/restore"),
            page(lifecycle::restore),
        )
        .route(
            &workspace_path("/keys/{id}/delete"),
            page(lifecycle::delete),
        )
        .route("/console/leak", page(lifecycle::revoke_leaked))
}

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
