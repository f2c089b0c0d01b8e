//! A workspace's data profiles.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::{Value, json};

use super::resource::{Resource, ResourceText, require};
use crate::console::form::{FieldGroup, FieldKind, Form, FormField, SelectOption};
use crate::console::request::{PageRequest, PageResponse};
use crate::console::view::{self, StatusColor, badge, code_list, tabs, truncate};
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::page::{Page, PageQuery};
use crate::model::profile::{Level, Profile, ProfileKind, Redaction, Term};

pub struct ProfileResource;

pub async fn enter(request: Arc<PageRequest>) -> Result<PageResponse> {
    Ok(PageResponse::Redirect(request.link("/profiles/historical")))
}

/// A word that is no kind is refused by whichever operation is called with it.
fn kind(request: &PageRequest) -> ProfileKind {
    request.parameter("kind").parse().unwrap_or_default()
}

pub async fn choose_default(request: Arc<PageRequest>) -> Result<PageResponse> {
    let (all, address) = (
        ProfileResource::list(&request, Input::read(&json!({"limit": 500})))
            .await?
            .items,
        ProfileResource::address(&request),
    );
    require(request.capabilities.writes)?;
    let choices = [SelectOption::none("No default")].into_iter().chain(
        all.iter()
            .map(|profile| SelectOption::new(&*profile.id, &*profile.name)),
    );
    let field = FormField::new("id", "Default profile", FieldKind::Select(choices.collect()))
        .hint("It applies at once to every key that has no profile of its own, and to their open streams.");
    let current =
        json!({"id": all.iter().find(|profile| profile.is_default).map(|profile| &profile.id)});
    let form = Form::new(
        vec![FieldGroup::new("", "", [field])],
        &current,
        "Save",
        Some(address.clone()),
    );
    let page = view::HtmlPage::titled(format!("Default {} profile", kind(&request)))
        .parent("Profiles", address.clone());
    let Some(values) = &request.posted else {
        return form.respond(&request, page, None);
    };
    let saving = async {
        form.check_not_stale(values)?;
        request
            .call
            .set_default_profile(
                request.slug(),
                request.parameter("kind"),
                Input::read(&form.read(values)),
            )
            .await
    };
    match saving.await {
        Ok(_) => Ok(PageResponse::Redirect(format!("{address}?done=saved"))),
        Err(problem) => form.respond(&request, page, Some(problem)),
    }
}

impl Resource for ProfileResource {
    type Item = Profile;

    const TEXT: ResourceText = ResourceText {
        title: "Profiles",
        noun: "profile",
        purpose: "A profile says which records and fields a key may see: historical ones in JSON, and live ones in event streams.",
        columns: &["Name", "Restricted types", "Redacted fields"],
        deletion: "A profile can be deleted once no key has it and it is not the default.",
    };

    fn address(request: &PageRequest) -> String {
        request.link(&format!("/profiles/{}", kind(request)))
    }

    fn id(profile: &Profile) -> &str {
        &profile.id
    }

    fn cells(
        _: &PageRequest,
        Profile {
            name,
            description,
            profile,
            is_system,
            is_default,
            ..
        }: &Profile,
    ) -> Vec<Markup> {
        let name = html! {
            strong { (name) } " "
            @if *is_system { (badge(StatusColor::Neutral, "System")) " " }
            @if *is_default { (badge(StatusColor::Success, "Default")) " " }
            @if !profile.enabled { (badge(StatusColor::Warning, "Shows nothing")) }
            small { (truncate(description.as_deref().unwrap_or_default(), 120)) }
        };
        let restricted = profile
            .visibility_by_type
            .iter()
            .filter(|(_, level)| **level != Level::All);
        let restricted: Vec<_> = restricted
            .map(|(name, level)| format!("{name}: {level}"))
            .collect();
        let redacted = profile
            .identity_redaction
            .iter()
            .chain(profile.identity_redaction_by_type.values().flatten());
        let redacted: Vec<_> = redacted
            .filter(|(_, how)| **how != Redaction::Keep)
            .map(|(field, _)| field)
            .collect();
        vec![
            name,
            code_list(&restricted, 2, "None"),
            code_list(&redacted, 3, "None"),
        ]
    }

    fn may_write(request: &PageRequest, profile: Option<&Profile>) -> bool {
        request.capabilities.writes && profile.is_none_or(|profile| !profile.is_system)
    }

    fn preface(request: &PageRequest) -> Markup {
        let tab = |(label, of): (&'static str, ProfileKind)| {
            (
                label,
                request.link(&format!("/profiles/{of}")),
                of == kind(request),
            )
        };
        html! { .toolbar {
            (tabs([("Historical", ProfileKind::Historical), ("Live", ProfileKind::Live)].map(tab)))
            @if request.capabilities.writes { a.button href={ (Self::address(request)) "/default" } { "Choose the default" } }
        } }
    }

    fn blank() -> Value {
        json!({"profile": {"enabled": true}})
    }

    async fn groups(request: &PageRequest, _: bool) -> Result<Vec<FieldGroup>> {
        let (kind_schema, live) = (
            request.policy.profiles.of(kind(request)),
            kind(request) == ProfileKind::Live,
        );
        let each = |map: &str, names: &[Term], kind: fn() -> FieldKind| -> Vec<FormField> {
            names
                .iter()
                .map(|name| FormField::entry(map, name, kind()).omit_if_blank())
                .collect()
        };
        let levels = || {
            FieldKind::Select(
                [SelectOption::none("all")]
                    .into_iter()
                    .chain(
                        Level::ALL[1..]
                            .iter()
                            .map(|level| SelectOption::literal(level.as_str())),
                    )
                    .collect(),
            )
        };
        let redactions = || {
            FieldKind::Select(vec![
                SelectOption::none("Keep"),
                SelectOption::new("hash", "Pseudonym"),
                SelectOption::new(true, "Remove"),
            ])
        };
        let document = |name: &str, label, example| {
            FormField::new(&format!("profile.{name}"), label, FieldKind::Json)
                .omit_if_blank()
                .placeholder(example)
        };
        let basics = [
            FormField::required("name", "Name"),
            FormField::new("description", "Description", FieldKind::TextArea),
            FormField::new("profile.enabled", "Enabled", FieldKind::Checkbox)
                .hint("A profile that is not enabled shows no data."),
        ];
        let further = [
            document(
                "identity_redaction_by_type",
                "Redaction for one type",
                r#"{"<type>": {"<field>": "hash"}}"#,
            ),
            document(
                "include_host_by_type",
                "Always show the host's own records",
                r#"{"<type>": true}"#,
            ),
            document("filters", "Filters", r#"{"deny_event_keys": ["chat"]}"#),
        ];
        let completed = (!live).then(|| {
            document(
                "delay_until_completed_by_type",
                "Withhold until completed",
                r#"{"<type>": true}"#,
            )
        });
        let visibility =
            "Whose records pass. Every level but `all` and `none` needs a viewer's token.";
        Ok(vec![
            FieldGroup::new("", "", basics),
            FieldGroup::new(
                "Visibility",
                visibility,
                each("profile.visibility_by_type", &kind_schema.types, levels),
            ),
            FieldGroup::new(
                "Redaction",
                "In every type, at any depth.",
                each(
                    "profile.identity_redaction",
                    &kind_schema.redactable,
                    redactions,
                ),
            ),
            FieldGroup::new(
                "Delays in seconds",
                "",
                each(
                    "profile.delays_seconds",
                    if live { &kind_schema.types } else { &[] },
                    || FieldKind::Number,
                ),
            )
            .collapsed(),
            FieldGroup::new(
                "Further rules",
                "Each is JSON.",
                further.into_iter().chain(completed),
            )
            .collapsed(),
        ])
    }

    async fn list(request: &PageRequest, page: Input<PageQuery>) -> Result<Page<Profile>> {
        request
            .call
            .profiles(request.slug(), request.parameter("kind"), page)
            .await
    }

    async fn get(request: &PageRequest, id: &str) -> Result<Profile> {
        request
            .call
            .profile(request.slug(), request.parameter("kind"), id)
            .await
    }

    async fn save(request: &PageRequest, id: Option<&str>, body: &Value) -> Result<()> {
        let (slug, kind, mut body) = (request.slug(), request.parameter("kind"), body.clone());
        if let Some(document) = body.get_mut("profile") {
            document["version"] = 1.into();
        }
        match id {
            Some(id) => request
                .call
                .edit_profile(slug, kind, id, Input::read(&body))
                .await
                .map(drop),
            None => request
                .call
                .create_profile(slug, kind, Input::read(&body))
                .await
                .map(drop),
        }
    }

    async fn delete(request: &PageRequest, id: &str) -> Result<()> {
        request
            .call
            .delete_profile(
                request.slug(),
                request.parameter("kind"),
                id,
                Input::read(&json!({})),
            )
            .await
    }
}
