//! The list, create, edit and delete pages that plans, sites, roles and the like share.

use std::sync::Arc;

use maud::{Markup, html};
use serde::Serialize;
use serde_json::{Value, json};

use crate::console::ConsoleRouter;
use crate::console::form::{FieldGroup, Form};
use crate::console::handler::page;
use crate::console::request::{PageRequest, require_permission};
use crate::console::response::PageResponse;
use crate::console::view::{
    HtmlPage, StatusColor, cancel_button, confirmation, empty_state, pager, render_prose, table,
    url_encode,
};
use crate::manage::Result;
use crate::model::form::{Input, Issues};
use crate::model::page::{Page, PageQuery};
use crate::model::problem::Code;

/// The text on a resource's pages.
pub struct ResourceText {
    pub title: &'static str,
    /// In the singular and in lower case.
    pub noun: &'static str,
    /// What the resource is for. It is also the advice on an empty list.
    pub purpose: &'static str,
    pub columns: &'static [&'static str],
    /// What deleting one does.
    pub delete_warning: &'static str,
}

pub trait Resource: 'static {
    type Item: Serialize + Send + Sync;

    const TEXT: ResourceText;
    /// For a resource that is written whole under an id that the user chooses, as by a PUT, the
    /// field that holds the id. `None` is for one that is created and then patched.
    const PUT_ID_FIELD: Option<&'static str> = None;

    fn list_url(request: &PageRequest) -> String;

    fn id(item: &Self::Item) -> &str;

    /// One cell for each of [`ResourceText::columns`].
    fn cells(request: &PageRequest, item: &Self::Item) -> Vec<Markup>;

    /// One of [`ResourceText::columns`] that has nothing to say about these items.
    fn hidden_column(_: &PageRequest, _: &[Self::Item]) -> Option<&'static str> {
        None
    }

    /// Whether the caller may write resources of this type at all.
    fn can_write(request: &PageRequest) -> bool {
        request.capabilities.can_write
    }

    /// Whether nobody may edit or delete this one.
    fn is_read_only(_: &Self::Item) -> bool {
        false
    }

    fn is_deletable(_: &Self::Item) -> bool {
        true
    }

    /// Shown above the list.
    fn toolbar(_: &PageRequest) -> Markup {
        html! {}
    }

    /// What the form for a new one holds at first.
    fn defaults() -> Value {
        json!({})
    }

    fn field_groups(
        request: &PageRequest,
        is_new: bool,
    ) -> impl Future<Output = Result<Vec<FieldGroup>>> + Send;

    fn list(
        request: &PageRequest,
        page: Input<PageQuery>,
    ) -> impl Future<Output = Result<Page<Self::Item>>> + Send;

    fn get(request: &PageRequest, id: &str) -> impl Future<Output = Result<Self::Item>> + Send;

    /// Without an id, it creates one. A resource with a [`Self::PUT_ID_FIELD`] always gets an id.
    fn save(
        request: &PageRequest,
        id: Option<&str>,
        body: &Value,
    ) -> impl Future<Output = Result<()>> + Send;

    fn delete(request: &PageRequest, id: &str) -> impl Future<Output = Result<()>> + Send;
}

pub(super) fn routes<R: Resource>(path: &str) -> ConsoleRouter {
    ConsoleRouter::new()
        .route(path, page(list::<R>))
        .route(&format!("{path}/new"), page(create::<R>))
        .route(&format!("{path}/{{id}}/edit"), page(edit::<R>))
        .route(&format!("{path}/{{id}}/delete"), page(delete::<R>))
}

fn can_edit<R: Resource>(request: &PageRequest, item: &R::Item) -> bool {
    R::can_write(request) && !R::is_read_only(item)
}

async fn list<R: Resource>(request: Arc<PageRequest>) -> Result<PageResponse> {
    let text = R::TEXT;
    let found = R::list(&request, request.list_query(json!({}))).await?;
    let new_button = html! {
        @if R::can_write(&request) {
            a.button.primary href={ (R::list_url(&request)) "/new" } { "New " (text.noun) }
        }
    };
    if found.items.is_empty() && request.is_first_page() {
        let heading = format!("No {} yet", text.title.to_lowercase());
        let body = empty_state(&heading, text.purpose, new_button);
        return Ok(HtmlPage::new(text.title, body).into());
    }

    // The last column has no heading, and holds each row's links.
    let mut columns = [text.columns, &["#"]].concat();
    let hidden = R::hidden_column(&request, &found.items);
    let hidden_index = columns.iter().position(|name| Some(*name) == hidden);
    if let Some(index) = hidden_index {
        columns.remove(index);
    }
    let rows = found.items.iter().map(|item| {
        let mut cells = R::cells(&request, item);
        if let Some(index) = hidden_index {
            cells.remove(index);
        }
        cells.push(render_row_links::<R>(&request, item));
        cells
    });
    let body = html! {
        (R::toolbar(&request))
        .card { (table(&columns, rows)) }
        (pager(&request, found.next_cursor.as_deref()))
    };
    let page = HtmlPage::new(text.title, body)
        .lead(render_prose(text.purpose))
        .actions(new_button);
    Ok(page.into())
}

fn render_row_links<R: Resource>(request: &PageRequest, item: &R::Item) -> Markup {
    if !can_edit::<R>(request, item) {
        return html! {};
    }
    let id = R::id(item);
    let url = format!("{}/{}", R::list_url(request), url_encode(id));
    html! {
        span.tight {
            a href={ (url) "/edit" } aria-label={ "Edit " (id) } { "Edit" }
            @if R::is_deletable(item) {
                a href={ (url) "/delete" } aria-label={ "Delete " (id) } { "Delete" }
            }
        }
    }
}

async fn create<R: Resource>(request: Arc<PageRequest>) -> Result<PageResponse> {
    // A caller who may not see the list may not see the form either.
    R::list(&request, Input::read(&json!({"limit": 1}))).await?;
    require_permission(R::can_write(&request))?;

    let noun = R::TEXT.noun;
    let list_url = R::list_url(&request);
    let groups = R::field_groups(&request, true).await?;
    let form = Form::new(groups, &R::defaults(), format!("Create {noun}")).cancel_to(&list_url);
    let page = HtmlPage::titled(format!("New {noun}")).parent(R::TEXT.title, list_url.clone());
    let Some(values) = &request.posted else {
        return Ok(form.show(&request, page));
    };
    match save_new::<R>(&request, form.post_body(values)).await {
        Ok(()) => Ok(PageResponse::Redirect(format!("{list_url}?done=created"))),
        Err(problem) => form.show_error(&request, page, problem),
    }
}

/// A PUT would replace a resource that has the same id, so that is refused first.
async fn save_new<R: Resource>(request: &PageRequest, mut body: Value) -> Result<()> {
    let Some(id_field) = R::PUT_ID_FIELD else {
        return R::save(request, None, &body).await;
    };
    // PostgreSQL fails a query that holds a NUL.
    let id = body[id_field]
        .as_str()
        .unwrap_or_default()
        .replace('\0', " ");
    if let Some(properties) = body.as_object_mut() {
        properties.shift_remove(id_field);
    }
    match R::get(request, &id).await {
        Ok(_) => {
            let reason = format!("There is already such a {}.", R::TEXT.noun);
            Err(Issues::single_field_problem(id_field, reason))
        }
        Err(problem) if problem.code == Code::NotFound => R::save(request, Some(&id), &body).await,
        Err(problem) => Err(problem),
    }
}

struct EditableItem {
    json: Value,
    /// Its name, or its id if it has none.
    name: String,
}

/// The item that the URL names, if the caller may change it.
async fn load_editable<R: Resource>(request: &PageRequest) -> Result<EditableItem> {
    let item = R::get(request, request.path_param("id")).await?;
    require_permission(can_edit::<R>(request, &item))?;
    let json = json!(item);
    let name = json["name"].as_str().unwrap_or(R::id(&item)).to_owned();
    Ok(EditableItem { json, name })
}

async fn edit<R: Resource>(request: Arc<PageRequest>) -> Result<PageResponse> {
    let EditableItem { json, name } = load_editable::<R>(&request).await?;
    let list_url = R::list_url(&request);
    let groups = R::field_groups(&request, false).await?;
    let form = Form::new(groups, &json, "Save").cancel_to(&list_url);
    let page = HtmlPage::titled(format!("Edit {name}")).parent(R::TEXT.title, list_url.clone());
    let Some(values) = &request.posted else {
        return Ok(form.show(&request, page));
    };
    if let Err(problem) = form.check_not_stale(values) {
        return form.show_error(&request, page, problem);
    }
    let body = match R::PUT_ID_FIELD {
        Some(_) => form.put_body(values),
        None => form.patch_body(values),
    };
    match R::save(&request, Some(request.path_param("id")), &body).await {
        Ok(()) => Ok(PageResponse::Redirect(format!("{list_url}?done=saved"))),
        Err(problem) => form.show_error(&request, page, problem),
    }
}

async fn delete<R: Resource>(request: Arc<PageRequest>) -> Result<PageResponse> {
    let item = load_editable::<R>(&request).await?;
    let list_url = R::list_url(&request);
    if request.posted.is_some() {
        R::delete(&request, request.path_param("id")).await?;
        return Ok(PageResponse::Redirect(format!("{list_url}?done=deleted")));
    }
    let body = confirmation(
        &request,
        html! { p { (render_prose(R::TEXT.delete_warning)) } },
        &format!("Delete {}", R::TEXT.noun),
        StatusColor::Danger,
        cancel_button(&list_url),
    );
    let title = format!("Delete {}?", item.name);
    Ok(HtmlPage::new(title, body)
        .parent(R::TEXT.title, list_url)
        .into())
}
