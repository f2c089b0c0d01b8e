//! Meters, credits, statements and webhooks from a terminal and in the console.

use serde_json::json;

use crate::cli_admin::{assert_contains_all, json_of};
use crate::credits::{CONFIG, CREDITS, grant};
use crate::harness::{ADMIN_TOKEN, Receiver, Stack, Visitor};

#[test]
fn the_cli_prices_a_plan_grants_credits_and_shows_the_statement() {
    let stack = Stack::start(CONFIG);
    let shell = stack.keyward.shell().env("KEYWARD_WORKSPACE", "acme");
    let (prepaid, other) = (stack.key(json!({})), stack.key(json!({})));
    shell.run("plans set acme --currency EUR --base-price 9 --price rows:0.50,per=10,included=20 --refund 5xx", 0);
    assert_contains_all(
        &shell.run("plans set acme --price rows:1,each=2", 2),
        &["per=1000000"],
    );
    let balance = format!("--meter rows --key {}", prepaid.id);
    for _ in 0..2 {
        let granted = json_of(
            &shell,
            &format!("credits grant 100 {balance} --idempotency-key a --note gift"),
        );
        assert_eq!(granted["balance"], 100);
    }
    assert_eq!(
        json_of(&shell, &format!("credits grant -10 {balance}"))["balance"],
        90
    );
    for key in [&prepaid, &other] {
        stack
            .get("/rows")
            .key(key)
            .upstream_sets("x-rows", "70")
            .passes();
    }
    stack.recorded(2);

    assert_contains_all(
        &shell.run("credits list", 0),
        &[&format!("key:{}  rows   20", prepaid.id)],
    );
    assert_contains_all(
        &shell.run("credits ledger", 0),
        &["gift", "correction  -10", "-70"],
    );
    assert_contains_all(
        &shell.run(&format!("explain {} /rows", prepaid.id), 0),
        &["Meter: rows", "rows   20"],
    );
    assert_contains_all(&shell.run("usage meters", 0), &["rows   140"]);
    assert_contains_all(
        &shell.run("usage statement", 0),
        &["EUR", "2.50", "total       11.50"],
    );
    assert_contains_all(&shell.run("usage statement --all", 0), &["11.50  EUR"]);
    let listed = json_of(&shell, "credits list");
    shell.run(
        &format!(
            "credits end {} --yes",
            listed["items"][0]["grants"][0]["id"].as_str().unwrap()
        ),
        0,
    );
    assert_eq!(json_of(&shell, "credits list")["items"][0]["balance"], 0);
    shell.run(&format!("credits remove {balance} --yes"), 0);
    assert_eq!(shell.run("credits list", 0).trim(), "No balances.");
}

#[test]
fn the_cli_lists_deliveries_and_sends_one_again() {
    let receiver = Receiver::start();
    let stack = Stack::start(&format!(
        "{CONFIG}\nwebhooks: [{}]",
        receiver.wanting("key.created")
    ));
    stack.key(json!({}));
    receiver.events(1);
    let shell = stack.keyward.shell();
    assert_contains_all(&shell.run("webhooks deliveries", 0), &["key.created"]);
    let listed = json_of(&shell, "webhooks deliveries");
    shell.run(
        &format!(
            "webhooks retry {}",
            listed["items"][0]["id"].as_str().unwrap()
        ),
        0,
    );
    assert_eq!(receiver.events(2)[1]["type"], "key.created");
}

#[test]
fn the_console_grants_once_and_shows_balances_use_and_the_statement() {
    let stack = Stack::start(CONFIG);
    let key = stack.key(json!({}));
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    let edit = "/console/plans/acme/edit";
    visitor
        .submit(
            edit,
            &[
                ("currency", "USD"),
                ("prices.rows.price", "0.25"),
                ("refund", r#"["5xx"]"#),
            ],
        )
        .answers(303);
    visitor.submit(edit, &[("base_price", "5")]).answers(303);
    assert_eq!(
        stack.admin().get("/v1/plans/acme").ok()["refund"],
        json!(["5xx"])
    );
    stack
        .get("/rows")
        .key(&key)
        .upstream_sets("x-rows", "8")
        .passes();

    let form = "/console/w/acme/credits/grant";
    let send = visitor.form(
        form,
        &[("amount", "1200"), ("meter", "rows"), ("key_id", &key.id)],
    );
    send(&visitor).answers(303);
    send(&visitor).answers(409);
    visitor
        .submit(
            form,
            &[("amount", "-100"), ("meter", "rows"), ("key_id", &key.id)],
        )
        .answers(303);
    stack.get("/rows").key(&key).passes();
    stack.recorded(2);

    let pages = visitor.crawl();
    assert_contains_all(&pages["/console/w/acme/credits"], &["1,050 of 1,200"]);
    assert_contains_all(&pages["/console/w/acme/credits/ledger"], &["−100", "−50"]);
    assert_contains_all(
        &pages["/console/w/acme/usage"],
        &["rows by day", "58 rows, 50 estimated"],
    );
    assert_contains_all(&pages["/console/w/acme/billing"], &["7.00 USD"]);
    let csv = stack
        .admin()
        .get("/v1/usage/statements?format=csv")
        .answers(200);
    assert_eq!(pages["/console/statements.csv"], csv.body);

    let end = pages
        .keys()
        .find(|address| address.ends_with("/end"))
        .unwrap();
    visitor.submit(end, &[]).answers(303);
    assert_eq!(stack.admin().get(CREDITS).ok()["items"][0]["balance"], 0);
    let remove = pages
        .keys()
        .find(|address| address.ends_with("/remove"))
        .unwrap();
    visitor.submit(remove, &[]).answers(303);
    assert_eq!(stack.admin().get(CREDITS).ok()["items"], json!([]));
}

#[test]
fn the_console_shows_neither_credits_nor_a_statement_until_they_are_used() {
    let stack = Stack::start("routes: [{path: /one}]");
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    let billing = || visitor.get("/console/w/acme/billing").answers(200).body;
    assert!(!billing().contains(">Credits<") && !billing().contains("Statement"));
    grant(stack.admin(), json!({"amount": 1})).created();
    assert!(billing().contains(">Credits<"));
}
