//! Reads a request's body, within limits on its size, its time and its JSON's complexity.

use std::time::Duration;

use axum::extract::Request;
use axum::http::header::CONTENT_LENGTH;
use bytes::Bytes;
use serde_json::Value;
use tokio::time::timeout;

use crate::model::problem::{Code, Problem};

const MAX_BODY_BYTES: usize = 4 << 20;
const BODY_DEADLINE: Duration = Duration::from_secs(15);
const MAX_DEPTH: usize = 64;
const MAX_VALUES: usize = 500_000;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// The messages are for the client.
#[derive(Debug, thiserror::Error)]
pub enum JsonBodyError {
    #[error("The body is nested more than {MAX_DEPTH} deep.")]
    TooDeep,
    #[error("The body has more than {MAX_VALUES} values.")]
    TooManyValues,
    #[error("The body is not JSON: {0}.")]
    Syntax(#[from] serde_json::Error),
}

pub async fn read_body(request: Request) -> Result<Bytes, Problem> {
    if content_length(&request).is_some_and(|length| length > MAX_BODY_BYTES) {
        return Err(too_large());
    }
    let read = axum::body::to_bytes(request.into_body(), MAX_BODY_BYTES);
    match timeout(BODY_DEADLINE, read).await {
        Ok(Ok(bytes)) => Ok(bytes),
        Ok(Err(error)) => {
            tracing::debug!(%error, "a request's body could not be read");
            Err(too_large())
        }
        Err(_elapsed) => Err(Code::RequestTimeout.because(format!(
            "The body did not arrive within {} s.",
            BODY_DEADLINE.as_secs()
        ))),
    }
}

fn content_length(request: &Request) -> Option<usize> {
    let header = request.headers().get(CONTENT_LENGTH)?;
    header.to_str().ok()?.parse().ok()
}

fn too_large() -> Problem {
    Code::PayloadTooLarge.because(format!(
        "The body is larger than the limit of {} MiB.",
        MAX_BODY_BYTES >> 20
    ))
}

pub fn parse_json(body: &[u8]) -> Result<Value, JsonBodyError> {
    let json = body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body);
    check_complexity(json)?;
    Ok(serde_json::from_slice(json)?)
}

/// This runs before parsing, since a parsed value takes many times the memory of its text.
fn check_complexity(json: &[u8]) -> Result<(), JsonBodyError> {
    let mut in_string = false;
    let mut depth = 0_usize;
    let mut values = 1;
    let mut bytes = json.iter();
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => in_string = !in_string,
            b'\\' => {
                let _escaped = bytes.next();
            }
            _ if in_string => {}
            b'[' | b'{' => {
                depth += 1;
                values += 1;
            }
            b']' | b'}' => depth = depth.saturating_sub(1),
            b',' => values += 1,
            _ => {}
        }
        if depth > MAX_DEPTH {
            return Err(JsonBodyError::TooDeep);
        }
    }
    if values > MAX_VALUES {
        return Err(JsonBodyError::TooManyValues);
    }
    Ok(())
}
