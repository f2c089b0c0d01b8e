//! One key: what it may do, its quota and its traffic.

use std::sync::Arc;

use maud::{Markup, html};

use super::rotation::{SECRET_ENDED, describe_previous_secret};
use super::status::{EXPIRING_WITHIN, render_expiry, render_last_use, status_badge};
use super::{key_url, routes};
use crate::console::pages::overrides::render_overrides;
use crate::console::pages::traffic::{render_key_traffic, render_quota};
use crate::console::request::PageRequest;
use crate::console::response::PageResponse;
use crate::console::view::{
    HtmlPage, StatusColor, badge, card, code_list, date, definition_list, format_duration,
    limit_list, named_limit_list, url_encode,
};
use crate::manage::{KeyActions, KeyOptions, KeyView, Result};
use crate::model::key::{KeyStatus, KeyType};
use crate::model::profile::{ProfileKind, SystemProfile};
use crate::model::time::Timestamp;
use crate::policy::features::Features;

/// How many entries of a list are shown.
const MAX_SHOWN: usize = 24;

pub async fn show(request: Arc<PageRequest>) -> Result<PageResponse> {
    let slug = request.slug();
    let id = request.path_param("id");
    let (key, allowed) = request.call.key_and_actions(slug, id).await?;

    let quota = request.call.key_quota(slug, id).await;
    let quota = render_quota("Quota", quota.map(|quota| quota.windows));
    let traffic = if request.can_view_usage() {
        render_key_traffic(&request, id, quota).await?
    } else {
        quota
    };
    let options = request.call.key_options(slug).await?;
    let routes = match key.status {
        KeyStatus::Active => routes::render(&routes::of_key(&request, &key).await),
        status => {
            html! { p.hint { "This key is " (status.as_str()) ", so it can call no route." } }
        }
    };
    let features = &request.policy.features;
    let body = html! {
        (render_expiry_notice(&request, &key, &allowed))
        (render_previous_secret(&request, &key, &allowed))
        .row {
            (card("About", render_about(&key, request.now)))
            (card("Access", render_access(&key, &options, features, request.now)))
        }
        (card("Routes", html! { .inset.stack { (routes) } }))
        (traffic)
    };
    let page = HtmlPage::new(&*key.name, body)
        .parent("Keys", request.link("/keys"))
        .lead(render_badges(&key))
        .actions(render_actions(&request, &key, &allowed));
    Ok(page.into())
}

/// Nothing, unless the key has expired or soon will.
fn render_expiry_notice(request: &PageRequest, key: &KeyView, allowed: &KeyActions) -> Markup {
    let Some(expiry) = key.expires_at else {
        return html! {};
    };
    let left = expiry.0 - request.now.0;
    if key.status == KeyStatus::Revoked || left >= EXPIRING_WITHIN {
        return html! {};
    }
    html! {
        .notice.warn.with-action {
            p {
                @if key.status == KeyStatus::Expired {
                    "This key has expired."
                } @else {
                    "This key expires in " (format_duration(left)) "."
                }
                @if allowed.renew { " Renewing gives it a new secret and a new expiry." }
            }
            @if allowed.renew {
                a.button href={ (key_url(request, key)) "/rotate?renew=yes" } { "Renew" }
            }
        }
    }
}

fn render_previous_secret(request: &PageRequest, key: &KeyView, allowed: &KeyActions) -> Markup {
    html! {
        @if let Some(secret) = &key.previous_secret {
            .notice.info.with-action #previous-secret {
                p { (describe_previous_secret(secret, request.now)) }
                @if allowed.end_previous_secret {
                    a.button href={ (key_url(request, key)) "/end-previous-secret" } { "End it now" }
                }
            }
        } @else if request.query.get("done") == SECRET_ENDED {
            p.notice.good role="status" { "The previous secret has ended." }
        }
    }
}

fn render_badges(key: &KeyView) -> Markup {
    html! {
        (status_badge(key.status)) " "
        @if key.r#type == KeyType::Publishable { (badge(StatusColor::Neutral, "Publishable")) " " }
        @if key.settings.read_only { (badge(StatusColor::Neutral, "Read-only")) " " }
        @if key.org_wide { (badge(StatusColor::Warning, "Whole organization")) " " }
        code { (key.prefix) "…" }
    }
}

fn render_actions(request: &PageRequest, key: &KeyView, allowed: &KeyActions) -> Markup {
    let url = key_url(request, key);
    let explain_url = request.link(&format!("/explain?key_id={}", url_encode(&key.id)));
    html! {
        @if request.capabilities.can_write { a.button href=(explain_url) { "Explain" } }
        @if allowed.edit { a.button href={ (url) "/edit" } { "Edit" } }
        @if allowed.rotate { a.button href={ (url) "/rotate" } { "Rotate" } }
        @if allowed.restore { a.button href={ (url) "/restore" } { "Restore" } }
        @if allowed.revoke { a.button.bad href={ (url) "/revoke" } { "Revoke" } }
        @if allowed.delete { a.button.bad href={ (url) "/delete" } { "Delete" } }
    }
}

fn render_about(key: &KeyView, now: Timestamp) -> Markup {
    let mut lines = Vec::new();
    if let Some(description) = &key.settings.description {
        lines.push(("Description", html! { (description) }));
    }
    lines.push(("Id", html! { code { (key.id) } }));
    if let Some(subscriber) = &key.subscriber {
        lines.push(("Subscriber", html! { (subscriber) }));
    }
    let created = html! { (date(key.created_at)) " by " (key.created_by) };
    lines.push(("Created", created));
    if let Some(at) = key.revoked_at
        && let Some(actor) = &key.revoked_by
    {
        lines.push(("Revoked", html! { (date(at)) " by " (actor) }));
    }
    lines.push(("Last used", render_last_use(key, now)));
    let expiry_label = match key.status {
        KeyStatus::Expired => "Expired",
        _ => "Expires",
    };
    lines.push((expiry_label, render_expiry(key, now)));
    let metadata: Vec<_> = key
        .settings
        .metadata
        .iter()
        .map(|(name, value)| format!("{name} = {value}"))
        .collect();
    if !metadata.is_empty() {
        lines.push(("Metadata", code_list(&metadata, MAX_SHOWN, "")));
    }
    definition_list(lines)
}

fn render_access(
    key: &KeyView,
    options: &KeyOptions,
    features: &Features,
    now: Timestamp,
) -> Markup {
    let settings = &key.settings;
    let use_cases: Vec<_> = settings
        .use_cases
        .iter()
        .filter(|(name, enabled)| **enabled && features.use_cases.contains(name))
        .map(|(name, _)| name)
        .collect();
    let no_permissions = match key.role {
        Some(_) => "Only its role's",
        None => "None",
    };
    let permissions = code_list(&settings.permissions, MAX_SHOWN, no_permissions);
    let origins = code_list(&settings.allowed_origins, MAX_SHOWN, "Any");
    let addresses = code_list(&settings.allowed_ips, MAX_SHOWN, "Any");
    let limits = limit_list(&settings.limits, "None: it follows the plan");

    let mut lines = Vec::new();
    if let Some(role) = &key.role {
        lines.push(("Role", html! { (role) }));
    }
    lines.push(("Permissions", permissions));
    if !features.use_cases.is_empty() {
        lines.push(("Use cases", code_list(&use_cases, MAX_SHOWN, "None")));
    }
    lines.extend([("Origins", origins), ("Addresses", addresses)]);
    if !settings.redirect_uris.is_empty() {
        let uris = code_list(&settings.redirect_uris, MAX_SHOWN, "");
        lines.push(("Redirect URIs", uris));
    }
    lines.push(("Own limits", limits));
    if !settings.named_limits.is_empty() {
        lines.push((
            "Own limits of routes",
            named_limit_list(&settings.named_limits),
        ));
    }
    if let Some(overrides) = &settings.overrides {
        lines.push(("Overrides of limits", render_overrides(overrides, now)));
    }
    if let Some(profile) = render_profile(key, options, ProfileKind::Historical) {
        lines.push(("Historical profile", profile));
    }
    if let Some(profile) = render_profile(key, options, ProfileKind::Live) {
        lines.push(("Live profile", profile));
    }
    let live_scope = settings.profiles.live_scope;
    if features.profiles.contains(&ProfileKind::Live) && live_scope != SystemProfile::All {
        lines.push(("Live scope", html! { (live_scope.as_str()) }));
    }
    definition_list(lines)
}

/// `None` if the key has neither a profile of this kind nor overrides.
fn render_profile(key: &KeyView, options: &KeyOptions, kind: ProfileKind) -> Option<Markup> {
    let id = key.settings.profiles.id(kind);
    let overrides = key.settings.profiles.overrides(kind);
    let name: &str = match id {
        Some(id) => options
            .profiles
            .iter()
            .find(|(listed_kind, listed_id, _)| *listed_kind == kind && listed_id == id)
            .map_or(&**id, |(_, _, name)| &**name),
        None if overrides.is_some() => "The default",
        None => return None,
    };
    Some(html! {
        (name)
        @if overrides.is_some() { ", with overrides" }
    })
}
