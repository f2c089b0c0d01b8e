//! The fields of every section that trusts a JWT issuer.

use url::Url;

use crate::model::form::{Issues, OneOrMany, form};
use crate::policy::issuer::{Issuer, JwksSource};

form! {
    pub struct IssuerFields {
        /// Where the issuer publishes its keys. Give this or `jwks_file`.
        jwks_url: String,
        jwks_file: String,
        /// Must equal the token's `iss`. A list is for an issuer that has several spellings.
        issuer: OneOrMany<String> [required],
        /// Must be among the token's `aud`. Of a list, any one will do.
        audience: OneOrMany<String> [required],
        /// The claim that is read in place of `aud`, such as `client_id`.
        audience_claim: String,
    }
}

impl IssuerFields {
    pub fn compile(self, issues: &mut Issues) -> Option<Issuer> {
        let keys = match (self.jwks_url, self.jwks_file) {
            (Some(url), None) => issues
                .within("jwks_url", |issues| issues.check(parse_http_url(&url)))
                .map(JwksSource::Url),
            (None, Some(file)) => Some(JwksSource::File(file.into())),
            _ => issues.check(Err("Give exactly one of `jwks_url` and `jwks_file`.")),
        };
        Some(Issuer {
            keys: keys?,
            names: self.issuer?.0,
            audiences: self.audience?.0,
            audience_claim: self.audience_claim.unwrap_or_else(|| "aud".into()),
        })
    }
}

pub(super) fn parse_http_url(text: &str) -> Result<Url, &'static str> {
    match Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        _ => Err("Expected an https:// or http:// URL."),
    }
}
