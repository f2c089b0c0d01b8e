//! The request log leads from what a customer quotes to the reason.

#[path = "request_log/audit.rs"]
mod audit;
#[path = "request_log/console.rs"]
mod console;
#[path = "request_log/filters.rs"]
mod filters;
#[path = "request_log/search.rs"]
mod search;

use serde_json::{Value, json};

use super::SETUP;
use crate::cli_admin::assert_contains_all;
use crate::harness::{ACME, Client, Response, Stack, sha256_hex};

const CONFIG: &str = r#"
routes:
  - {path: "/orders/{id}", cost: 2}
  - {path: /guarded, permission: "never:granted"}
  - {path: /stats, data_type: playerStats}"#;

fn page(stack: &Stack, query: &str) -> Value {
    stack.admin().get(&format!("{ACME}/requests?{query}")).ok()
}

/// This field of each row that the query finds.
fn found(stack: &Stack, query: &str, field: &str) -> Value {
    let page = page(stack, query);
    let rows = page["items"].as_array().unwrap();
    rows.iter().map(|row| row[field].clone()).collect()
}

/// The items of a list, from all of its pages. The URL must have a query.
fn every_page(client: &Client, url: &str) -> Vec<Value> {
    let mut items = Vec::new();
    let mut page = client.get(url).ok();
    loop {
        items.extend(page["items"].as_array().unwrap().clone());
        let Some(cursor) = page["next_cursor"].as_str() else {
            return items;
        };
        page = client.get(&format!("{url}&cursor={cursor}")).ok();
    }
}

/// Where the first link with just this content leads.
#[track_caller]
fn link(page: &str, content: &str) -> String {
    let (before, _) = page.split_once(&format!(">{content}</a>")).unwrap();
    let (_, href) = before.rsplit_once(" href=\"").unwrap();
    href.split('"').next().unwrap().replace("&amp;", "&")
}

fn instance(response: &Response) -> String {
    response.header("x-keyward-request").unwrap().to_owned()
}

#[test]
fn an_instance_leads_to_its_row() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));
    let request = stack.get("/orders/1?card=4111").key(&key);
    let id = instance(&request.header("user-agent", "app/1").send());
    stack.get("/orders/2").key(&key).passes();
    stack.recorded(2);

    let rows = page(&stack, &format!("instance={id}"))["items"].clone();
    let expected = json!([{
        "instance": id, "occurred_at": rows[0]["occurred_at"], "workspace": "acme",
        "key_id": key.id, "key_name": "a key",
        "subscriber": null, "site": null, "method": "GET", "endpoint": "/orders/{id}",
        "path": "/orders/1", "status_code": 200, "refusal": null,
        "response_time_ms": rows[0]["response_time_ms"], "request_bytes": 0,
        "response_bytes": rows[0]["response_bytes"], "rows_returned": null,
        "ip_address": "127.0.0.1", "user_agent": "app/1", "quota_bucket": "tenant_read_requests",
        "billing_outcome": "accepted", "billable_units": 2,
    }]);
    assert_eq!(rows, expected);
    let shell = stack.keyward.shell();
    let shown = shell.run(&format!("usage requests -w acme --instance {id}"), 0);
    assert_contains_all(&shown, &[&id, "/orders/1"]);
    assert!(!shown.contains("/orders/2"), "{shown}");

    stack.keyward.workspace("other", json!({}));
    let foreign = format!("/v1/workspaces/other/requests?instance={id}");
    assert_eq!(stack.admin().get(&foreign).ok()["items"], json!([]));
}

#[test]
fn a_refusal_has_its_code_wherever_keyward_made_it_and_the_upstreams_has_none() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let capped = stack.key(json!({"limits": {"month": 2}}));
    let masks = json!({"version": 1, "enabled": true, "identity_redaction": {"playerId": "hash"}});
    let shaped =
        stack.key(json!({"type": "publishable", "profile_overrides": {"historical": masks}}));
    let order = || stack.get("/orders/1").key(&capped);
    let stats = stack.get("/stats").key(&shaped);
    let cases = [
        (order().upstream_sets("status", "429"), 429, None),
        (order(), 429, Some("rate_limited")),
        (
            stack.get("/guarded").key(&capped),
            403,
            Some("insufficient_permissions"),
        ),
        (
            stats.upstream_sets("body", "[{"),
            502,
            Some("unshapeable_response"),
        ),
    ];
    let sent =
        cases.map(|(request, status, code)| (instance(&request.answers(status)), status, code));
    stack.recorded(4);

    for (id, status, code) in sent {
        let row = &page(&stack, &format!("instance={id}"))["items"][0];
        assert_eq!(
            json!([row["status_code"], row["refusal"]]),
            json!([status, code])
        );
        if let Some(code) = code {
            assert_eq!(
                found(&stack, &format!("refusal={code}"), "instance"),
                json!([id])
            );
        }
    }
}

#[test]
fn a_percent_encoded_key_is_kept_out_of_the_log() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let imported = "an+imported=secret+0a9b8c7d6e5f4g3h";
    let import = json!({"keys": [{"name": "old", "sha256": sha256_hex(imported)}]});
    stack
        .admin()
        .post(&format!("{ACME}/keys/import"), import)
        .ok();
    let other = stack.key(json!({}));
    for in_path in [
        imported.replace('+', "%2B"),
        other.secret.replace('_', "%5F"),
    ] {
        stack
            .get(&format!("/orders/{in_path}"))
            .key(imported)
            .passes();
    }
    stack.recorded(2);
    assert_eq!(found(&stack, "", "path"), json!([null, null]));
}

#[test]
fn filters_combine_and_a_days_end_is_included() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let [one, other] = [(); 2].map(|()| stack.key(json!({})));
    let requests = [(&one, 200), (&one, 404), (&other, 404), (&other, 200)];
    for (n, (key, status)) in requests.into_iter().enumerate() {
        let request = stack.get(&format!("/orders/{n}")).key(key);
        request
            .upstream_sets("status", &status.to_string())
            .answers(status);
        // Each in a millisecond of its own.
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    stack.recorded(4);

    let times = found(&stack, "", "occurred_at");
    let [newest, third, second, _] = [0, 1, 2, 3].map(|n| times[n].as_str().unwrap());
    for (query, expected) in [
        (format!("key_id={}", one.id), &[1, 0][..]),
        ("status=404".into(), &[2, 1]),
        (format!("status=200&key_id={}", other.id), &[3]),
        (format!("from={second}&to={third}"), &[2, 1]),
        (format!("to={}", &newest[..10]), &[3, 2, 1, 0]),
        ("to=2020-01-01".into(), &[]),
        (format!("instance={}", "0".repeat(32)), &[]),
    ] {
        let paths: Vec<_> = expected.iter().map(|n| format!("/orders/{n}")).collect();
        assert_eq!(found(&stack, &query, "path"), json!(paths), "{query}");
    }
}

#[test]
fn pages_hold_each_request_once_also_within_one_millisecond() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));
    stack.flood(10, 5, |_| stack.get("/orders/1").key(&key));
    stack.recorded(50);
    stack.keyward.query(
        "UPDATE usage_requests SET occurred_at = occurred_at / 1000 * 1000, has_random_id = TRUE",
    );

    let paged = every_page(stack.admin(), &format!("{ACME}/requests?limit=7"));
    assert_eq!(paged.len(), 50);
    assert_eq!(json!(paged), page(&stack, "")["items"]);
    // As the ids of the first release, these no longer tell their time.
    let by_id = format!("instance={}", paged[9]["instance"].as_str().unwrap());
    assert_eq!(page(&stack, &by_id)["items"], json!([paged[9]]));
}

#[test]
fn each_bad_filter_is_named() {
    let stack = Stack::start_on(SETUP, CONFIG);
    for (query, fields) in [
        (
            "status=4xx&refusal=nope&instance=12",
            &["status", "refusal", "instance"][..],
        ),
        (
            "from=2027-01-02&to=2027-01-01&cursor=YWJj",
            &["from", "cursor"],
        ),
    ] {
        stack
            .admin()
            .get(&format!("{ACME}/requests?{query}"))
            .invalid(fields);
    }
}
