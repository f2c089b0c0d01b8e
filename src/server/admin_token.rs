//! Loads the admin token from the environment or a file. There is no default token: a single node
//! that is given none generates its own, and a fleet goes without.

use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use crate::config::Settings;
use crate::config::text::{TextError, read_to_string};
use crate::model::secret::{KeyDigest, Plaintext};

const MIN_CHARS: usize = 24;
const MAX_FILE_BYTES: u64 = 1 << 20;

/// No variant holds any part of the token.
#[derive(Debug, thiserror::Error)]
pub enum AdminTokenError {
    #[error("set KEYWARD_ADMIN_TOKEN or KEYWARD_ADMIN_TOKEN_FILE, not both")]
    BothVariablesSet,
    #[error("KEYWARD_ADMIN_TOKEN is not UTF-8")]
    NotUtf8,
    #[error("the admin token must be one line of at least {MIN_CHARS} characters")]
    Malformed,
    #[error("cannot read the admin token from {}: {source}", file.display())]
    Read { file: PathBuf, source: TextError },
    #[error("cannot write an admin token to {}: {source}", file.display())]
    Write { file: PathBuf, source: io::Error },
}

/// Returns the token's digest, or `None` if there is to be no admin token.
pub fn load(settings: &Settings) -> Result<Option<KeyDigest>, AdminTokenError> {
    let non_empty_var = |name| env::var_os(name).filter(|value| !value.is_empty());
    let token_var = non_empty_var("KEYWARD_ADMIN_TOKEN");
    let file_var = non_empty_var("KEYWARD_ADMIN_TOKEN_FILE");
    let token = match (token_var, file_var) {
        (Some(_), Some(_)) => return Err(AdminTokenError::BothVariablesSet),
        (Some(token), None) => token.into_string().map_err(|_| AdminTokenError::NotUtf8)?,
        (None, Some(file)) => read_file(file.as_ref())?,
        (None, None) if settings.database_url.is_some() => {
            tracing::warn!(
                "neither KEYWARD_ADMIN_TOKEN nor KEYWARD_ADMIN_TOKEN_FILE is set, \
                 so only keys and JWTs can call the REST API"
            );
            return Ok(None);
        }
        (None, None) => read_or_generate(&settings.data_dir.join("admin-token"))?,
    };
    let token = token.trim();
    if token.chars().count() < MIN_CHARS || token.contains(char::is_control) {
        return Err(AdminTokenError::Malformed);
    }
    Ok(Some(KeyDigest::of(token.as_bytes())))
}

fn read_file(file: &Path) -> Result<String, AdminTokenError> {
    read_to_string(file, MAX_FILE_BYTES).map_err(|source| AdminTokenError::Read {
        file: file.into(),
        source,
    })
}

fn read_or_generate(file: &Path) -> Result<String, AdminTokenError> {
    if fs::metadata(file).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
        write_new_token(file).map_err(|source| AdminTokenError::Write {
            file: file.into(),
            source,
        })?;
    }
    tracing::info!("the admin token is in {}", file.display());
    read_file(file)
}

/// The file is renamed into place, so that a crash cannot leave half a token.
fn write_new_token(file: &Path) -> io::Result<()> {
    let (token, _shown_prefix) = Plaintext::generate("kw_admin_sk_").map_err(io::Error::other)?;
    let temporary = file.with_extension("new");
    let mut out = fs::OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(true)
        .mode(0o600)
        .open(&temporary)?;
    writeln!(out, "{}", token.expose())?;
    out.sync_all()?;
    fs::rename(temporary, file)
}
