//! A known mix of traffic comes out as exactly those figures in every report.

use serde_json::{Value, json};

use super::SETUP;
use crate::cli_admin::assert_contains_all;
use crate::harness::clock::{self, DAY, MINUTE};
use crate::harness::{ACME, Key, Request, Stack, wait_until};

pub const CONFIG: &str = r#"
auth: {trusted_proxies: [127.0.0.1], query_param: key}
quota: {mode: inline}
routes:
  - {path: "/orders/{id}"}
  - {path: /export, cost: 5}
  - {path: /untracked, track_usage: false}
  - {path: /guarded, permission: "never:granted"}
  - {path: /events, site: {require_api_key: none}}
  - {path: /live, live: true, use_case: data_api}"#;

/// One line for each item, with these fields of it separated by spaces.
fn pick(items: &Value, fields: &[&str]) -> Vec<String> {
    let line = |item: &Value| {
        fields
            .iter()
            .map(|field| item[field].to_string().replace('"', ""))
            .collect::<Vec<_>>()
            .join(" ")
    };
    items.as_array().unwrap().iter().map(line).collect()
}

pub fn bill(stack: &Stack, path: &str) -> Vec<String> {
    pick(
        &stack.admin().get(path).ok()["items"],
        &[
            "billed_to",
            "quota_bucket",
            "billing_outcome",
            "requests",
            "billable_units",
        ],
    )
}

/// Sends `count` requests from ten callers, and expects this status. Each response has ten bytes.
fn send(stack: &Stack, count: usize, status: u16, request: impl Fn(usize) -> Request + Sync) {
    let statuses = stack.flood(10, count / 10, |caller| {
        request(caller).upstream_sets("body", "0123456789")
    });
    assert_eq!(statuses, vec![status; count]);
}

/// The keys of the known mix that have a report of their own checked.
struct Callers {
    main: Key,
    of_subscriber: Key,
    publishable: Key,
}

/// Sends 10,000 requests, of every kind that is billed in its own way.
fn send_known_mix(stack: &Stack) -> Callers {
    stack.keyward.site("acme", "shop");
    // A spreadsheet would take this id for a formula.
    stack
        .admin()
        .put(&format!("{ACME}/subscribers/=cmd"), json!({}))
        .ok();
    let main = stack.key(json!({"name": "main"}));
    let capped = stack.key(json!({"name": "capped", "limits": {"day": 1}}));
    stack.get("/untracked").key(&capped).passes();
    let of_subscriber = stack.key(json!({"name": "theirs", "subscriber": "=cmd"}));
    let publishable = stack.key(json!({"name": "web", "type": "publishable"}));
    let order = |key: &Key| stack.get("/orders/1").key(key);

    send(stack, 5_000, 200, |n| {
        stack
            .get(&format!("/orders/{n}"))
            .key(&main)
            .forwarded_for(["203.0.113.1", "203.0.113.2"][n / 8])
    });
    send(stack, 1_000, 200, |_| stack.get("/export").key(&main));
    send(stack, 1_000, 201, |_| {
        stack
            .post("/orders/1", json!("abc"))
            .key(&main)
            .upstream_sets("status", "201")
    });
    send(stack, 200, 200, |_| {
        stack
            .post("/orders/1", json!("abc"))
            .key(&main)
            .upstream_sets("idempotent-replayed", "true")
    });
    send(stack, 300, 400, |_| {
        order(&main).upstream_sets("status", "400")
    });
    send(stack, 400, 500, |_| {
        order(&main).upstream_sets("status", "500")
    });
    send(stack, 100, 403, |_| stack.delete("/guarded").key(&main));
    send(stack, 500, 429, |_| stack.delete("/orders/1").key(&capped));
    send(stack, 700, 200, |_| order(&of_subscriber));
    send(stack, 600, 200, |_| order(&publishable));
    send(stack, 200, 200, |_| {
        stack.request("POST", "/events").bearer("shop")
    });

    Callers {
        main,
        of_subscriber,
        publishable,
    }
}

#[test]
fn ten_thousand_requests_come_out_exactly_in_every_report() {
    clock::wait_for_room_in_window(DAY, 3 * MINUTE);
    let stack = Stack::start_on(SETUP, CONFIG);
    let callers = send_known_mix(&stack);

    assert_workspace_report(&stack.recorded(10_000));
    assert_key_report(&stack, &callers.main);
    assert_daily_report(&stack, &callers.of_subscriber);
    assert_bill(&stack);
    assert_cli_reports(&stack, &callers.publishable);
}

fn assert_workspace_report(workspace: &Value) {
    let totals = [
        "total_requests",
        "last_24h",
        "last_7d",
        "last_30d",
        "success_count",
        "failure_count",
    ];
    assert_eq!(
        pick(&json!([workspace["statistics"]]), &totals),
        ["10000 10000 10000 10000 8700 1300"]
    );
    assert_eq!(
        pick(&workspace["keys"], &["name", "total_requests", "status"]),
        [
            "web 600 active",
            "theirs 700 active",
            "capped 500 active",
            "main 8000 active"
        ]
    );
}

fn assert_key_report(stack: &Stack, main: &Key) {
    let key = stack.admin().get(&format!("{}/usage", main.path)).ok();
    let traffic = ["endpoint", "requests", "success_count", "failure_count"];
    assert_eq!(
        pick(&key["endpoints"], &traffic),
        [
            "/orders/{id} 6900 6200 700",
            "/export 1000 1000 0",
            "/guarded 100 0 100"
        ]
    );
    let by_method = ["method", "requests", "failure_count"];
    assert_eq!(
        pick(&key["endpoints"][0]["methods"], &by_method),
        ["GET 5700 700", "POST 1200 0"]
    );
    assert_eq!(
        key["status_codes"],
        json!({"200": 6200, "201": 1000, "400": 300, "403": 100, "500": 400})
    );
    assert_eq!(
        pick(&key["top_ips"], &["ip", "count"]),
        ["203.0.113.1 4000", "127.0.0.1 3000", "203.0.113.2 1000"]
    );
    for (series, length) in [("hourly", 24), ("daily", 30)] {
        let buckets = key[series].as_array().unwrap();
        let requests = buckets
            .iter()
            .map(|bucket| bucket["requests"].as_u64().unwrap());
        assert_eq!(buckets.len(), length);
        assert_eq!(requests.sum::<u64>(), 8_000);
    }
}

fn assert_daily_report(stack: &Stack, of_subscriber: &Key) {
    let today = |query: &str| {
        let fields = [
            "read_count",
            "write_count",
            "read_bytes",
            "write_bytes",
            "unreported",
        ];
        let report = stack
            .admin()
            .get(&format!("{ACME}/usage/daily{query}"))
            .ok();
        let days = pick(&report["items"], &fields);
        assert_eq!(days.len(), 90);
        assert_eq!(days[0], "0 0 0 0 0");
        days[89].clone()
    };
    assert_eq!(today(""), "8000 2000 80000 6000 0");
    assert_eq!(
        today(&format!("?key_id={}", of_subscriber.id)),
        "700 0 7000 0 0"
    );
}

fn assert_bill(stack: &Stack) {
    let expected = [
        "acme subscriber_read_requests accepted 600 600",
        "acme tenant_read_requests accepted 6000 10000",
        "acme tenant_read_requests malformed 300 0",
        "acme tenant_read_requests rejected 400 0",
        "acme tenant_write_requests accepted 1200 1200",
        "acme tenant_write_requests denied 500 0",
        "acme tenant_write_requests idempotent_replay 200 0",
        "acme tenant_write_requests rejected 100 0",
        "=cmd subscriber_read_requests accepted 700 700",
    ];
    assert_eq!(bill(stack, &format!("{ACME}/usage/billing")), expected);

    let csv = stack
        .admin()
        .get(&format!("{ACME}/usage/billing?format=csv"))
        .answers(200)
        .body;
    let last_line = "\nacme,'=cmd,subscriber,subscriber_read_requests,accepted,700,700\n";
    assert!(csv.starts_with("workspace,billed_to,"), "{csv}");
    assert!(csv.ends_with(last_line), "{csv}");
}

fn assert_cli_reports(stack: &Stack, publishable: &Key) {
    let shell = stack.keyward.shell();
    assert_contains_all(
        &shell.run("usage --workspace acme", 0),
        &["·█  peak 10000", "/orders/{id}", "capped"],
    );
    assert_contains_all(
        &shell.run(&format!("usage daily -w acme --key {}", publishable.id), 0),
        &["UNREPORTED", "6000"],
    );
    assert_contains_all(&shell.run("usage billing --all", 0), &["idempotent_replay"]);
}

#[test]
fn a_bill_outlives_its_keys_and_its_workspace_and_is_not_inherited_with_the_name() {
    let stack = Stack::start_on(SETUP, CONFIG);
    stack
        .admin()
        .put(&format!("{ACME}/subscribers/s"), json!({}))
        .ok();
    let main = stack.key(json!({}));
    let of_subscriber = stack.key(json!({"subscriber": "s"}));
    send(&stack, 10, 200, |_| stack.get("/export").key(&main));
    send(&stack, 10, 403, |_| stack.delete("/guarded").key(&main));
    send(&stack, 10, 200, |_| {
        stack.get("/orders/1").key(&of_subscriber)
    });
    stack.recorded(30);
    let expected = [
        "acme tenant_read_requests accepted 10 50",
        "acme tenant_write_requests rejected 10 0",
        "s subscriber_read_requests accepted 10 10",
    ];

    stack.admin().delete(&main.path).answers(204);
    stack.admin().delete(ACME).answers(204);
    stack.keyward.workspace("acme", json!({}));
    assert_eq!(bill(&stack, "/v1/usage/billing"), expected);
    assert!(bill(&stack, &format!("{ACME}/usage/billing")).is_empty());
    assert!(bill(&stack, "/v1/usage/billing?month=2020-01").is_empty());
    assert_eq!(
        stack
            .keyward
            .query("SELECT count(*) FROM usage_requests UNION ALL SELECT count(*) FROM usage_sums"),
        ["0", "0"]
    );
}

#[test]
fn the_current_bill_names_the_period_of_a_workspace_with_a_billing_day() {
    clock::wait_for_room_in_window(DAY, MINUTE);
    let stack = Stack::start_on(SETUP, CONFIG);
    let today = jiff::tz::Offset::UTC
        .to_datetime(jiff::Timestamp::now())
        .date();
    // A period that began in the month before, on all but the last days of this one.
    let day = if today.day() < 28 { 28 } else { 2 };
    let workspace = json!({"slug": "late", "name": "Late", "billing_day": day});
    stack.admin().post("/v1/workspaces", workspace).created();
    let key = stack.keyward.key_in("late", json!({}));
    stack.get("/export").key(&key).passes();

    let path = "/v1/workspaces/late/usage/billing";
    let expected = ["late tenant_read_requests accepted 1 5"];
    wait_until("the bill", || bill(&stack, path) == expected);
    assert_eq!(bill(&stack, "/v1/usage/billing"), expected);
    let line = stack.admin().get(path).ok()["items"][0].clone();
    let [start, end] = ["period_start", "period_end"].map(|name| line[name].as_str().unwrap());
    let turn = format!("-{day:02}T00:00:00Z");
    assert!(start.ends_with(&turn) && end.ends_with(&turn), "{line}");
    assert!((start..end).contains(&&*format!("{today}T12")), "{line}");
    let shown = stack.keyward.shell().run("usage billing --all", 0);
    assert_contains_all(&shown, &["UNTIL", &start[..10], &end[..10]]);
    let month = |time: &str| bill(&stack, &format!("{path}?month={}", &time[..7]));
    assert_eq!(month(start), expected);
    assert_eq!(month(end), [""; 0]);
}

/// Records four requests, each from an address of its own. Returns the key that sent the first
/// three and the subscriber's key that sent the last.
fn record_four_requests(stack: &Stack) -> (Key, Key) {
    stack
        .admin()
        .put(&format!("{ACME}/subscribers/s"), json!({}))
        .ok();
    let key = stack.key(json!({}));
    let theirs = stack.key(json!({"subscriber": "s"}));
    let from = |ip: &str, target: &str, key: &Key| {
        stack
            .get(target)
            .key(key)
            .forwarded_for(ip)
            .header("user-agent", "agent")
    };
    from("203.0.113.1", "/orders/1?card=4111", &key)
        .upstream_sets("x-rows-returned", "7")
        .passes();
    from("203.0.113.2", &format!("/guarded?key={key}"), &key).answers(403);
    from("203.0.113.3", &format!("/orders/{key}"), &key).passes();
    from("203.0.113.4", "/orders/4", &theirs).passes();
    stack.recorded(4);
    (key, theirs)
}

/// The address, path, user agent and number of returned rows that are stored for each request.
/// They are not sorted by time, since two requests may share a millisecond.
fn raw_rows(stack: &Stack) -> Vec<String> {
    stack.keyward.query(
        "SELECT coalesce(ip_address, '-') || ' ' || coalesce(path, '-') || ' '
             || coalesce(user_agent, '-') || ' ' || coalesce(rows_returned, 0)
         FROM usage_requests
         ORDER BY coalesce(rows_returned, 0) DESC, ip_address IS NULL, ip_address",
    )
}

#[test]
fn raw_rows_hold_no_query_or_key() {
    let stack = Stack::start_on(SETUP, CONFIG);
    record_four_requests(&stack);
    assert_eq!(
        raw_rows(&stack),
        [
            "203.0.113.1 /orders/1 agent 7",
            "203.0.113.2 /guarded agent 0",
            "203.0.113.3 - - 0",
            "203.0.113.4 /orders/4 agent 0"
        ]
    );
}

#[test]
fn erasure_removes_personal_data_and_keeps_the_totals() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let (key, theirs) = record_four_requests(&stack);

    let erase = |body| stack.admin().post(&format!("{ACME}/usage/erase"), body);
    erase(json!({})).invalid(&["ip"]);
    assert_eq!(
        erase(json!({"ip": "::ffff:203.0.113.1"})).ok(),
        json!({"requests": 1})
    );
    assert_eq!(
        erase(json!({"subscriber": "s"})).ok(),
        json!({"requests": 1})
    );
    assert_eq!(
        raw_rows(&stack),
        [
            "- - - 7",
            "203.0.113.2 /guarded agent 0",
            "203.0.113.3 - - 0",
            "- - - 0"
        ]
    );
    let reports = [ACME, &key.path, &theirs.path]
        .map(|path| stack.admin().get(&format!("{path}/usage")).ok());
    assert_eq!(
        reports
            .each_ref()
            .map(|report| report["statistics"]["total_requests"].clone()),
        [4, 3, 1]
    );
    let audit = stack.admin().get(&format!("{ACME}/audit")).ok();
    assert_eq!(audit["items"][1]["action"], "usage.erased");
    let shown = json!([reports, audit]).to_string();
    assert!(shown.contains("203.0.113.2"), "{shown}");
    assert!(!shown.contains("203.0.113.1"), "{shown}");
    assert!(!shown.contains("203.0.113.4"), "{shown}");
}

#[test]
fn a_report_names_each_bad_parameter() {
    let stack = Stack::start_on(SETUP, CONFIG);

    for (query, fields) in [
        ("usage?from=2027-02-30&to=soon", &["from", "to"][..]),
        (
            "usage/daily?from=2027-01-02&to=2027-01-01&format=xml",
            &["from", "format"],
        ),
        ("usage?from=1999-01-01", &["from"]),
        ("usage/billing?month=2027-13", &["month"]),
    ] {
        stack
            .admin()
            .get(&format!("{ACME}/{query}"))
            .invalid(fields);
    }
}

#[test]
fn a_keys_line_has_its_last_24_hours_whatever_the_range() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let busy = stack.key(json!({"name": "busy"}));
    stack.key(json!({"name": "idle"}));
    send(&stack, 10, 200, |_| stack.get("/export").key(&busy));
    stack.recorded(10);
    let long_ago = stack
        .admin()
        .get(&format!("{ACME}/usage?from=2020-01-01&to=2020-01-02"))
        .ok();
    assert_eq!(
        pick(&long_ago["keys"], &["name", "total_requests", "last_24h"]),
        ["idle 0 0", "busy 0 10"]
    );
}

#[test]
fn the_daily_report_has_the_request_bodies_of_reads() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));
    stack.get("/export").key(&key).json("1234567").passes();
    stack.post("/export", json!(123)).key(&key).passes();
    stack.recorded(2);
    let days = stack.admin().get(&format!("{ACME}/usage/daily")).ok();
    assert_eq!(
        pick(&days["items"], &["read_request_bytes", "write_bytes"])[89],
        "7 3"
    );
}

#[test]
fn a_sites_usage_counts_its_id_and_the_keys_that_named_it() {
    let stack = Stack::start_on(
        SETUP,
        "routes:
          - {path: /events, site: {require_api_key: tag}}
          - {path: '/sites/{site}/report', permission: 'a:b'}",
    );
    stack.keyward.site("acme", "shop");
    stack.keyward.site("acme", "blog");
    let key = stack.key(json!({}));
    stack.get("/events").bearer("shop").passes();
    stack
        .get("/events")
        .key(&key)
        .header("x-site-id", "shop")
        .passes();
    stack.get("/sites/shop/report").key(&key).answers(403);
    stack
        .get("/events")
        .key(&key)
        .header("x-site-id", "blog")
        .passes();
    assert_eq!(stack.billed_for(4), 3);

    let [shop, blog] =
        ["shop", "blog"].map(|id| stack.admin().get(&format!("{ACME}/sites/{id}/usage")).ok());
    let totals = pick(
        &json!([shop["statistics"], blog["statistics"]]),
        &["total_requests", "last_24h", "failure_count"],
    );
    assert_eq!(totals, ["3 3 1", "1 1 0"]);
    assert_eq!(
        pick(&shop["endpoints"], &["endpoint", "requests"]),
        ["/events 2", "/sites/{site}/report 1"]
    );
    assert_eq!(pick(&shop["top_ips"], &["ip", "count"]), ["127.0.0.1 3"]);
    assert_eq!(shop["daily"][29]["requests"], 3);
    assert!(blog["statistics"]["last_used_at"].is_string());

    stack.keyward.workspace("other", json!({}));
    stack
        .admin()
        .get("/v1/workspaces/other/sites/shop/usage")
        .refused(404, "not_found");
    let shell = stack.keyward.shell();
    assert_contains_all(&shell.run("usage -w acme --site shop", 0), &["peak 3"]);
}
