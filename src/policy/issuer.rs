//! The JWT issuers that the config trusts.

use std::collections::HashMap;
use std::path::PathBuf;

use url::Url;

use crate::model::names::{RoleName, Slug};

/// Where an issuer's JWKS is loaded from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum JwksSource {
    Url(Url),
    File(PathBuf),
}

#[derive(Debug, Clone)]
pub struct Issuer {
    pub keys: JwksSource,
    /// Each spelling of its name.
    pub names: Vec<String>,
    /// A token must be meant for one of these.
    pub audiences: Vec<String>,
    pub audience_claim: String,
}

/// The issuer of the tokens that people call the REST API with.
#[derive(Debug)]
pub struct PeopleIssuer {
    pub issuer: Issuer,
    pub mapping: ClaimMapping,
}

/// Which person the claims of a verified token stand for. Each string is the name of a claim.
#[derive(Debug)]
pub struct ClaimMapping {
    pub sub: String,
    pub org: OrgSource,
    pub role: String,
    /// What each value of that claim gives. Without this, its values are the names of roles.
    pub roles: Option<HashMap<String, Vec<RoleName>>>,
    pub workspace: String,
}

#[derive(Debug)]
pub enum OrgSource {
    /// This claim holds the slug.
    Claim(String),
    Mapped {
        claim: String,
        orgs: HashMap<String, Slug>,
    },
    Fixed(Slug),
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
