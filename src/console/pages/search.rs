//! The search in the top bar. Its form is posted, since people paste secrets into it, and only text
//! that cannot be one goes on to a URL.

use std::sync::Arc;

use maud::html;
use serde_json::{Value, json};

use super::requests::{render_miss, request_url};
use crate::console::request::PageRequest;
use crate::console::response::PageResponse;
use crate::console::view::{HtmlPage, empty_state, with_query};
use crate::manage::Result;
use crate::model::form::{Field, Input, Issues};
use crate::model::problem::RequestId;
use crate::model::secret::find_key_prefix;

const INSTANCE_DIGITS: usize = 32;
/// As long as a name can be.
const MAX_SEARCH_CHARS: usize = 128;
/// A word of this length may be a secret, in some other gateway's format.
const MIN_SECRET_CHARS: usize = 16;

pub async fn search(request: Arc<PageRequest>) -> Result<PageResponse> {
    let posted = request.posted.as_ref();
    let text = posted.map_or("", |form| form.get("q")).trim();
    if let Some(instance) = find_instance(text, &request.policy.request_id_header) {
        return find_request(&request, instance).await;
    }
    let text = match find_key_prefix(text.as_bytes()) {
        Some(start) if request.can_view_keys() => last_word(start),
        Some(_) => return Ok(nothing_found(&request)),
        None => text.to_owned(),
    };
    let is_searchable =
        (1..=MAX_SEARCH_CHARS).contains(&text.chars().count()) && !text.contains(char::is_control);
    if !is_searchable || (may_be_secret(&text) && !names_something(&request, &text).await?) {
        return Ok(nothing_found(&request));
    }
    let list = if request.can_view_keys() {
        request.link("/keys")
    } else {
        "/console/workspaces".into()
    };
    Ok(PageResponse::Redirect(with_query(&list, [("q", &*text)])))
}

/// Takes the id alone, or a whole error body or set of headers, where other ids may be too.
fn find_instance(text: &str, id_header: &str) -> Option<RequestId> {
    let text = text.to_ascii_lowercase();
    let after_label = ["instance", id_header]
        .into_iter()
        .filter_map(|label| Some(text.split_once(label)?.1));
    let words = after_label
        .chain([text.as_str()])
        .flat_map(|part| part.split(|c: char| !c.is_ascii_alphanumeric()));
    words
        .filter(|word| word.len() == INSTANCE_DIGITS)
        .find_map(|word| RequestId::read(&Value::from(word), &mut Issues::default()))
}

async fn find_request(request: &PageRequest, instance: RequestId) -> Result<PageResponse> {
    let query = Input::read(&json!({"instance": instance.to_string()}));
    let found = request.call.every_request(query).await?;
    Ok(match found.items.first() {
        Some(row) => PageResponse::Redirect(request_url(row)),
        None => render_miss(request, instance).into(),
    })
}

/// Drops what was pasted before a key, such as a header's name.
fn last_word(text: &[u8]) -> String {
    let text = String::from_utf8_lossy(text);
    let mut words = text.rsplit(|c: char| !c.is_ascii_alphanumeric() && !"_-.".contains(c));
    words.next().unwrap_or_default().into()
}

fn may_be_secret(text: &str) -> bool {
    let mut words = text.split_whitespace();
    words.any(|word| word.len() >= MIN_SECRET_CHARS)
}

/// Text that is part of what a list shows is no secret.
async fn names_something(request: &PageRequest, text: &str) -> Result<bool> {
    if request.can_view_keys() {
        let query = Input::read(&json!({"q": text, "limit": 1}));
        let found = request.call.keys(request.slug(), query).await?;
        return Ok(!found.items.is_empty());
    }
    Ok(request.call.workspace_access(text).await.is_ok())
}

/// It does not repeat the text.
fn nothing_found(request: &PageRequest) -> PageResponse {
    let advice = if request.can_view_keys() {
        "Search for a key's name, prefix or id, or paste an error with its `instance`."
    } else {
        "Search for a workspace, or paste an error with its `instance`. \
         To find a key, open its workspace first."
    };
    let leak_button = html! {
        @if request.capabilities.can_write {
            a.button href="/console/leak" { "Revoke a leaked key" }
        }
    };
    HtmlPage::new("Search", empty_state("Nothing found", advice, leak_button)).into()
}
