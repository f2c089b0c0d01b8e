//! Reads a PostgreSQL URL, and refuses one that would not do what it says.

use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use url::Url;

use super::{Result, StoreError};

const KNOWN_PARAMETERS: [&str; 12] = [
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
];

pub fn parse(url: &str) -> Result<PgConnectOptions> {
    let url = Url::parse(url).map_err(|error| {
        bad_url(format!(
            "{error}; percent-encode any `@`, `/` or `#` in the password"
        ))
    })?;
    if !matches!(url.scheme(), "postgres" | "postgresql") {
        return Err(bad_url("it must start with postgres://"));
    }
    // sqlx would log an unknown parameter with its value, and then ignore it.
    if url
        .query_pairs()
        .any(|(name, _)| !KNOWN_PARAMETERS.contains(&&*name))
    {
        let known = KNOWN_PARAMETERS.join(" ");
        return Err(bad_url(format!(
            "it has a parameter other than these: {known}"
        )));
    }
    let mut options =
        PgConnectOptions::from_url(&url).map_err(|error| bad_url(error.to_string()))?;
    if checks_less_than_libpq(&url, options.get_ssl_mode()) {
        return Err(bad_url(
            "only sslmode=verify-full checks the server's certificate, so use that",
        ));
    }
    if options.get_application_name().is_none() {
        options = options.application_name("keyward");
    }
    Ok(options
        .extra_float_digits(None)
        .statement_cache_capacity(0)
        .disable_statement_logging())
}

fn checks_less_than_libpq(url: &Url, mode: PgSslMode) -> bool {
    match mode {
        PgSslMode::VerifyFull => false,
        // sqlx trusts the system's authorities as well as the named one.
        PgSslMode::VerifyCa => true,
        // sqlx ignores the named authority.
        _ => url.query_pairs().any(|(name, _)| name == "sslrootcert"),
    }
}

fn bad_url(reason: impl Into<String>) -> StoreError {
    StoreError::BadUrl(reason.into())
}
