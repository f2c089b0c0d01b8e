//! The list, the two forms and the confirmation that every plain resource has.

use std::sync::Arc;

use maud::{Markup, html};
use serde::Serialize;
use serde_json::{Value, json};

use crate::console::Routes;
use crate::console::form::{Form, Group};
use crate::console::view::{Page, Tone, confirmation, empty, encoded, pager, prose, table};
use crate::console::visit::{Answer, Visit, page};
use crate::manage::Result;
use crate::model::form::{Input, Issues};
use crate::model::page::{self, PageQuery};
use crate::model::problem::Code;

pub struct Wording {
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

    const WORDING: Wording;
    /// For one that is written whole under a name, the field that holds that name.
    const PUT_BY: Option<&'static str> = None;

    fn address(visit: &Visit) -> String;

    fn id(item: &Self::Item) -> &str;

    fn cells(visit: &Visit, item: &Self::Item) -> Vec<Markup>;

    /// Whether the caller may edit and delete this one, or with `None` add one.
    fn may_write(visit: &Visit, _: Option<&Self::Item>) -> bool {
        visit.capabilities.writes
    }

    fn can_delete(_: &Self::Item) -> bool {
        true
    }

    /// Above the list.
    fn preface(_: &Visit) -> Markup {
        html! {}
    }

    /// What a new one's form holds at first.
    fn blank() -> Value {
        json!({})
    }

    fn groups(visit: &Visit, is_new: bool) -> impl Future<Output = Result<Vec<Group>>> + Send;

    fn list(
        visit: &Visit,
        page: Input<PageQuery>,
    ) -> impl Future<Output = Result<page::Page<Self::Item>>> + Send;

    fn get(visit: &Visit, id: &str) -> impl Future<Output = Result<Self::Item>> + Send;

    /// Without an id, it creates one.
    fn save(
        visit: &Visit,
        id: Option<&str>,
        body: &Value,
    ) -> impl Future<Output = Result<()>> + Send;

    fn delete(visit: &Visit, id: &str) -> impl Future<Output = Result<()>> + Send;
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

async fn list<R: Resource>(visit: Arc<Visit>) -> Result<Answer> {
    let (
        Wording {
            title,
            noun,
            purpose,
            columns,
            ..
        },
        address,
    ) = (R::WORDING, R::address(&visit));
    let found = R::list(&visit, visit.paged(json!({}))).await?;
    let add = html! { @if R::may_write(&visit, None) { a.button.primary href={ (address) "/new" } { "New " (noun) } } };
    if found.items.is_empty() && visit.query.get("cursor").is_empty() {
        return Ok(Answer::Page(Page::new(
            title,
            empty(&format!("No {} yet", title.to_lowercase()), purpose, add),
        )));
    }
    let row = |item: &R::Item| {
        let (id, mut cells) = (R::id(item), R::cells(&visit, item));
        cells.push(html! { @if R::may_write(&visit, Some(item)) { span.tight {
            a href={ (address) "/" (encoded(id)) "/edit" } aria-label={ "Edit " (id) } { "Edit" }
            @if R::can_delete(item) { a href={ (address) "/" (encoded(id)) "/delete" } aria-label={ "Delete " (id) } { "Delete" } }
        } } });
        cells
    };
    let body = html! {
        (R::preface(&visit))
        .card { (table(&[columns, &["#"]].concat(), found.items.iter().map(row))) }
        (pager(&visit, found.next_cursor.as_deref()))
    };
    Ok(Answer::Page(
        Page::new(title, body).lead(prose(purpose)).actions(add),
    ))
}

async fn create<R: Resource>(visit: Arc<Visit>) -> Result<Answer> {
    let (Wording { title, noun, .. }, address) = (R::WORDING, R::address(&visit));
    R::list(&visit, Input::read(&json!({"limit": 1}))).await?;
    require(R::may_write(&visit, None))?;
    let form = Form::new(
        R::groups(&visit, true).await?,
        &R::blank(),
        format!("Create {noun}"),
        Some(address.clone()),
    );
    let page = Page::titled(format!("New {noun}")).under(title, address.clone());
    let Some(values) = &visit.posted else {
        return form.page(&visit, page, None);
    };
    let body = form.read(values);
    let saving = async {
        let Some(field) = R::PUT_BY else {
            return R::save(&visit, None, &body).await;
        };
        let name = body[field].as_str().unwrap_or_default().replace('\0', " ");
        match R::get(&visit, &name).await {
            Ok(_) => Err(Issues::only(
                field,
                format!("There is already such a {noun}."),
            )),
            Err(problem) if problem.code == Code::NotFound => {
                R::save(&visit, Some(&name), &without(&body, field)).await
            }
            Err(problem) => Err(problem),
        }
    };
    match saving.await {
        Ok(()) => Ok(Answer::Go(format!("{address}?done=created"))),
        Err(problem) => form.page(&visit, page, Some(problem)),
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
async fn target<R: Resource>(visit: &Visit) -> Result<(Value, String)> {
    let item = R::get(visit, visit.parameter("id")).await?;
    require(R::may_write(visit, Some(&item)))?;
    let fields = json!(item);
    let name = fields["name"].as_str().unwrap_or(R::id(&item)).to_owned();
    Ok((fields, name))
}

async fn edit<R: Resource>(visit: Arc<Visit>) -> Result<Answer> {
    let ((current, name), address) = (target::<R>(&visit).await?, R::address(&visit));
    let form = Form::new(
        R::groups(&visit, false).await?,
        &current,
        "Save",
        Some(address.clone()),
    );
    let page = Page::titled(format!("Edit {name}")).under(R::WORDING.title, address.clone());
    let Some(values) = &visit.posted else {
        return form.page(&visit, page, None);
    };
    let saving = async {
        form.check_fresh(values)?;
        let body = if R::PUT_BY.is_some() {
            form.whole(values)
        } else {
            form.patch(values)
        };
        R::save(&visit, Some(visit.parameter("id")), &body).await
    };
    match saving.await {
        Ok(()) => Ok(Answer::Go(format!("{address}?done=saved"))),
        Err(problem) => form.page(&visit, page, Some(problem)),
    }
}

async fn delete<R: Resource>(visit: Arc<Visit>) -> Result<Answer> {
    let (
        Wording {
            title,
            noun,
            deletion,
            ..
        },
        address,
    ) = (R::WORDING, R::address(&visit));
    let (_, name) = target::<R>(&visit).await?;
    if visit.posted.is_some() {
        return R::delete(&visit, visit.parameter("id"))
            .await
            .map(|()| Answer::Go(format!("{address}?done=deleted")));
    }
    let (said, cancel) = (
        html! { p { (prose(deletion)) } },
        html! { a.button href=(address) { "Cancel" } },
    );
    let body = confirmation(&visit, said, &format!("Delete {noun}"), Tone::Bad, cancel);
    Ok(Answer::Page(
        Page::new(format!("Delete {name}?"), body).under(title, address),
    ))
}
