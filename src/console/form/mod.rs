//! Forms. A page lists its fields once. This module shows them, reads them into the JSON that the
//! REST API would take, and puts each validation error beside the field that it is about.

mod control;
mod field;
mod limits;
mod render;
mod text;

use maud::Markup;
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

pub use self::field::{CheckboxGroup, FieldKind, FormField, SelectOption};
pub use self::limits::LimitsLine;
use super::form_data::FormData;
use crate::manage::Result;
use crate::model::problem::Code;

/// The hidden field that holds a fingerprint of the resource as it was when the form was opened.
const FINGERPRINT_FIELD: &str = "_seen";
/// The field that asks for the form again, with its preview up to date and nothing saved.
pub const PREVIEW_FIELD: &str = "_preview";

/// A section of a form. One without fields is not shown.
pub struct FieldGroup {
    title: &'static str,
    hint: String,
    fields: Vec<FormField>,
    hidden_fields: Vec<FormField>,
    /// Closed at first, unless one of its fields is set or wrong.
    collapsed: bool,
}

impl FieldGroup {
    pub fn new(title: &'static str, fields: impl IntoIterator<Item = FormField>) -> Self {
        let (fields, hidden_fields) = fields.into_iter().partition(|field| field.is_shown);
        Self {
            title,
            hint: String::new(),
            fields,
            hidden_fields,
            collapsed: false,
        }
    }

    pub fn untitled(fields: impl IntoIterator<Item = FormField>) -> Self {
        Self::new("", fields)
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self {
            hint: hint.into(),
            ..self
        }
    }

    pub fn collapsed(self) -> Self {
        Self {
            collapsed: true,
            ..self
        }
    }
}

/// A field whose value the user changed. `None` is a value that is left out of the JSON.
pub struct FieldEdit<'a> {
    pub field: &'a FormField,
    pub before: Option<Value>,
    pub after: Option<Value>,
}

pub struct Form {
    groups: Vec<FieldGroup>,
    /// The resource that the form is filled from.
    original: Value,
    /// The text of each field when the form is first shown.
    initial: FormData,
    submit_label: String,
    cancel_url: Option<String>,
    destructive: bool,
    preview: Option<Preview>,
}

/// What the form's values would lead to. It stands beside the form, and the script keeps it current.
struct Preview {
    title: &'static str,
    content: Markup,
}

impl Form {
    pub fn new(groups: Vec<FieldGroup>, original: &Value, submit_label: impl Into<String>) -> Self {
        let initial = groups
            .iter()
            .flat_map(|group| &group.fields)
            .map(|field| (field.name(), field.to_text(field.get_in(original))))
            .collect();
        Self {
            groups,
            original: original.clone(),
            initial,
            submit_label: submit_label.into(),
            cancel_url: None,
            destructive: false,
            preview: None,
        }
    }

    pub fn cancel_to(self, url: &str) -> Self {
        Self {
            cancel_url: Some(url.into()),
            ..self
        }
    }

    /// Shows the submit button as a dangerous one.
    pub fn destructive(self) -> Self {
        Self {
            destructive: true,
            ..self
        }
    }

    /// The page must answer a post that has [`PREVIEW_FIELD`] with [`Self::show`].
    pub fn with_preview(self, title: &'static str, content: Markup) -> Self {
        Self {
            preview: Some(Preview { title, content }),
            ..self
        }
    }

    fn fields(&self) -> impl Iterator<Item = &FormField> {
        self.groups.iter().flat_map(|group| &group.fields)
    }

    /// The body of a POST: every field, as it was sent.
    pub fn post_body(&self, values: &FormData) -> Value {
        let mut body = Value::Object(Map::new());
        for field in self.fields() {
            field.set_in(&mut body, field.to_json(values));
        }
        body
    }

    pub fn edits(&self, values: &FormData) -> impl Iterator<Item = FieldEdit<'_>> {
        self.fields().filter_map(|field| {
            let before = field.to_json(&self.initial);
            let after = field.to_json(values);
            if field.is_same(before.as_ref(), after.as_ref()) {
                return None;
            }
            Some(FieldEdit {
                field,
                before,
                after,
            })
        })
    }

    /// The body of a PUT: the original of each top-level property that has a field, with the edits
    /// made. Whatever inside them was not touched, or has no field here, stays exactly as it was.
    pub fn put_body(&self, values: &FormData) -> Value {
        let mut body = Value::Object(Map::new());
        let hidden = self.groups.iter().flat_map(|group| &group.hidden_fields);
        for root in self.fields().chain(hidden).map(FormField::root) {
            if let Some(original) = self.original.get(root) {
                body[root] = original.clone();
            }
        }
        for edit in self.edits(values) {
            edit.field.set_in(&mut body, edit.after);
        }
        body
    }

    /// The whole resource as it would be after the edits, if any were posted.
    pub fn edited(&self, values: Option<&FormData>) -> Value {
        let mut resource = self.original.clone();
        for edit in self.edits(values.unwrap_or(&self.initial)) {
            edit.field.set_in(&mut resource, edit.after);
        }
        resource
    }

    /// The body of a PATCH: only the properties that hold an edit, so that nothing else is
    /// validated again.
    pub fn patch_body(&self, values: &FormData) -> Value {
        let edited: Vec<&str> = self.edits(values).map(|edit| edit.field.root()).collect();
        let mut body = self.put_body(values);
        if let Some(properties) = body.as_object_mut() {
            properties.retain(|name, _| edited.contains(&name.as_str()));
        }
        body
    }

    fn fingerprint(&self) -> String {
        let unedited = self.put_body(&self.initial).to_string();
        hex::encode(&Sha256::digest(unedited)[..8])
    }

    /// Fails if somebody else has edited the resource since the sent form was opened. The form that
    /// is then shown has the current fingerprint, so a second save goes through.
    pub fn check_not_stale(&self, values: &FormData) -> Result<()> {
        if values.get(FINGERPRINT_FIELD) != self.fingerprint() {
            return Err(Code::InUse.because(
                "Somebody changed this while your form was open. \
                 Cancel to see their change, or save again to replace it.",
            ));
        }
        Ok(())
    }
}
