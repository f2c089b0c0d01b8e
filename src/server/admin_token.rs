//! Finds the admin token. There is no default one.

use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::{env, fs};

use super::StartError;
use crate::config::Settings;
use crate::model::secret::{KeyDigest, Plaintext};

const MIN_CHARS: usize = 24;

pub fn find(settings: &Settings) -> Result<Option<KeyDigest>, StartError> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
    let token = match (
        variable("KEYWARD_ADMIN_TOKEN"),
        variable("KEYWARD_ADMIN_TOKEN_FILE"),
    ) {
        (Some(_), Some(_)) => {
            Err("set KEYWARD_ADMIN_TOKEN or KEYWARD_ADMIN_TOKEN_FILE, not both".into())
        }
        (Some(token), None) => token
            .into_string()
            .map_err(|_| "KEYWARD_ADMIN_TOKEN is not UTF-8".into()),
        (None, Some(file)) => read(file.as_ref()),
        (None, None) if settings.database_url.is_some() => {
            tracing::warn!(
                "neither KEYWARD_ADMIN_TOKEN nor KEYWARD_ADMIN_TOKEN_FILE is set, so only keys and JWTs can call the REST API"
            );
            return Ok(None);
        }
        (None, None) => generated(&settings.data_dir.join("admin-token")),
    };
    let token = token.map_err(StartError::Other)?;
    let token = token.trim();
    if token.chars().count() < MIN_CHARS || token.contains(char::is_control) {
        return Err(StartError::Other(format!(
            "the admin token must be one line of at least {MIN_CHARS} characters"
        )));
    }
    Ok(Some(KeyDigest::of(token.as_bytes())))
}

fn read(file: &Path) -> Result<String, String> {
    let text = crate::config::text::read_to_string(file, 1 << 20);
    text.map_err(|reason| {
        format!(
            "cannot read the admin token from {}: {reason}",
            file.display()
        )
    })
}

fn generated(file: &Path) -> Result<String, String> {
    if fs::metadata(file).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
        write_new(file).map_err(|error| {
            format!("cannot write an admin token to {}: {error}", file.display())
        })?;
    }
    tracing::info!("the admin token is in {}", file.display());
    read(file)
}

/// Renamed into place, so that a crash cannot leave half a token.
fn write_new(file: &Path) -> std::io::Result<()> {
    let (token, _) = Plaintext::generate("kw_admin_sk_").map_err(std::io::Error::other)?;
    let draft = file.with_extension("new");
    let mut out = fs::OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(true)
        .mode(0o600)
        .open(&draft)?;
    writeln!(out, "{}", token.expose())?;
    out.sync_all()?;
    fs::rename(draft, file)
}
