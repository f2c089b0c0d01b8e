//! Bodies that Envoy does not send to the check.

use serde_json::json;

use crate::harness::Stack;
use crate::overrides::{ROUTES, large_form, post_form};

#[test]
fn with_body_overrides_a_body_that_is_not_read_must_pass_as_any_method() {
    let config = format!("auth: {{body_overrides: [form, json]}}{ROUTES}");
    let stack = Stack::start(&config);
    let plain = stack.key(json!({}));
    let writer = stack.key(json!({"permissions": ["pets:write"]}));

    post_form(&stack, &plain, "name=rex").passes();
    stack.request("POST", "/pets/1").key(&plain).passes();
    post_form(&stack, &plain, &large_form())
        .header("x-envoy-auth-partial-body", "false")
        .refused(403, "insufficient_permissions");
    stack
        .post("/pets/1", json!({}))
        .key(&plain)
        .refused(403, "insufficient_permissions");
    post_form(&stack, &writer, &large_form()).passes();
}
