//! The request log across workspaces, and the filters that have no index of their own.

use serde_json::{Value, json};

use super::{CONFIG, SETUP, every_page, found, instance};
use crate::harness::{ACME, Client, Issuer, Stack, start_with_tenants, wait_until};

fn column(rows: &[Value], field: &str) -> Value {
    rows.iter().map(|row| row[field].clone()).collect()
}

/// Each of `acme` and `labs` in `corp`, and `globex` in `rival`, has a request that passed, and
/// then each has one that was refused. Returns the refusals' instances.
fn start_with_traffic(issuer: &Issuer) -> (Stack, [String; 3]) {
    let stack = Stack::in_front_of(start_with_tenants(SETUP, issuer, CONFIG), &[]);
    let keys = ["acme", "labs", "globex"].map(|slug| stack.keyward.key_in(slug, json!({})));
    let send = |path: &str, key, status| {
        // Each in a millisecond of its own.
        std::thread::sleep(std::time::Duration::from_millis(2));
        instance(&stack.get(path).key(key).answers(status))
    };
    for key in &keys {
        send("/orders/1", key, 200);
    }
    let refusals = keys.each_ref().map(|key| send("/guarded", key, 403));
    wait_until("the rows", || {
        every_page(stack.admin(), "/v1/requests?limit=9").len() == 6
    });
    (stack, refusals)
}

#[test]
fn the_admin_token_pages_and_filters_every_workspaces_requests() {
    let (stack, [_, in_labs, _]) = start_with_traffic(&Issuer::start());
    let workspaces = |query: &str| {
        let rows = every_page(stack.admin(), &format!("/v1/requests?{query}"));
        column(&rows, "workspace")
    };
    let each_once = json!(["globex", "labs", "acme"]);
    let each_twice = json!(["globex", "labs", "acme", "globex", "labs", "acme"]);
    for limit in [1, 2, 4, 100] {
        assert_eq!(workspaces(&format!("limit={limit}")), each_twice);
    }
    assert_eq!(workspaces("status=200&limit=1"), each_once);
    assert_eq!(workspaces("refusal=insufficient_permissions"), each_once);
    assert_eq!(workspaces("to=2020-01-01"), json!([]));
    assert_eq!(workspaces(&format!("instance={in_labs}")), json!(["labs"]));
    stack.admin().get("/v1/requests?ip=::1").invalid(&["ip"]);

    // All in one millisecond, and with ids that no longer tell their time.
    let same_time = "UPDATE usage_requests SET has_random_id = TRUE, \
        occurred_at = occurred_at / 86400000 * 86400000";
    stack.keyward.query(same_time);
    assert_eq!(workspaces("limit=1"), each_twice);
    assert_eq!(workspaces(&format!("instance={in_labs}")), json!(["labs"]));
}

#[test]
fn a_caller_finds_only_the_requests_whose_usage_they_may_read() {
    let issuer = Issuer::start();
    let (stack, refusals) = start_with_traffic(&issuer);
    for (workspace, permission) in [
        ("acme", "keys:manage"),
        ("labs", "analytics:read"),
        ("globex", "analytics:read"),
    ] {
        let role = format!("/v1/workspaces/{workspace}/roles/support");
        let permissions = json!({"permissions": [permission]});
        stack.admin().put(&role, permissions).ok();
    }
    let person = |claims| stack.admin().with_bearer(&issuer.sign(claims));
    let key = |org_wide| {
        let fields = json!({"permissions": ["analytics:read"], "org_wide": org_wide});
        stack.keyward.client_with_key("acme", fields)
    };
    let callers: [(Client, &[&str]); 7] = [
        (key(false), &["acme"]),
        (key(true), &["labs", "acme"]),
        (
            person(json!({"org": "rival", "role": "owner"})),
            &["globex"],
        ),
        (
            person(json!({"org": "corp", "role": "viewer"})),
            &["labs", "acme"],
        ),
        (
            person(json!({"org": "corp", "role": "owner", "workspace": "labs"})),
            &["labs"],
        ),
        (person(json!({"org": "corp", "role": "support"})), &["labs"]),
        (person(json!({"org": "corp", "role": "guest"})), &[]),
    ];
    for (caller, expected) in callers {
        let listed = every_page(&caller, "/v1/requests?status=403&limit=1");
        assert_eq!(column(&listed, "workspace"), json!(expected));
        let by_instance = |id| every_page(&caller, &format!("/v1/requests?instance={id}"));
        let found: Vec<_> = refusals.iter().rev().flat_map(by_instance).collect();
        assert_eq!(found, listed);
    }
}

#[test]
fn failures_an_endpoint_and_an_address_narrow_a_workspaces_log() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));
    for status in [500, 200, 404, 302, 500, 201] {
        let request = stack.get("/orders/1").key(&key);
        request
            .upstream_sets("status", &status.to_string())
            .answers(status);
        // Each in a millisecond of its own.
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    stack.get("/guarded").key(&key).answers(403);
    stack.recorded(7);
    let moved = "UPDATE usage_requests SET ip_address = '2001:db8::1' WHERE status_code = 404";
    stack.keyward.query(moved);

    for (query, expected) in [
        ("failed=true", &[403, 500, 404, 500][..]),
        ("failed=false", &[201, 302, 200]),
        ("failed=true&status=302", &[]),
        ("failed=true&endpoint=/orders/%7Bid%7D", &[500, 404, 500]),
        ("endpoint=/guarded", &[403]),
        ("ip=2001:DB8:0::1", &[404]),
    ] {
        let rows = every_page(stack.admin(), &format!("{ACME}/requests?limit=2&{query}"));
        assert_eq!(column(&rows, "status_code"), json!(expected), "{query}");
    }
}

#[test]
fn a_filter_without_an_index_reads_a_long_log_in_parts_and_misses_nothing() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));
    stack.get("/guarded").key(&key).answers(403);
    stack.recorded(1);
    // Copies of that row, one for each of the day's first milliseconds. The first page reads down
    // to number 11, and those around it are for `/rare`, as is a 404 that is older than all.
    let columns = "workspace_id, request_id, org, method, request_kind, response_time_ms, \
        request_bytes, response_bytes, is_throttled, quota_bucket, billing_outcome, billable_units";
    stack.keyward.query(&format!(
        "WITH RECURSIVE numbers(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM numbers WHERE n < 50010) \
         INSERT INTO usage_requests (occurred_at, status_code, endpoint, {columns}) \
         SELECT occurred_at / 86400000 * 86400000 + n, CASE n WHEN 0 THEN 404 ELSE 403 END, \
         CASE WHEN n IN (0, 10, 11, 12) THEN '/rare' ELSE '/common' END, {columns} \
         FROM numbers, usage_requests"
    ));

    for query in ["endpoint=/rare", "endpoint=/rare&failed=true"] {
        assert_eq!(found(&stack, query, "status_code"), json!([403, 403]));
        let rows = every_page(stack.admin(), &format!("{ACME}/requests?{query}"));
        assert_eq!(column(&rows, "status_code"), json!([403, 403, 403, 404]));
    }
}
