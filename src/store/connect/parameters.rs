//! Which of a URL's parameters Keyward honours, which make no difference to it, and which it refuses.

use std::env;

use super::url::{Parameters, bad_url};
use crate::model::form::suggestion;
use crate::store::Result;

/// With the variable that stands in for each, as in libpq. sqlx reads the variables of the rest.
const HONOURED: [(&str, Option<&str>); 19] = [
    ("host", Some("PGHOST")),
    ("hostaddr", Some("PGHOSTADDR")),
    ("port", Some("PGPORT")),
    ("user", None),
    ("password", None),
    ("dbname", None),
    ("options", None),
    ("application_name", None),
    ("fallback_application_name", None),
    ("connect_timeout", Some("PGCONNECT_TIMEOUT")),
    ("target_session_attrs", None),
    ("load_balance_hosts", None),
    ("channel_binding", Some("PGCHANNELBINDING")),
    ("sslmode", Some("PGSSLMODE")),
    ("sslrootcert", Some("PGSSLROOTCERT")),
    ("sslcert", Some("PGSSLCERT")),
    ("sslkey", Some("PGSSLKEY")),
    ("sslnegotiation", None),
    ("ssl", None),
];

/// None of these asks for a check.
const WITHOUT_EFFECT: [&str; 20] = [
    // Keyward's own deadlines find a dead connection.
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_count",
    "tcp_user_timeout",
    // libpq's, for what Keyward never negotiates.
    "client_encoding",
    "sslcompression",
    "max_protocol_version",
    "krbsrvname",
    "gsslib",
    "gssdelegation",
    // For the pools of Prisma and other drivers.
    "connection_limit",
    "pool_timeout",
    "socket_timeout",
    "statement_cache_size",
    "pgbouncer",
    "uselibpqcompat",
    // Supabase's labels.
    "supa",
    "workaround",
    "pool_mode",
];

/// For a parameter that Keyward cannot honour: the values that ask for nothing but what it does
/// anyway, and what to write in place of any other.
fn limits_of(name: &str) -> Option<(&'static [&'static str], &'static str)> {
    Some(match name {
        "require_auth" => (
            &[],
            "write channel_binding=require, which allows only SCRAM, or remove it",
        ),
        "sslcrl" | "sslcrldir" => (&[], "Keyward reads no revocation list, so remove it"),
        "requirepeer" => (&[], "Keyward does not check a socket's owner, so remove it"),
        "gssencmode" => (&["disable", "prefer"], "write sslmode=verify-full"),
        "requiressl" => (&["0"], "write sslmode=require"),
        "sslaccept" => (&["accept_invalid_certs"], "write sslmode=verify-full"),
        "sslcertmode" => (&["allow"], "give sslcert and sslkey, or leave them out"),
        "sslpassword" | "sslidentity" => (&[], "give sslcert and sslkey, in unencrypted PEM"),
        "sslsni" => (&["1"], "Keyward always sends the host's name, so remove it"),
        "ssl_min_protocol_version" => (
            &["TLSv1", "TLSv1.1", "TLSv1.2"],
            "Keyward speaks TLS 1.2 and 1.3, so set the minimum on the server",
        ),
        "ssl_max_protocol_version" => {
            (&["TLSv1.3"], "Keyward speaks TLS 1.2 and 1.3, so remove it")
        }
        "min_protocol_version" => (&["3.0"], "Keyward speaks protocol 3.0, so remove it"),
        "replication" => (&["0", "false", "off", "no"], "remove it"),
        "sslkeylogfile" => (&[], "remove it"),
        "passfile" => (&[], "name the file in the variable PGPASSFILE"),
        "service" | "servicefile" => (&[], "put the service's parameters in the URL"),
        "schema" => (&["public"], "write options=-csearch_path%3DNAME"),
        "oauth_issuer"
        | "oauth_client_id"
        | "oauth_client_secret"
        | "oauth_scope"
        | "scram_client_key"
        | "scram_server_key" => (&[], "give a password"),
        _ => return None,
    })
}

impl Parameters {
    pub fn check_supported(&self) -> Result<()> {
        for (name, value) in &self.pairs {
            if let Some((harmless, hint)) = limits_of(name) {
                let is_harmless = harmless.iter().any(|word| word.eq_ignore_ascii_case(value));
                if !is_harmless && !value.is_empty() {
                    return Err(bad_url(format!("Keyward cannot honour its {name}: {hint}")));
                }
            } else if !known_names().any(|known| known == name) {
                return Err(bad_url(self.describe_unknown(name)));
            }
        }
        Ok(())
    }

    fn describe_unknown(&self, name: &str) -> String {
        if self.has_password_in_query {
            return "it has a parameter that is not known; in the password, write `&` as %26"
                .into();
        }
        let shown = self.quote(&name.escape_debug().to_string());
        let hint = suggestion(name, &known_names().collect::<Vec<_>>());
        format!("its parameter `{shown}` is not known.{hint}")
    }

    /// The URL's value, or else that of libpq's variable.
    pub fn setting(&self, name: &str) -> Option<String> {
        if let Some(value) = self.get(name) {
            return Some(value.into());
        }
        let (_, variable) = HONOURED.iter().find(|(known, _)| *known == name)?;
        let value = env::var((*variable)?).ok()?;
        Some(value).filter(|value| !value.is_empty())
    }

    /// A setting that is one of these words, in any case.
    pub fn choice(&self, name: &str, words: &[&'static str]) -> Result<Option<&'static str>> {
        let Some(value) = self.setting(name) else {
            return Ok(None);
        };
        match words.iter().find(|word| word.eq_ignore_ascii_case(&value)) {
            Some(word) => Ok(Some(word)),
            None => Err(bad_url(format!(
                "its {name} must be one of: {}",
                words.join(", ")
            ))),
        }
    }
}

fn known_names() -> impl Iterator<Item = &'static str> {
    let honoured = HONOURED.into_iter().map(|(name, _)| name);
    honoured.chain(WITHOUT_EFFECT)
}
