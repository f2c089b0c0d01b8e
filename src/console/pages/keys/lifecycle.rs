//! Rotating, revoking, restoring and deleting a key, each after saying what will happen.

use std::sync::Arc;

use maud::html;
use serde_json::json;

use super::{address, issued};
use crate::console::form::{Choice, Field, Form, Group, Kind};
use crate::console::pages::resource::require;
use crate::console::view::{Page, Tone, confirmation, moment};
use crate::console::visit::{Answer, Visit};
use crate::manage::{KeyActions, KeyView, Result};
use crate::model::form::{Input, Issues};
use crate::model::problem::Code;

async fn target(visit: &Visit, open: fn(&KeyActions) -> bool) -> Result<KeyView> {
    let (key, may) = visit
        .call
        .key_and_actions(visit.slug(), visit.parameter("id"))
        .await?;
    require(open(&may)).map(|()| key)
}

fn page(visit: &Visit, key: &KeyView, verb: &str) -> Page {
    let lead = html! {
        code { (key.prefix) "…" }
        @if let Some(at) = key.last_used_at { " was last used " (moment(at, visit.now)) "." } @else { " has never been used." }
    };
    Page::titled(format!("{verb} {}?", key.name))
        .lead(lead)
        .under(&*key.name, address(visit, key))
}

async fn ask(
    visit: &Visit,
    open: fn(&KeyActions) -> bool,
    verb: &str,
    tone: Tone,
    consequences: &[&str],
) -> Result<Answer> {
    let key = target(visit, open).await?;
    let said =
        html! { ul.consequences { @for consequence in consequences { li { (consequence) } } } };
    let cancel = html! { a.button href=(address(visit, &key)) { "Cancel" } };
    Ok(Answer::Page(page(visit, &key, verb).before(confirmation(
        visit,
        said,
        &format!("{verb} key"),
        tone,
        cancel,
    ))))
}

pub async fn revoke(visit: Arc<Visit>) -> Result<Answer> {
    if visit.posted.is_some() {
        let key = visit
            .call
            .revoke_key(visit.slug(), visit.parameter("id"))
            .await?;
        return Ok(Answer::Go(format!(
            "{}?done=revoked",
            address(&visit, &key)
        )));
    }
    let consequences = [
        "From the very next request, callers with this key get 401, on every replica. Its live streams end.",
        "An old secret that still overlaps from a rotation ends too.",
        "The key and its usage stay listed, and you can restore it.",
    ];
    ask(&visit, |may| may.revoke, "Revoke", Tone::Bad, &consequences).await
}

pub async fn restore(visit: Arc<Visit>) -> Result<Answer> {
    if visit.posted.is_some() {
        let key = visit
            .call
            .restore_key(visit.slug(), visit.parameter("id"))
            .await?;
        return Ok(Answer::Go(format!(
            "{}?done=restored",
            address(&visit, &key)
        )));
    }
    let consequences = [
        "Whoever holds this key can use it again at once, until it expires.",
        "If it was revoked because it leaked, rotate it before you restore it.",
    ];
    ask(
        &visit,
        |may| may.restore,
        "Restore",
        Tone::Plain,
        &consequences,
    )
    .await
}

pub async fn delete(visit: Arc<Visit>) -> Result<Answer> {
    if visit.posted.is_some() {
        visit
            .call
            .delete_key(visit.slug(), visit.parameter("id"))
            .await?;
        return Ok(Answer::Go(visit.link("/keys?done=deleted")));
    }
    let consequences = [
        "From the very next request, callers with this key get 401.",
        "This cannot be undone. To keep the way back, revoke it instead.",
        "The bill and the audit log keep their entries.",
    ];
    ask(&visit, |may| may.delete, "Delete", Tone::Bad, &consequences).await
}

pub async fn rotate(visit: Arc<Visit>) -> Result<Answer> {
    let key = target(&visit, |may| may.rotate).await?;
    let overlaps = [
        (0, "At once"),
        (3_600, "In 1 hour"),
        (86_400, "In 1 day"),
        (604_800, "In 7 days"),
        (2_592_000, "In 30 days"),
    ];
    let choices = overlaps
        .map(|(seconds, label)| Choice::new(seconds, label))
        .into();
    let field = Field::new(
        "overlap_seconds",
        "The old secret stops working",
        Kind::Radios(choices),
    )
    .omit_if_blank()
    .hint("Until then both work, and share one quota. If the old one has leaked, end it at once.");
    let consequences = "You get a new secret, which is shown once. The key keeps its settings, its expiry and what it has used of its quota.";
    let form = Form::new(
        vec![Group::new("", consequences, [field])],
        &json!({"overlap_seconds": 0}),
        "Rotate key",
        Some(address(&visit, &key)),
    );
    let Some(values) = &visit.posted else {
        return form.page(&visit, page(&visit, &key, "Rotate"), None);
    };
    match visit
        .call
        .rotate_key(visit.slug(), &key.id, Input::read(&form.read(values)))
        .await
    {
        Ok(rotated) => Ok(issued::page(&visit, &rotated, "Key rotated").await),
        Err(problem) => form.page(&visit, page(&visit, &key, "Rotate"), Some(problem)),
    }
}

pub async fn revoke_leaked(visit: Arc<Visit>) -> Result<Answer> {
    require(visit.capabilities.writes)?;
    let field = Field::new("key", "The key, whole", Kind::Secret).omit_if_blank();
    let consequences = "Paste a key that turned up where it should not be. It is revoked at once, whichever of your workspaces has it.";
    let form = Form::new(
        vec![Group::new("", consequences, [field])],
        &json!({}),
        "Revoke key",
        None,
    )
    .destructive();
    let page = Page::titled("Revoke a leaked key");
    let Some(values) = &visit.posted else {
        return form.page(&visit, page, None);
    };
    match visit
        .call
        .revoke_leaked_key(Input::read(&form.read(values)))
        .await
    {
        Ok((slug, key)) => Ok(Answer::Go(format!(
            "/console/w/{slug}/keys/{}?done=revoked",
            key.id
        ))),
        Err(problem) if problem.code == Code::NotFound => form.page(
            &visit,
            page,
            Some(Issues::only("key", "None of your workspaces has this key.")),
        ),
        Err(problem) => form.page(&visit, page, Some(problem)),
    }
}
