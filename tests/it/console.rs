//! The console's sessions, its guards, and what each caller is shown.

use serde_json::json;

use crate::harness::console::{between, send_form};
use crate::harness::{
    ACME, ADMIN_TOKEN, Client, Fleet, Issuer, Keyward, PATIENT, Stack, Visitor, wait_until,
};

const MARKUP: &str =
    "\"'></textarea></title><marquee>WWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWW</marquee>";
const KEYS: &str = "/console/w/acme/keys";

/// One of everything, with markup wherever text is free, and some traffic.
pub fn furnish(stack: &Stack) {
    let admin = stack.admin();
    stack.keyward.put_plan(
        "acme",
        json!({"limits": {"day": 100}, "shared_limits": {"day": 1_000}}),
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
    let key = stack.key(json!({"name": MARKUP, "description": MARKUP, "metadata": {"a": MARKUP}, "expires_in": "3d"}));
    stack.get("/admin").key(&key).send();
    wait_until("its usage", || stack.keyward.total_requests(&key) == 1);
}

#[test]
fn every_page_is_small_guarded_and_keeps_text_as_text() {
    let stack = Stack::start("routes: [{path: /admin}]");
    furnish(&stack);
    let rows: Vec<_> = (0..120)
        .map(|n| json!({"name": format!("{n:<<100}"), "sha256": format!("{n:064x}"), "description": "x".repeat(500)}))
        .collect();
    stack.keyward.workspace("full", json!({}));
    stack
        .admin()
        .post("/v1/workspaces/full/keys/import", json!({"keys": rows}))
        .ok();
    let (visitor, stranger) = (
        Visitor::sign_in(&stack.keyward, ADMIN_TOKEN),
        Client::new(stack.keyward.addr("admin")),
    );

    let pages = visitor.crawl();
    let assets: usize = ["console.css", "console.js", "icon.svg"]
        .iter()
        .map(|name| {
            stranger
                .get(&format!("/console/assets/{name}"))
                .answers(200)
                .body
                .len()
        })
        .sum();
    for (address, body) in pages
        .iter()
        .filter(|(address, _)| !address.starts_with("/console/assets"))
    {
        assert!(
            body.len() + assets < 150_000 && !body.contains("<marquee"),
            "{address}"
        );
        assert!(
            stranger
                .get(address)
                .answers(303)
                .header("location")
                .unwrap()
                .starts_with("/console/sign-in?next=")
        );
    }
    assert!(
        pages[KEYS].contains(">In 3 days<") && pages["/console/w/full/keys"].contains("Next page")
    );
    assert!(pages["/console/w/full/sites"].contains("No sites yet"));
    let (_, bill) = pages
        .iter()
        .find(|(address, _)| address.starts_with("/console/w/acme/billing.csv"))
        .unwrap();
    assert_eq!(
        *bill,
        stack
            .admin()
            .get(&format!("{ACME}/usage/billing?format=csv"))
            .answers(200)
            .body
    );

    for response in [
        visitor.get(KEYS).answers(200),
        visitor.get("/console/none").answers(404),
        stranger.get("/console/sign-in").answers(200),
    ] {
        let policy = response.header("content-security-policy").unwrap();
        assert!(
            policy.contains("default-src 'none'")
                && policy.contains("frame-ancestors 'none'")
                && !policy.contains("unsafe-")
        );
        assert_eq!(response.header("cache-control"), Some("no-store"));
    }
}

#[test]
fn a_search_finds_keys_by_name_and_does_not_keep_a_pasted_key() {
    let stack = Stack::start("routes: []");
    let (key, _) = (
        stack.key(json!({"name": "Checkout"})),
        stack.key(json!({"name": "Reports", "expires_in": "2d"})),
    );
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    let found = |query: &str| {
        let page = visitor.get(&format!("{KEYS}?{query}")).answers(200).body;
        ["Checkout", "Reports"].map(|name| page.contains(name))
    };
    assert_eq!(
        [
            found("q=check"),
            found("show=expiring"),
            found("show=revoked")
        ],
        [[true, false], [false, true], [false, false]]
    );
    assert!(
        !stack
            .admin()
            .get(&format!("{KEYS}?q={key}"))
            .answers(303)
            .header("location")
            .unwrap()
            .contains("kw_")
    );
    let response = visitor.get(&format!("{KEYS}?q={key}")).answers(303);
    assert_eq!(
        response.header("location").unwrap(),
        format!("{KEYS}?q={}", &key.secret[..10])
    );
    assert_eq!(found(&format!("q={}", &key.secret[..10])), [true, false]);
}

#[test]
fn a_session_is_a_strict_cookie_that_hides_its_token() {
    let keyward = Keyward::start("routes: []");
    let client = Client::new(keyward.addr("admin"));
    let sign_in = |token, next| {
        send_form(
            &client,
            "/console/sign-in",
            &[("token", token), ("next", next)],
        )
    };

    let refused = sign_in("not-the-token", "").answers(403);
    assert!(
        refused.body.contains("This key is not known.") && !refused.body.contains("not-the-token")
    );
    assert_eq!(refused.all("set-cookie").count(), 0);
    for (next, location) in [
        ("/console/plans", "/console/plans"),
        ("//other.test/console/", "/console"),
        ("https://other.test", "/console"),
    ] {
        let response = sign_in(ADMIN_TOKEN, next).answers(303);
        assert_eq!(response.header("location"), Some(location));
        assert!(
            response
                .all("set-cookie")
                .all(|cookie| cookie.ends_with("; HttpOnly; SameSite=Strict"))
        );
    }
    let behind_tls = sign_in(ADMIN_TOKEN, "")
        .header("x-forwarded-proto", "https")
        .answers(303);
    assert!(
        behind_tls
            .all("set-cookie")
            .next()
            .unwrap()
            .ends_with("; Max-Age=28800; HttpOnly; SameSite=Strict; Secure")
    );

    let mut visitor = Visitor::sign_in(&keyward, ADMIN_TOKEN);
    assert!(!visitor.cookie.contains(ADMIN_TOKEN) && !keyward.log().contains("not-the-token"));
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
    let Fleet {
        replicas: [first, second],
        ..
    } = &Fleet::<2>::start(PATIENT);
    let key = first.key(json!({"permissions": ["keys:manage"]}));
    let here = Visitor::sign_in(&first.keyward, &key.secret);
    let (there, form) = (
        here.on(&second.keyward),
        here.form(&format!("{KEYS}/new"), &[("name", "once")]),
    );

    assert!(form(&there).answers(200).body.contains("kw_sk_"));
    assert!(!form(&here).answers(409).body.contains("kw_sk_"));
    assert_eq!(first.admin().get(ACME).ok()["key_count"], 2);
    first.keyward.revoke(&key);
    there.get(KEYS).answers(303);
}

#[test]
fn people_see_only_what_they_may_do() {
    let issuer = Issuer::start();
    let keyward = crate::people::tenants(
        &issuer,
        "routes: [{path: /a, permission: 'shop:read'}, {path: /b, permission: 'shop:write'}]",
    );
    let strong = keyward.key_in("acme", json!({"permissions": ["admin"]}));
    let key = |fields| keyward.key_in("acme", fields).secret;
    let person = |role| issuer.sign(json!({"org": "corp", "workspace": "acme", "role": role}));
    // Each link that they are shown works, or the crawl fails.
    let sections = |token: String| {
        let visitor = Visitor::sign_in(&keyward, &token);
        visitor.get("/console/w/globex/keys").answers(404);
        let pages = visitor.crawl();
        let navigation = between(
            &pages["/console/w/acme/usage"],
            "<nav class=\"side\"",
            "</nav>",
        )[0];
        (
            between(navigation, "/console/w/acme/", "\"").join(" "),
            pages,
            visitor,
        )
    };

    let (shown, pages, _) = sections(person("owner"));
    assert_eq!(
        shown,
        "usage keys explain subscribers billing sites roles profiles audit settings"
    );
    assert!(
        !pages
            .keys()
            .any(|address| address.ends_with("workspaces/new") || address.contains("plans/"))
    );

    let (shown, _, viewer) = sections(person("viewer"));
    assert_eq!(shown, "usage billing");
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

    let (shown, pages, manager) = sections(key(
        json!({"permissions": ["keys:manage", "analytics:read", "shop:read"]}),
    ));
    assert_eq!(shown, "usage keys explain subscribers billing");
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
    assert!(refused.body.contains("which you lack") && refused.body.contains("value=\"more\""));

    let (_, pages, _) = sections(key(json!({"permissions": ["admin"], "read_only": true})));
    assert!(pages.values().all(|body| !body.contains("_ticket")));
    send_form(
        &Client::new(keyward.addr("admin")),
        "/console/sign-in",
        &[("token", &key(json!({"type": "publishable"})))],
    )
    .answers(403);
}
