//! What every REST request goes through on the way to its handler. No handler runs, and no body is
//! read, before the request is authenticated.

use std::sync::Arc;

use axum::extract::rejection::RawPathParamsRejection;
use axum::extract::{RawPathParams, Request};
use axum::response::Response;

use super::auth::authenticate;
use super::extract::Extract;
use super::reply::{Reply, add_quota_headers, problem_response, success_response};
use crate::manage::{Call, Manager, Result};
use crate::model::problem::Problem;

/// A path that could not be decoded is refused only after authentication, like any other mistake.
pub type PathParams = std::result::Result<RawPathParams, RawPathParamsRejection>;

/// Authenticates the request, counts it against `admin.limits`, reads its input and runs `handler`.
pub async fn dispatch<const N: usize, I, O, F>(
    manager: Arc<Manager>,
    path_params: PathParams,
    request: Request,
    handler: impl Fn(Call, [String; N], I) -> F,
) -> Response
where
    I: Extract,
    O: Reply,
    F: Future<Output = Result<O>>,
{
    let (head, body) = request.into_parts();
    let call = match authenticate(&manager, &head).await {
        Ok(call) => call,
        Err(problem) => return problem_response(&problem),
    };
    let quota = match call.spend_admin_limit().await {
        Ok(quota) => quota,
        Err(problem) => return problem_response(&problem),
    };

    let outcome = async {
        if let Some(problem) = quota.refusal {
            return Err(problem);
        }
        let path_values = path_values(path_params)?;
        let input = I::extract(Request::from_parts(head, body)).await?;
        handler(call.with_current_time(), path_values, input).await
    };
    let mut response = match outcome.await {
        Ok(reply) => success_response(reply),
        Err(problem) => problem_response(&problem),
    };
    add_quota_headers(&mut response, quota.headers);
    response
}

/// The values of the path's parameters, in the path's order.
fn path_values<const N: usize>(params: PathParams) -> Result<[String; N]> {
    let params = params.map_err(|_| Problem::not_found())?;
    // PostgreSQL fails on a NUL. No name holds its replacement either, so the look-up finds
    // nothing.
    let values: Vec<String> = params
        .iter()
        .map(|(_, value)| value.replace('\0', "\u{fffd}"))
        .collect();
    values.try_into().map_err(|_| Problem::not_found())
}
