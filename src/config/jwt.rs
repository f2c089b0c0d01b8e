//! The config's `admin` section, and what every section that trusts a JWT issuer has.

use url::Url;

use crate::model::form::{Issues, form};
use crate::model::limits::Limits;
use crate::policy::issuer::{Issuer, KeySource, PeopleIssuer};

form! {
    pub struct IssuerFields {
        /// Where the issuer publishes its keys. Give this or `jwks_file`.
        jwks_url: String,
        jwks_file: String,
        /// Must equal the token's `iss`.
        issuer: String [required],
        /// Must be among the token's `aud`.
        audience: String [required],
    }
}

impl IssuerFields {
    pub fn compile(self, issues: &mut Issues) -> Option<Issuer> {
        let keys = match (self.jwks_url, self.jwks_file) {
            (Some(url), None) => issues
                .within("jwks_url", |issues| issues.check(parse_http_url(&url)))
                .map(KeySource::Url),
            (None, Some(file)) => Some(KeySource::File(file.into())),
            _ => issues.check(Err("Give exactly one of `jwks_url` and `jwks_file`.")),
        };
        Some(Issuer {
            keys: keys?,
            issuer: self.issuer?,
            audience: self.audience?,
        })
    }
}

pub(super) fn parse_http_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("Expected an https:// or http:// URL.")
}

form! {
    pub struct AdminSection {
        /// Lets people call the REST API with their identity provider's tokens.
        jwt: Option<AdminJwtSection>,
        /// How many calls each key may make to the REST API. People and the admin token are not limited.
        limits: Limits,
    }
}

form! {
    pub struct AdminJwtSection {
        claims: AdminClaims,
        ..trust: IssuerFields,
    }
}

form! {
    /// The name of each claim, where it is not the usual one. A dotted name may reach into a nested object.
    pub struct AdminClaims {
        sub: String,
        org: String,
        role: String,
        workspace: String,
    }
}

impl AdminSection {
    pub fn compile(self, issues: &mut Issues) -> Option<PeopleIssuer> {
        let AdminJwtSection { claims, trust } = self.jwt.flatten()?;
        let claims = claims.unwrap_or_default();
        Some(PeopleIssuer {
            issuer: issues.within("admin.jwt", |issues| trust.compile(issues))?,
            sub: claims.sub.unwrap_or_else(|| "sub".into()),
            org: claims.org.unwrap_or_else(|| "org".into()),
            role: claims.role.unwrap_or_else(|| "role".into()),
            workspace: claims.workspace.unwrap_or_else(|| "workspace".into()),
        })
    }
}
