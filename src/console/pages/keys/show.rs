//! One key: what it may do, its quota and its traffic.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::json;

use super::list::{expiry, last_use};
use super::{address, status_badge};
use crate::console::pages::usage::{pictures, quota};
use crate::console::request::{PageRequest, PageResponse};
use crate::console::view::{
    HtmlPage, StatusColor, badge, card, code_list, date, definition_list, limits, url_encode,
};
use crate::manage::{KeyOptions, KeyView, Result};
use crate::model::form::Input;
use crate::model::key::{KeyStatus, KeyType};
use crate::model::profile::ProfileKind;

const MAX_SHOWN: usize = 24;

pub async fn show(request: Arc<PageRequest>) -> Result<PageResponse> {
    let (slug, id) = (request.slug(), request.parameter("id"));
    let (key, may) = request.call.key_and_actions(slug, id).await?;
    let gauges = quota(
        request
            .call
            .key_quota(slug, id)
            .await
            .map(|quota| quota.windows),
        "Quota",
    );
    let traffic = match request.may(|access| access.usage) {
        true => pictures(
            &request
                .call
                .key_usage(slug, id, Input::read(&json!({})))
                .await?,
            gauges,
        ),
        false => gauges,
    };
    let here = address(&request, &key);
    let actions = html! {
        @if request.capabilities.writes { a.button href={ (request.link("/explain")) "?key_id=" (url_encode(id)) } { "Explain" } }
        @for (open, step, label) in [(may.edit, "edit", "Edit"), (may.rotate, "rotate", "Rotate"), (may.restore, "restore", "Restore")] {
            @if open { a.button href={ (here) "/" (step) } { (label) } }
        }
        @for (open, step, label) in [(may.revoke, "revoke", "Revoke"), (may.delete, "delete", "Delete")] {
            @if open { a.button.bad href={ (here) "/" (step) } { (label) } }
        }
    };
    let lead = html! {
        (status_badge(key.status)) " "
        @if key.r#type == KeyType::Publishable { (badge(StatusColor::Neutral, "Publishable")) " " }
        @if key.settings.read_only { (badge(StatusColor::Neutral, "Read-only")) " " }
        @if key.org_wide { (badge(StatusColor::Warning, "Whole organization")) " " }
        code { (key.prefix) "…" }
    };
    let options = request.call.key_options(slug).await?;
    let body = html! { .row { (card("About", about(&request, &key))) (card("Access", access(&key, &options))) } (traffic) };
    Ok(PageResponse::Html(
        HtmlPage::new(&*key.name, body)
            .parent("Keys", request.link("/keys"))
            .lead(lead)
            .actions(actions),
    ))
}

fn about(request: &PageRequest, key: &KeyView) -> Markup {
    let metadata: Vec<_> = key
        .settings
        .metadata
        .iter()
        .map(|(name, value)| format!("{name} = {value}"))
        .collect();
    let lines = [
        key.settings
            .description
            .as_ref()
            .map(|text| ("Description", html! { (text) })),
        Some(("Id", html! { code { (key.id) } })),
        key.subscriber
            .as_ref()
            .map(|id| ("Subscriber", html! { (id) })),
        Some((
            "Created",
            html! { (date(key.created_at)) " by " (key.created_by) },
        )),
        key.revoked_at
            .zip(key.revoked_by.as_ref())
            .map(|(at, by)| ("Revoked", html! { (date(at)) " by " (by) })),
        Some(("Last used", last_use(key, request.now))),
        Some((
            if key.status == KeyStatus::Expired {
                "Expired"
            } else {
                "Expires"
            },
            expiry(key, request.now),
        )),
        (!metadata.is_empty()).then(|| ("Metadata", code_list(&metadata, MAX_SHOWN, ""))),
    ];
    definition_list(lines.into_iter().flatten())
}

fn access(key: &KeyView, options: &KeyOptions) -> Markup {
    let settings = &key.settings;
    let use_cases: Vec<_> = settings
        .use_cases
        .iter()
        .filter(|(_, has)| **has)
        .map(|(name, _)| name)
        .collect();
    let profile = |(label, kind): (&'static str, ProfileKind)| {
        let (id, overrides) = settings.profiles.of(kind);
        let name = options
            .profiles
            .iter()
            .find(|(of, known, _)| *of == kind && Some(known) == id)
            .map(|(.., name)| &**name);
        let name = name
            .or(id.map(|id| &**id))
            .or(overrides.map(|_| "The default"))?;
        Some((
            label,
            html! { (name) @if overrides.is_some() { ", with overrides" } },
        ))
    };
    let lines = [
        key.role.as_ref().map(|role| ("Role", html! { (role) })),
        Some((
            "Permissions",
            code_list(
                &settings.permissions,
                MAX_SHOWN,
                if key.role.is_some() {
                    "Only its role's"
                } else {
                    "None"
                },
            ),
        )),
        Some(("Use cases", code_list(&use_cases, MAX_SHOWN, "None"))),
        Some((
            "Origins",
            code_list(&settings.allowed_origins, MAX_SHOWN, "Any"),
        )),
        Some((
            "Addresses",
            code_list(&settings.allowed_ips, MAX_SHOWN, "Any"),
        )),
        (!settings.redirect_uris.is_empty()).then(|| {
            (
                "Redirect URIs",
                code_list(&settings.redirect_uris, MAX_SHOWN, ""),
            )
        }),
        Some((
            "Own limits",
            limits(&settings.limits, "None: it follows the plan"),
        )),
    ];
    let profiles = [
        ("Historical profile", ProfileKind::Historical),
        ("Live profile", ProfileKind::Live),
    ]
    .map(profile);
    definition_list(lines.into_iter().chain(profiles).flatten())
}
