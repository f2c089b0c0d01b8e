//! What to change, for each way in which a check fails.

use super::gateway::Answer;

const NOT_ASKED: &str = "\
The proxy did not ask Keyward, or went on without its answer.
Envoy: run ext_authz on every route, with `failure_mode_allow: false`.
Istio: the AuthorizationPolicy must be in the proxy's namespace and select its labels. Traffic from \
an ingress meets a waypoint only if the Service has `istio.io/ingress-use-waypoint`.
Envoy Gateway: the SecurityPolicy's status must be Accepted, and not Conflicted or Overridden.";
const NO_KEYWARD: &str = "\
The proxy cannot reach Keyward's gRPC port, or Keyward cannot reach PostgreSQL or Redis.
Check Keyward's /readyz, the address that ext_authz names, and any policy between the two.
Istio: the provider must be in the mesh's `extensionProviders`.";
const OTHER_DATABASE: &str = "\
The gateway's Keyward does not know a key that --url has just made. Both must use one database.";
const KEY_LOST: &str = "\
The key did not reach Keyward. Either something on the way drops it, the gateway's Keyward has \
other `auth` settings, or two proxies check the request and the first removes the key.";
const OTHER_CONFIG: &str = "\
The REST API's config lets this request pass. So the gateway's Keyward has another config, or \
something on the way changes the path or the host.";
const NO_FILTER: &str = "\
Envoy has no ext_proc filter for Keyward. Add the one that `keyward init` writes, with its context \
extensions. On Istio, use the overlay. A waypoint and Envoy Gateway cannot have it.";

pub const NOT_SHAPED: &str = "\
Envoy says `keyward_shaping`, and the filter `keyward.shaping` does not run. Profiles hide nothing.
Add the filter after ext_authz, or remove that context extension. On Istio, check that the \
EnvoyFilter still applies to this version.";
pub const NO_UPSTREAM: &str = "\
Keyward let the request pass, and the upstream did not serve it. Check the proxy's route and cluster.";
pub const NOT_COUNTED: &str = "\
The request was not counted. Envoy says `keyward_ratelimit`, and its rate limit filters are \
missing, come before ext_authz, name a domain other than `keyward`, or cannot reach Keyward.
`keyward.quota` counts routes with `on_quota_error: open`, and `keyward.quota_strict` the others.
Mend them, or set `quota.mode: inline`, which needs none.";
pub const COUNTED_APART: &str = "\
The request was counted, but not with the first. Give every replica the same `redis_url`, and see \
that it can reach Redis.";
pub const NO_REDIS: &str = "\
Redis is out of reach. Meanwhile each replica counts by itself, and prepaid requests and routes \
with `on_quota_error: closed` get 503.";
pub const CACHED: &str = "\
This route is `cacheable`, so a cache in front may have answered. Name another path.";
pub const NO_USAGE: &str = "\
The proxy's gRPC access log does not reach Keyward.
Envoy: add the access log `keyward` that `keyward init` writes.
Istio: the Telemetry must be in the proxy's own namespace, and be the only one that selects it. Its \
provider must be in the mesh's `extensionProviders`.
Envoy Gateway: the Gateway must name the EnvoyProxy that has the access log.
If the log does arrive, a replica must run the service `usage`. --wait gives it longer.";
pub const STALE: &str = "\
Something answers from before the revocation: a cache in front of the proxy, or a replica that \
cannot reach PostgreSQL. Check each replica's /readyz and log.";

/// For an answer that is not the one that the REST API's config would give.
pub fn diagnose(answer: &Answer) -> String {
    let Some(refusal) = &answer.refusal else {
        return diagnose_other_answer(answer);
    };
    let advice = match refusal.code.as_str() {
        "unavailable" => NO_KEYWARD,
        "key_invalid" => OTHER_DATABASE,
        "key_missing" => KEY_LOST,
        "shaping_not_wired" | "metering_not_wired" => NO_FILTER,
        "too_many_failures" => "This address has tried many unknown keys. Wait for a minute.",
        "rate_limited" if refusal.limit.is_some() => {
            "Wait until it has room, or name another path."
        }
        _ => OTHER_CONFIG,
    };
    format!("{}\n{advice}", refusal.reason)
}

fn diagnose_other_answer(answer: &Answer) -> String {
    let status = answer.status.as_u16();
    if answer.has_request_id {
        return match status {
            500.. => NO_UPSTREAM.into(),
            _ => "Keyward let it pass. The gateway's Keyward has another config, in which this \
                  route is open or `auth.mode` is not `enforce`."
                .into(),
        };
    }
    match status {
        300..400 => "This is a redirect, which is not followed. Name the URL that it leads to, \
                     such as the one with https."
            .into(),
        404 => format!(
            "The proxy may have no route for this host and path. Name one that it serves; --header \
             can give the host.\nOtherwise: {NOT_ASKED}"
        ),
        403 | 500.. => format!("{NO_KEYWARD}\nOtherwise: {NOT_ASKED}"),
        _ => NOT_ASKED.into(),
    }
}
