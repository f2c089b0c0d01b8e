//! `envoy.service.ratelimit.v3.RateLimitService`: spends the quota that a check left to it.

use std::sync::Arc;

use envoy_types::pb::envoy::config::core::v3::HeaderValue;
use envoy_types::pb::envoy::service::ratelimit::v3::rate_limit_response::Code;
use envoy_types::pb::envoy::service::ratelimit::v3::rate_limit_service_server::{
    RateLimitService, RateLimitServiceServer,
};
use envoy_types::pb::envoy::service::ratelimit::v3::{RateLimitRequest, RateLimitResponse};
use tonic::metadata::MetadataValue;
use tonic::{Request, Response, Status};

use super::metadata;
use crate::gateway::LocalReply;
use crate::model::problem::{self, Problem, RequestId};
use crate::model::time::Timestamp;
use crate::policy::QuotaHeaders;
use crate::quota::{Descriptor, DescriptorError, Limiter, QuotaResult};
use crate::telemetry::{METRICS, Span, Throttle, log_refusal};

const DOMAIN: &str = "keyward";
const ENTRY: &str = "quota";

/// Envoy's rate limit filter is not set up for Keyward.
#[derive(Debug, thiserror::Error)]
enum BadCall {
    #[error("the rate limit domain is {0:?}, and Keyward serves only {DOMAIN:?}")]
    Domain(String),
    #[error("the rate limit call has no descriptor entry {ENTRY:?}")]
    NoEntry,
    #[error("the descriptor entry {ENTRY:?} is not one that ext_authz made")]
    ForeignEntry,
}

pub struct RateLimit(Arc<Limiter>);

pub fn rate_limit_service(limiter: Arc<Limiter>) -> RateLimitServiceServer<RateLimit> {
    RateLimitServiceServer::new(RateLimit(limiter))
}

#[tonic::async_trait]
impl RateLimitService for RateLimit {
    async fn should_rate_limit(
        &self,
        call: Request<RateLimitRequest>,
    ) -> Result<Response<RateLimitResponse>, Status> {
        let text = find_descriptor(call.get_ref()).map_err(report_bad_call)?;
        let Descriptor {
            request,
            fails_closed,
            charge,
        } = match Descriptor::decode(text.as_bytes()) {
            Ok(descriptor) => descriptor,
            Err(DescriptorError::Foreign) => return Err(report_bad_call(BadCall::ForeignEntry)),
            Err(DescriptorError::Unreadable) => return Ok(Response::new(refuse_unreadable())),
        };
        let span = Span::continuing("keyward.rate_limit", call.metadata());
        let result = self.0.spend(&charge, fails_closed, Timestamp::now()).await;
        let refusal = match &result {
            Ok(result) if result.is_admitted() => None,
            Ok(_) => Some(problem::Code::RateLimited),
            Err(problem) => Some(problem.code),
        };
        match refusal {
            Some(code) => METRICS
                .rate_limit_calls
                .with_label_values(&[code.as_str()])
                .inc(),
            None => METRICS.rate_limit_allowed.inc(),
        }
        if let Some(span) = span {
            span.end(request, refusal);
        }
        let result = result.map_err(unavailable_without_retry)?;
        Ok(Response::new(to_response(&result, request)))
    }
}

/// An error is the only way to make the filter that fails closed answer 503.
///
/// Envoy retries `UNAVAILABLE`, which is how a sidecar reports a dead replica. This call must not
/// be repeated, since Redis may have counted it. Envoy retries no response that has this header.
fn unavailable_without_retry(problem: Problem) -> Status {
    let mut status = Status::unavailable(problem.reason);
    status
        .metadata_mut()
        .insert("x-envoy-ratelimited", MetadataValue::from_static("true"));
    status
}

fn to_response(result: &QuotaResult<'_>, id: RequestId) -> RateLimitResponse {
    let headers = result.headers(QuotaHeaders::USUAL).into_iter();
    let mut response = RateLimitResponse {
        response_headers_to_add: headers.map(|(name, value)| header(name, value)).collect(),
        ..RateLimitResponse::default()
    };
    if result.is_admitted() {
        response.overall_code = Code::Ok.into();
        // Tells the Envoy config to drop the upstream's own copies of those headers.
        response.dynamic_metadata = Some(metadata::to_struct([("admitted", "true".into())]));
    }

    // A limit in shadow mode admits a request and still has a problem with it.
    if let Some(problem) = result.problem() {
        let is_gateway_enforcing = true;
        result.count_in_metrics(is_gateway_enforcing);
        let is_refused = !result.is_admitted();
        log_refusal(
            id,
            &problem,
            is_refused,
            format_args!("a request: {}", problem.reason),
        );
        if is_refused {
            refuse(&mut response, problem, id);
        }
    }
    response
}

/// Envoy answers 429 whatever the problem is. Only a check of release 0.1.0 leaves this service a
/// charge that deserves another status.
fn refuse(response: &mut RateLimitResponse, problem: Problem, id: RequestId) {
    let problem = Problem {
        code: problem::Code::RateLimited,
        ..problem
    };
    // The quota of a gRPC call is never left to this service.
    let reply = LocalReply::refusal(&problem, id, false);
    response.overall_code = Code::OverLimit.into();
    response.raw_body = reply.body.into();
    for (name, value) in reply.headers {
        response
            .response_headers_to_add
            .push(header(&name, value.into_owned()));
    }
}

/// For a descriptor from a later release. An error would let its request pass uncounted.
fn refuse_unreadable() -> RateLimitResponse {
    static LINES: Throttle = Throttle::per_second(5);
    if LINES.allows() {
        tracing::error!(
            "a request was refused, since its descriptor entry {ENTRY:?} is not one that this \
             release can read; check that it comes from ext_authz, and finish any upgrade"
        );
    }
    let code = problem::Code::RateLimited;
    METRICS
        .rate_limit_calls
        .with_label_values(&[code.as_str()])
        .inc();
    let mut response = RateLimitResponse {
        response_headers_to_add: vec![header("retry-after", "1".into())],
        ..RateLimitResponse::default()
    };
    let problem = code.because("The quota could not be counted. Try again shortly.");
    refuse(&mut response, problem, RequestId::generate());
    response
}

/// Envoy ignores `raw_value` in this service's responses.
fn header(name: &str, value: String) -> HeaderValue {
    HeaderValue {
        key: name.into(),
        value,
        raw_value: Vec::new(),
    }
}

fn find_descriptor(request: &RateLimitRequest) -> Result<&str, BadCall> {
    if request.domain != DOMAIN {
        return Err(BadCall::Domain(request.domain.chars().take(64).collect()));
    }
    let entry = request
        .descriptors
        .iter()
        .flat_map(|descriptor| &descriptor.entries)
        .find(|entry| entry.key == ENTRY)
        .ok_or(BadCall::NoEntry)?;
    Ok(&entry.value)
}

/// A filter that fails open hides this error from everyone, so it is logged.
fn report_bad_call(error: BadCall) -> Status {
    static LINES: Throttle = Throttle::per_second(5);
    if LINES.allows() {
        tracing::error!("{error}; check the rate limit filters in the Envoy config");
    }
    Status::invalid_argument(error.to_string())
}
