//! A request that might be sent, and what would become of it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::Serialize;
use utoipa::ToSchema;

use super::credits::Holder;
use super::form::{Capped, Nullable, choice, form, text_type};
use super::limits::WindowState;
use super::meter::MeterName;
use super::names::{KeyId, check_identifier};

text_type! {
    /// An HTTP method, or the name of a header.
    Token, None, |text| check_identifier(text, 128, "-_.")
}

form! {
    pub struct Question {
        /// Of a stored key, or of a static key of this workspace.
        key_id: KeyId [required],
        /// `GET` unless given.
        method: Token,
        host: Nullable<String>,
        /// With its query, if it has one.
        path: String [required],
        origin: Nullable<String>,
        ip: Nullable<IpAddr>,
        /// Sent as `X-Site-Id`.
        site: Nullable<String>,
        /// Any further headers.
        headers: Capped<BTreeMap<Token, String>, 100>,
    }
}

choice! {
    Outcome { Passed = "passed", Failed = "failed", Skipped = "skipped", }
}

#[derive(Debug, Serialize, ToSchema)]
pub struct Step {
    pub check: &'static str,
    pub outcome: Outcome,
    pub detail: String,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct CreditState {
    /// `workspace`, `subscriber:<id>` or `key:<id>`.
    #[schema(value_type = String)]
    pub holder: Holder,
    pub meter: MeterName,
    /// Without what requests in flight hold.
    pub remaining: u64,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct Explanation {
    pub allowed: bool,
    /// The refusal's, as are `status` and `reason`.
    pub code: Option<&'static str>,
    pub status: Option<u16>,
    pub reason: Option<String>,
    /// The template of the route that matches.
    pub route: Option<String>,
    /// The id of the data profile that would apply, on a route that has data.
    pub profile: Option<String>,
    /// The config's `auth.mode`. Unless it is `enforce`, the request gets through whatever the verdict.
    pub mode: &'static str,
    pub steps: Vec<Step>,
    /// The limit that would refuse the request: its name in the config, `plan`, or `route`.
    pub limit: Option<String>,
    /// Every limit that the request counts against, as it stands. Empty if an earlier check fails.
    pub limits: Vec<WindowState>,
    /// The meter that would be read from the response. Left out if there is none.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(required = false, nullable = false)]
    pub meter: Option<MeterName>,
    /// The balances that the request must fit. Left out if there are none.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub credits: Vec<CreditState>,
}
