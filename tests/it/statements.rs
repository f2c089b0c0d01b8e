//! Prices, and what a workspace owes at them.

use serde_json::{Value, json};

use super::SETUP;
use crate::credits::{CONFIG, grant, settled_balance};
use crate::harness::{ACME, Folder, Keyward, Postgres, Setup, Stack, wait_until};

fn statement(stack: &Stack, query: &str) -> Value {
    stack
        .admin()
        .get(&format!("{ACME}/usage/statement?{query}"))
        .ok()
}

/// Each statement's workspace, plan and total.
fn totals(stack: &Stack, month: &str) -> Vec<String> {
    let page = stack
        .admin()
        .get(&format!("/v1/usage/statements?month={month}"))
        .ok();
    let describe = |item: &Value| {
        format!("{} {} {}", item["workspace"], item["plan"], item["total"]).replace('"', "")
    };
    page["items"]
        .as_array()
        .unwrap()
        .iter()
        .map(describe)
        .collect()
}

fn priced(base_price: &str, per_request: &str) -> Value {
    json!({"currency": "USD", "base_price": base_price, "prices": {"requests": {"price": per_request}}})
}

fn start_at(time: &str) -> (Stack, Folder) {
    let mut folder = Folder::with_config(CONFIG).with_fake_clock();
    if SETUP == Setup::Postgres {
        folder = folder.env("KEYWARD_DATABASE_URL", Postgres::new().url());
    }
    folder.set_clock(time);
    (Stack::around(Keyward::start_in(&folder, ""), &[]), folder)
}

#[test]
fn a_statement_charges_what_is_neither_included_nor_prepaid() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let prices = json!({
        "requests": {"included": 2, "per": 1_000, "price": "1250.00"},
        "rows": {"per": 3, "price": "0.10"},
    });
    stack.keyward.put_plan(
        "acme",
        json!({"currency": "USD", "base_price": "49", "prices": prices}),
    );
    stack
        .admin()
        .put(&format!("{ACME}/subscribers/ann"), json!({}))
        .ok();
    let [plain, prepaid, rationed] = [(); 3].map(|()| stack.key(json!({})));
    let of_subscriber = stack.key(json!({"subscriber": "ann"}));
    let tenant = stack
        .keyward
        .client_with_key("acme", json!({"permissions": ["admin"]}));
    for meter in ["requests", "rows"] {
        grant(
            stack.admin(),
            json!({"amount": 500, "meter": meter, "key_id": prepaid.id}),
        )
        .created();
        grant(
            &tenant,
            json!({"amount": 500, "meter": meter, "key_id": rationed.id}),
        )
        .created();
    }
    for key in [&plain, &prepaid, &rationed, &of_subscriber] {
        stack
            .get("/rows")
            .key(key)
            .upstream_sets("x-rows", "10")
            .passes();
    }
    stack.get("/rows").key(&plain).passes();
    stack.get("/three").key(&plain).passes();
    stack
        .get("/three")
        .key(&plain)
        .upstream_sets("status", "500")
        .answers(500);
    stack.recorded(7);

    let found = statement(&stack, "");
    let expected = json!([
        {"meter": "requests", "quantity": 8, "estimated": 0, "included": 2, "prepaid": 1, "per": 1_000, "price": "1250.00", "amount": "6.25"},
        {"meter": "rows", "quantity": 90, "estimated": 50, "included": 0, "prepaid": 10, "per": 3, "price": "0.10", "amount": "2.67"},
    ]);
    assert_eq!(found["lines"], expected);
    assert_eq!(
        [&found["currency"], &found["base_price"], &found["total"]],
        ["USD", "49.00", "57.92"]
    );
    assert_eq!(tenant.get(&format!("{ACME}/usage/statement")).ok(), found);
    tenant
        .get("/v1/usage/statements")
        .refused(403, "insufficient_permissions");

    let csv = stack
        .admin()
        .get("/v1/usage/statements?format=csv")
        .answers(200)
        .body;
    let tails: Vec<&str> = csv
        .lines()
        .map(|line| line.splitn(6, ',').last().unwrap())
        .collect();
    let expected = [
        "meter,quantity,estimated,included,prepaid,per,price,amount,deleted_at",
        "base_price,1,0,0,0,1,49.00,49.00,",
        "requests,8,0,2,1,1000,1250.00,6.25,",
        "rows,90,50,0,10,3,0.10,2.67,",
    ];
    assert_eq!(tails, expected);
}

#[test]
fn bought_credits_replace_a_tenants_ration_and_never_pay_for_what_was_charged() {
    let stack = Stack::start_on(SETUP, CONFIG);
    stack.keyward.put_plan(
        "acme",
        json!({"currency": "USD", "prices": {"rows": {"price": "1"}}}),
    );
    let key = stack.key(json!({}));
    let tenant = stack
        .keyward
        .client_with_key("acme", json!({"permissions": ["admin"]}));
    let of = |amount: i64| json!({"amount": amount, "meter": "rows", "key_id": key.id});
    let rows = |count| stack.get("/rows").key(&key).upstream_sets("x-rows", count);
    grant(&tenant, of(1)).created();
    rows("100").passes();
    grant(&tenant, of(1_000_000)).created();
    assert_eq!(grant(stack.admin(), of(-1)).created()["balance"], 999_900);

    assert_eq!(grant(stack.admin(), of(60)).created()["balance"], 60);
    rows("60").passes();
    rows("1").refused(402, "credits_exhausted");
    stack.recorded(3);
    assert_eq!(statement(&stack, "")["total"], "100.00");
    assert_eq!(settled_balance(&stack, ""), 0);
}

#[test]
fn an_ended_period_keeps_the_plan_and_the_prices_of_its_end() {
    let (stack, clock) = start_at("2040-03-10T00:00:00Z");
    let admin = stack.admin();
    stack.keyward.put_plan("acme", priced("10", "1"));
    stack.keyward.put_plan("corp", priced("7", "1"));
    admin
        .post("/v1/orgs", json!({"slug": "corp", "plan": "corp"}))
        .created();
    admin
        .post(
            "/v1/workspaces",
            json!({"slug": "child", "name": "Child", "org": "corp"}),
        )
        .created();
    stack.get("/three").key(stack.key(json!({}))).passes();
    stack.recorded(1);
    stack.keyward.put_plan("acme", priced("20", "2"));
    let march = ["acme acme 26.00", "child corp 7.00"];
    assert_eq!(totals(&stack, "2040-03"), march);

    clock.set_clock("2040-04-02T00:00:00Z");
    stack.keyward.put_plan("acme", priced("30", "3"));
    stack.keyward.workspace("late", priced("5", "1"));
    admin.patch(ACME, json!({"plan": "late"})).ok();
    admin.patch("/v1/orgs/corp", json!({"plan": null})).ok();
    admin.delete("/v1/plans/acme").answers(204);
    stack.keyward.put_plan("default", priced("1", "1"));
    admin.delete(ACME).answers(204);
    stack.keyward.put_plan("late", priced("6", "1"));
    assert_eq!(totals(&stack, "2040-03"), march);
    assert_eq!(
        totals(&stack, "2040-04"),
        ["acme late 5.00", "child default 1.00", "late late 6.00"]
    );
    let april = admin.get("/v1/usage/statements").ok();
    assert!(
        april["items"][0]["deleted_at"].is_string() && april["items"][1]["deleted_at"].is_null()
    );
    assert_eq!(
        totals(&stack, "2040-05"),
        ["child default 1.00", "late late 6.00"]
    );
    assert_eq!(
        admin
            .get("/v1/workspaces/late/usage/statement?month=2040-03")
            .ok()["total"],
        "0.00"
    );
    admin
        .get("/v1/workspaces/late/usage/statement?month=2038-01")
        .invalid(&["month"]);
}

#[test]
fn a_new_billing_day_charges_no_day_and_no_base_price_twice() {
    let (stack, clock) = start_at("2040-03-10T00:00:00Z");
    stack.keyward.put_plan("acme", priced("10", "1"));
    stack.admin().patch(ACME, json!({"billing_day": 15})).ok();
    let key = stack.key(json!({}));
    for day in ["03-31", "04-14", "04-15", "05-14", "05-15"] {
        clock.set_clock(&format!("2040-{day}T12:00:00Z"));
        stack
            .get("/rows")
            .key(&key)
            .upstream_sets("x-rows", "5")
            .passes();
    }
    wait_until("the last request", || {
        statement(&stack, "")["total"] == "11.00"
    });

    let april = statement(&stack, "month=2040-04");
    assert_eq!(
        april["period"],
        json!({"start": "2040-04-01T00:00:00Z", "end": "2040-05-15T00:00:00Z"})
    );
    assert_eq!(april["lines"][1]["quantity"], 15);
    assert_eq!(april["total"], "13.00");
    assert_eq!(statement(&stack, "month=2040-03")["total"], "11.00");
}

#[test]
fn a_daily_refill_comes_at_midnight_and_leaves_what_was_bought() {
    let (stack, clock) = start_at("2040-03-10T12:00:00Z");
    let key = stack.key(json!({}));
    grant(stack.admin(), json!({"amount": 2, "refill": "day"})).created();
    grant(stack.admin(), json!({"amount": 10})).created();
    stack.get("/three").key(&key).passes();
    assert_eq!(settled_balance(&stack, ""), 9);
    clock.set_clock("2040-03-11T00:00:02Z");
    assert_eq!(
        stack
            .get("/one")
            .key(&key)
            .answers(200)
            .number("x-credits-remaining"),
        10
    );
    assert_eq!(settled_balance(&stack, ""), 10);
}

#[test]
fn each_bad_price_is_named_and_a_plan_without_prices_has_no_such_fields() {
    let keyward = Keyward::start_on(SETUP, CONFIG);
    let put = |plan: Value| keyward.admin.put("/v1/plans/pro", plan);
    put(json!({"base_price": "1"})).invalid(&["currency"]);
    put(json!({"currency": "usd", "base_price": 49.0})).invalid(&["currency", "base_price"]);
    put(json!({"currency": "EUR", "prices": {"rowz": {"price": "1"}, "rows": {"per": 0}, "requests": {"price": "-1"}}}))
        .invalid(&["prices.rowz", "prices.rows.per", "prices.rows.price", "prices.requests.price"]);
    let plan = put(priced("1", "2")).ok();
    assert_eq!(put(plan.clone()).ok(), plan);
    assert_eq!(put(json!({})).ok().get("prices"), None);
}
