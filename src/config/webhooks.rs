//! The config's `webhooks`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use hmac::{Hmac, KeyInit};
use url::Url;

use super::issuer::parse_http_url;
use crate::model::form::{Issues, OneOrMany, form, suggestion};
use crate::model::names::check_identifier;
use crate::model::webhook::EVENT_TYPES;
use crate::policy::webhook::{SigningKey, Webhook, Webhooks};

const MIN_SECRET_BYTES: usize = 16;
const MAX_SECRETS: usize = 2;

form! {
    /// A receiver of events.
    pub struct WebhookSection {
        url: String [required],
        /// The environment variable that holds its secret: `whsec_` and then base64. During a
        /// rotation, a list of two.
        secret_env: OneOrMany<String> [required],
        /// Types such as `key.created`, or patterns such as `credits.*`. All, unless given.
        events: OneOrMany<String>,
    }
}

pub fn compile(sections: Vec<WebhookSection>, issues: &mut Issues) -> Webhooks {
    let mut all: Vec<Webhook> = Vec::new();
    for (index, section) in sections.into_iter().enumerate() {
        issues.within(&format!("webhooks[{index}]"), |issues| {
            let Some(webhook) = section.into_webhook(issues) else {
                return;
            };
            if all.iter().any(|earlier| earlier.url == webhook.url) {
                issues.invalid(
                    "url",
                    "An earlier webhook has this URL. List all its events there.",
                );
            }
            all.push(webhook);
        });
    }
    Webhooks::new(all)
}

impl WebhookSection {
    /// `None` if a part is missing or bad, which has been reported.
    fn into_webhook(self, issues: &mut Issues) -> Option<Webhook> {
        let url = issues.within("url", |issues| issues.check(parse_url(&self.url?)));
        let keys = issues.within("secret_env", |issues| {
            issues.check(read_keys(self.secret_env?.0))
        });
        let patterns = self.events.map_or_else(|| vec!["*".into()], |list| list.0);
        let mut event_types = Vec::new();
        for pattern in &patterns {
            let found = issues.within("events", |issues| issues.check(find_types(pattern)));
            event_types.extend(found.into_iter().flatten());
        }
        Some(Webhook {
            url: url?,
            keys: keys?,
            event_types,
        })
    }
}

fn parse_url(text: &str) -> Result<Url, &'static str> {
    let url = parse_http_url(text)?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err("Leave the user and the password out. The signature shows who is calling.");
    }
    Ok(url)
}

fn read_keys(variables: Vec<String>) -> Result<Vec<SigningKey>, String> {
    if variables.len() > MAX_SECRETS {
        return Err("Give one variable, or two during a rotation.".into());
    }
    variables.into_iter().map(read_key).collect()
}

fn read_key(variable: String) -> Result<SigningKey, String> {
    // What is no name may be the secret itself, which must not be repeated.
    if check_identifier(&variable, 128, "_").is_err() || variable.starts_with("whsec_") {
        return Err("Expected the name of an environment variable, such as HOOK_SECRET.".into());
    }
    let Ok(secret) = std::env::var(&variable) else {
        return Err(format!("The environment variable {variable} is not set."));
    };
    let encoded = secret
        .trim()
        .trim_start_matches("whsec_")
        .trim_end_matches('=');
    let decoded = STANDARD_NO_PAD.decode(encoded).unwrap_or_default();
    match Hmac::new_from_slice(&decoded) {
        Ok(signer) if decoded.len() >= MIN_SECRET_BYTES => Ok(SigningKey { variable, signer }),
        _ => Err(format!(
            "The environment variable {variable} must hold at least {MIN_SECRET_BYTES} bytes in \
             base64, as from `echo whsec_$(openssl rand -base64 32)`."
        )),
    }
}

fn find_types(pattern: &str) -> Result<Vec<&'static str>, String> {
    let fits = |event_type: &&str| match pattern.strip_suffix('*') {
        Some(start) => event_type.starts_with(start),
        None => *event_type == pattern,
    };
    let found: Vec<&str> = EVENT_TYPES.iter().copied().filter(fits).collect();
    if found.is_empty() {
        let advice = suggestion(pattern, EVENT_TYPES);
        return Err(format!("No event has the type `{pattern}`.{advice}"));
    }
    Ok(found)
}
