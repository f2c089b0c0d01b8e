//! A report's rows, as JSON or as CSV.

use axum::Json;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::{Map, Value};
use utoipa::ToSchema;
use utoipa::openapi::{Content, ResponseBuilder};

use super::reply::Reply;
use super::schemas::Schemas;
use crate::model::form::text_schema;
use crate::model::page::Page;
use crate::model::usage::{Format, Statement, StatementReport, Statements, Table};

impl<T: Serialize + ToSchema + Default + 'static> Reply for Table<T> {
    fn into_body(self) -> Response {
        match self.format {
            Format::Json => json_response(self.items),
            Format::Csv => csv_response(&self.items),
        }
    }

    fn describe(schemas: &mut Schemas) -> ResponseBuilder {
        or_csv(Page::<T>::describe(schemas).description("Every row."))
    }
}

impl Reply for StatementReport {
    fn into_body(self) -> Response {
        match self.format {
            Format::Json => Json(self.statement).into_response(),
            Format::Csv => csv_response(&self.statement.rows().collect::<Vec<_>>()),
        }
    }

    fn describe(schemas: &mut Schemas) -> ResponseBuilder {
        or_csv(Json::<Statement>::describe(schemas))
    }
}

impl Reply for Statements {
    fn into_body(self) -> Response {
        match self.format {
            Format::Json => json_response(self.items),
            Format::Csv => csv_response(&self.rows()),
        }
    }

    fn describe(schemas: &mut Schemas) -> ResponseBuilder {
        or_csv(Page::<Statement>::describe(schemas).description("Every statement."))
    }
}

fn or_csv(response: ResponseBuilder) -> ResponseBuilder {
    response.content("text/csv", Content::new(Some(text_schema())))
}

fn json_response<T: Serialize>(items: Vec<T>) -> Response {
    let next_cursor = None;
    Json(Page { items, next_cursor }).into_response()
}

fn csv_response<T: Serialize + Default>(items: &[T]) -> Response {
    let headers = [
        (CONTENT_TYPE, "text/csv; charset=utf-8"),
        (CONTENT_DISPOSITION, "attachment; filename=\"usage.csv\""),
    ];
    (headers, render_csv(items)).into_response()
}

#[derive(Debug, thiserror::Error)]
enum CsvWriteError {
    #[error(transparent)]
    Serialize(#[from] serde_json::Error),
    #[error(transparent)]
    Write(#[from] csv::Error),
    #[error(transparent)]
    Flush(#[from] std::io::Error),
}

/// Renders a header line with the fields that every `T` has, and a line for each item.
pub fn render_csv<T: Serialize + Default>(items: &[T]) -> Vec<u8> {
    // It writes to memory, so only a row type that does not fit CSV can make it fail.
    write_csv(items).unwrap_or_else(|error| {
        tracing::debug!(%error, "a report could not be written as CSV");
        Vec::new()
    })
}

fn write_csv<T: Serialize + Default>(items: &[T]) -> Result<Vec<u8>, CsvWriteError> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    let columns = to_fields(&T::default())?;
    writer.write_record(columns.keys())?;
    for item in items {
        let fields = to_fields(item)?;
        writer.write_record(columns.keys().map(|name| render_cell(&fields[name])))?;
    }
    Ok(writer.into_inner().map_err(|error| error.into_error())?)
}

fn to_fields(item: &impl Serialize) -> serde_json::Result<Map<String, Value>> {
    match serde_json::to_value(item)? {
        Value::Object(fields) => Ok(fields),
        _ => Err(serde::ser::Error::custom("a row is not an object")),
    }
}

/// A spreadsheet runs text that starts like a formula. After an apostrophe it shows it as it is.
fn render_cell(value: &Value) -> String {
    match value {
        Value::String(text) if text.starts_with(['=', '+', '-', '@', '\t', '\r']) => {
            format!("'{text}")
        }
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}
