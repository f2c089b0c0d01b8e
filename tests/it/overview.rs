//! What an operator sees across all customers.

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::SETUP;
use crate::harness::console::between;
use crate::harness::{
    ACME, ADMIN_TOKEN, Client, Fleet, Issuer, Keyward, SHORT_REDIS_TIMEOUT, Stack, Visitor,
    start_with_tenants, wait_until,
};
use crate::rest::list;

const LIST: &str = "/v1/overview/workspaces";
const EXPIRING: &str = "/v1/overview/expiring-keys";

/// `acme` has sent 1 request and has no shared limit. `busy` has used all of its 3 and was refused
/// 2 more, and owes 11.50 USD. `steady` has used 2 of 100, and owes 9.00 USD.
fn start_with_customers() -> Stack {
    let stack = Stack::start_on(SETUP, "routes: [{path: /x}]");
    let keyward = &stack.keyward;
    let prices = json!({"requests": {"price": "0.50"}});
    let shared = json!({"day": 3, "month": 50});
    let plan =
        json!({"shared_limits": shared, "currency": "USD", "base_price": "10", "prices": prices});
    keyward.workspace("busy", plan);
    let plan = json!({"shared_limits": {"day": 100}, "currency": "USD", "base_price": "9"});
    keyward.workspace("steady", plan);
    let calls: [(&str, &[u16]); 3] = [
        ("acme", &[200]),
        ("busy", &[200, 200, 200, 429, 429]),
        ("steady", &[200, 200]),
    ];
    for (slug, statuses) in calls {
        let key = keyward.key_in(slug, json!({}));
        for status in statuses {
            stack.get("/x").key(&key).answers(*status);
        }
    }
    wait_until("every request to be stored", || {
        stack.admin().get("/v1/overview").ok()["requests"] == 8
    });
    stack
}

fn column(client: &Client, path: &str, field: &str) -> Vec<Value> {
    let page = client.get(path).ok();
    let items = page["items"].as_array().unwrap();
    items.iter().map(|item| item[field].clone()).collect()
}

#[test]
fn the_overview_adds_up_every_workspaces_traffic() {
    let stack = start_with_customers();
    let month = stack.admin().get("/v1/overview").ok();
    assert_eq!(month["status_codes"], json!({"200": 6, "429": 2}));
    assert_eq!(month["success_count"], 6);
    assert_eq!(month["refused_count"], 2);
    assert_eq!(month["hourly"], json!([]));
    let days = month["daily"].as_array().unwrap();
    assert_eq!(days.len(), 30);
    assert_eq!(days[28]["requests"], 0);
    assert_eq!(days[29]["requests"], 8);

    let today = days[29]["date"].as_str().unwrap();
    let day = stack
        .admin()
        .get(&format!("/v1/overview?from={today}"))
        .ok();
    let hours = day["hourly"].as_array().unwrap();
    let by_hour = hours.iter().map(|hour| hour["requests"].as_u64().unwrap());
    assert_eq!((hours.len(), by_hour.sum::<u64>()), (24, 8));
    let before = stack.admin().get("/v1/overview?to=2020-01-01").ok();
    assert_eq!(before["requests"], 0);
}

#[test]
fn the_totals_of_past_days_that_the_admin_token_saw_are_not_a_tenants() {
    let stack = start_with_customers();
    stack.keyward.query(
        "INSERT INTO usage_totals SELECT day - 5 * 86400000, workspace_id, key_id, '', \
         sum(requests), 0, 0, 0, 0, 0, 0, 0, '{}', '{}', '{}', '[]' \
         FROM usage_sums GROUP BY day, workspace_id, key_id",
    );
    let past = |client: &Client| client.get("/v1/overview").ok()["daily"][24]["requests"].take();
    let tenant = stack
        .keyward
        .client_with_key("busy", json!({"permissions": ["admin"]}));

    assert_eq!(
        [past(stack.admin()), past(&tenant), past(stack.admin())],
        [8, 5, 8]
    );
}

#[test]
fn the_list_shows_each_customers_use_and_what_their_statement_says() {
    let stack = start_with_customers();
    let items = stack.admin().get(LIST).ok()["items"].take();
    let busy = &items[1];
    let statement = stack
        .admin()
        .get("/v1/workspaces/busy/usage/statement")
        .ok();
    assert_eq!(busy["period"], statement["period"]);
    assert_eq!(busy["amount_due"], statement["total"]);
    assert_eq!(busy["amount_due"], "11.50");
    assert_eq!([&busy["requests"], &busy["rate_limited"]], [5, 2]);
    assert_eq!(busy["quota"]["window"], "day");
    assert_eq!([&busy["quota"]["used"], &busy["quota"]["limit"]], [3, 3]);

    let acme = &items[0];
    assert_eq!(acme["requests"], 1);
    assert!(acme["quota"].is_null() && acme["amount_due"].is_null());
}

#[test]
fn the_list_is_searched_filtered_and_sorted_across_its_pages() {
    let stack = start_with_customers();
    let admin = stack.admin();
    admin
        .patch(
            ACME,
            json!({"name": "Zoë's 100% Pets", "status": "suspended"}),
        )
        .ok();
    let cases: [(&str, &[&str]); 12] = [
        ("", &["busy", "steady", "acme"]),
        ("order=desc", &["acme", "steady", "busy"]),
        ("sort=requests", &["busy", "steady", "acme"]),
        ("sort=rate_limited", &["busy", "acme", "steady"]),
        ("sort=quota&order=asc", &["steady", "busy", "acme"]),
        ("sort=amount_due", &["busy", "steady", "acme"]),
        ("sort=created_at", &["steady", "busy", "acme"]),
        ("near_limit=true", &["busy"]),
        ("status=suspended", &["acme"]),
        ("plan=steady", &["steady"]),
        ("q=ZO%C3%8B", &["acme"]),
        ("q=%25", &["acme"]),
    ];
    for (query, slugs) in cases {
        assert_eq!(
            column(admin, &format!("{LIST}?{query}"), "slug"),
            slugs,
            "{query}"
        );
    }
    assert_eq!(list(admin, LIST, "slug"), ["busy", "steady", "acme"]);
    admin.get(&format!("{LIST}?sort=size")).invalid(&["sort"]);
    admin
        .get(&format!("{LIST}?cursor=YWNtZQ"))
        .invalid(&["cursor"]);
}

#[test]
fn the_keys_that_expire_soonest_come_first() {
    let keyward = Keyward::start_on(SETUP, "routes: []");
    for slug in ["acme", "labs"] {
        keyward.workspace(slug, json!({}));
    }
    let soon = Timestamp::now() + SignedDuration::from_hours(48);
    for (slug, name, lifetime) in [
        ("acme", "third", json!({"expires_at": soon.to_string()})),
        ("labs", "first", json!({"expires_in": "1h"})),
        ("labs", "later", json!({"expires_in": "20d"})),
        ("acme", "never", json!({})),
        ("acme", "second", json!({"expires_in": "1d"})),
    ] {
        let mut fields = lifetime;
        fields["name"] = json!(name);
        keyward.key_in(slug, fields);
    }
    keyward.revoke(&keyward.key_in("acme", json!({"expires_in": "1h"})));

    assert_eq!(
        list(&keyward.admin, EXPIRING, "name"),
        ["first", "second", "third"]
    );
    let month = column(
        &keyward.admin,
        &format!("{EXPIRING}?within_days=30"),
        "workspace",
    );
    assert_eq!(month, ["labs", "acme", "acme", "labs"]);
}

#[test]
fn an_admin_sees_only_the_workspaces_in_their_reach() {
    let issuer = Issuer::start();
    let keyward = start_with_tenants(SETUP, &issuer, "routes: [{path: /x}]");
    let stack = Stack::in_front_of(keyward, &[]);
    for slug in ["acme", "labs", "globex"] {
        let key = stack.keyward.key_in(slug, json!({"expires_in": "1d"}));
        stack.get("/x").key(&key).passes();
    }
    wait_until("every request to be stored", || {
        stack.admin().get("/v1/overview").ok()["requests"] == 3
    });
    let person = |claims| stack.admin().with_bearer(&issuer.sign(claims));
    let callers: [(Client, &[&str]); 3] = [
        (
            person(json!({"org": "corp", "role": "owner"})),
            &["acme", "labs"],
        ),
        (
            person(json!({"org": "corp", "role": "admin", "workspace": "labs"})),
            &["labs"],
        ),
        (
            stack
                .keyward
                .client_with_key("globex", json!({"permissions": ["admin"]})),
            &["globex"],
        ),
    ];
    for (caller, slugs) in callers {
        assert_eq!(caller.get("/v1/overview").ok()["requests"], slugs.len());
        assert_eq!(column(&caller, LIST, "slug"), slugs);
        assert_eq!(column(&caller, EXPIRING, "workspace"), slugs);
    }
    let viewer = person(json!({"org": "corp", "role": "viewer"}));
    for path in ["/v1/overview", LIST, EXPIRING] {
        viewer.get(path).refused(403, "insufficient_permissions");
    }
}

#[test]
fn workspaces_are_listed_without_their_quotas_while_redis_is_down() {
    let fleet = Fleet::<1>::start(&format!("{SHORT_REDIS_TIMEOUT}routes: []"));
    let keyward = &fleet.replicas[0].keyward;
    keyward.put_plan("acme", json!({"shared_limits": {"day": 5}}));
    fleet.redis.process.signal("KILL");

    assert_eq!(column(&keyward.admin, LIST, "quota_unavailable"), [true]);
    keyward
        .admin
        .get(&format!("{LIST}?near_limit=true"))
        .refused(503, "unavailable");
}

#[test]
fn a_pet_shops_routes_use_none_of_the_optional_parts() {
    let routes = r#"routes: [{path: "/pets/{id}"}, {path: "/shops/{site:any}"}]"#;
    let keyward = Keyward::start_on(SETUP, routes);
    assert_eq!(
        keyward.admin.get("/v1/features").ok(),
        json!({"use_cases": [], "profiles": [], "sites": false})
    );
}

#[test]
fn any_secret_key_learns_which_optional_parts_the_routes_use() {
    let routes =
        r#"routes: [{path: "/s/{site}", use_case: auth}, {path: /l, live: true, use_case: auth}]"#;
    let keyward = Keyward::start_on(SETUP, routes);
    keyward.workspace("acme", json!({}));
    let client = keyward.client_with_key("acme", json!({}));
    assert_eq!(
        client.get("/v1/features").ok(),
        json!({"use_cases": ["auth"], "profiles": ["live"], "sites": true})
    );
}

/// The text of the links in the first column of a page's table.
fn names_in(page: &str) -> Vec<&str> {
    let cells = between(page, "data-label=\"Name\">", "</a>").into_iter();
    cells.map(|cell| cell.rsplit('>').next().unwrap()).collect()
}

#[test]
fn the_home_page_shows_who_needs_attention() {
    let stack = start_with_customers();
    stack.key(json!({"name": "<b>Old</b>", "expires_in": "3d"}));
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    let home = visitor.get("/console").answers(200).body;
    let card = |title: &str| between(&home, &format!("<h2>{title}</h2>"), "</section>")[0];

    assert!(home.contains("<dt>Refused</dt><dd>2</dd>"), "{home}");
    assert!(card("Near a limit").contains("3 of 3") && !card("Near a limit").contains("steady"));
    assert!(card("Rate limited this period").contains("2<small>of 5 requests"));
    let expiring = card("Keys that expire within 14 days");
    assert!(expiring.contains("&lt;b&gt;Old&lt;/b&gt;") && expiring.contains("in 3 days"));
    assert_eq!(names_in(&home), ["busy", "steady", "acme"]);
    assert!(home.contains("11.50 USD"));
}

#[test]
fn the_billing_pages_show_what_is_owed_and_download_the_rest_apis_statements() {
    let stack = start_with_customers();
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    let page = visitor.get("/console/billing").answers(200).body;
    let totals = between(&page, "data-label=\"Total\"><div>", "</div>");
    assert_eq!(totals, ["11.50 USD", "9.00 USD"]);

    for (pages, report) in [
        ("/console", "/v1/usage/statements"),
        ("/console/w/busy", "/v1/workspaces/busy/usage/statement"),
    ] {
        let link = format!("{pages}/statements.csv");
        let page = visitor.get(&format!("{pages}/billing")).answers(200).body;
        assert!(page.contains(&format!("href=\"{link}\"")), "{page}");
        let csv = stack.admin().get(&format!("{report}?format=csv"));
        assert_eq!(visitor.get(&link).answers(200).body, csv.answers(200).body);
    }
}

#[test]
fn the_consoles_list_keeps_its_search_when_a_heading_is_clicked() {
    let stack = start_with_customers();
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    let mut page = visitor.get("/console/workspaces?q=y").answers(200).body;
    for expected in [["busy", "steady"], ["steady", "busy"]] {
        let (before, _) = page.split_once("\">Amount due</a>").unwrap();
        let url = before.rsplit('"').next().unwrap().replace("&amp;", "&");
        page = visitor.get(&url).answers(200).body;
        assert_eq!(names_in(&page), expected);
    }
}
