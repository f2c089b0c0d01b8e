//! The list, the two forms and the confirmation that every plain resource has.

use std::sync::Arc;

use maud::{Markup, html};
use serde::Serialize;
use serde_json::{Value, json};

use crate::console::Routes;
use crate::console::form::{FieldGroup, Form};
use crate::console::request::{PageRequest, PageResponse, page};
use crate::console::view::{
    HtmlPage, StatusColor, confirmation, empty_state, pager, prose, table, url_encode,
};
use crate::manage::Result;
use crate::model::form::{Input, Issues};
use crate::model::page::{self, PageQuery};
use crate::model::problem::Code;

pub struct ResourceText {
    pub title: &'static str,
    pub noun: &'static str,
    /// What they are for. It is also the advice on an empty list.
    pub purpose: &'static str,
    pub columns: &'static [&'static str],
    /// What deleting one does.
    pub deletion: &'static str,
}

pub trait Resource: 'static {
    type Item: Serialize + Send + Sync;

    const TEXT: ResourceText;
    /// For one that is written whole under a name, the field that holds that name.
    const PUT_ID_FIELD: Option<&'static str> = None;

    fn address(request: &PageRequest) -> String;

    fn id(item: &Self::Item) -> &str;

    fn cells(request: &PageRequest, item: &Self::Item) -> Vec<Markup>;

    /// Whether the caller may edit and delete this one, or with `None` add one.
    fn may_write(request: &PageRequest, _: Option<&Self::Item>) -> bool {
        request.capabilities.writes
    }

    fn can_delete(_: &Self::Item) -> bool {
        true
    }

    /// Above the list.
    fn preface(_: &PageRequest) -> Markup {
        html! {}
    }

    /// What a new one's form holds at first.
    fn blank() -> Value {
        json!({})
    }

    fn groups(
        request: &PageRequest,
        is_new: bool,
    ) -> impl Future<Output = Result<Vec<FieldGroup>>> + Send;

    fn list(
        request: &PageRequest,
        page: Input<PageQuery>,
    ) -> impl Future<Output = Result<page::Page<Self::Item>>> + Send;

    fn get(request: &PageRequest, id: &str) -> impl Future<Output = Result<Self::Item>> + Send;

    /// Without an id, it creates one.
    fn save(
        request: &PageRequest,
        id: Option<&str>,
        body: &Value,
    ) -> impl Future<Output = Result<()>> + Send;

    fn delete(request: &PageRequest, id: &str) -> impl Future<Output = Result<()>> + Send;
}

pub(in crate::console) fn routes<R: Resource>(address: &str) -> Routes {
    Routes::new()
        .route(address, page(list::<R>))
        .route(&format!("{address}/new"), page(create::<R>))
        .route(&format!("{address}/{{id}}/edit"), page(edit::<R>))
        .route(&format!("{address}/{{id}}/delete"), page(delete::<R>))
}

/// For a page that only leads to a write.
pub fn require(allowed: bool) -> Result<()> {
    if allowed {
        Ok(())
    } else {
        Err(Code::InsufficientPermissions.because("You may not change this."))
    }
}

async fn list<R: Resource>(request: Arc<PageRequest>) -> Result<PageResponse> {
    let (
        ResourceText {
            title,
            noun,
            purpose,
            columns,
            ..
        },
        address,
    ) = (R::TEXT, R::address(&request));
    let found = R::list(&request, request.paged(json!({}))).await?;
    let add = html! { @if R::may_write(&request, None) { a.button.primary href={ (address) "/new" } { "New " (noun) } } };
    if found.items.is_empty() && request.query.get("cursor").is_empty() {
        return Ok(PageResponse::Html(HtmlPage::new(
            title,
            empty_state(&format!("No {} yet", title.to_lowercase()), purpose, add),
        )));
    }
    let row = |item: &R::Item| {
        let (id, mut cells) = (R::id(item), R::cells(&request, item));
        cells.push(html! { @if R::may_write(&request, Some(item)) { span.tight {
            a href={ (address) "/" (url_encode(id)) "/edit" } aria-label={ "Edit " (id) } { "Edit" }
            @if R::can_delete(item) { a href={ (address) "/" (url_encode(id)) "/delete" } aria-label={ "Delete " (id) } { "Delete" } }
        } } });
        cells
    };
    let body = html! {
        (R::preface(&request))
        .card { (table(&[columns, &["#"]].concat(), found.items.iter().map(row))) }
        (pager(&request, found.next_cursor.as_deref()))
    };
    Ok(PageResponse::Html(
        HtmlPage::new(title, body).lead(prose(purpose)).actions(add),
    ))
}

async fn create<R: Resource>(request: Arc<PageRequest>) -> Result<PageResponse> {
    let (ResourceText { title, noun, .. }, address) = (R::TEXT, R::address(&request));
    R::list(&request, Input::read(&json!({"limit": 1}))).await?;
    require(R::may_write(&request, None))?;
    let form = Form::new(
        R::groups(&request, true).await?,
        &R::blank(),
        format!("Create {noun}"),
        Some(address.clone()),
    );
    let page = HtmlPage::titled(format!("New {noun}")).parent(title, address.clone());
    let Some(values) = &request.posted else {
        return form.respond(&request, page, None);
    };
    let body = form.read(values);
    let saving = async {
        let Some(field) = R::PUT_ID_FIELD else {
            return R::save(&request, None, &body).await;
        };
        let name = body[field].as_str().unwrap_or_default().replace('\0', " ");
        match R::get(&request, &name).await {
            Ok(_) => Err(Issues::only(
                field,
                format!("There is already such a {noun}."),
            )),
            Err(problem) if problem.code == Code::NotFound => {
                R::save(&request, Some(&name), &without(&body, field)).await
            }
            Err(problem) => Err(problem),
        }
    };
    match saving.await {
        Ok(()) => Ok(PageResponse::Redirect(format!("{address}?done=created"))),
        Err(problem) => form.respond(&request, page, Some(problem)),
    }
}

fn without(body: &Value, field: &str) -> Value {
    body.as_object()
        .into_iter()
        .flatten()
        .filter(|(name, _)| *name != field)
        .map(|(name, value)| (name, value.clone()))
        .collect()
}

/// The one that the address names, if the caller may change it.
async fn target<R: Resource>(request: &PageRequest) -> Result<(Value, String)> {
    let item = R::get(request, request.parameter("id")).await?;
    require(R::may_write(request, Some(&item)))?;
    let fields = json!(item);
    let name = fields["name"].as_str().unwrap_or(R::id(&item)).to_owned();
    Ok((fields, name))
}

async fn edit<R: Resource>(request: Arc<PageRequest>) -> Result<PageResponse> {
    let ((current, name), address) = (target::<R>(&request).await?, R::address(&request));
    let form = Form::new(
        R::groups(&request, false).await?,
        &current,
        "Save",
        Some(address.clone()),
    );
    let page = HtmlPage::titled(format!("Edit {name}")).parent(R::TEXT.title, address.clone());
    let Some(values) = &request.posted else {
        return form.respond(&request, page, None);
    };
    let saving = async {
        form.check_not_stale(values)?;
        let body = if R::PUT_ID_FIELD.is_some() {
            form.put_body(values)
        } else {
            form.patch_body(values)
        };
        R::save(&request, Some(request.parameter("id")), &body).await
    };
    match saving.await {
        Ok(()) => Ok(PageResponse::Redirect(format!("{address}?done=saved"))),
        Err(problem) => form.respond(&request, page, Some(problem)),
    }
}

async fn delete<R: Resource>(request: Arc<PageRequest>) -> Result<PageResponse> {
    let (
        ResourceText {
            title,
            noun,
            deletion,
            ..
        },
        address,
    ) = (R::TEXT, R::address(&request));
    let (_, name) = target::<R>(&request).await?;
    if request.posted.is_some() {
        return R::delete(&request, request.parameter("id"))
            .await
            .map(|()| PageResponse::Redirect(format!("{address}?done=deleted")));
    }
    let (said, cancel) = (
        html! { p { (prose(deletion)) } },
        html! { a.button href=(address) { "Cancel" } },
    );
    let body = confirmation(
        &request,
        said,
        &format!("Delete {noun}"),
        StatusColor::Danger,
        cancel,
    );
    Ok(PageResponse::Html(
        HtmlPage::new(format!("Delete {name}?"), body).parent(title, address),
    ))
}
