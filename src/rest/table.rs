//! A report's rows, as JSON or as CSV.

use axum::Json;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;
use utoipa::openapi::{Content, ResponseBuilder};

use super::api::Schemas;
use super::reply::Reply;
use crate::model::form::text_schema;
use crate::model::page::Page;
use crate::model::usage::{Format, Table};

impl<T: Serialize + ToSchema + Default + 'static> Reply for Table<T> {
    fn into_body(self) -> Response {
        match self.format {
            Format::Json => Json(Page {
                items: self.items,
                next_cursor: None,
            })
            .into_response(),
            Format::Csv => {
                let headers = [
                    (CONTENT_TYPE, "text/csv; charset=utf-8"),
                    (CONTENT_DISPOSITION, "attachment; filename=\"usage.csv\""),
                ];
                (headers, csv(&self.items)).into_response()
            }
        }
    }

    fn describe(schemas: &mut Schemas) -> ResponseBuilder {
        Page::<T>::describe(schemas)
            .description("Every row.")
            .content("text/csv", Content::new(Some(text_schema())))
    }
}

pub fn csv<T: Serialize + Default>(items: &[T]) -> Vec<u8> {
    // Writing to memory does not fail.
    write_csv(items).unwrap_or_default()
}

fn write_csv<T: Serialize + Default>(items: &[T]) -> Option<Vec<u8>> {
    let mut out = csv::Writer::from_writer(Vec::new());
    out.write_record(serde_json::to_value(T::default()).ok()?.as_object()?.keys())
        .ok()?;
    for item in items {
        out.write_record(
            serde_json::to_value(item)
                .ok()?
                .as_object()?
                .values()
                .map(cell),
        )
        .ok()?;
    }
    out.into_inner().ok()
}

/// A spreadsheet runs text that starts like a formula, and shows it as it is after an apostrophe.
fn cell(value: &Value) -> String {
    match value {
        Value::String(text) if text.starts_with(['=', '+', '-', '@', '\t', '\r']) => {
            format!("'{text}")
        }
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}
