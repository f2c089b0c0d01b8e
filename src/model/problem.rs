//! Every refusal, and the one table from its code to its status.

use std::borrow::Cow;
use std::fmt;

use serde::Serialize;
use utoipa::ToSchema;

use super::time::Timestamp;

pub const CONTENT_TYPE: &str = "application/problem+json";
pub const REQUEST_ID_HEADER: &str = "x-keyward-request";
/// The `WWW-Authenticate` value of a 401, where the config names no other scheme.
pub const CHALLENGE: &str = "Bearer realm=\"keyward\"";

/// Declares [`Code`] from rows of a variant, its HTTP status, its published code and its title.
macro_rules! codes {
    ($($variant:ident: $status:literal $code:literal $title:literal,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub enum Code { $($variant),* }

        impl Code {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn status(self) -> u16 {
                match self { $(Self::$variant => $status),* }
            }

            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $code),* }
            }

            fn title(self) -> &'static str {
                match self { $(Self::$variant => $title),* }
            }
        }
    };
}

codes! {
    AmbiguousPath: 400 "ambiguous_path" "Ambiguous Path",
    SiteRequired: 400 "site_required" "Site Required",
    ValidationFailed: 400 "validation_failed" "Validation Failed",
    KeyMissing: 401 "key_missing" "Key Missing",
    KeyInvalid: 401 "key_invalid" "Key Invalid",
    KeyRevoked: 401 "key_revoked" "Key Revoked",
    KeyExpired: 401 "key_expired" "Key Expired",
    CreditsExhausted: 402 "credits_exhausted" "Credits Exhausted",
    RouteNotMapped: 403 "route_not_mapped" "Route Not Mapped",
    ApiKeyNotAllowed: 403 "api_key_not_allowed" "API Key Not Allowed",
    SubscriptionInactive: 403 "subscription_inactive" "Subscription Inactive",
    WorkspaceSuspended: 403 "workspace_suspended" "Workspace Suspended",
    IpNotAllowed: 403 "ip_not_allowed" "IP Not Allowed",
    OriginNotAllowed: 403 "origin_not_allowed" "Origin Not Allowed",
    UseCaseNotAllowed: 403 "use_case_not_allowed" "Use Case Not Allowed",
    ReadOnlyKey: 403 "read_only_key" "Read-Only Key",
    InsufficientPermissions: 403 "insufficient_permissions" "Insufficient Permissions",
    HeaderRequired: 403 "header_required" "Header Required",
    RedirectUriNotAllowed: 403 "redirect_uri_not_allowed" "Redirect URI Not Allowed",
    OverrideNotAllowed: 403 "override_not_allowed" "Override Not Allowed",
    ViewerRequired: 403 "viewer_required" "Viewer Required",
    UpgradeNotAllowed: 403 "upgrade_not_allowed" "Upgrade Not Allowed",
    GrpcNotAllowed: 403 "grpc_not_allowed" "gRPC Not Allowed",
    CostExceedsLimit: 403 "cost_exceeds_limit" "Cost Exceeds Limit",
    NotFound: 404 "not_found" "Not Found",
    MethodNotAllowed: 405 "method_not_allowed" "Method Not Allowed",
    RequestTimeout: 408 "request_timeout" "Request Timeout",
    SlugTaken: 409 "slug_taken" "Slug Taken",
    SiteIdTaken: 409 "site_id_taken" "Site Id Taken",
    InUse: 409 "in_use" "In Use",
    KeyLimitReached: 409 "key_limit_reached" "Key Limit Reached",
    SubscriberLimitReached: 409 "subscriber_limit_reached" "Subscriber Limit Reached",
    SiteLimitReached: 409 "site_limit_reached" "Site Limit Reached",
    GrantLimitReached: 409 "grant_limit_reached" "Grant Limit Reached",
    IdempotencyKeyReused: 409 "idempotency_key_reused" "Idempotency Key Reused",
    KeyReplaced: 409 "key_replaced" "Key Replaced",
    AlreadySubmitted: 409 "already_submitted" "Already Submitted",
    PayloadTooLarge: 413 "payload_too_large" "Payload Too Large",
    TooManyFailures: 429 "too_many_failures" "Too Many Failures",
    RateLimited: 429 "rate_limited" "Rate Limited",
    Internal: 500 "internal_error" "Internal Error",
    UnshapeableResponse: 502 "unshapeable_response" "Unshapeable Response",
    ShapingNotWired: 503 "shaping_not_wired" "Shaping Not Wired",
    MeteringNotWired: 503 "metering_not_wired" "Metering Not Wired",
    Unavailable: 503 "unavailable" "Unavailable",
}

impl Code {
    pub fn from_name(name: &[u8]) -> Option<Self> {
        let mut codes = Self::ALL.iter().copied();
        codes.find(|code| code.as_str().as_bytes() == name)
    }

    /// Makes a refusal with this code. The client is sent the reason.
    pub fn because(self, reason: impl Into<Cow<'static, str>>) -> Problem {
        Problem {
            code: self,
            reason: reason.into(),
            field_issues: Vec::new(),
            hint: None,
            retry_after: None,
            limit: None,
        }
    }
}

/// One bad field. `reason` never repeats the value, which could be a secret pasted in the wrong place.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
pub struct FieldIssue {
    /// `required`, `unknown_field`, `immutable`, `wrong_type` or `invalid`.
    pub code: &'static str,
    pub reason: String,
    /// Dotted, such as `limits.hour` or `allowed_ips[2]`.
    pub path: String,
}

/// A refusal, by the gateway or by the REST API.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Problem {
    pub code: Code,
    pub reason: Cow<'static, str>,
    pub field_issues: Vec<FieldIssue>,
    /// What the log and `explain` add to the reason. The client is never sent it.
    pub hint: Option<&'static str>,
    /// The `Retry-After` in seconds, where a REST call must wait for longer than a moment.
    pub retry_after: Option<u32>,
    /// The name of the limit that refused the request.
    pub limit: Option<Box<str>>,
}

impl Problem {
    pub fn with_hint(self, hint: &'static str) -> Self {
        Self {
            hint: Some(hint),
            ..self
        }
    }

    /// Always the same words, so that another tenant's resource cannot be told from a missing one.
    pub fn not_found() -> Self {
        Code::NotFound.because("There is no such resource.")
    }

    /// For an admin. It names only the kind of thing, so another tenant's still reads like a
    /// missing one, and a secret that was pasted in place of a name is not repeated.
    pub fn no_such(kind: &str) -> Self {
        Code::NotFound.because(format!("There is no such {kind}."))
    }

    pub fn unavailable() -> Self {
        Code::Unavailable.because("Keyward cannot reach its store. Try again shortly.")
    }

    pub fn validation(field_issues: Vec<FieldIssue>) -> Self {
        let reason = match field_issues.as_slice() {
            [only] if only.path.is_empty() => only.reason.clone(),
            [only] => format!("{}: {}", only.path, only.reason),
            several => format!("{} fields are not valid.", several.len()),
        };
        Self {
            field_issues,
            ..Code::ValidationFailed.because(reason)
        }
    }

    pub fn to_json(&self, id: RequestId) -> String {
        let status = self.code.status();
        let issues = self.field_issues.as_slice();
        let body = ProblemBody {
            r#type: "about:blank",
            title: self.code.title(),
            status,
            code: self.code.as_str(),
            reason: &self.reason,
            instance: id.to_string(),
            retryable: matches!(status, 408 | 425 | 429 | 500 | 502 | 503 | 504),
            limit: self.limit.as_deref(),
            field: match issues {
                [only] => Some(&only.path),
                _ => None,
            },
            field_issues: (!issues.is_empty()).then_some(issues),
        };
        serde_json::to_string(&body).unwrap_or_default()
    }
}

/// A refusal, as RFC 9457 lays it out.
#[derive(Serialize, ToSchema)]
#[schema(as = Problem)]
pub struct ProblemBody<'a> {
    r#type: &'a str,
    title: &'a str,
    status: u16,
    /// Stable, for programs to branch on.
    code: &'a str,
    reason: &'a str,
    /// Equals the `x-keyward-request` header, and is in the log.
    instance: String,
    retryable: bool,
    /// The limit that refused the request: its name in the config, `plan`, or `route` for a route's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    limit: Option<&'a str>,
    /// The bad field, when there is just one.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    field_issues: Option<&'a [FieldIssue]>,
}

/// Names one request in its answer, its log line and its usage row.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct RequestId(pub u128);

impl RequestId {
    const RANDOM_BITS: u32 = 80;

    pub fn generate() -> Self {
        Self(rand::random())
    }

    /// 48 bits of the time, and then 80 random ones. So the request log finds it by its time, and
    /// needs no index of ids.
    pub fn decided_at(now: Timestamp) -> Self {
        let random = rand::random::<u128>() >> (u128::BITS - Self::RANDOM_BITS);
        Self(((now.0 as u128) << Self::RANDOM_BITS) | random)
    }

    /// Means nothing unless [`Self::decided_at`] made the id.
    pub fn time(self) -> Timestamp {
        Timestamp((self.0 >> Self::RANDOM_BITS) as i64)
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Some(Self(u128::from_be_bytes(bytes.try_into().ok()?)))
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = [0; 32];
        hex::encode_to_slice(self.0.to_be_bytes(), &mut digits).map_err(|_| fmt::Error)?;
        f.write_str(std::str::from_utf8(&digits).map_err(|_| fmt::Error)?)
    }
}
