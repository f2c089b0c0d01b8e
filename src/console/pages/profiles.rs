//! The pages of a workspace's data profiles.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::{Value, json};

use super::resource::{Resource, ResourceText};
use crate::console::form::{FieldGroup, FieldKind, Form, FormField, SelectOption};
use crate::console::request::{PageRequest, require_permission};
use crate::console::response::PageResponse;
use crate::console::view::{HtmlPage, StatusColor, Tab, badge, code_list, tabs, truncate};
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::page::{Page, PageQuery};
use crate::model::profile::{Level, Profile, ProfileKind, Redaction, TypeOrField};

pub struct ProfileResource;

pub async fn index(request: Arc<PageRequest>) -> Result<PageResponse> {
    Ok(PageResponse::Redirect(request.link("/profiles/historical")))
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
        purpose: "A profile says which records and fields a key may see: \
            historical ones in JSON, and live ones in event streams.",
        columns: &["Name", "Restricted types", "Redacted fields"],
        delete_warning: "A profile can be deleted once no key has it and it is not the default.",
    };

    fn list_url(request: &PageRequest) -> String {
        request.link(&format!("/profiles/{}", current_kind(request)))
    }

    fn id(profile: &Profile) -> &str {
        &profile.id
    }

    fn cells(_: &PageRequest, profile: &Profile) -> Vec<Markup> {
        let document = &profile.profile;
        let name = html! {
            strong { (profile.name) } " "
            @if profile.is_system { (badge(StatusColor::Neutral, "System")) " " }
            @if profile.is_default { (badge(StatusColor::Success, "Default")) " " }
            @if !document.enabled { (badge(StatusColor::Warning, "Shows nothing")) }
            small { (truncate(profile.description.as_deref().unwrap_or_default(), 120)) }
        };
        let restricted: Vec<_> = document
            .visibility_by_type
            .iter()
            .filter(|(_, level)| **level != Level::All)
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
        let kinds = [
            tab("Historical", ProfileKind::Historical),
            tab("Live", ProfileKind::Live),
        ];
        html! {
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

    async fn field_groups(request: &PageRequest, _: bool) -> Result<Vec<FieldGroup>> {
        let kind = current_kind(request);
        let schema = request.policy.profiles.for_kind(kind);
        let basics = [
            FormField::required("name", "Name"),
            FormField::new("description", "Description", FieldKind::TextArea),
            FormField::new("profile.enabled", "Enabled", FieldKind::Checkbox)
                .hint("A profile that is not enabled shows no data."),
        ];
        let visibility = map_fields("profile.visibility_by_type", &schema.types, level_select);
        let redaction = map_fields(
            "profile.identity_redaction",
            &schema.redactable,
            redaction_select,
        );

        let mut groups = vec![
            FieldGroup::untitled(basics),
            FieldGroup::new("Visibility", visibility).hint(
                "Whose records pass. Every level but `all` and `none` needs a viewer's token.",
            ),
            FieldGroup::new("Redaction", redaction).hint("In every type, at any depth."),
        ];
        if kind == ProfileKind::Live {
            let delays = map_fields("profile.delays_seconds", &schema.types, || {
                FieldKind::Number
            });
            groups.push(FieldGroup::new("Delays in seconds", delays).collapsed());
        }
        let further = FieldGroup::new("Further rules", json_fields(kind)).hint("Each is JSON.");
        groups.push(further.collapsed());
        Ok(groups)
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

/// An optional field for each entry that the map may have.
fn map_fields(map_path: &str, names: &[TypeOrField], kind: fn() -> FieldKind) -> Vec<FormField> {
    names
        .iter()
        .map(|name| FormField::map_entry(map_path, name, kind()).omit_if_blank())
        .collect()
}

/// `all` is the default, so it is the blank option.
fn level_select() -> FieldKind {
    let mut options = vec![SelectOption::none("all")];
    for level in Level::ALL.iter().filter(|level| **level != Level::All) {
        options.push(SelectOption::literal(level.as_str()));
    }
    FieldKind::Select(options)
}

fn redaction_select() -> FieldKind {
    FieldKind::Select(vec![
        SelectOption::none("Keep"),
        SelectOption::new("hash", "Pseudonym"),
        SelectOption::new(true, "Remove"),
    ])
}

/// The parts of a profile's document that are edited as JSON.
fn json_fields(kind: ProfileKind) -> Vec<FormField> {
    let field = |name: &str, label| {
        FormField::new(&format!("profile.{name}"), label, FieldKind::Json).omit_if_blank()
    };
    let mut fields = vec![
        field("identity_redaction_by_type", "Redaction for one type")
            .placeholder(r#"{"<type>": {"<field>": "hash"}}"#),
        field("include_host_by_type", "Always show the host's own records")
            .placeholder(r#"{"<type>": true}"#),
        field("filters", "Filters").placeholder(r#"{"deny_event_keys": ["chat"]}"#),
    ];
    if kind == ProfileKind::Historical {
        let withhold = field("delay_until_completed_by_type", "Withhold until completed");
        fields.push(withhold.placeholder(r#"{"<type>": true}"#));
    }
    fields
}
