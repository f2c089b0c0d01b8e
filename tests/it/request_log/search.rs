//! The search in the console's top bar.

use serde_json::json;

use super::{CONFIG, SETUP, instance};
use crate::harness::console::between;
use crate::harness::{ADMIN_TOKEN, Response, Stack, Visitor};

const PLATFORM: &str = "/console/plans";
const WORKSPACE: &str = "/console/w/acme/keys";

/// Sends the text as the top bar of this page would.
fn search(visitor: &Visitor, page: &str, text: &str) -> Response {
    let page = visitor.get(page).answers(200).body;
    let form = between(&page, "<form class=\"find\"", "</form>")[0];
    assert!(form.contains("method=\"post\""));
    let action = between(form, "action=\"", "\"")[0];
    let token = between(form, "name=\"_ticket\" value=\"", "\"")[0];
    visitor
        .post(action, &[("_ticket", token), ("q", text)])
        .send()
}

#[test]
fn a_pasted_error_leads_to_its_row_from_any_page() {
    let stack = Stack::start_on(SETUP, CONFIG);
    stack.keyward.workspace("other", json!({}));
    let refusal = stack.get("/guarded").key(stack.key(json!({}))).answers(403);
    let id = instance(&refusal);
    stack.recorded(1);

    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    let row = format!("/console/w/acme/requests?instance={id}");
    let trace = "4bf92f3577b34da6a3ce929d0e0e4736";
    for (page, text) in [
        (PLATFORM, format!("  {} ", id.to_uppercase())),
        (WORKSPACE, refusal.body.clone()),
        (
            "/console/w/other/keys",
            format!("< traceparent: 00-{trace}-01 < X-Keyward-Request: {id}"),
        ),
    ] {
        let answer = search(&visitor, page, &text);
        assert_eq!(answer.header("location"), Some(&*row), "{text}");
    }

    let stranger = stack
        .keyward
        .key_in("other", json!({"permissions": ["admin"]}));
    let stranger = Visitor::sign_in(&stack.keyward, &stranger.secret);
    let miss = search(&stranger, PLATFORM, &id).body;
    assert!(miss.contains("whose usage you may not read") && !miss.contains("/w/acme"));
}

#[test]
fn a_miss_says_why_it_may_be_missing() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    let unknown_key = stack.get("/orders/1").key("nope").answers(401).body;
    let a_month_ago = jiff::Timestamp::now().as_millisecond() - 30 * 86_400_000;
    for (text, reason) in [
        (unknown_key, "Its key was missing or unknown"),
        (format!("{a_month_ago:012x}{:020}", 0), "goes back only to"),
        ("f".repeat(32), "an error of the REST API"),
    ] {
        let page = search(&visitor, PLATFORM, &text).body;
        assert!(page.contains(reason), "{page}");
    }
}

#[test]
fn other_text_searches_a_list_and_a_secret_reaches_no_url_page_or_log() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({"name": "checkout-service-production"}));
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    let in_keys = |text: &str| format!("{WORKSPACE}?q={text}");
    for (page, text, expected) in [
        (
            PLATFORM,
            "a & b",
            "/console/workspaces?q=a%20%26%20b".into(),
        ),
        (WORKSPACE, "shop", in_keys("shop")),
        (
            WORKSPACE,
            "checkout-service-prod",
            in_keys("checkout-service-prod"),
        ),
        (WORKSPACE, &key.id, in_keys(&key.id)),
        (
            WORKSPACE,
            &format!("x-api-key: {key}"),
            in_keys(&key.secret[..10]),
        ),
    ] {
        let answer = search(&visitor, page, text);
        assert_eq!(answer.header("location"), Some(&*expected));
    }

    for (page, secret) in [
        (PLATFORM, &*key.secret),
        (PLATFORM, ADMIN_TOKEN),
        (WORKSPACE, ADMIN_TOKEN),
        (WORKSPACE, "0b1c2d3e-an-imported-secret"),
        (WORKSPACE, "9e107d9d372bb6826bd81d3542a419d6"),
    ] {
        let answer = search(&visitor, page, secret);
        assert_eq!(answer.status, 200);
        assert!(!answer.body.contains(secret) && !stack.keyward.log().contains(secret));
    }
}
