//! The JWT issuers and the OpenID provider that the config trusts.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;

use secrecy::SecretString;
use url::Url;

use crate::model::form::choice;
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

/// Where the console takes an OpenID provider's answer.
pub const OIDC_CALLBACK_PATH: &str = "/console/oidc/callback";
pub const GOOGLE_ISSUER: &str = "https://accounts.google.com";

/// The console, as a client of the OpenID provider at which people sign in.
#[derive(Debug)]
pub struct OidcClient {
    /// Exactly as the provider spells it.
    pub issuer: String,
    pub discovery_url: Url,
    pub client_id: String,
    /// `None` for a public client.
    pub secret: Option<ClientSecretSource>,
    /// `None` leaves the choice to the provider's discovery document.
    pub client_auth: Option<ClientAuth>,
    pub redirect_url: Url,
    /// `openid` is among them.
    pub scopes: Vec<String>,
    /// Added to each authorization request.
    pub parameters: BTreeMap<String, String>,
    pub reads_userinfo: bool,
    pub mapping: ClaimMapping,
}

#[derive(Debug)]
pub enum ClientSecretSource {
    Value(SecretString),
    /// Read at each sign-in, so that a new secret needs no reload.
    File(PathBuf),
}

choice! {
    /// How the client secret is sent: in an `Authorization` header, or in the request's body.
    ClientAuth { Basic = "client_secret_basic", Post = "client_secret_post", }
}

/// Which person the claims of a verified token stand for. Each string is the name of a claim.
#[derive(Debug)]
pub struct ClaimMapping {
    pub name: NameSource,
    /// A platform admin has one of the values of each of these claims. Never empty.
    pub platform_admins: Option<BTreeMap<String, Vec<String>>>,
    /// Whether anybody else is let in, as a member of an organization.
    pub admits_members: bool,
    pub org: OrgSource,
    pub role: String,
    /// What each value of that claim gives. Without this, its values are the names of roles.
    pub roles: Option<HashMap<String, Vec<RoleName>>>,
    pub workspace: String,
}

/// What names a person in the audit log.
#[derive(Debug)]
pub enum NameSource {
    Claim(String),
    /// If this claim holds an email address, that must be verified.
    VerifiedClaim(String),
    /// `email` if it is verified, and otherwise `sub`.
    EmailOrSub,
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
