//! Keeps caches from giving one caller's response to another.
//!
//! A cache knows that `Authorization` makes a response personal, but not that a key header does. Nor does the upstream,
//! which never sees the key.

use super::authorize::{Allowed, RequestContext};
use super::reply::{Decision, Merge};
use crate::model::problem::Problem;

/// Caches that understand one of these obey it in place of `Cache-Control`.
const OVERRULING: [(&str, &str); 5] = [
    ("x-accel-expires", "0"),
    ("surrogate-control", "no-store"),
    ("cdn-cache-control", "no-store"),
    ("cloudflare-cdn-cache-control", "no-store"),
    ("edge-control", "no-store"),
];

pub fn add_headers(
    context: &RequestContext<'_>,
    outcome: &Result<Allowed, Problem>,
    enforcing: bool,
    decision: &mut Decision,
) {
    let (Ok(Allowed::Admitted(admission, _)), Some(route)) = (outcome, context.route) else {
        return;
    };
    let is_shaped = enforcing && admission.shaping.is_some();
    if route.cacheable && !is_shaped && !context.overrides_method {
        return;
    }
    // Appended, so that the upstream's `no-store` or `max-age` still reaches the client. Shaping sets its own.
    if !is_shaped {
        decision.add_header("cache-control", "private", Merge::Append);
    }
    for (name, value) in OVERRULING {
        decision.add_header(name, value, Merge::ReplaceIfPresent);
    }

    // A browser's own cache may store the response, and may serve several keys.
    let mut varies = String::with_capacity(64);
    for name in &context.policy.key_sources.headers {
        varies.push_str(name);
        varies.push_str(", ");
    }
    varies.push_str("authorization");
    if context.policy.key_sources.cookie.is_some() {
        varies.push_str(", cookie");
    }
    if route.site.is_some() {
        varies.push_str(", x-site-id");
    }
    if is_shaped {
        varies.push_str(", x-viewer-token");
    }
    decision.vary_on(varies);
}
