//! The pages of a workspace's data profiles.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::{Value, json};

use super::profile_form::{field_groups, is_type_in_use};
use super::resource::{Resource, ResourceText};
use crate::console::form::{FieldGroup, Form, FormField, SelectOption};
use crate::console::request::{PageRequest, require_permission};
use crate::console::response::PageResponse;
use crate::console::view::{HtmlPage, StatusColor, Tab, badge, code_list, tabs, truncate};
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::page::{Page, PageQuery};
use crate::model::profile::{Document, Level, Profile, ProfileKind, Redaction};

pub struct ProfileResource;

pub async fn index(request: Arc<PageRequest>) -> Result<PageResponse> {
    let kinds = &request.policy.features.profiles;
    let kind = kinds.first().copied().unwrap_or_default();
    Ok(PageResponse::Redirect(
        request.link(&format!("/profiles/{kind}")),
    ))
}

/// The kind in the URL, for display. The operations get the URL's own word, and refuse an unknown
/// one before anything is shown.
fn current_kind(request: &PageRequest) -> ProfileKind {
    request.path_param("kind").parse().unwrap_or_default()
}

pub async fn choose_default(request: Arc<PageRequest>) -> Result<PageResponse> {
    let query = Input::read(&json!({"limit": 500}));
    let profiles = ProfileResource::list(&request, query).await?.items;
    require_permission(request.capabilities.can_write)?;

    let list_url = ProfileResource::list_url(&request);
    let form = default_profile_form(&profiles).cancel_to(&list_url);
    let title = format!("Default {} profile", current_kind(&request));
    let page = HtmlPage::titled(title).parent("Profiles", list_url.clone());
    let Some(values) = &request.posted else {
        return Ok(form.show(&request, page));
    };
    if let Err(problem) = form.check_not_stale(values) {
        return form.show_error(&request, page, problem);
    }
    let input = Input::read(&form.post_body(values));
    let saved = request
        .call
        .set_default_profile(request.slug(), request.path_param("kind"), input)
        .await;
    match saved {
        Ok(_) => Ok(PageResponse::Redirect(format!("{list_url}?done=saved"))),
        Err(problem) => form.show_error(&request, page, problem),
    }
}

fn default_profile_form(profiles: &[Profile]) -> Form {
    let mut options = vec![SelectOption::none("No default")];
    for profile in profiles {
        options.push(SelectOption::new(&*profile.id, &*profile.name));
    }
    let field = FormField::select("id", "Default profile", options).hint(
        "It applies at once to every key that has no profile of its own, \
         and to their open streams.",
    );
    let default = profiles.iter().find(|profile| profile.is_default);
    let current = json!({"id": default.map(|profile| &profile.id)});
    Form::new(vec![FieldGroup::untitled([field])], &current, "Save")
}

impl Resource for ProfileResource {
    type Item = Profile;

    const TEXT: ResourceText = ResourceText {
        title: "Profiles",
        noun: "profile",
        purpose: "A profile says which records and fields of a response a key may see.",
        columns: &["Name", "Restricted types", "Redacted fields"],
        delete_warning: "A profile can be deleted once no key has it and it is not the default.",
    };

    fn list_url(request: &PageRequest) -> String {
        request.link(&format!("/profiles/{}", current_kind(request)))
    }

    fn id(profile: &Profile) -> &str {
        &profile.id
    }

    fn cells(request: &PageRequest, profile: &Profile) -> Vec<Markup> {
        let document = &profile.profile;
        let name = html! {
            strong { (profile.name) } " "
            @if profile.is_system { (badge(StatusColor::Neutral, "System")) " " }
            @if profile.is_default { (badge(StatusColor::Success, "Default")) " " }
            @if !document.enabled { (badge(StatusColor::Warning, "Shows nothing")) }
            small { (truncate(profile.description.as_deref().unwrap_or_default(), 120)) }
        };
        // A system profile names every type that there is.
        let is_worth_showing =
            |name: &str| !profile.is_system || is_type_in_use(&request.policy, profile.kind, name);
        let restricted: Vec<_> = document
            .visibility_by_type
            .iter()
            .filter(|(name, level)| **level != Level::All && is_worth_showing(name))
            .map(|(name, level)| format!("{name}: {level}"))
            .collect();
        let redacted: Vec<_> = document
            .identity_redaction
            .iter()
            .chain(document.identity_redaction_by_type.values().flatten())
            .filter(|(_, redaction)| **redaction != Redaction::Keep)
            .map(|(field, _)| field)
            .collect();
        vec![
            name,
            code_list(&restricted, 2, "None"),
            code_list(&redacted, 3, "None"),
        ]
    }

    fn is_read_only(profile: &Profile) -> bool {
        profile.is_system
    }

    fn toolbar(request: &PageRequest) -> Markup {
        let tab = |label, kind: ProfileKind| Tab {
            label,
            url: request.link(&format!("/profiles/{kind}")),
            is_current: kind == current_kind(request),
        };
        let used = &request.policy.features.profiles;
        let kinds = [
            ("Historical", ProfileKind::Historical),
            ("Live", ProfileKind::Live),
        ]
        .into_iter()
        .filter(|(_, kind)| used.contains(kind) || *kind == current_kind(request))
        .map(|(label, kind)| tab(label, kind));
        html! {
            @if !used.contains(&current_kind(request)) {
                p.notice.warn {
                    "No route in the config is " (current_kind(request).as_str())
                    ", so these profiles have no effect."
                }
            }
            .toolbar {
                (tabs(kinds))
                @if request.capabilities.can_write {
                    a.button href={ (Self::list_url(request)) "/default" } { "Choose the default" }
                }
            }
        }
    }

    fn defaults() -> Value {
        json!({"profile": {"enabled": true}})
    }

    async fn field_groups(request: &PageRequest, is_new: bool) -> Result<Vec<FieldGroup>> {
        let stored = if is_new {
            Document::default()
        } else {
            Self::get(request, request.path_param("id")).await?.profile
        };
        Ok(field_groups(
            &request.policy,
            current_kind(request),
            &stored,
        ))
    }

    async fn list(request: &PageRequest, page: Input<PageQuery>) -> Result<Page<Profile>> {
        let kind = request.path_param("kind");
        request.call.profiles(request.slug(), kind, page).await
    }

    async fn get(request: &PageRequest, id: &str) -> Result<Profile> {
        let kind = request.path_param("kind");
        request.call.profile(request.slug(), kind, id).await
    }

    async fn save(request: &PageRequest, id: Option<&str>, body: &Value) -> Result<()> {
        let call = &request.call;
        let slug = request.slug();
        let kind = request.path_param("kind");
        let mut body = body.clone();
        // A document must have a version, for which the form has no field.
        if let Some(document) = body.get_mut("profile") {
            document["version"] = 1.into();
        }
        match id {
            Some(id) => {
                call.edit_profile(slug, kind, id, Input::read(&body))
                    .await?
            }
            None => call.create_profile(slug, kind, Input::read(&body)).await?,
        };
        Ok(())
    }

    async fn delete(request: &PageRequest, id: &str) -> Result<()> {
        let kind = request.path_param("kind");
        let query = Input::read(&json!({}));
        request
            .call
            .delete_profile(request.slug(), kind, id, query)
            .await
    }
}
