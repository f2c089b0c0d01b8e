//! Finds the bearer token to call the REST API with: the admin token, a JWT or a key.

use std::env;
use std::ffi::OsString;
use std::path::PathBuf;

use reqwest::header::HeaderValue;

use crate::config::text::{self, TextError};

const MAX_FILE_BYTES: u64 = 1 << 20;
const ADVICE: &str = "Set KEYWARD_ADMIN_TOKEN or KEYWARD_ADMIN_TOKEN_FILE";

/// No variant holds any part of a token.
#[derive(Debug, thiserror::Error)]
pub enum TokenError {
    #[error("there are two tokens. {ADVICE}, not both.")]
    Ambiguous,
    #[error("there is no token for this server. {ADVICE}.")]
    Missing,
    #[error("KEYWARD_ADMIN_TOKEN is not UTF-8")]
    NotUtf8,
    #[error("no token in {}: {source}", file.display())]
    UnreadableFile { file: PathBuf, source: TextError },
    #[error("no token in {}: {source}\n{ADVICE}, or KEYWARD_DATA_DIR.", file.display())]
    NotInDataDir { file: PathBuf, source: TextError },
    #[error("the token must be one line of text")]
    NotOneLine,
}

pub fn authorization_header(server_is_local: bool) -> Result<HeaderValue, TokenError> {
    let token = find_token(server_is_local)?;
    let token = token.trim();
    if token.is_empty() {
        return Err(TokenError::NotOneLine);
    }
    let mut header =
        HeaderValue::from_str(&format!("Bearer {token}")).map_err(|_| TokenError::NotOneLine)?;
    header.set_sensitive(true);
    Ok(header)
}

fn find_token(server_is_local: bool) -> Result<String, TokenError> {
    let token = non_empty_env("KEYWARD_ADMIN_TOKEN");
    let file = non_empty_env("KEYWARD_ADMIN_TOKEN_FILE").map(PathBuf::from);
    match (token, file) {
        (Some(_), Some(_)) => Err(TokenError::Ambiguous),
        (Some(token), None) => token.into_string().map_err(|_| TokenError::NotUtf8),
        (None, Some(file)) => text::read_to_string(&file, MAX_FILE_BYTES)
            .map_err(|source| TokenError::UnreadableFile { file, source }),
        // The token that a local server generated must never leave this machine.
        (None, None) if server_is_local => read_generated_token(),
        (None, None) => Err(TokenError::Missing),
    }
}

fn read_generated_token() -> Result<String, TokenError> {
    let data_dir = non_empty_env("KEYWARD_DATA_DIR").unwrap_or_else(|| "keyward-data".into());
    let file = PathBuf::from(data_dir).join("admin-token");
    text::read_to_string(&file, MAX_FILE_BYTES)
        .map_err(|source| TokenError::NotInDataDir { file, source })
}

fn non_empty_env(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}
