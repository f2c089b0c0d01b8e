//! Finds the bearer token to call the REST API with: the admin token, a JWT or a key.

use std::env;
use std::path::{Path, PathBuf};

use reqwest::header::HeaderValue;

use super::exit::UsageError;
use crate::config::text;

const HOW: &str = "Set KEYWARD_ADMIN_TOKEN or KEYWARD_ADMIN_TOKEN_FILE";

/// The token that a local server generated is for that server alone, so it never leaves this machine.
pub fn authorization(server_is_local: bool) -> Result<HeaderValue, UsageError> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
    let token = match (
        variable("KEYWARD_ADMIN_TOKEN"),
        variable("KEYWARD_ADMIN_TOKEN_FILE"),
    ) {
        (Some(_), Some(_)) => Err(format!("there are two tokens. {HOW}, not both.")),
        (Some(token), None) => token
            .into_string()
            .map_err(|_| "KEYWARD_ADMIN_TOKEN is not UTF-8".into()),
        (None, Some(file)) => read(file.as_ref()),
        (None, None) if server_is_local => {
            let folder = PathBuf::from(
                variable("KEYWARD_DATA_DIR").unwrap_or_else(|| "keyward-data".into()),
            );
            read(&folder.join("admin-token"))
                .map_err(|reason| format!("{reason}\n{HOW}, or KEYWARD_DATA_DIR."))
        }
        (None, None) => Err(format!("there is no token for this server. {HOW}.")),
    };
    let token = token.map_err(UsageError)?;
    let header = HeaderValue::from_str(&format!("Bearer {}", token.trim()))
        .ok()
        .filter(|_| !token.trim().is_empty());
    let mut header =
        header.ok_or_else(|| UsageError("the token must be one line of text".into()))?;
    header.set_sensitive(true);
    Ok(header)
}

fn read(file: &Path) -> Result<String, String> {
    let token = text::read_to_string(file, 1 << 20);
    token.map_err(|reason| format!("no token in {}: {reason}", file.display()))
}
