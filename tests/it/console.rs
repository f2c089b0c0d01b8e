//! The console's sessions, its guards, and what each caller is shown.

use std::collections::BTreeMap;

use serde_json::json;

use crate::SETUP;
use crate::credits::grant;
use crate::harness::console::{between, send_form};
use crate::harness::{
    ACME, ADMIN_TOKEN, Client, Fleet, Issuer, Keyward, LONG_REDIS_TIMEOUT, Request, Stack, Visitor,
    start_with_tenants, wait_until,
};

const MARKUP: &str =
    "\"'></textarea></title><marquee>WWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWW</marquee>";
const KEYS: &str = "/console/w/acme/keys";

/// Stores one of everything, with markup wherever text is free, and sends some traffic.
pub fn populate(stack: &Stack) {
    let admin = stack.admin();
    stack.keyward.put_plan(
        "acme",
        json!({"limits": {"day": 100}, "shared_limits": {"day": 1_000}, "currency": "USD", "base_price": "49"}),
    );
    admin.patch(ACME, json!({"name": MARKUP})).ok();
    admin
        .post("/v1/orgs", json!({"slug": "corp", "name": MARKUP}))
        .created();
    admin
        .post(
            &format!("{ACME}/sites"),
            json!({"id": "new", "name": MARKUP}),
        )
        .created();
    admin
        .put(
            &format!("{ACME}/roles/support"),
            json!({"grants": [{"sites": ["new"], "permissions": ["a:b"]}]}),
        )
        .ok();
    admin
        .put(&format!("{ACME}/subscribers/auth0%7Ca+b@c"), json!({}))
        .ok();
    let profile = json!({"version": 1, "enabled": true, "filters": {"deny_event_keys": [MARKUP]}});
    admin
        .post(
            &format!("{ACME}/profiles/live"),
            json!({"name": MARKUP, "description": MARKUP, "profile": profile}),
        )
        .created();
    stack
        .keyward
        .revoke(&stack.key(json!({"subscriber": "auth0|a+b@c"})));
    let key = stack.key(json!({
        "name": MARKUP,
        "description": MARKUP,
        "metadata": {"a": MARKUP},
        "expires_in": "3d",
    }));
    grant(
        admin,
        json!({"amount": 1_000, "key_id": key.id, "note": MARKUP}),
    )
    .created();
    stack.get("/admin").key(&key).send();
    wait_until("its usage", || stack.keyward.total_requests(&key) == 1);
}

/// Creates the workspace `full`, with more than a page of keys whose text is as long as it may be.
fn create_full_workspace(stack: &Stack) {
    let row = |n: u32| {
        json!({
            "name": format!("{n:<<100}"),
            "sha256": format!("{n:064x}"),
            "description": "x".repeat(500),
        })
    };
    let rows: Vec<_> = (0..120).map(row).collect();
    stack.keyward.workspace("full", json!({}));
    stack
        .admin()
        .post("/v1/workspaces/full/keys/import", json!({"keys": rows}))
        .ok();
}

#[test]
fn every_page_is_small_guarded_and_keeps_text_as_text() {
    let stack = Stack::start("routes: [{path: /admin}, {path: '/{site}', data_type: playerStats}]");
    populate(&stack);
    create_full_workspace(&stack);
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    let stranger = Client::new(stack.keyward.addr("admin"));

    let pages = visitor.crawl();
    let mut asset_bytes = 0;
    for name in ["console.css", "console.js", "icon.svg"] {
        let asset = stranger.get(&format!("/console/assets/{name}"));
        asset_bytes += asset.answers(200).body.len();
    }
    for (address, body) in &pages {
        if address.starts_with("/console/assets") {
            continue;
        }
        assert!(body.len() + asset_bytes < 150_000, "{address}");
        assert!(!body.contains("<marquee"), "{address}");
        let redirect = stranger.get(address).answers(303);
        let location = redirect.header("location").unwrap();
        assert!(location.starts_with("/console/sign-in?next="));
    }
    assert!(pages[KEYS].contains(">In 3 days<"));
    assert!(pages["/console/w/full/keys"].contains("Next page"));
    assert!(pages["/console/w/full/sites"].contains("No sites yet"));
}

#[test]
fn the_bill_that_the_console_links_to_is_the_rest_apis() {
    let stack = Stack::start("routes: [{path: /admin}]");
    populate(&stack);
    let pages = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN).crawl();
    let (_, bill) = pages
        .iter()
        .find(|(address, _)| address.starts_with("/console/w/acme/billing.csv"))
        .unwrap();
    let from_rest = stack
        .admin()
        .get(&format!("{ACME}/usage/billing?format=csv"));
    assert_eq!(*bill, from_rest.answers(200).body);
}

#[test]
fn pages_and_errors_have_a_strict_content_security_policy_and_are_not_cached() {
    let keyward = Keyward::start("routes: []");
    keyward.workspace("acme", json!({}));
    let visitor = Visitor::sign_in(&keyward, ADMIN_TOKEN);
    let stranger = Client::new(keyward.addr("admin"));
    for response in [
        visitor.get(KEYS).answers(200),
        visitor.get("/console/none").answers(404),
        stranger.get("/console/sign-in").answers(200),
    ] {
        let policy = response.header("content-security-policy").unwrap();
        assert!(policy.contains("default-src 'none'"));
        assert!(policy.contains("frame-ancestors 'none'"));
        assert!(!policy.contains("unsafe-"));
        assert_eq!(response.header("cache-control"), Some("no-store"));
    }
}

#[test]
fn a_search_finds_keys_by_name_and_does_not_keep_a_pasted_key() {
    let stack = Stack::start("routes: []");
    let key = stack.key(json!({"name": "Checkout"}));
    stack.key(json!({"name": "Reports", "expires_in": "2d"}));
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    let found = |query: &str| {
        let page = visitor.get(&format!("{KEYS}?{query}")).answers(200).body;
        let mut names = vec!["Checkout", "Reports"];
        names.retain(|name| page.contains(name));
        names
    };
    assert_eq!(found("q=check"), ["Checkout"]);
    assert_eq!(found("show=expiring"), ["Reports"]);
    assert!(found("show=revoked").is_empty());

    let signed_out = stack.admin().get(&format!("{KEYS}?q={key}")).answers(303);
    assert!(!signed_out.header("location").unwrap().contains("kw_"));
    let response = visitor.get(&format!("{KEYS}?q={key}")).answers(303);
    assert_eq!(
        response.header("location").unwrap(),
        format!("{KEYS}?q={}", &key.secret[..10])
    );
    assert_eq!(found(&format!("q={}", &key.secret[..10])), ["Checkout"]);
}

#[test]
fn the_admin_ports_root_leads_to_the_console() {
    let keyward = Keyward::start("routes: []");
    let response = Client::new(keyward.addr("admin")).get("/").answers(303);
    assert_eq!(response.header("location"), Some("/console"));
}

pub fn sign_in_request(keyward: &Keyward, token: &str, next: &str) -> Request {
    let client = Client::new(keyward.addr("admin"));
    let fields = [("token", token), ("next", next)];
    send_form(&client, "/console/sign-in", &fields)
}

#[test]
fn a_wrong_token_gets_no_session_and_is_neither_shown_nor_logged() {
    let keyward = Keyward::start("routes: []");
    let refused = sign_in_request(&keyward, "not-the-token", "").answers(403);
    assert!(refused.body.contains("This key is not known."));
    assert!(!refused.body.contains("not-the-token"));
    assert_eq!(refused.all("set-cookie").count(), 0);
    // A later sign-in gives the log time to show the first.
    Visitor::sign_in(&keyward, ADMIN_TOKEN);
    assert!(!keyward.log().contains("not-the-token"));
}

#[test]
fn signing_in_sets_a_strict_cookie_and_leads_only_into_the_console() {
    let keyward = Keyward::start("routes: []");
    for (next, location) in [
        ("/console/plans", "/console/plans"),
        ("//other.test/console/", "/console"),
        ("https://other.test", "/console"),
    ] {
        let response = sign_in_request(&keyward, ADMIN_TOKEN, next).answers(303);
        assert_eq!(response.header("location"), Some(location));
        for cookie in response.all("set-cookie") {
            assert!(cookie.contains("; HttpOnly; SameSite=Strict; Path=/console; "));
        }
    }
    let behind_tls = sign_in_request(&keyward, ADMIN_TOKEN, "")
        .header("x-forwarded-proto", "https")
        .answers(303);
    let cookie = behind_tls.all("set-cookie").next().unwrap();
    assert!(cookie.ends_with("; HttpOnly; SameSite=Strict; Secure; Path=/console; Max-Age=28800"));
}

#[test]
fn a_session_cookie_hides_its_token_and_cannot_be_altered() {
    let keyward = Keyward::start("routes: []");
    let mut visitor = Visitor::sign_in(&keyward, ADMIN_TOKEN);
    assert!(!visitor.cookie.contains(ADMIN_TOKEN));
    visitor.get("/console/plans").answers(200);
    visitor.cookie.insert(40, 'A');
    visitor.get("/console/plans").answers(303);
}

#[test]
fn a_post_from_another_site_or_session_changes_nothing() {
    let keyward = Keyward::start("routes: []");
    keyward.workspace("acme", json!({}));
    let [visitor, other] = [(); 2].map(|()| Visitor::sign_in(&keyward, ADMIN_TOKEN));
    let form = visitor.form(&format!("{KEYS}/new"), &[("name", "forged")]);

    for (name, value) in [
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-site", "same-site"),
        ("origin", "https://other.test"),
        ("origin", "null"),
    ] {
        form(&visitor).header(name, value).answers(403);
        visitor
            .post("/console/sign-in", &[("token", ADMIN_TOKEN)])
            .header(name, value)
            .answers(403);
        visitor
            .post("/console/sign-out", &[])
            .header(name, value)
            .answers(403);
    }
    form(&other).answers(403);
    visitor
        .post(&format!("{KEYS}/new"), &[("name", "forged")])
        .answers(403);
    assert_eq!(keyward.admin.get(ACME).ok()["key_count"], 0);
    form(&visitor)
        .origin(&format!("http://{}", keyward.addr("admin")))
        .answers(200);
}

#[test]
fn a_session_spans_replicas_and_ends_with_its_key() {
    let fleet = Fleet::<2>::start(LONG_REDIS_TIMEOUT);
    let [first, second] = &fleet.replicas;
    let key = first.key(json!({"permissions": ["keys:manage"]}));
    let here = Visitor::sign_in(&first.keyward, &key.secret);
    let there = here.on(&second.keyward);
    let form = here.form(&format!("{KEYS}/new"), &[("name", "once")]);

    assert!(form(&there).answers(200).body.contains("kw_sk_"));
    assert!(!form(&here).answers(409).body.contains("kw_sk_"));
    assert_eq!(first.admin().get(ACME).ok()["key_count"], 2);
    first.keyward.revoke(&key);
    there.get(KEYS).answers(303);
}

fn start_with_pages(issuer: &Issuer) -> Keyward {
    let routes = "
routes: [{path: /a, permission: 'shop:read'}, {path: /b, permission: 'shop:write'}]";
    let keyward = start_with_tenants(SETUP, issuer, routes);
    // So that there are a key's pages to visit.
    keyward.key_in("acme", json!({"permissions": ["admin"]}));
    keyward
}

fn sign_in_as_person(keyward: &Keyward, issuer: &Issuer, role: &str) -> Visitor {
    let token = issuer.sign(json!({"org": "corp", "workspace": "acme", "role": role}));
    Visitor::sign_in(keyward, &token)
}

/// Every page that a visitor of `acme` is led to. Each link that they are shown must work, and
/// another tenant's pages must be hidden.
fn crawl_acme(visitor: &Visitor) -> BTreeMap<String, String> {
    visitor.get("/console/w/globex/keys").answers(404);
    visitor.crawl()
}

/// The sections in the side bar, separated by spaces.
fn sections(pages: &BTreeMap<String, String>) -> String {
    let page = &pages["/console/w/acme/usage"];
    let navigation = between(page, "<nav class=\"side\"", "</nav>")[0];
    between(navigation, "/console/w/acme/", "\"").join(" ")
}

#[test]
fn a_workspaces_owner_sees_all_its_sections_and_no_platform_forms() {
    let issuer = Issuer::start();
    let keyward = start_with_pages(&issuer);
    let pages = crawl_acme(&sign_in_as_person(&keyward, &issuer, "owner"));
    assert_eq!(
        sections(&pages),
        "usage keys requests explain subscribers billing roles audit settings"
    );
    assert!(
        !pages
            .keys()
            .any(|address| address.ends_with("workspaces/new") || address.contains("plans/"))
    );
}

#[test]
fn a_viewer_sees_only_usage_and_billing() {
    let issuer = Issuer::start();
    let keyward = start_with_pages(&issuer);
    let viewer = sign_in_as_person(&keyward, &issuer, "viewer");
    assert_eq!(sections(&crawl_acme(&viewer)), "usage requests billing");
    for page in [
        "keys",
        "keys/new",
        "sites/new",
        "audit",
        "settings",
        "explain",
    ] {
        viewer.get(&format!("/console/w/acme/{page}")).answers(403);
    }
}

#[test]
fn a_managing_key_is_offered_nothing_beyond_its_own_permissions() {
    let issuer = Issuer::start();
    let keyward = start_with_pages(&issuer);
    let strong = keyward.key_in("acme", json!({"permissions": ["admin"]}));
    let permissions = ["keys:manage", "analytics:read", "shop:read"];
    let key = keyward.key_in("acme", json!({"permissions": permissions}));
    let manager = Visitor::sign_in(&keyward, &key.secret);

    let pages = crawl_acme(&manager);
    assert_eq!(
        sections(&pages),
        "usage keys requests explain subscribers billing"
    );
    assert!(
        !pages
            .keys()
            .any(|address| address.contains(&format!("{}/", strong.id)))
    );
    let form = manager.get(&format!("{KEYS}/new")).answers(200).body;
    assert_eq!(
        between(&form, "name=\"permissions\" value=\"", "\""),
        ["shop:read", "analytics:read", "keys:manage"]
    );
    let refused = manager
        .submit(
            &format!("{KEYS}/new"),
            &[("name", "more"), ("permissions", "shop:write")],
        )
        .answers(403);
    assert!(refused.body.contains("which you lack"));
    assert!(refused.body.contains("value=\"more\""));
}

#[test]
fn a_read_only_key_is_shown_no_form() {
    let issuer = Issuer::start();
    let keyward = start_with_pages(&issuer);
    let key = keyward.key_in("acme", json!({"permissions": ["admin"], "read_only": true}));
    let pages = crawl_acme(&Visitor::sign_in(&keyward, &key.secret));
    assert!(pages.contains_key("/console/w/acme/usage"));
    // Each form that writes has its CSRF token in this field, as does the top bar's search.
    let mut contents = pages
        .values()
        .flat_map(|body| between(body, "<main", "</main>"));
    assert!(contents.all(|content| !content.contains("_ticket")));
}

#[test]
fn a_publishable_key_cannot_sign_in() {
    let keyward = Keyward::start("routes: []");
    keyward.workspace("acme", json!({}));
    let key = keyward.key_in("acme", json!({"type": "publishable"}));
    sign_in_request(&keyward, &key.secret, "").answers(403);
}
