//! The console and the gateway in a real browser.

use serde_json::json;

use crate::console::populate;
use crate::harness::{ADMIN_TOKEN, Browser, Stack, Upstream, Visitor, wait_until};

const ROUTES: &str = "
routes:
  - {path: /admin, permission: 'shop:admin'}
  - {path: '/orders/{id}', permission: 'shop:orders.read'}";

fn sign_in(stack: &Stack, page: &str) -> Browser {
    let browser = Browser::start();
    browser.open(&format!("http://{}{page}", stack.keyward.addr("admin")));
    browser.at("Sign in to Keyward");
    browser.fill(
        "Admin token, JWT or secret key",
        &format!("{ADMIN_TOKEN}\n"),
    );
    browser
}

#[test]
fn an_admin_makes_a_key_sees_its_traffic_and_revokes_it() {
    let stack = Stack::start(ROUTES);
    let browser = sign_in(&stack, "/console/w/acme/keys");
    browser.at("Keys");
    assert_eq!(browser.run("return document.cookie"), "");
    browser.click("New key");
    browser.at("New key");
    browser.click("30 days");
    browser.fill("Name", "Checkout\n");
    browser.at("Key created");

    let key = browser.texts("#new-key").remove(0);
    assert_eq!(
        browser.texts("#new-command"),
        [format!(
            "curl -i 'https://api.example.com/orders/1' -H 'x-api-key: {key}'"
        )]
    );
    browser.click("Copy key");
    wait_until("the copy", || {
        browser.texts("[data-copies=new-key]") == ["Copied"]
    });
    for _ in 0..3 {
        stack.get("/orders/1").key(&key).passes();
    }
    stack
        .get("/admin")
        .key(&key)
        .refused(403, "insufficient_permissions");

    for direction in ["back", "forward", "refresh"] {
        browser.go(direction);
        assert!(
            !browser.texts("html")[0].contains(&key),
            "after {direction}"
        );
    }
    browser.at("Checkout");
    assert_eq!(
        stack.admin().get("/v1/workspaces/acme").ok()["key_count"],
        1
    );

    wait_until("the traffic in both charts", || {
        browser.go("refresh");
        let columns = browser.texts(".chart g:has(.succeeded) title");
        columns.len() >= 2 && columns.last().unwrap().ends_with(": 4 requests, 1 failed")
    });
    assert_eq!(
        browser.texts(".ranking code"),
        ["200", "403", "/orders/{id}", "/admin", "127.0.0.1"]
    );
    assert_eq!(browser.texts(".gauge span"), ["3 of 1,000,000"]);

    browser.click("Revoke");
    browser.at("Revoke Checkout?");
    stack.get("/orders/1").key(&key).passes();
    browser.click("Revoke key");
    browser.at("Checkout");
    stack.get("/orders/1").key(&key).refused(401, "key_revoked");
    browser.click("Sign out");
    browser.at("Sign in to Keyward");
    assert_eq!(browser.console_errors(), [""; 0]);
}

#[test]
fn the_new_key_form_fits_a_laptop_and_follows_each_tick() {
    let route = |n| format!("{{path: /things{n}, permission: 'service{n}:write'}}");
    let routes: Vec<_> = (0..300).map(route).collect();
    let stack = Stack::start(&format!("routes: [{}]", routes.join(", ")));
    let browser = sign_in(&stack, "/console/w/acme/keys/new");
    browser.at("New key");
    browser.emulate_screen(1280, 720);
    let find_hidden = "return ['#f-name', '#f-expires_in', '.picks', '#f-role', '.primary', '#preview p']
        .filter(selector => {
            const element = document.querySelector(selector);
            const box = element.getBoundingClientRect();
            return !element.contains(document.elementFromPoint(box.left + box.width / 2, box.bottom - 2));
        })";
    assert_eq!(browser.run(find_hidden), json!([]));

    let shows = |expected: &[&str]| {
        wait_until("the routes", || {
            browser.texts("#preview > .routes code") == expected
        });
    };
    shows(&["/things0"]);
    browser.click("service0:write");
    shows(&[]);
    assert!(browser.texts("#preview .warn")[0].contains("can call no route"));

    browser.run(
        "const filter = document.querySelector('.label [type=search]');
        filter.value = 'service299';
        filter.dispatchEvent(new Event('input'))",
    );
    assert_eq!(
        browser.texts(".picks label:not([hidden])"),
        ["service299:write"]
    );
    browser.click("service299:write");
    shows(&["/things299"]);
    assert_eq!(
        stack.admin().get("/v1/workspaces/acme").ok()["key_count"],
        0
    );
    browser.fill("Name", "Last\n");
    browser.at("Key created");
    stack
        .get("/things299")
        .key(&browser.texts("#new-key")[0])
        .passes();
    assert_eq!(browser.console_errors(), [""; 0]);
}

#[test]
fn every_page_fits_a_phone_labels_its_fields_and_keeps_text_as_text() {
    let with_sites_and_profiles =
        format!("{ROUTES}\n  - {{path: '/{{site}}', data_type: playerStats}}");
    let stack = Stack::start(&with_sites_and_profiles);
    populate(&stack);
    let browser = sign_in(&stack, "/console");
    browser.at("Home");
    browser.emulate_width(360);
    let find_faults = "return [
        document.documentElement.scrollWidth > innerWidth && 'too wide',
        document.querySelector('marquee') && 'markup got through',
        ...[...document.querySelectorAll('input:not([type=hidden]), select, textarea')]
            .map(field => !field.labels.length && !field.ariaLabel && `no label: ${field.name}`),
    ].filter(Boolean)";
    let pages = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN).crawl();
    // These only narrow a page that is opened anyway.
    let narrowing = ["show=", "range=", "from=", "actor=", "target=", "sort="];
    let pages: Vec<_> = pages
        .iter()
        .filter(|(_, body)| body.contains("<h1>"))
        .filter(|(address, _)| !narrowing.iter().any(|param| address.contains(param)))
        .collect();
    let with_markup = pages
        .iter()
        .filter(|(_, body)| body.contains("&lt;marquee&gt;"));
    assert!(with_markup.count() > 20);
    for (address, _) in pages {
        browser.open(&format!("http://{}{address}", stack.keyward.addr("admin")));
        assert_eq!(browser.run(find_faults), json!([]), "{address}");
        assert_eq!(browser.console_errors(), [""; 0], "{address}");
    }
}

#[test]
fn a_page_calls_the_gateway_from_an_allowed_origin_only_and_reads_retry_after() {
    let stack = Stack::start("routes: [{path: /orders}]");
    let allowed = Upstream::start();
    let foreign = Upstream::start();
    let key = stack.key(json!({
        "type": "publishable",
        "allowed_origins": [format!("http://{}", allowed.addr)],
        "limits": {"day": 1},
    }));
    let browser = Browser::start();
    let call = format!(
        "return fetch('http://{}/orders', {{headers: {{'x-api-key': '{key}'}}}})
            .then(async answer => [
                answer.status,
                (await answer.json()).code ?? null,
                Number(answer.headers.get('retry-after')) > 0,
            ])",
        stack.envoy.port.addr
    );

    browser.open(&format!("http://{}/", foreign.addr));
    assert_eq!(
        browser.run(&call),
        json!([403, "origin_not_allowed", false])
    );
    browser.open(&format!("http://{}/", allowed.addr));
    assert_eq!(browser.run(&call), json!([200, null, false]));
    assert_eq!(browser.run(&call), json!([429, "rate_limited", true]));
}
