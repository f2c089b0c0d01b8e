//! `keyward doctor`, against installations that are sound and ones that are wired wrongly.

use serde_json::{Value, json};

use crate::cli_admin::assert_contains_all;
use crate::harness::{
    Envoy, Fleet, Folder, Keyward, LONG_REDIS_TIMEOUT, Port, SHORT_REDIS_TIMEOUT, Setup, Stack,
    Tweak, wait_until,
};

const SHOP: &str = "routes:
  - {path: /health, access: public}
  - {path: /orders, methods: POST}
  - {path: '/{workspace}/orders/{id}', methods: GET, permission: 'orders:read', cost: 3}
";
const SHAPED: &str = "routes: [{path: /a}, {path: /matches, data_type: matchList}]\n";
const LIVE: &str = "routes: [{path: /a}, {path: /feed, live: true, use_case: live_events}]\n";
const RECORDS: &str = r#"--header x-reply-body:[{"id":1}]"#;
const SOUND: &str = "ok ok ok ok skip ok ok";

/// The outcomes in their order, and all that was printed.
#[track_caller]
fn doctor_via(shell: &Folder, envoy: &Envoy, rest: &str) -> (String, String) {
    let mut process = shell.spawn(&format!("doctor http://{}{rest}", envoy.port.addr));
    let code = process.wait().code();
    let output = process.log();
    let labels = output.lines().filter_map(|line| line.split(' ').next());
    let outcomes: Vec<&str> = labels
        .filter(|label| ["ok", "skip", "FAIL"].contains(label))
        .collect();
    assert_eq!(
        code,
        Some(i32::from(output.contains("FAIL") || outcomes.len() < 7)),
        "{output}"
    );
    (outcomes.join(" "), output)
}

#[track_caller]
fn assert_doctor(stack: &Stack, rest: &str, expected: &str, parts: &[&str]) {
    let before = stack.keyward.shell().run("export", 0);
    let (outcomes, output) = doctor_via(&stack.keyward.shell(), &stack.envoy, rest);
    assert_eq!(outcomes, expected, "{output}");
    assert_contains_all(&output, parts);
    assert!(!output.contains("kw_sk_"), "{output}");
    assert_eq!(stack.keyward.shell().run("export", 0), before);
}

/// Removes the part of Envoy's config from `start` up to `end`.
fn without(config: &str, start: &str, end: &str) -> String {
    let from = config.find(start).unwrap();
    let to = from + config[from..].find(end).unwrap();
    format!("{}{}", &config[..from], &config[to..])
}

#[test]
fn a_sound_installation_passes_on_a_route_that_doctor_finds_itself() {
    let stack = Stack::start(SHOP);
    assert_doctor(
        &stack,
        "",
        SOUND,
        &["GET /keyward-doctor-", "429 rate_limited"],
    );
}

#[test]
fn the_module_passes() {
    assert_doctor(&Stack::start_on(Setup::Module, SHOP), "", SOUND, &[]);
}

#[test]
fn a_fleet_passes_through_another_replicas_gateway() {
    let fleet = Fleet::<2>::start(&format!("{SHOP}{LONG_REDIS_TIMEOUT}"));
    let [admin, gateway] = &fleet.replicas;
    let (outcomes, output) = doctor_via(&admin.keyward.shell(), &gateway.envoy, "");
    assert_eq!(outcomes, SOUND, "{output}");
}

#[test]
fn the_key_goes_where_the_config_wants_it_whatever_the_defaults_for_keys() {
    let defaults = "key_defaults: {read_only: true, type: publishable, role: none-such, \
                    allowed_ips: [192.0.2.1], limits: {day: 0}}";
    for auth in ["schemes: [basic]", "schemes: [], query_param: k"] {
        let config = format!("{SHOP}auth: {{headers: [], {auth}}}\n{defaults}");
        assert_doctor(
            &Stack::start(&config),
            "/orders --method post",
            SOUND,
            &["POST /orders"],
        );
    }
}

#[test]
fn the_report_is_json_when_asked() {
    let stack = Stack::start(SHOP);
    let args = format!("doctor http://{} --json", stack.envoy.port.addr);
    let report: Value = serde_json::from_str(&stack.keyward.shell().run(&args, 0)).unwrap();
    assert_eq!(report["passed"], true);
    let expected = json!({
        "name": "revocation", "outcome": "passed", "fix": null,
        "detail": "Once revoked, the key got 401 key_revoked.",
    });
    assert_eq!(report["checks"][5], expected);
}

#[test]
fn a_proxy_that_fails_open_without_keyward_is_found_out() {
    let mut stack = Stack::start(SHOP);
    let nobody = Port::reserve();
    stack.envoy = Envoy::start(nobody.addr, stack.upstream.addr, &[Tweak::FailOpen]);
    let parts = ["without a key got 200", "`failure_mode_allow: false`"];
    assert_doctor(&stack, "", "FAIL skip skip skip skip skip ok", &parts);
}

#[test]
fn a_proxy_that_cannot_reach_keyward_is_told_so() {
    let mut stack = Stack::start(SHOP);
    let nobody = Port::reserve();
    stack.envoy = Envoy::start(nobody.addr, stack.upstream.addr, &[]);
    let parts = ["503 unavailable", "cannot reach Keyward's gRPC port"];
    assert_doctor(&stack, "", "FAIL skip skip skip skip skip ok", &parts);
}

#[test]
fn a_gateway_on_another_database_is_told_so() {
    let stack = Stack::start(SHOP);
    let other = Keyward::start(SHOP);
    let (outcomes, output) = doctor_via(&other.shell(), &stack.envoy, "");
    assert_eq!(outcomes, "ok FAIL skip skip skip skip ok", "{output}");
    assert_contains_all(&output, &["401 key_invalid", "Both must use one database."]);
}

#[test]
fn an_upstream_that_is_down_fails_only_its_own_check() {
    let mut stack = Stack::start(SHOP);
    let nobody = Port::reserve();
    stack.envoy = Envoy::start(stack.keyward.addr("grpc"), nobody.addr, &[]);
    assert_doctor(
        &stack,
        "",
        "ok FAIL ok ok skip ok ok",
        &["the upstream did not serve it"],
    );
}

#[test]
fn rate_limit_filters_that_count_nothing_are_found_out() {
    let stack = Stack::tweaked(SHOP, &[Tweak::WrongDomain]);
    let parts = [
        "With its quota spent, a key got 200",
        "a domain other than `keyward`",
    ];
    assert_doctor(&stack, "", "ok ok FAIL ok skip ok ok", &parts);
}

#[test]
fn an_access_log_that_does_not_arrive_is_found_out() {
    let nobody = Port::reserve();
    let stack = Stack::tweaked(SHOP, &[Tweak::LogsTo(nobody.addr)]);
    let parts = [
        "No request was recorded in 3 s",
        "the proxy's own namespace",
    ];
    assert_doctor(&stack, " --wait 3", "ok ok ok FAIL skip ok ok", &parts);
}

#[test]
fn shadow_mode_fails_the_first_check_and_still_proves_usage() {
    let stack = Stack::start(&format!("{SHOP}auth: {{mode: shadow}}"));
    assert_doctor(
        &stack,
        "",
        "FAIL ok skip ok skip skip ok",
        &["`auth.mode` is `shadow`"],
    );
}

#[test]
fn shaping_is_proved_by_records_that_are_hidden() {
    let stack = Stack::start(SHAPED);
    let all_passed = "ok ok ok ok ok ok ok";
    assert_doctor(
        &stack,
        &format!(" {RECORDS}"),
        all_passed,
        &["hides its records"],
    );
    assert_doctor(
        &stack,
        " --header x-reply-body:[]",
        SOUND,
        &["has no records to hide"],
    );
}

#[test]
fn a_missing_shaping_filter_is_found_out_whatever_envoy_claims() {
    let mut stack = Stack::tweaked(SHAPED, &[Tweak::AuthzOnly]);
    let rest = format!(" {RECORDS}");
    let failed = "ok ok ok ok FAIL ok ok";
    assert_doctor(
        &stack,
        &rest,
        failed,
        &["503 shaping_not_wired", "use the overlay"],
    );

    stack.rewire("", |config| {
        without(
            &config,
            "- name: keyward.shaping",
            "- name: envoy.filters.http.router",
        )
    });
    assert_doctor(
        &stack,
        &rest,
        failed,
        &["shows its data", "Profiles hide nothing."],
    );
}

#[test]
fn shaping_is_proved_by_a_stream_that_ends_with_its_key() {
    let stack = Stack::start(LIVE);
    let feed = stack.upstream.feed();
    let query = format!("/feed?feed={}", feed.id);
    assert_doctor(
        &stack,
        &format!("/a --shaped-path {query}"),
        "ok ok ok ok ok ok ok",
        &["ended when its key was revoked"],
    );
}

#[test]
fn nothing_but_get_is_sent_unasked() {
    let stack = Stack::start("routes: [{path: /orders, methods: POST}]");
    assert_doctor(&stack, "", "ok", &["found no route", "--method"]);
    assert_doctor(&stack, "/orders", "ok", &["cannot be checked on this path"]);
    let args = format!("doctor http://{} --method POST", stack.envoy.port.addr);
    assert_contains_all(&stack.keyward.shell().run(&args, 2), &["needs a path"]);
}

#[test]
fn it_cleans_up_when_the_gateway_is_away_or_it_is_interrupted() {
    let nobody = Port::reserve();
    let stack = Stack::tweaked(SHOP, &[Tweak::LogsTo(nobody.addr)]);
    let shell = stack.keyward.shell();
    let before = shell.run("export", 0);
    let output = shell.run(&format!("doctor http://{}", nobody.addr), 3);
    assert_contains_all(&output, &["no answer from the gateway"]);

    let mut process = shell.spawn(&format!("doctor http://{}", stack.envoy.port.addr));
    wait_until("the check of usage", || process.log().contains("quota"));
    process.signal("INT");
    assert_eq!(process.wait().code(), Some(1));
    assert_contains_all(&process.log(), &["is deleted.", "error: interrupted"]);
    assert_eq!(shell.run("export", 0), before);
}

#[test]
fn a_missing_filter_for_closed_routes_is_found_out() {
    let mut stack = Stack::start("routes: [{path: /a}, {path: /pay, on_quota_error: closed}]");
    assert_doctor(&stack, "", SOUND, &[]);
    stack.rewire("", |config| {
        without(
            &config,
            "- name: keyward.quota_strict",
            "- name: keyward.quota_headers",
        )
    });
    let parts = ["a key got 200 for GET /pay", "`keyward.quota_strict`"];
    assert_doctor(&stack, "", "ok ok FAIL ok skip ok ok", &parts);
}

#[test]
fn a_fleet_of_modules_passes_until_redis_is_away() {
    let fleet = Fleet::<1>::start_on(Setup::Module, &format!("{SHOP}{SHORT_REDIS_TIMEOUT}"));
    let [stack] = &fleet.replicas;
    assert_doctor(stack, "", SOUND, &[]);
    drop(fleet.redis);
    assert_doctor(
        stack,
        "",
        "ok ok FAIL ok skip ok ok",
        &["Redis is out of reach."],
    );
}

#[test]
fn a_request_that_is_checked_twice_is_found_out() {
    let mut stack = Stack::start(SHOP);
    let inner = Envoy::start(stack.keyward.addr("grpc"), stack.upstream.addr, &[]);
    stack.envoy = Envoy::start(stack.keyward.addr("grpc"), inner.port.addr, &[]);
    let parts = ["temporary key got 401 key_missing", "two proxies"];
    assert_doctor(&stack, "", "ok FAIL skip skip skip skip ok", &parts);
}

#[test]
fn another_filters_refusal_is_not_taken_for_the_upstreams() {
    let mut stack = Stack::start(SHOP);
    let router = "          - name: envoy.filters.http.router";
    let deny_all = "          - {name: deny, typed_config: {rules: {}, '@type': \
                    type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC}}";
    stack.rewire("", |config| {
        config.replace(router, &format!("{deny_all}\n{router}"))
    });
    assert_doctor(
        &stack,
        "",
        "ok skip ok ok skip ok ok",
        &["Not proved.", "got 403"],
    );
}

#[test]
fn refusals_in_grpcs_form_are_understood() {
    let rest = "/orders --method POST --header content-type:application/grpc";
    assert_doctor(&Stack::start(SHOP), rest, SOUND, &["got 200 key_missing"]);
}

#[test]
fn it_spends_nothing_of_a_limit_that_an_organization_shares() {
    let stack = Stack::start(
        "limits: {pool: {per: org, limits: {day: 1}}}\nroutes: [{path: /a, limit: pool}]",
    );
    assert_doctor(&stack, "", SOUND, &[]);
    stack.get("/a").key(stack.key(json!({}))).passes();
}

#[test]
fn a_mistyped_argument_is_not_repeated() {
    for args in [
        "http://user:s3cret@127.0.0.1",
        "http://127.0.0.1 --header s3cret",
    ] {
        let output = Folder::empty().run(&format!("doctor {args}"), 2);
        assert!(
            output.contains("must") && !output.contains("s3cret"),
            "{output}"
        );
    }
}
