//! Shows a schema's fields in place, with the nested ones folded under their parents.

use maud::{Markup, html};

use super::layout::DocsPage;
use super::reference::ApiReference;
use super::render_prose;
use super::shape::{Field, Shape};

/// Which way a message goes. A response's fields are not marked as required, and have no bounds
/// that its reader must keep.
#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Request,
    Response,
}

pub fn schema_page(reference: &ApiReference, name: &str) -> Option<DocsPage> {
    let shape = Shape::new(reference.schemas.get(name)?, reference.schemas);
    let body = html! {
        .prose {
            p.eyebrow { "Schema" }
            h1 { (name) }
            p.type { (shape.type_in_words()) }
            (render_notes(&shape, Direction::Request))
            (render_fields(&shape.fields, Direction::Request, ""))
        }
    };
    Some(DocsPage::below_overview(name, body))
}

/// A field's anchor is `parent`, a dot and its name.
pub fn render_fields(fields: &[Field], direction: Direction, parent: &str) -> Markup {
    let mut in_order: Vec<&Field> = fields.iter().collect();
    if direction == Direction::Request {
        in_order.sort_by_key(|field| !field.is_required);
    }
    html! {
        ul.fields {
            @for field in in_order { (render_field(field, direction, parent)) }
        }
    }
}

fn render_field(field: &Field, direction: Direction, parent: &str) -> Markup {
    let anchor = format!("{parent}.{}", field.name);
    let nested = &field.shape.fields;
    html! {
        li id=(anchor) {
            p.signature {
                a.name href={ "#" (anchor) } { (field.name) } " "
                span.type { (field.shape.type_in_words()) } " "
                @if direction == Direction::Request && field.is_required {
                    span.required { "required" }
                }
            }
            (render_notes(&field.shape, direction))
            @if !nested.is_empty() {
                // A list's items are what its reader came for.
                details open[anchor == "response.items"] {
                    summary { (nested.len()) @if nested.len() == 1 { " field" } @else { " fields" } }
                    (render_fields(nested, direction, &anchor))
                }
            }
        }
    }
}

fn render_notes(shape: &Shape, direction: Direction) -> Markup {
    html! {
        @if !shape.description.is_empty() { p { (render_prose(shape.description)) } }
        @if !shape.values.is_empty() {
            p.bounds { "One of" @for value in &shape.values { " " code { (value) } } }
        }
        @if direction == Direction::Request && !shape.bounds.is_empty() {
            p.bounds { (render_prose(&shape.bounds.join(", "))) }
        }
    }
}
