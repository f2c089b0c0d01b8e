//! The JWT issuers that the config trusts.

use std::path::PathBuf;

use url::Url;

/// Where an issuer's JWKS is loaded from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum JwksSource {
    Url(Url),
    File(PathBuf),
}

#[derive(Debug, Clone)]
pub struct Issuer {
    pub keys: JwksSource,
    pub issuer: String,
    pub audience: String,
}

/// The issuer of the tokens that people call the REST API with, and the names of its claims.
#[derive(Debug)]
pub struct PeopleIssuer {
    pub issuer: Issuer,
    pub sub: String,
    pub org: String,
    pub role: String,
    pub workspace: String,
}

/// The issuer of the tokens in `x-viewer-token`, and the names of its claims.
#[derive(Debug)]
pub struct ViewerIssuer {
    pub issuer: Issuer,
    pub sub: String,
    pub team: String,
    pub groups: String,
    /// `None` if the token's workspace is not checked.
    pub workspace: Option<String>,
}
