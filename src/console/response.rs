//! What a page's handler returns.

use axum::response::Response;

use super::view::HtmlPage;

pub enum PageResponse {
    Html(HtmlPage),
    /// A 303 to this URL.
    Redirect(String),
    Download(Response),
}

impl From<HtmlPage> for PageResponse {
    fn from(page: HtmlPage) -> Self {
        Self::Html(page)
    }
}
