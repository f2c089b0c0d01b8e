//! `envoy.service.ratelimit.v3.RateLimitService`.

use std::sync::Arc;

use envoy_types::pb::envoy::service::ratelimit::v3::rate_limit_response::Code;
use envoy_types::pb::envoy::service::ratelimit::v3::rate_limit_service_server::{
    RateLimitService, RateLimitServiceServer,
};
use envoy_types::pb::envoy::service::ratelimit::v3::{RateLimitRequest, RateLimitResponse};
use tonic::{Request, Response, Status};

use super::{header, metadata};
use crate::model::problem::{self, CONTENT_TYPE};
use crate::model::time::Timestamp;
use crate::quota::{Descriptor, Limiter};
use crate::telemetry::{METRICS, Span, Throttle, log_refusal};

const DOMAIN: &str = "keyward";
const ENTRY: &str = "quota";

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
        let Descriptor {
            request,
            fails_closed,
            charge,
        } = descriptor(call.get_ref()).map_err(miswired)?;
        let span = Span::continuing("keyward.rate_limit", call.metadata());
        let result = self.0.spend(&charge, fails_closed, Timestamp::now()).await;
        let refusal = result.as_ref().map_or_else(
            |problem| Some(problem.code),
            |result| (!result.admitted).then_some(problem::Code::RateLimited),
        );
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
        // An error is the only way to make the filter that fails closed answer 503.
        let result = result.map_err(|problem| Status::unavailable(problem.reason))?;
        let mut response = RateLimitResponse {
            overall_code: if result.admitted {
                Code::Ok
            } else {
                Code::OverLimit
            }
            .into(),
            response_headers_to_add: result
                .headers()
                .map(|(name, value)| header(name, value))
                .collect(),
            // Tells the Envoy config to drop the upstream's own copies of those headers.
            dynamic_metadata: result
                .admitted
                .then(|| metadata([("admitted", "true".into())])),
            ..RateLimitResponse::default()
        };
        if let Some(problem) = result.problem() {
            log_refusal(
                request,
                &problem,
                !result.admitted,
                format_args!("a request: {}", problem.reason),
            );
            if !result.admitted {
                response.raw_body = problem.to_json(request).into();
                response
                    .response_headers_to_add
                    .push(header("content-type", CONTENT_TYPE.into()));
                response
                    .response_headers_to_add
                    .push(header("cache-control", "no-store".into()));
            }
        }
        Ok(Response::new(response))
    }
}

fn descriptor(request: &RateLimitRequest) -> Result<Descriptor, String> {
    if request.domain != DOMAIN {
        let sent: String = request.domain.chars().take(64).collect();
        return Err(format!(
            "the rate limit domain is {sent:?}, and Keyward serves only {DOMAIN:?}"
        ));
    }
    let entry = request
        .descriptors
        .iter()
        .flat_map(|descriptor| &descriptor.entries)
        .find(|entry| entry.key == ENTRY);
    let entry =
        entry.ok_or_else(|| format!("the rate limit call has no descriptor entry {ENTRY:?}"))?;
    Descriptor::decode(entry.value.as_bytes())
        .ok_or_else(|| format!("the descriptor entry {ENTRY:?} is not one that ext_authz made"))
}

/// A filter that fails open hides this error from everyone, so it is logged.
fn miswired(reason: String) -> Status {
    static MISTAKES: Throttle = Throttle::per_second(5);
    if MISTAKES.allows() {
        tracing::error!("{reason}; check the rate limit filters in the Envoy config");
    }
    Status::invalid_argument(reason)
}
