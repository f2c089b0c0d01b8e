//! Forms. A page lists its fields once, and this shows them, reads them into the JSON that the REST API would take, and
//! puts each of the model's complaints beside the field that it is about.

mod control;
mod field;
mod values;

use maud::{Markup, html};
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

pub use self::field::{FieldKind, FormField, SelectOption};
pub use self::values::FormData;
use super::request::{CSRF_FIELD, PageRequest, PageResponse};
use super::view::{HtmlPage, prose};
use crate::manage::Result;
use crate::model::problem::{Code, Problem};

/// The hidden field that says which state of a resource the form was filled from.
const SEEN: &str = "_seen";

pub struct FieldGroup {
    title: &'static str,
    hint: String,
    fields: Vec<FormField>,
    /// Shut, unless one of its fields is set or wrong.
    collapsed: bool,
}

impl FieldGroup {
    pub fn new(
        title: &'static str,
        hint: impl Into<String>,
        fields: impl IntoIterator<Item = FormField>,
    ) -> Self {
        Self {
            title,
            hint: hint.into(),
            fields: fields.into_iter().collect(),
            collapsed: false,
        }
    }

    pub fn collapsed(self) -> Self {
        Self {
            collapsed: true,
            ..self
        }
    }
}

pub struct Form {
    groups: Vec<FieldGroup>,
    /// What it holds when it is first shown.
    initial: FormData,
    /// What that was taken from.
    original: Value,
    submit: String,
    cancel: Option<String>,
    destructive: bool,
}

impl Form {
    pub fn new(
        groups: Vec<FieldGroup>,
        initial: &Value,
        submit: impl Into<String>,
        cancel: Option<String>,
    ) -> Self {
        let fields = groups.iter().flat_map(|group| &group.fields);
        let (original, initial) = (
            initial.clone(),
            fields
                .map(|field| (field.name(), field.text_of(field.find(initial))))
                .collect(),
        );
        Self {
            groups,
            initial,
            original,
            submit: submit.into(),
            cancel,
            destructive: false,
        }
    }

    pub fn destructive(self) -> Self {
        Self {
            destructive: true,
            ..self
        }
    }

    pub fn fields(&self) -> impl Iterator<Item = &FormField> {
        self.groups.iter().flat_map(|group| &group.fields)
    }

    pub fn read(&self, values: &FormData) -> Value {
        let mut body = Value::Object(Map::new());
        for field in self.fields() {
            field.set_in(&mut body, field.read(values));
        }
        body
    }

    /// The fields that were edited, each with what it held and what it holds.
    pub fn edits(
        &self,
        values: &FormData,
    ) -> impl Iterator<Item = (&FormField, Option<Value>, Option<Value>)> {
        let all = self
            .fields()
            .map(|field| (field, field.read(&self.initial), field.read(values)));
        all.filter(|(field, before, after)| !field.is_same(before.as_ref(), after.as_ref()))
    }

    /// The body of a PUT: the original with the edits made, so that whatever was not touched, or has no field here,
    /// stays exactly as it was.
    pub fn put_body(&self, values: &FormData) -> Value {
        let kept = self
            .fields()
            .map(FormField::root)
            .filter_map(|root| Some((root, self.original.get(root)?.clone())));
        let mut body: Value =
            Value::Object(kept.map(|(root, value)| (root.into(), value)).collect());
        for (field, _, after) in self.edits(values) {
            field.set_in(&mut body, after);
        }
        body
    }

    /// The body of a PATCH: only what holds an edit, so that nothing else is checked again.
    pub fn patch_body(&self, values: &FormData) -> Value {
        let (mut body, edited) = (
            self.put_body(values),
            self.edits(values)
                .map(|(field, ..)| field.root())
                .collect::<Vec<_>>(),
        );
        body.as_object_mut()
            .into_iter()
            .for_each(|fields| fields.retain(|name, _| edited.contains(&name.as_str())));
        body
    }

    fn fingerprint(&self) -> String {
        hex::encode(&Sha256::digest(self.put_body(&self.initial).to_string())[..8])
    }

    /// Fails if somebody else has edited the resource since this form was filled from it.
    pub fn check_not_stale(&self, values: &FormData) -> Result<()> {
        if values.get(SEEN) == self.fingerprint() {
            return Ok(());
        }
        Err(Code::InUse.because(
            "Somebody changed this while your form was open. Cancel to see their change, or save again to replace it.",
        ))
    }

    /// The page that holds the form, with what was sent and what was wrong with it.
    pub fn respond(
        &self,
        request: &PageRequest,
        page: HtmlPage,
        problem: Option<Problem>,
    ) -> Result<PageResponse> {
        if let Some(problem) = problem
            .as_ref()
            .filter(|problem| problem.code == Code::AlreadySubmitted)
        {
            return Err(problem.clone());
        }
        let body = self.markup(request, problem.as_ref());
        Ok(PageResponse::Html(page.prepend(body).with_problem(problem)))
    }

    fn markup(&self, request: &PageRequest, problem: Option<&Problem>) -> Markup {
        let values = request.posted.as_ref().unwrap_or(&self.initial);
        let issues = problem.map_or(&[][..], |problem| &problem.field_issues);
        let about = |field: &FormField| {
            issues
                .iter()
                .filter(|issue| field.is_named_by(&issue.path))
                .collect::<Vec<_>>()
        };
        let fields = |group: &FieldGroup| {
            html! {
                @if !group.hint.is_empty() { p.hint { (prose(&group.hint)) } }
                .fields { @for field in &group.fields { (field.control(values, &about(field))) } }
            }
        };
        let in_use = |field: &FormField| !about(field).is_empty() || field.is_set(values);
        html! {
            @if let Some(problem) = problem {
                .notice.bad role="alert" tabindex="-1" autofocus {
                    @if issues.is_empty() { p { (prose(&problem.reason)) } } @else { p { strong { "Please correct these:" } } }
                    ul { @for field in self.fields().filter(|field| !about(field).is_empty()) {
                        li { a href={ "#" (field.id()) } { (field.label) } }
                    }
                    @for issue in issues.iter().filter(|issue| !self.fields().any(|field| field.is_named_by(&issue.path))).take(10) {
                        li { code { (issue.path) } " " (prose(&issue.reason)) }
                    } }
                }
            }
            form.card.sheet method="post" action=(request.path) autocomplete="off" novalidate {
                input type="hidden" name=(CSRF_FIELD) value=(request.csrf_token());
                input type="hidden" name=(SEEN) value=(self.fingerprint());
                @for group in self.groups.iter().filter(|group| !group.fields.is_empty()) {
                    @if group.collapsed {
                        details.group open[group.fields.iter().any(in_use)] { summary { (group.title) } (fields(group)) }
                    } @else {
                        section.group { @if !group.title.is_empty() { h2 { (group.title) } } (fields(group)) }
                    }
                }
                .buttons {
                    button.primary.bad[self.destructive] { (self.submit) }
                    @if let Some(address) = &self.cancel { a.button href=(address) { "Cancel" } }
                }
            }
        }
    }
}
