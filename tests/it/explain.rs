//! Explain agrees with the gateway.

use serde_json::{Value, json};

use crate::harness::{ACME, Request, Stack};

const CONFIG: &str = r#"
auth: {trusted_proxies: [127.0.0.1]}
routes:
  - {path: /open, access: public}
  - {path: /login, access: session}
  - {path: "/w/{workspace}"}
  - {path: /live, use_case: live_events}
  - {path: /guarded, permission: "a:b"}
  - {path: /proxy, require_headers: [x-provider]}
  - {path: /authorize, redirect_uri_param: to}
  - {path: /site, site: {}}
  - {path: /costly, cost: 50}
  - {path: /x}"#;

fn explain(stack: &Stack, question: Value) -> Request {
    stack.admin().post(&format!("{ACME}/explain"), question)
}

#[test]
fn explain_names_the_check_that_the_gateway_fails_and_uses_no_quota() {
    let stack = Stack::start(CONFIG);
    let origin = "https://app.test";
    let ip = "203.0.113.7";
    let key = stack.key(json!({
        "read_only": true,
        "allowed_origins": [origin],
        "allowed_ips": [ip],
        "limits": {"day": 1},
    }));

    for (method, path, origin, ip, failing) in [
        ("GET", "/x/../open", origin, ip, Some("path")),
        ("GET", "/nowhere", origin, ip, Some("route")),
        ("GET", "/login", origin, ip, Some("access")),
        ("GET", "/x", origin, "198.51.100.1", Some("ip")),
        ("GET", "/x", "https://other.test", ip, Some("origin")),
        ("GET", "/w/globex", origin, ip, Some("binding")),
        ("GET", "/site", origin, ip, Some("binding")),
        ("GET", "/live", origin, ip, Some("use_case")),
        ("POST", "/x", origin, ip, Some("read_only")),
        ("GET", "/guarded", origin, ip, Some("permissions")),
        ("GET", "/proxy", origin, ip, Some("headers")),
        ("GET", "/authorize?to=x", origin, ip, Some("redirect_uri")),
        ("GET", "/costly", origin, ip, Some("quota")),
        ("GET", "/open", origin, ip, None),
        ("GET", "/x", origin, ip, None),
        ("GET", "/x", origin, ip, Some("quota")),
    ] {
        let question =
            json!({"key_id": key.id, "method": method, "path": path, "origin": origin, "ip": ip});
        let told = explain(&stack, question).ok();
        let failed = told["steps"]
            .as_array()
            .unwrap()
            .iter()
            .find(|step| step["outcome"] == "failed");
        assert_eq!(
            failed.and_then(|step| step["check"].as_str()),
            failing,
            "{told}"
        );
        let real = stack
            .request(method, path)
            .key(&key)
            .origin(origin)
            .forwarded_for(ip)
            .send();
        assert_eq!(told["allowed"], real.status == 200, "{real}");
        assert_eq!(told["code"], real.json()["code"], "{real}");
    }
}

#[test]
fn explain_names_the_route_even_for_a_revoked_key() {
    let stack = Stack::start(CONFIG);
    let key = stack.key(json!({}));
    stack.get("/w/acme").key(&key).passes();
    stack.keyward.revoke(&key);
    let told = explain(&stack, json!({"key_id": key.id, "path": "/w/acme"})).ok();
    assert_eq!(told["code"], "key_revoked");
    assert_eq!(told["route"], "/w/{workspace}");
}

#[test]
fn explain_refuses_an_unknown_key_and_a_malformed_question() {
    let stack = Stack::start(CONFIG);
    explain(&stack, json!({"key_id": "nonesuch", "path": "/x"})).refused(404, "not_found");
    explain(&stack, json!({"ip": "here"})).invalid(&["key_id", "path", "ip"]);
}
