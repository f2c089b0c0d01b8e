//! In the console, counts lead to the request log, and a row leads to `explain`.

use serde_json::json;

use super::{CONFIG, SETUP, instance, link};
use crate::cli_admin::assert_contains_all;
use crate::harness::console::between;
use crate::harness::{ADMIN_TOKEN, Key, Stack, Visitor};

const OVERVIEW: &str = "/console/w/acme/usage";
const LOG: &str = "/console/w/acme/requests";

/// `Shop` has made two requests that passed and one that was refused, and `Other` one refusal.
fn start_with_traffic() -> (Stack, Key) {
    let stack = Stack::start_on(SETUP, CONFIG);
    let shop = stack.key(json!({"name": "Shop"}));
    let other = stack.key(json!({"name": "Other"}));
    for path in ["/orders/1", "/orders/2", "/guarded"] {
        stack.get(path).key(&shop).send();
    }
    stack.get("/guarded").key(&other).send();
    stack.recorded(4);
    (stack, shop)
}

fn open(visitor: &Visitor, url: &str) -> String {
    visitor.get(url).answers(200).body
}

fn count_rows(visitor: &Visitor, url: &str) -> usize {
    open(visitor, url).matches("data-label=\"Time\"").count()
}

#[test]
fn each_count_leads_to_as_many_rows_and_keeps_its_key_and_range() {
    let (stack, shop) = start_with_traffic();
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    let overview = open(&visitor, &format!("{OVERVIEW}?range=7d"));
    let key_page = link(&overview, "Shop");
    assert_eq!(
        key_page,
        format!("/console/w/acme/keys/{}?range=7d", shop.id)
    );

    for (page, all, failed) in [(overview, 4, 2), (open(&visitor, &key_page), 3, 1)] {
        for (text, rows) in [
            (all.to_string(), all),
            (failed.to_string(), failed),
            ("<code>403</code>".into(), failed),
            ("<code>/orders/{id}</code>".into(), 2),
            ("<code>127.0.0.1</code>".into(), all),
        ] {
            let url = link(&page, &text);
            assert_eq!(count_rows(&visitor, &url), rows, "{url}");
            assert!(!open(&visitor, &url).contains("The charts count more"));
        }
        // One chart is by day, and the other by hour.
        for chart in between(&page, "<figure", "</figure>") {
            let urls = between(chart, "href=\"", "\"").into_iter();
            let rows = urls.map(|url| count_rows(&visitor, &url.replace("&amp;", "&")));
            assert_eq!(rows.sum::<usize>(), all);
        }
    }
    assert_eq!(count_rows(&visitor, "/console/requests?status=403&to="), 2);
    let refused = visitor.get(&format!("{LOG}?status=4xx")).answers(400).body;
    assert_contains_all(&refused, &["Expected a whole number", "value=\"4xx\""]);
}

#[test]
fn a_row_shows_its_text_as_text_and_leads_to_explain_for_those_who_may() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({"name": "<b>Shop", "allowed_ips": ["203.0.113.7"]}));
    let request = stack.request("PURGE", "/orders/a&b'c").key(&key);
    let id = instance(&request.header("user-agent", "<marquee>").answers(403));
    stack.recorded(1);
    let row_url = format!("{LOG}?instance={id}");

    let admin = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    let row = open(&admin, &row_url);
    assert_contains_all(
        &row,
        &["&lt;marquee&gt;", "&lt;b&gt;Shop", "ip_not_allowed"],
    );
    let explain_url = link(between(&row, "<main", "</main>")[0], "Explain");
    assert_contains_all(
        &open(&admin, &explain_url),
        &[
            "Refused with 403 ip_not_allowed.",
            "would be decided now",
            "value=\"PURGE\" selected",
            "value=\"/orders/a&amp;b'c\"",
            "value=\"127.0.0.1\"",
        ],
    );

    let reader = stack.key(json!({"permissions": ["analytics:read"]}));
    let reader = Visitor::sign_in(&stack.keyward, &reader.secret);
    for url in [LOG, &row_url] {
        let page = open(&reader, url);
        assert!(page.contains("&lt;b&gt;Shop") && !page.contains("Explain"));
    }
    reader.get(&explain_url).answers(403);
}

#[test]
fn the_next_page_keeps_the_filters() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));
    stack.get("/orders/1").key(&key).passes();
    stack.flood(4, 13, |_| stack.get("/guarded").key(&key));
    stack.recorded(53);
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    let first = open(&visitor, &format!("{LOG}?failed=true"));
    assert_eq!(count_rows(&visitor, &link(&first, "Next page")), 2);
}

#[test]
fn the_log_says_when_it_has_less_than_the_charts_count() {
    let config = format!("usage: {{raw_retention_days: 2, raw_sample_percent: 10}}\n{CONFIG}");
    let stack = Stack::start_on(SETUP, &config);
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    assert_contains_all(
        &open(&visitor, &format!("{LOG}?from=2020-01-01")),
        &["The log goes back only to", "It keeps a sample of 10%."],
    );
}

#[test]
fn nothing_leads_to_a_log_that_is_off() {
    let stack = Stack::start_on(
        SETUP,
        &format!("usage: {{raw_retention_days: 0}}\n{CONFIG}"),
    );
    stack.get("/orders/1").key(stack.key(json!({}))).passes();
    stack.recorded(1);
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    assert!(!open(&visitor, OVERVIEW).contains(LOG));
    assert!(open(&visitor, LOG).contains("The request log is off"));
}

#[test]
fn a_range_of_any_length_has_under_a_hundred_columns_that_add_up() {
    let (stack, _) = start_with_traffic();
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    let starting = |days: i64| {
        let second = jiff::Timestamp::now().as_second() - (days - 1) * 86_400;
        format!("from={}", jiff::Timestamp::from_second(second).unwrap())
    };
    for (query, step, columns) in [
        ("range=today".into(), "hour", 24..=24),
        (starting(2), "day", 2..=2),
        (String::new(), "day", 30..=30),
        ("range=90d".into(), "day", 90..=90),
        (starting(93), "week", 14..=15),
        (starting(1_000), "month", 33..=34),
    ] {
        let page = open(&visitor, &format!("{OVERVIEW}?{query}"));
        let chart = between(&page, &format!("Requests by {step}</h2>"), "</figure>")[0];
        let counts = between(chart, "<title>", " requests, ").into_iter();
        let counts: Vec<u64> = counts
            .map(|title| title.rsplit(' ').next().unwrap().parse().unwrap())
            .collect();
        assert!(columns.contains(&counts.len()), "{query}: {counts:?}");
        assert_eq!(counts.iter().sum::<u64>(), 4, "{query}");
    }

    for (query, words) in [
        ("range=last-month".into(), "No requests in this range"),
        ("to=1970-01-01".into(), "No requests in this range"),
        (starting(1_001), "A report covers at most 1000 days."),
        ("from=2027-01-02&to=2027-01-01".into(), "This is after"),
    ] {
        assert_contains_all(&open(&visitor, &format!("{OVERVIEW}?{query}")), &[words]);
    }
}

#[test]
fn sites_and_profiles_are_offered_only_if_a_route_uses_them() {
    for (route, is_offered) in [
        ("{path: /a}", false),
        ("{path: '/{site}', data_type: playerStats}", true),
    ] {
        let keyward = crate::harness::Keyward::start_on(SETUP, &format!("routes: [{route}]"));
        keyward.workspace("acme", json!({}));
        keyward.key_in("acme", json!({}));
        let page = open(
            &Visitor::sign_in(&keyward, ADMIN_TOKEN),
            "/console/w/acme/explain",
        );
        for text in [">Sites<", ">Profiles<", ">X-Site-Id<"] {
            assert_eq!(page.contains(text), is_offered, "{text}");
        }
    }
}
