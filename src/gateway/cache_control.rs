//! Keeps HTTP caches from giving one caller's response to another.
//!
//! A cache knows that `Authorization` makes a response personal, but not that a key header does.
//! Nor does the upstream, which never sees the key.

use super::context::RequestContext;
use super::decision::{Decision, Merge};

/// CDNs and proxies that understand one of these obey it in place of `Cache-Control`.
const CDN_HEADERS: [(&str, &str); 5] = [
    ("x-accel-expires", "0"),
    ("surrogate-control", "no-store"),
    ("cdn-cache-control", "no-store"),
    ("cloudflare-cdn-cache-control", "no-store"),
    ("edge-control", "no-store"),
];

/// For the response to a request that was authorized with a credential.
pub fn add_headers(context: &RequestContext<'_>, is_shaped: bool, decision: &mut Decision) {
    let Some(route) = context.route else {
        return;
    };
    if route.cacheable && !is_shaped && !context.overrides_method {
        return;
    }
    // Appended, so that the upstream's `no-store` or `max-age` still reaches the client. Shaping
    // sets its own.
    if !is_shaped {
        decision.add_response_header("cache-control", "private", Merge::Append);
    }
    for (name, value) in CDN_HEADERS {
        decision.add_response_header(name, value, Merge::ReplaceIfPresent);
    }

    // A browser's own cache may store the response, and may serve several keys.
    let sources = &context.policy.key_sources;
    let mut vary = String::with_capacity(64);
    for name in &sources.headers {
        vary.push_str(name);
        vary.push_str(", ");
    }
    vary.push_str("authorization");
    if sources.cookie.is_some() {
        vary.push_str(", cookie");
    }
    if route.site.is_some() {
        vary.push_str(", x-site-id");
    }
    if is_shaped {
        vary.push_str(", x-viewer-token");
    }
    decision.add_vary(vary);
}
