//! Plans, organizations and workspaces kept in a file, with `apply` and `export`.

use serde_json::{Value, json};

use super::SETUP;
use crate::cli_admin::{assert_contains_all, json_of};
use crate::harness::{Folder, Keyward, Receiver, Stack};

const CONFIG: &str = "
limits: {search: {limits: {minute: 5}}}
routes: [{path: /search, limit: search}, {path: /orders, permission: 'orders:read'}]
";

/// As `export` prints it.
const EVERYTHING: &str = r#"plans:
  default:
    limits: {hour: 1000}
  free:
    limits: {minute: 60}
    max_keys: 0
    subscriber_plans: [pro]
  pro:
    named_limits: {search: {}}
    subscriber_plans: [free]
    currency: USD
    base_price: "49.00"
    prices: {requests: {per: 1000, price: "0.5"}}
orgs:
  corp:
    name: "Corp: \"Nº 1\" # 🚀"
    plan: free
  default: {}
workspaces:
  acme:
    name: "NO"
    org: corp
    plan: pro
    overrides: {limits: {minute: 7}}
    billing_day: 15
    key_prefix: acme
    roles: {support: {grants: [{sites: [shop], permissions: ["orders:read"]}]}}
    sites: {shop: {require_key: true}}
    profiles: {historical: {Partner: {profile: {version: 1, enabled: false}}}}
    default_profiles: {historical: Partner, live: none}
  labs: {}
"#;

fn start() -> (Keyward, Folder) {
    let keyward = Keyward::start_on(SETUP, CONFIG);
    let shell = keyward.shell();
    (keyward, shell)
}

#[track_caller]
fn apply(shell: &Folder, file: &str, flags: &str, code: i32) -> String {
    shell.write("state.yaml", file);
    shell.run(&format!("apply -f state.yaml {flags}"), code)
}

fn revision(keyward: &Keyward) -> Vec<String> {
    keyward.query("SELECT CAST(revision AS TEXT) FROM installation")
}

#[test]
fn what_was_applied_is_exported_as_it_was_written() {
    let (keyward, shell) = start();
    assert_contains_all(
        &apply(&shell, EVERYTHING, "", 0),
        &["+ plans.pro\n", "+ workspaces.acme.roles.support\n"],
    );

    assert_eq!(shell.run("export", 0), EVERYTHING);
    let workspace = keyward.admin.get("/v1/workspaces/acme").ok();
    assert_eq!(workspace["effective_plan"], "pro");
    assert_eq!(workspace["name"], "NO");
}

#[test]
fn applying_twice_writes_nothing() {
    let (keyward, shell) = start();
    apply(&shell, EVERYTHING, "", 0);
    let before = revision(&keyward);

    assert_eq!(
        apply(&shell, EVERYTHING, "--prune", 0),
        "Nothing to change.\n"
    );
    shell.write("state.json", json_of(&shell, "export").to_string());
    assert_eq!(
        shell.run("apply -f state.json --prune", 0),
        "Nothing to change.\n"
    );
    assert_eq!(revision(&keyward), before);
}

#[test]
fn a_dry_run_prints_each_field_that_differs_and_changes_nothing() {
    let (_keyward, shell) = start();
    apply(&shell, EVERYTHING, "", 0);
    let edited = EVERYTHING
        .replace("{minute: 60}", "{minute: 90, day: 5000}")
        .replace("    plan: pro\n", "")
        .replace("labs: {}", "globex:");

    assert_eq!(
        apply(&shell, &edited, "--dry-run --prune", 0),
        "~ plans.free\n    limits.minute: 60 -> 90\n    limits.day: null -> 5000\n\
         ~ workspaces.acme\n    plan: pro -> null\n\
         + workspaces.globex\n- workspaces.labs\n\
         Would create 1, update 2 and delete 1.\n"
    );
    assert_eq!(shell.run("export", 0), EVERYTHING);
}

#[test]
fn the_gateway_follows_an_applied_file_at_once() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let shell = stack.keyward.shell();
    let file = |day: u32, permissions: &str| {
        format!(
            "plans: {{acme: {{limits: {{day: {day}}}}}}}\n\
             workspaces: {{acme: {{plan: acme, roles: {{clerk: {{permissions: {permissions}}}}}}}}}"
        )
    };
    apply(&shell, &file(10, "[]"), "", 0);
    let key = stack.key(json!({"role": "clerk"}));
    let request = || stack.get("/orders").key(&key);
    request().refused(403, "insufficient_permissions");

    apply(&shell, &file(20, "['orders:read']"), "", 0);
    assert_eq!(request().answers(200).quota(), (20, 19));
}

#[test]
fn only_prune_deletes_and_only_in_the_sections_that_the_file_has() {
    let (_keyward, shell) = start();
    apply(&shell, EVERYTHING, "", 0);
    let bare = "workspaces: {acme: }";

    assert_contains_all(&apply(&shell, bare, "", 0), &["kept without --prune: 6."]);
    let kept = json_of(&shell, "export");
    assert_eq!(kept["workspaces"]["labs"]["name"], "labs");
    assert_eq!(
        kept["workspaces"]["acme"]["default_profiles"],
        json!({"historical": "Partner", "live": "none"})
    );

    apply(&shell, bare, "--prune", 0);
    let (platform, _) = EVERYTHING.split_once("workspaces:").unwrap();
    assert_eq!(
        shell.run("export", 0),
        format!("{platform}workspaces:\n  acme: {{}}\n")
    );
}

#[test]
fn pruning_everything_leaves_the_default_plan_and_organization() {
    let (_keyward, shell) = start();
    apply(&shell, EVERYTHING, "", 0);
    apply(&shell, "plans:\norgs:\nworkspaces:\n", "--prune", 0);
    assert_eq!(
        shell.run("export", 0),
        "plans:\n  default:\n    limits: {hour: 1000}\norgs:\n  default: {}\nworkspaces: {}\n"
    );
}

#[test]
fn a_workspace_with_any_key_is_never_pruned() {
    let config = "keys: [{id: ci, token: a-static-key-of-ci, workspace: static}]";
    let keyward = Keyward::start_on(SETUP, config);
    let shell = keyward.shell();
    let file = "workspaces: {revoked: , subscribed: , static: , empty: }";
    apply(&shell, file, "", 0);
    keyward.revoke(&keyward.key_in("revoked", json!({})));
    let subscriber = "/v1/workspaces/subscribed/subscribers/ana";
    keyward.admin.put(subscriber, json!({})).ok();
    keyward.key_in("subscribed", json!({"subscriber": "ana"}));

    let output = apply(&shell, "workspaces:", "--prune", 1);
    for slug in ["revoked", "subscribed", "static"] {
        let refusal = format!(
            "state.yaml:1:1: workspaces.{slug}: This is not listed, and cannot be pruned. \
             It has keys."
        );
        assert_contains_all(&output, &[&refusal]);
    }
    keyward.admin.get("/v1/workspaces/empty").ok();
}

#[test]
fn a_workspace_with_credits_or_subscribers_is_not_pruned() {
    let (keyward, shell) = start();
    apply(&shell, "workspaces: {prepaid: , subscribed: }", "", 0);
    shell.run("credits grant 100 -w prepaid", 0);
    let subscriber = "/v1/workspaces/subscribed/subscribers/ana";
    keyward.admin.put(subscriber, json!({})).ok();

    let output = apply(&shell, "workspaces:", "--prune", 1);
    assert_contains_all(&output, &["It has prepaid credits.", "It has subscribers."]);
}

#[test]
fn a_forgotten_org_does_not_widen_a_key() {
    let (keyward, shell) = start();
    apply(&shell, EVERYTHING, "", 0);
    keyward.key_in("acme", json!({"org_wide": true}));

    let output = apply(&shell, "workspaces: {acme: }", "", 1);
    assert_contains_all(
        &output,
        &["workspaces.acme.org: ", "would reach all of `default`"],
    );
}

#[test]
fn a_profile_cannot_stand_in_for_the_systems_none() {
    let (_keyward, shell) = start();
    let output = apply(&shell, &EVERYTHING.replace("Partner", "none"), "", 1);
    assert_contains_all(
        &output,
        &["historical.none: A system profile has this name."],
    );
}

#[test]
fn a_role_or_a_profile_that_a_key_has_is_not_pruned() {
    let (keyward, shell) = start();
    apply(&shell, EVERYTHING, "", 0);
    let profiles = "/v1/workspaces/acme/profiles/historical";
    let profile = &keyward.admin.get(profiles).ok()["items"][4]["id"];
    let fields = json!({"role": "support", "historical_profile": profile});
    keyward.key_in("acme", fields);

    let output = apply(&shell, "workspaces: {acme: }", "--prune", 1);
    assert_contains_all(&output, &["acme.roles.support: This is not listed"]);
    let with_role = "workspaces: {acme: {roles: {support: }}}";
    let output = apply(&shell, with_role, "--prune", 1);
    assert_contains_all(&output, &["historical.Partner: This is not listed"]);
    assert_eq!(shell.run("export", 0), EVERYTHING);
}

#[test]
fn a_late_mistake_is_named_with_its_line_and_nothing_is_applied() {
    let (keyward, shell) = start();
    let before = revision(&keyward);
    for (right, wrong, message) in [
        (
            "max_keys",
            "max_key",
            "6:5: plans.free.max_key: This field is not known. Did you",
        ),
        (
            "{search:",
            "{serch:",
            "9:20: plans.pro.named_limits.serch: ",
        ),
        (
            "plan: pro",
            "plan: gold",
            "23:5: workspaces.acme.plan: There is no such plan.",
        ),
        (
            "[shop]",
            "[blog]",
            "27:41: workspaces.acme.roles.support.grants[0].sites[0]: This",
        ),
        (
            "support:",
            "viewer:",
            "27:13: workspaces.acme.roles.viewer.name: A built-in role",
        ),
        (
            "live: none",
            "live: x",
            "30:45: workspaces.acme.default_profiles.live: This workspace",
        ),
        (
            "labs: {}",
            "labs: {sites: {shop: }}",
            "31:18: workspaces.labs.sites.shop: This site id",
        ),
    ] {
        let output = apply(&shell, &EVERYTHING.replace(right, wrong), "", 1);
        let message = format!("state.yaml:{message}");
        assert_contains_all(&output, &[&message, "\nerror: nothing was applied\n"]);
    }
    assert_eq!(revision(&keyward), before);
    assert_eq!(json_of(&shell, "workspaces list")["items"], json!([]));
}

#[test]
fn a_site_moves_between_workspaces_in_one_run() {
    let (keyward, shell) = start();
    apply(&shell, "workspaces: {a: , b: {sites: {shop: }}}", "", 0);
    let moved = "workspaces: {a: {sites: {shop: }}, b: }";
    apply(&shell, moved, "--prune", 0);
    keyward.admin.get("/v1/workspaces/a/sites/shop").ok();
}

#[test]
fn an_edited_profile_keeps_its_id_even_among_namesakes() {
    let (keyward, shell) = start();
    apply(&shell, "workspaces: {acme: }", "", 0);
    let profiles = "/v1/workspaces/acme/profiles/live";
    let create = |name: &str| {
        let profile = json!({"name": name, "profile": {"version": 1, "enabled": true}});
        keyward.admin.post(profiles, profile).created()["id"].clone()
    };
    let ids = ["Twin", "Twin", "all", "<<"].map(create);

    let edited = shell.run("export", 0).replace("true", "false");
    apply(&shell, &edited, "--prune", 0);
    let listed = keyward.admin.get(profiles).ok();
    let own = &listed["items"].as_array().unwrap()[4..];
    assert_eq!(
        own.iter().map(|own| own["id"].clone()).collect::<Vec<_>>(),
        ids
    );
    assert!(own.iter().all(|own| own["profile"]["enabled"] == false));

    let by_name = "workspaces: {acme: {profiles: {live: \
                   {Twin: {profile: {version: 1, enabled: true}}}}}}";
    let output = apply(&shell, by_name, "", 1);
    assert_contains_all(&output, &["Several profiles have this name."]);
}

#[test]
fn an_amount_needs_no_quotes_and_keeps_its_digits() {
    let (_keyward, shell) = start();
    let file = "plans: {pro: {currency: USD, base_price: 49, prices: {requests: {price: 0.10}}}}";
    apply(&shell, file, "", 0);
    let plan = json_of(&shell, "plans get pro");
    assert_eq!(plan["base_price"], "49");
    assert_eq!(plan["prices"]["requests"]["price"], "0.10");
}

#[test]
fn overrides_that_have_ended_do_not_block_a_file() {
    let (_keyward, shell) = start();
    let file = "workspaces: {acme: {overrides: {limits: {day: 5}, until: 2020-01-01T00:00:00Z}}}";
    let output = apply(&shell, file, "", 0);
    assert_contains_all(
        &output,
        &["warning: workspaces.acme.overrides: Their `until`"],
    );
    let workspace = json_of(&shell, "workspaces get acme");
    assert_eq!(workspace["overrides"], Value::Null);
}

#[test]
fn each_change_is_audited_and_announced_for_its_own_workspace() {
    let receiver = Receiver::start();
    let config = format!("webhooks: [{}]", receiver.wanting("role.created"));
    let keyward = Keyward::start_on(SETUP, &config);
    let file = "workspaces: {a: {roles: {clerk: }}, b: {roles: {clerk: }}}";
    apply(&keyward.shell(), file, "", 0);

    let mut announced = receiver.events(2);
    announced.sort_by_key(|event| event["data"]["workspace"].to_string());
    for (slug, event) in ["a", "b"].into_iter().zip(announced) {
        assert_eq!(event["data"]["workspace"], slug);
        let log = keyward.admin.get(&format!("/v1/workspaces/{slug}/audit"));
        let log = log.ok();
        let entries = log["items"].as_array().unwrap().iter();
        let actions: Vec<_> = entries.map(|entry| &entry["action"]).collect();
        assert_eq!(actions, ["role.created", "workspace.created"]);
    }
}
