//! The config's `admin.oidc` section.
//!
//! No message repeats the name of the secret's variable or file, since the secret itself may have
//! been written there.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use secrecy::SecretString;
use url::Url;

use super::claim_mapping::ClaimMappingFields;
use crate::config::issuer::parse_http_url;
use crate::config::text;
use crate::model::form::{Issues, OneOrMany, form, text_type};
use crate::model::names::{check_identifier, check_single_line};
use crate::policy::issuer::{
    ClientAuth, ClientSecretSource, NameSource, OIDC_CALLBACK_PATH, OidcClient,
};

const DISCOVERY_PATH: &str = "/.well-known/openid-configuration";
const MAX_SECRET_BYTES: u64 = 16 << 10;
/// The flow depends on these.
const RESERVED_PARAMETERS: [&str; 10] = [
    "client_id",
    "client_secret",
    "code_challenge",
    "code_challenge_method",
    "nonce",
    "redirect_uri",
    "response_mode",
    "response_type",
    "scope",
    "state",
];

text_type! {
    ClientId, None, |text| check_single_line(text, 1, 512)
}

text_type! {
    ParameterName, None, |text| check_identifier(text, 64, "_-.")
}

form! {
    pub struct AdminOidcSection {
        /// The provider's issuer URL, exactly as the provider spells it.
        issuer: String [required],
        client_id: ClientId [required],
        /// The environment variable that holds the client secret. A public client has none.
        client_secret_env: String,
        /// A file that holds the client secret, in place of the variable.
        client_secret_file: String,
        /// How the secret is sent. By default `client_secret_basic`, if the provider offers it.
        client_auth: ClientAuth,
        /// The admin port's address as browsers see it, and then `/console/oidc/callback`.
        redirect_url: String [required],
        /// By default `email` and `profile`. `openid` is always asked for.
        scopes: OneOrMany<String>,
        /// Further parameters of the authorization request, such as `prompt`.
        parameters: BTreeMap<ParameterName, String>,
        /// Whether to add the claims of the provider's userinfo endpoint. True by default.
        userinfo: bool,
        ..mapping: ClaimMappingFields,
    }
}

impl AdminOidcSection {
    /// `None` if a part is missing or bad, which has been reported.
    pub fn compile(self, issues: &mut Issues) -> Option<OidcClient> {
        let discovery_url = issues.within("issuer", |issues| {
            issues.check(discovery_url(self.issuer.as_ref()?))
        });
        let redirect_url = issues.within("redirect_url", |issues| {
            issues.check(parse_redirect_url(self.redirect_url.as_ref()?))
        });
        let secret = self.compile_secret(issues);
        let mut parameters = BTreeMap::new();
        for (name, value) in self.parameters.unwrap_or_default() {
            if RESERVED_PARAMETERS.contains(&&*name) {
                let reason = "The sign-in depends on this parameter, so it cannot be set here.";
                issues.invalid(&format!("parameters.{name}"), reason);
            }
            parameters.insert(name.to_string(), value);
        }

        let names_people = self.mapping.platform_admins.is_some() || self.mapping.maps_members();
        if !names_people && !issues.has_issue_in(&["platform_admins", "org", "orgs", "roles"]) {
            let reason = "Say who may sign in: give `platform_admins`, or `org` and `roles`.";
            issues.add("invalid", reason);
        }
        let name = match self.mapping.name_claim() {
            Some(claim) => NameSource::VerifiedClaim(claim),
            None => NameSource::EmailOrSub,
        };
        let mapping = self.mapping.compile(name, issues);
        Some(OidcClient {
            issuer: self.issuer?,
            discovery_url: discovery_url?,
            client_id: self.client_id?.to_string(),
            secret,
            client_auth: self.client_auth,
            redirect_url: redirect_url?,
            scopes: compile_scopes(self.scopes),
            parameters,
            reads_userinfo: self.userinfo.unwrap_or(true),
            mapping,
        })
    }

    fn compile_secret(&self, issues: &mut Issues) -> Option<ClientSecretSource> {
        match (&self.client_secret_env, &self.client_secret_file) {
            (Some(variable), None) => issues.within("client_secret_env", |issues| {
                let secret = issues.check(read_variable(variable))?;
                Some(ClientSecretSource::Value(secret))
            }),
            (None, Some(file)) => issues.within("client_secret_file", |issues| {
                let file = PathBuf::from(file);
                issues.check(read_client_secret(&file))?;
                Some(ClientSecretSource::File(file))
            }),
            (Some(_), Some(_)) => {
                let reason = "Give only one of `client_secret_env` and `client_secret_file`.";
                issues.invalid("client_secret_file", reason);
                None
            }
            (None, None) => {
                if self.client_auth.is_some() {
                    let reason = "There is no secret to send. Give `client_secret_env` or \
                                  `client_secret_file`, or remove this for a public client.";
                    issues.invalid("client_auth", reason);
                }
                None
            }
        }
    }
}

fn discovery_url(issuer: &str) -> Result<Url, &'static str> {
    parse_plain_url(issuer)?;
    if issuer.ends_with(DISCOVERY_PATH) {
        return Err("Leave out `/.well-known/openid-configuration`. Keyward adds it.");
    }
    parse_http_url(&format!("{}{DISCOVERY_PATH}", issuer.trim_end_matches('/')))
}

fn parse_redirect_url(text: &str) -> Result<Url, String> {
    let url = parse_plain_url(text)?;
    if url.path() != OIDC_CALLBACK_PATH {
        return Err(format!(
            "The path must be {OIDC_CALLBACK_PATH}, as in \
             https://keyward.example.com{OIDC_CALLBACK_PATH}."
        ));
    }
    Ok(url)
}

fn parse_plain_url(text: &str) -> Result<Url, &'static str> {
    let url = parse_http_url(text)?;
    let has_user = !url.username().is_empty() || url.password().is_some();
    if has_user || url.query().is_some() || url.fragment().is_some() {
        return Err("Expected a URL without a user, a query or a fragment.");
    }
    Ok(url)
}

/// An entry may hold several, with spaces between them, which is how providers' docs write them.
fn compile_scopes(given: Option<OneOrMany<String>>) -> Vec<String> {
    let entries = given.map_or_else(|| vec!["email profile".into()], |list| list.0);
    let mut scopes = vec!["openid".to_owned()];
    for scope in entries.iter().flat_map(|entry| entry.split_whitespace()) {
        if !scopes.iter().any(|earlier| earlier == scope) {
            scopes.push(scope.into());
        }
    }
    scopes
}

fn read_variable(name: &str) -> Result<SecretString, &'static str> {
    let value = std::env::var(name).unwrap_or_default();
    if value.trim().is_empty() {
        return Err("No environment variable of this name is set, or it is empty.");
    }
    Ok(value.trim().into())
}

pub fn read_client_secret(file: &Path) -> Result<SecretString, String> {
    let content = text::read_to_string(file, MAX_SECRET_BYTES)
        .map_err(|error| format!("This file cannot be read: {error}"))?;
    if content.trim().is_empty() {
        return Err("This file is empty.".into());
    }
    Ok(content.trim().into())
}
