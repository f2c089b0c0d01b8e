//! A config that loads, and does not mean what its author thinks.

use serde_json::json;

use crate::cli_admin::assert_contains_all;
use crate::harness::{ACME, Folder, Keyward, Stack, wait_until};

const SHADOWED: &str = "routes: [{path: '/{*rest}'}, \
                        {path: '/pet/{id}', methods: [DELETE], permission: 'pets:write'}]";
const BOTH_ROUTES: [&str; 4] = ["routes[1]", "`/pet/{id}`", "routes[0]", "`/{*rest}`"];

#[test]
fn a_route_below_the_catch_all_that_init_wrote_is_an_error() {
    let folder = Folder::empty();
    folder.run("init", 0);
    let route = "  - {path: \"/pet/{id}\", methods: [DELETE], permission: \"pets:write\"}\n";
    let config = folder.read("keyward.yaml").replace(
        "\n# Keys are usually",
        &format!("{route}\n# Keys are usually"),
    );
    folder.write("keyward.yaml", config);
    assert_contains_all(&folder.run("check", 1), &BOTH_ROUTES);
    let serve = "serve --grpc-addr 127.0.0.1:0 --admin-addr 127.0.0.1:0 --ops-addr 127.0.0.1:0";
    assert_contains_all(&folder.run(serve, 1), &BOTH_ROUTES);
}

#[test]
fn without_strict_a_shadowed_route_is_a_warning() {
    let folder = Folder::with_config(SHADOWED);
    let output = folder.run("check", 0);
    assert_contains_all(&output, &["warning: keyward.yaml:1:30: ", "is valid"]);
    assert_contains_all(&output, &BOTH_ROUTES);
    assert_contains_all(&folder.run("check --strict", 1), &BOTH_ROUTES);
}

#[test]
fn a_server_logs_and_counts_the_warnings_of_the_config_in_use() {
    let keyward = Keyward::start(SHADOWED);
    assert_contains_all(&keyward.logged("never matches"), &BOTH_ROUTES);
    assert_eq!(keyward.metric("keyward_config_warnings"), 1.0);

    keyward.folder.write(
        "keyward.yaml",
        "routes: [{path: '/things/:id', methods: [GETT]}]",
    );
    keyward.logged("Did you mean `/things/{id}`?");
    keyward.logged("Did you mean `GET`?");
    wait_until("the gauge", || {
        keyward.metric("keyward_config_warnings") == 2.0
    });

    keyward
        .folder
        .write("keyward.yaml", format!("strict: true\n{SHADOWED}"));
    assert_contains_all(&keyward.logged("kept the old config"), &BOTH_ROUTES);
    assert_eq!(keyward.metric("keyward_config_warnings"), 2.0);
}

#[test]
fn ten_thousand_routes_are_checked_within_the_cap_on_cpu() {
    let route = |n| {
        format!(
            "  - {{path: '/v1/{{tenant}}/r{}/{{id}}', hosts: [h{}.test], methods: [GET, PUT]}}\n",
            n / 2,
            n % 2
        )
    };
    let routes: String = (0..9_999).chain([7]).map(route).collect();
    let output = Folder::with_config(&format!("routes:\n{routes}"))
        .capped()
        .run("check", 0);
    assert_eq!(output.matches("warning").count(), 1, "{output}");
    assert_contains_all(&output, &["routes[9999]", "routes[7]"]);
}

#[test]
fn explain_and_the_log_say_that_a_parameter_is_bound_and_the_client_is_not_told() {
    let stack = Stack::start(
        "routes: [{path: '/orgs/{org}/repos'}, {path: '/w/{workspace}'}, {path: '/s/{site}'}]",
    );
    let key = stack.key(json!({}));
    for (path, parameter) in [
        ("/orgs/rust-lang/repos", "`{org}`"),
        ("/w/other", "`{workspace}`"),
        ("/s/x", "`{site}`"),
    ] {
        let refusal = stack.get(path).key(&key).refused(404, "not_found");
        assert_eq!(refusal.reason(), "There is no such resource.");
        let expected = [parameter, "bound to the key's tenant"];
        let request_id = refusal.header("x-keyward-request").unwrap();
        assert_contains_all(&stack.keyward.logged(request_id), &expected);
        let told = stack
            .admin()
            .post(
                &format!("{ACME}/explain"),
                json!({"key_id": key.id, "path": path}),
            )
            .ok();
        assert_contains_all(told["reason"].as_str().unwrap(), &expected);
    }
}
