//! Prepaid credits: what a balance admits, who may change it, and its ledger.

use std::thread::sleep;

use serde_json::{Value, json};

use super::SETUP;
use crate::harness::clock::SECOND;
use crate::harness::{ACME, Client, Key, Receiver, Request, Stack, eventually};

pub const CREDITS: &str = "/v1/workspaces/acme/credits";
pub const CONFIG: &str = "
meters: {rows: {from: {header: x-rows}, reserve: 50}}
routes:
  - {path: /one}
  - {path: /three, cost: 3}
  - {path: /free, cost: 0}
  - {path: /untracked, track_usage: false}
  - {path: /rows, meter: rows}";

fn start() -> (Stack, Key) {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));
    (stack, key)
}

/// Under an idempotency key of its own, unless the fields have one.
pub fn grant(client: &Client, mut fields: Value) -> Request {
    let fields_by_name = fields.as_object_mut().unwrap();
    fields_by_name
        .entry("idempotency_key")
        .or_insert(rand::random::<u64>().to_string().into());
    client.post(CREDITS, fields)
}

/// Waits until nothing is held, checks that the ledger sums to the one balance that the query
/// finds, and returns that.
#[track_caller]
pub fn settled_balance(stack: &Stack, query: &str) -> i64 {
    let balance = eventually("the holds to be settled", || {
        let page = stack.admin().get(&format!("{CREDITS}?{query}")).ok();
        assert_eq!(page["items"].as_array().unwrap().len(), 1, "{page}");
        (page["items"][0]["held"] == 0).then(|| page["items"][0]["balance"].as_i64().unwrap())
    });
    let sum: i64 = ledger(stack, query).iter().map(|(_, amount)| amount).sum();
    assert_eq!(sum, balance);
    balance
}

/// Each entry's type and amount, from the oldest.
fn ledger(stack: &Stack, query: &str) -> Vec<(String, i64)> {
    let page = stack.admin().get(&format!("{CREDITS}/ledger?{query}")).ok();
    let entries = page["items"].as_array().unwrap().iter().rev();
    entries
        .map(|entry| {
            (
                entry["type"].as_str().unwrap().into(),
                entry["amount"].as_i64().unwrap(),
            )
        })
        .collect()
}

#[track_caller]
fn remaining_after(request: Request) -> u64 {
    request.answers(200).number("x-credits-remaining")
}

#[test]
fn a_balance_of_three_admits_three_requests_and_a_grant_counts_at_once() {
    let (stack, key) = start();
    assert_eq!(
        stack
            .get("/one")
            .key(&key)
            .answers(200)
            .header("x-credits-remaining"),
        None
    );
    grant(stack.admin(), json!({"amount": 3})).created();
    for left in [2, 1, 0] {
        assert_eq!(remaining_after(stack.get("/one").key(&key)), left);
    }
    let refusal = stack
        .get("/one")
        .key(&key)
        .origin("https://a.test")
        .refused(402, "credits_exhausted");
    assert_eq!(refusal.number("x-credits-remaining"), 0);
    assert_eq!(refusal.header("retry-after"), None);
    assert!(refusal.lists("access-control-expose-headers", "x-credits-remaining"));
    assert_eq!(refusal.quota(), (1_000_000, 999_996));
    assert_eq!(settled_balance(&stack, ""), 0);

    assert_eq!(
        grant(stack.admin(), json!({"amount": 2})).created()["balance"],
        2
    );
    let refusal = stack
        .get("/three")
        .key(&key)
        .refused(402, "credits_exhausted");
    assert!(
        refusal
            .reason()
            .contains("costs 3, and this workspace has 2 left"),
        "{refusal}"
    );
    assert_eq!(remaining_after(stack.get("/one").key(&key)), 1);
    assert_eq!(settled_balance(&stack, ""), 1);
    assert_eq!(
        json!(ledger(&stack, "")),
        json!([["grant", 3], ["use", -4], ["grant", 2]])
    );
}

#[test]
fn only_what_is_billable_is_taken() {
    let (stack, _) = start();
    let key = stack.key(json!({"limits": {"day": 7}}));
    grant(stack.admin(), json!({"amount": 10})).created();
    stack.get("/three").key(&key).passes();
    stack
        .get("/one")
        .key(&key)
        .upstream_sets("status", "500")
        .answers(500);
    stack
        .get("/one")
        .key(&key)
        .upstream_sets("status", "404")
        .answers(404);
    stack
        .get("/one")
        .key(&key)
        .upstream_sets("idempotent-replayed", "true")
        .passes();
    stack.get("/untracked").key(&key).passes();
    stack.get("/free").key(&key).passes();
    stack.get("/one").key(&key).refused(429, "rate_limited");
    assert_eq!(settled_balance(&stack, ""), 7);
}

#[test]
fn a_meters_balance_holds_what_is_left_and_an_overrun_is_a_debt() {
    let (stack, key) = start();
    grant(stack.admin(), json!({"amount": 80, "meter": "rows"})).created();
    let rows = |count: &str| stack.get("/rows").key(&key).upstream_sets("x-rows", count);
    assert_eq!(remaining_after(rows("60")), 30);
    assert_eq!(remaining_after(rows("45")), 0);
    rows("1").refused(402, "credits_exhausted");
    stack.get("/one").key(&key).passes();
    assert_eq!(settled_balance(&stack, "meter=rows"), -25);
    assert_eq!(
        grant(stack.admin(), json!({"amount": 100, "meter": "rows"})).created()["balance"],
        75
    );
    assert_eq!(remaining_after(rows("0")), 25);
}

#[test]
fn a_request_must_fit_every_balance_and_a_keys_survives_its_rotation() {
    let (stack, other) = start();
    stack
        .admin()
        .put(&format!("{ACME}/subscribers/ann"), json!({}))
        .ok();
    let key = stack.key(json!({"subscriber": "ann"}));
    grant(stack.admin(), json!({"amount": 100})).created();
    grant(stack.admin(), json!({"amount": 10, "subscriber": "ann"})).created();
    grant(stack.admin(), json!({"amount": 2, "key_id": key.id})).created();
    assert_eq!(remaining_after(stack.get("/one").key(&key)), 1);

    let rotated = Key::issued(
        "acme",
        &stack
            .admin()
            .post(&format!("{}/rotate", key.path), json!({}))
            .ok(),
    );
    assert_eq!(remaining_after(stack.get("/one").key(&rotated)), 0);
    let refusal = stack
        .get("/one")
        .key(&rotated)
        .refused(402, "credits_exhausted");
    assert!(
        refusal.reason().starts_with("This key's credits"),
        "{refusal}"
    );
    assert_eq!(remaining_after(stack.get("/one").key(&other)), 97);
    assert_eq!(
        settled_balance(&stack, &format!("key_id={}", rotated.id)),
        0
    );
    assert_eq!(settled_balance(&stack, "subscriber=ann"), 8);

    let question = json!({"key_id": rotated.id, "path": "/one"});
    let answer = stack
        .admin()
        .post(&format!("{ACME}/explain"), question)
        .ok();
    assert_eq!(answer["code"], "credits_exhausted");
    assert_eq!(
        answer["credits"][1],
        json!({"holder": "subscriber:ann", "meter": "requests", "remaining": 8})
    );
}

#[test]
fn a_repeated_grant_gets_the_first_answer_and_another_with_its_key_is_refused() {
    let (stack, key) = start();
    let fields = json!({"amount": 5, "idempotency_key": "order 17", "note": "Thank you"});
    let first = grant(stack.admin(), fields.clone()).created();
    stack.get("/one").key(&key).passes();
    assert_eq!(grant(stack.admin(), fields).ok(), first);
    grant(
        stack.admin(),
        json!({"amount": 6, "idempotency_key": "order 17"}),
    )
    .refused(409, "idempotency_key_reused");
    assert_eq!(settled_balance(&stack, ""), 4);
}

#[test]
fn a_negative_amount_corrects_and_a_removal_ends_the_prepayment() {
    let (stack, key) = start();
    grant(stack.admin(), json!({"amount": 5})).created();
    assert_eq!(
        grant(stack.admin(), json!({"amount": -7})).created()["balance"],
        -2
    );
    stack
        .get("/one")
        .key(&key)
        .refused(402, "credits_exhausted");

    stack.admin().delete(CREDITS).answers(204);
    stack.admin().delete(CREDITS).refused(404, "not_found");
    stack.get("/one").key(&key).passes();
    assert_eq!(stack.admin().get(CREDITS).ok()["items"], json!([]));
    assert_eq!(
        json!(ledger(&stack, "")),
        json!([["grant", 5], ["correction", -7], ["removal", 2]])
    );

    grant(stack.admin(), json!({"amount": 0})).created();
    stack
        .get("/one")
        .key(&key)
        .refused(402, "credits_exhausted");
}

#[test]
fn what_is_left_of_a_grant_is_lost_at_its_expiry_and_the_rest_stays() {
    let (stack, key) = start();
    let ends_at = jiff::Timestamp::now() + 6 * SECOND;
    grant(stack.admin(), json!({"amount": 10})).created();
    let expiring =
        json!({"amount": 5, "expires_at": ends_at.to_string(), "idempotency_key": "trial"});
    grant(stack.admin(), expiring.clone()).created();
    assert_eq!(remaining_after(stack.get("/three").key(&key)), 12);

    sleep(
        jiff::Timestamp::now()
            .duration_until(ends_at)
            .unsigned_abs(),
    );
    assert_eq!(remaining_after(stack.get("/one").key(&key)), 9);
    assert_eq!(settled_balance(&stack, ""), 9);
    assert!(ledger(&stack, "").contains(&("expiry".into(), -2)));
    grant(stack.admin(), expiring).ok();
}

#[test]
fn ending_a_subscriptions_grant_leaves_what_was_bought() {
    let (stack, key) = start();
    let monthly = grant(stack.admin(), json!({"amount": 100, "refill": "month"})).created();
    grant(stack.admin(), json!({"amount": 50})).created();
    stack.get("/three").key(&key).passes();
    assert_eq!(settled_balance(&stack, ""), 147);

    let path = format!("{CREDITS}/grants/{}", monthly["id"].as_str().unwrap());
    let tenant = stack
        .keyward
        .client_with_key("acme", json!({"permissions": ["admin"]}));
    tenant
        .delete(&path)
        .refused(403, "insufficient_permissions");
    stack.admin().delete(&path).answers(204);
    stack.admin().delete(&path).refused(404, "not_found");
    assert_eq!(remaining_after(stack.get("/one").key(&key)), 49);
    assert_eq!(settled_balance(&stack, ""), 49);
    assert!(ledger(&stack, "").contains(&("expiry".into(), -97)));
}

#[test]
fn a_workspaces_admin_rations_its_keys_and_touches_nothing_that_was_bought() {
    let (stack, key) = start();
    let tenant = stack
        .keyward
        .client_with_key("acme", json!({"permissions": ["admin"]}));
    let viewer = stack
        .keyward
        .client_with_key("acme", json!({"role": "viewer"}));
    let of_key = json!({"amount": 5, "key_id": key.id, "idempotency_key": "one"});
    let balance = format!("{CREDITS}?key_id={}", key.id);
    grant(&tenant, json!({"amount": 5})).refused(403, "insufficient_permissions");
    grant(&viewer, of_key.clone()).refused(403, "insufficient_permissions");
    grant(&tenant, of_key.clone()).created();
    assert_eq!(viewer.get(CREDITS).ok()["items"][0]["locked"], false);

    // The tenant's idempotency key is not the admin token's.
    assert_eq!(grant(stack.admin(), of_key).created()["balance"], 5);
    grant(&tenant, json!({"amount": 5, "key_id": key.id})).refused(403, "insufficient_permissions");
    tenant
        .delete(&balance)
        .refused(403, "insufficient_permissions");
    stack.keyward.workspace("other", json!({}));
    let stranger = stack
        .keyward
        .client_with_key("other", json!({"permissions": ["admin"]}));
    stranger.get(CREDITS).refused(404, "not_found");

    tenant.delete(&key.path).answers(204);
    assert_eq!(
        grant(stack.admin(), json!({"amount": -1, "key_id": key.id})).created()["balance"],
        4
    );
    stack.admin().delete(&balance).answers(204);
}

#[test]
fn each_bad_field_of_a_grant_is_named() {
    let (stack, key) = start();
    let admin = stack.admin();
    admin
        .post(CREDITS, json!({}))
        .invalid(&["amount", "idempotency_key"]);
    for amount in [json!(1.5), json!("1"), json!(1e13), json!(-1e13)] {
        grant(admin, json!({"amount": amount})).invalid(&["amount"]);
    }
    grant(admin, json!({"amount": 1, "meter": "rowz", "key_id": "none", "expires_at": "2020-01-01T00:00:00Z"}))
        .invalid(&["meter", "key_id", "expires_at"]);
    grant(
        admin,
        json!({"amount": -1, "refill": "day", "subscriber": "nobody"}),
    )
    .invalid(&["refill", "subscriber"]);
    grant(
        admin,
        json!({"amount": 1, "key_id": key.id, "subscriber": "a"}),
    )
    .invalid(&["subscriber"]);
    assert_eq!(admin.get(CREDITS).ok()["items"], json!([]));
}

#[test]
fn balances_and_the_ledger_are_paged() {
    let (stack, key) = start();
    for fields in [
        json!({"amount": 1}),
        json!({"amount": 2, "meter": "rows"}),
        json!({"amount": 3, "key_id": key.id}),
    ] {
        grant(stack.admin(), fields).created();
    }
    for (path, field, expected) in [
        (CREDITS.into(), "balance", [2, 1, 3]),
        (format!("{CREDITS}/ledger"), "amount", [3, 2, 1]),
    ] {
        let first = stack.admin().get(&format!("{path}?limit=2")).ok();
        let rest = stack
            .admin()
            .get(&format!(
                "{path}?cursor={}",
                first["next_cursor"].as_str().unwrap()
            ))
            .ok();
        let items = [&first, &rest]
            .into_iter()
            .flat_map(|page| page["items"].as_array().unwrap());
        assert_eq!(
            items
                .map(|item| item[field].as_u64().unwrap())
                .collect::<Vec<_>>(),
            expected
        );
    }
}

#[test]
fn a_webhook_is_told_at_a_tenth_and_at_nothing() {
    let receiver = Receiver::start();
    let stack = Stack::start_on(
        SETUP,
        &format!("{CONFIG}\nwebhooks: [{}]", receiver.wanting("'credits.*'")),
    );
    let key = stack.key(json!({}));
    grant(stack.admin(), json!({"amount": 100, "meter": "rows"})).created();
    assert_eq!(receiver.events(1)[0]["type"], "credits.granted");
    for (count, rows, event_type, balance) in [
        (2, "90", "credits.low", 10),
        (3, "10", "credits.exhausted", 0),
    ] {
        stack
            .get("/rows")
            .key(&key)
            .upstream_sets("x-rows", rows)
            .passes();
        let event = receiver.events(count).pop().unwrap();
        assert_eq!(event["type"], event_type);
        assert_eq!(
            event["data"],
            json!({"workspace": "acme", "holder": "workspace", "meter": "rows", "balance": balance})
        );
    }
}

#[test]
fn a_stop_or_a_crash_keeps_what_was_recorded() {
    let (mut stack, key) = start();
    grant(stack.admin(), json!({"amount": 1_000, "meter": "rows"})).created();
    let spend = |stack: &Stack| {
        remaining_after(stack.get("/rows").key(&key).upstream_sets("x-rows", "100"))
    };
    assert_eq!(spend(&stack), 950);
    stack.keyward.stop("TERM");
    stack.start_keyward_again();
    assert_eq!(spend(&stack), 850);

    eventually("the record", || {
        (stack
            .keyward
            .query("SELECT CAST(balance AS TEXT) FROM credit_balances")
            == ["800"])
        .then_some(())
    });
    stack.keyward.stop("KILL");
    stack.start_keyward_again();
    assert_eq!(spend(&stack), 750);
}
