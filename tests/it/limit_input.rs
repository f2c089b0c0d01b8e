//! Writing limits: in the config, the REST API, the CLI and the console, rightly and wrongly.

use serde_json::json;

use crate::cli_admin::{assert_contains_all, json_of};
use crate::harness::{ACME, ADMIN_TOKEN, Folder, Keyward, Visitor};

const CONFIG: &str = "
limits:
  search: {limits: {minute: 10}}
  signup: {per: ip, limits: {10m: 5}}
routes:
  - {path: /search, limit: search}
  - {path: /signup, access: public, limit: signup}";

fn start() -> Keyward {
    let keyward = Keyward::start(CONFIG);
    keyward.workspace("acme", json!({"limits": {"hour": 1_000}}));
    keyward
}

#[test]
fn a_mistake_in_the_config_is_shown_with_its_place_and_a_suggestion() {
    let search = "limits: {search: {limits: {day: 1}}}\n";
    for (config, expected) in [
        (
            format!("{search}routes: [{{path: /a, limit: serch}}]"),
            ["2:21: routes[0].limit", "Did you mean `search`?"],
        ),
        (
            format!("{search}routes: [{{path: /a, access: public, limit: search}}]"),
            ["routes[0].limit", "`per: ip` or `per: global`"],
        ),
        (
            format!("{search}routes: [{{path: /a, access: session, limit: search}}]"),
            ["routes[0].limit", "a session route has no key"],
        ),
        (
            "routes: [{path: /a, access: public, limits: {day: 1}}]".into(),
            ["routes[0].limits", "`per: ip` or `per: global`"],
        ),
        (
            "routes: [{path: /a, limits: {0s: 1}}]".into(),
            ["1:30: routes[0].limits.0s", "Did you mean `second`?"],
        ),
        (
            "routes: [{path: /a, limits: {90d: 1}}]".into(),
            ["routes[0].limits.90d", "Did you mean `month`?"],
        ),
        (
            "routes: [{path: /a, limits: {burst: 5}}]".into(),
            ["routes[0].limits.burst", "such as `second: 10`"],
        ),
        (
            "routes: [{path: /a, limits: {minutes: 5}}]".into(),
            ["routes[0].limits.minutes", "Did you mean `minute`?"],
        ),
        (
            "routes: [{path: /a, limits: {minute: 5, 60s: 9}}]".into(),
            ["routes[0].limits.60s", "the window `minute` too"],
        ),
        (
            "routes: [{path: /a, limit: {minute: 5}}]".into(),
            ["routes[0].limit", "write `limits: {minute: 10}`"],
        ),
        (
            "limits: {plan: {limits: {day: 1}}}".into(),
            ["limits.plan", "Choose another name"],
        ),
        (
            "limits: {a: {per: user, limits: {day: 1}}}".into(),
            ["limits.a.per", "key_and_ip"],
        ),
        (
            "admin: {limits: {concurrent: 1}}".into(),
            ["admin.limits.concurrent", "windows only"],
        ),
        (
            format!("{search}key_defaults: {{named_limits: {{serch: {{day: 1}}}}}}"),
            ["key_defaults.named_limits.serch", "Did you mean `search`?"],
        ),
        (
            format!("strict: true\n{search}"),
            ["limits.search", "Add `limit: search`"],
        ),
    ] {
        assert_contains_all(&Folder::with_config(&config).run("check", 1), &expected);
    }
}

#[test]
fn the_rest_api_names_every_bad_figure() {
    let keyward = start();
    let nine_windows: serde_json::Value = (2..11).map(|count| (format!("{count}s"), 1)).collect();
    let plan = json!({
        "limits": {"0s": 1, "90d": 1, "1.5h": 1, "hour": 5, "burst": 0},
        "shared_limits": nine_windows,
    });
    let paths = [
        "limits.0s",
        "limits.90d",
        "limits.1.5h",
        "limits.burst",
        "shared_limits",
    ];
    keyward.admin.put("/v1/plans/pro", plan).invalid(&paths);

    let named = json!({"serch": {"day": 1}, "signup": {"day": 1}});
    let paths = ["named_limits.serch", "named_limits.signup"];
    keyward
        .admin
        .put("/v1/plans/pro", json!({"named_limits": named}))
        .invalid(&paths);
    let key = json!({"name": "k", "named_limits": named});
    keyward
        .admin
        .post(&format!("{ACME}/keys"), key)
        .invalid(&paths);
    let workspace =
        json!({"overrides": {"named_limits": {"serch": {"day": 1}}}, "billing_day": 32});
    keyward
        .admin
        .patch(ACME, workspace)
        .invalid(&["overrides.named_limits.serch", "billing_day"]);
}

#[test]
fn a_set_is_read_back_in_order_and_in_one_spelling() {
    let limits =
        json!({"concurrent": 4, "month": 9, "7d": 8, "burst": 5, "900s": 7, "60s": 6, "day": null});
    let plan = start()
        .admin
        .put("/v1/plans/pro", json!({"limits": limits}))
        .ok();
    let expected = r#"{"minute":6,"15m":7,"week":8,"month":9,"burst":5,"concurrent":4}"#;
    assert_eq!(plan["limits"].to_string(), expected);
}

#[test]
fn the_cli_sets_and_shows_every_kind_of_figure() {
    let keyward = start();
    let shell = keyward.shell().env("KEYWARD_WORKSPACE", "acme");
    let plan = json_of(
        &shell,
        "plans set acme --limit second=10,burst=50,15m=2000 --named-limit search:minute=100 \
         --named-limit search:concurrent=2 \
         --max-sites 5 --subscriber-plans default",
    );
    assert_eq!(
        plan["named_limits"],
        json!({"search": {"minute": 100, "concurrent": 2}})
    );
    assert_eq!(
        (&plan["max_sites"], &plan["subscriber_plans"]),
        (&json!(5), &json!(["default"]))
    );
    assert_contains_all(
        &shell.run("plans get acme", 0),
        &["search={minute=100, concurrent=2}"],
    );
    let workspace = json_of(
        &shell,
        "workspaces edit acme --billing-day 15 --override-limit 15m=3000",
    );
    assert_eq!(workspace["billing_day"], 15);
    let key = json_of(
        &shell,
        "keys create --name k --named-limit search:minute=5 --override-limit week=7",
    );
    let id = key["id"].as_str().unwrap();

    let shown = [
        "BURST",
        "workspace_override",
        "key_override",
        "search",
        "concurrent",
    ];
    assert_contains_all(&shell.run(&format!("keys quota {id}"), 0), &shown);
    assert_contains_all(&shell.run(&format!("explain {id} /search"), 0), &shown);
    let cleared = json_of(
        &shell,
        &format!("keys edit {id} --clear overrides,named_limits"),
    );
    assert_eq!(
        (&cleared["overrides"], &cleared["named_limits"]),
        (&json!(null), &json!({}))
    );
}

#[test]
fn a_sheet_can_have_a_column_for_a_named_limit() {
    let keyward = start();
    let shell = keyward.shell().env("KEYWARD_WORKSPACE", "acme");
    let sheet = "name,key,named_limits.search\nold,Zq81mcvKw03Lp7ab5Xn2,\"{\"\"day\"\": 3}\"\n";
    shell.write("keys.csv", sheet);
    shell.run("keys import keys.csv", 0);
    let keys = keyward.admin.get(&format!("{ACME}/keys")).ok();
    assert_eq!(
        keys["items"][0]["named_limits"],
        json!({"search": {"day": 3}})
    );
}

#[test]
fn a_sheet_can_have_a_column_for_a_duration() {
    let keyward = start();
    let shell = keyward.shell().env("KEYWARD_WORKSPACE", "acme");
    shell.write(
        "keys.csv",
        "name,key,limits.15m,Limits Week\nold,Zq81mcvKw03Lp7ab5Xn2,20,300\n",
    );
    shell.run("keys import keys.csv", 0);
    let keys = keyward.admin.get(&format!("{ACME}/keys")).ok();
    assert_eq!(keys["items"][0]["limits"], json!({"15m": 20, "week": 300}));

    // A capital M could mean months.
    for (heading, reason) in [("limits.15M", "such as 15m"), ("limits.90d", "2s to 31d")] {
        let sheet = format!("name,key,{heading}\nnew,Yq81mcvKw03Lp7ab5Xn2,20\n");
        shell.write("keys.csv", &sheet);
        let output = shell.run("keys import keys.csv", 1);
        assert!(output.contains(reason), "{output}");
    }
}

#[test]
fn the_consoles_plan_form_takes_every_figure_and_loses_none() {
    let keyward = start();
    let visitor = Visitor::sign_in(&keyward, ADMIN_TOKEN);
    let form = "/console/plans/acme/edit";
    let page = visitor.submit(form, &[("limits", "90d=1")]).answers(400);
    assert!(
        page.body
            .contains("<code>90d</code> A duration is from 2s to 31d"),
        "{page}"
    );

    let changes = [
        ("limits", "15m=200, burst=50"),
        ("named_limits.search", "unlimited"),
    ];
    visitor.submit(form, &changes).answers(303);
    visitor.submit(form, &[("limits.day", "5000")]).answers(303);
    let plan = keyward.admin.get("/v1/plans/acme").ok();
    assert_eq!(
        plan["limits"],
        json!({"15m": 200, "hour": 1_000, "day": 5_000, "burst": 50})
    );
    assert_eq!(
        (&plan["named_limits"], &plan["subscriber_plans"]),
        (&json!({"search": {}}), &json!(null))
    );

    visitor
        .submit(form, &[("limits", ""), ("named_limits.search", "")])
        .answers(303);
    let plan = keyward.admin.get("/v1/plans/acme").ok();
    assert_eq!(
        (&plan["limits"], &plan["named_limits"]),
        (&json!({"hour": 1_000, "day": 5_000}), &json!({}))
    );
}

#[test]
fn the_console_sets_an_override_for_the_admin_token_alone_and_shows_its_effect() {
    let keyward = start();
    let key = keyward.key_in("acme", json!({"permissions": ["admin"]}));
    let root = Visitor::sign_in(&keyward, ADMIN_TOKEN);
    let settings = "/console/w/acme/settings";
    root.submit(settings, &[("overrides.named_limits.search", "minute=77")])
        .answers(303);
    let page = root
        .get(&format!("/console/w/acme/keys/{}", key.id))
        .answers(200);
    assert_contains_all(
        &page.body,
        &[
            "search, per minute",
            "0 of 77",
            "set by the workspace's override",
        ],
    );

    let tenants_page = Visitor::sign_in(&keyward, &key.secret)
        .get(settings)
        .answers(200);
    assert!(tenants_page.body.contains("77 per minute"));
    assert!(!tenants_page.body.contains("name=\"overrides"));
    root.submit(settings, &[("overrides.named_limits.search", "")])
        .answers(303);
    assert_eq!(keyward.admin.get(ACME).ok()["overrides"], json!(null));
}

#[test]
fn the_consoles_plan_form_keeps_a_name_that_has_left_the_config_until_it_is_cleared() {
    let keyward = start();
    keyward.put_plan("acme", json!({"named_limits": {"search": {"day": 5}}}));
    keyward
        .folder
        .write("keyward.yaml", "routes: [{path: /search}]");
    keyward.logged("is ignored");
    let visitor = Visitor::sign_in(&keyward, ADMIN_TOKEN);
    let named_after = |changes: &[(&str, &str)]| {
        visitor
            .submit("/console/plans/acme/edit", changes)
            .answers(303);
        keyward.admin.get("/v1/plans/acme").ok()["named_limits"].clone()
    };
    assert_eq!(
        named_after(&[("max_keys", "9")]),
        json!({"search": {"day": 5}})
    );
    assert_eq!(named_after(&[("named_limits.search", "")]), json!({}));
}

#[test]
fn the_default_figures_of_a_new_key_are_cut_to_its_plans() {
    let keyward = Keyward::start(&format!(
        "key_defaults: {{named_limits: {{search: {{minute: 50}}}}}}{CONFIG}"
    ));
    keyward.workspace("acme", json!({}));
    let key = keyward
        .admin
        .get(&keyward.key_in("acme", json!({})).path)
        .ok();
    assert_eq!(key["named_limits"], json!({"search": {"minute": 10}}));
}
