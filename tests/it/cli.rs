//! `init`, `check` and `migrate`.

use serde_json::json;

use crate::harness::{ADMIN_TOKEN, Client, Envoy, Folder, Keyward, Port, Stack, Upstream};
use crate::quotas;

#[test]
fn init_writes_two_files_that_work_together() {
    let folder = Folder::empty().env("KEYWARD_ADMIN_TOKEN", ADMIN_TOKEN);
    let upstream = Upstream::start();
    let [listen, grpc, envoy_admin] = [(); 3].map(|()| Port::reserve());
    let addresses = format!(
        "--listen {} --upstream {} --grpc-addr {}",
        listen.addr, upstream.addr, grpc.addr
    );
    folder.run(
        &format!(
            "init gateway {addresses} --envoy-admin {}",
            envoy_admin.addr
        ),
        0,
    );
    folder.run("check --config gateway/keyward.yaml", 0);

    let flags = "--config gateway/keyward.yaml --admin-addr 127.0.0.1:0 --ops-addr 127.0.0.1:0";
    let keyward = Keyward::start_exactly(&folder, flags);
    let envoy = Envoy::run(&folder.path("gateway/envoy.yaml"), listen);
    keyward
        .admin
        .post("/v1/workspaces", json!({"slug": "acme", "name": "Acme"}))
        .created();

    envoy.client.get("/anything").refused(401, "key_missing");
    envoy
        .client
        .get("/anything")
        .key(keyward.key_in("acme", json!({})))
        .passes();
    Client::new(envoy_admin.addr)
        .get("/server_info")
        .answers(200);
}

#[test]
fn init_writes_the_shipped_envoy_config_by_default() {
    let folder = Folder::empty();
    folder.run("init", 0);
    assert_eq!(
        folder.read("envoy.yaml"),
        include_str!("../../envoy/envoy.yaml")
    );
    assert!(!folder.read("envoy.yaml").contains("\nadmin:"));
}

#[test]
fn the_inline_wiring_has_no_rate_limit_filter_and_holds_to_quotas() {
    let mut stack = Stack::start(quotas::CONFIG);
    stack.rewire("--wiring inline", |config| {
        assert!(!config.contains("ratelimit") && config.contains("ext_proc"));
        config
    });
    quotas::assert_quota_scenarios(&stack);
}

#[test]
fn init_writes_nothing_if_either_file_exists() {
    for (mine, other) in [
        ("envoy.yaml", "keyward.yaml"),
        ("keyward.yaml", "envoy.yaml"),
    ] {
        let folder = Folder::empty();
        folder.write(mine, "mine");
        assert!(folder.run("init", 1).contains(mine));
        assert_eq!(folder.read(mine), "mine");
        assert!(!folder.path(other).exists(), "half a pair was written");
    }
}

#[test]
fn init_says_nothing_of_another_trades_use_cases_or_data() {
    let folder = Folder::empty();
    let text = folder.run("init", 0) + &folder.read("keyward.yaml") + &folder.read("envoy.yaml");
    for word in ["active_match_data", "leaderboards", "playerId"] {
        assert!(!text.contains(word), "{word}");
    }
}

#[test]
fn migrate_takes_the_flags_of_serve_and_offers_only_those_that_it_uses() {
    let folder = Folder::empty();
    let help = folder.run("migrate --help", 0);
    assert!(help.contains("--database-url"), "{help}");
    let mut line = String::from("migrate");
    for (flag, value) in [
        ("--grpc-addr", "127.0.0.1:0"),
        ("--admin-addr", "127.0.0.1:0"),
        ("--ops-addr", "127.0.0.1:0"),
        ("--redis-url", ""),
        ("--services", "admin"),
    ] {
        assert!(!help.contains(flag), "{help}");
        line += &format!(" {flag}={value}");
    }
    folder.run(&line, 0);
}

#[test]
fn init_refuses_an_upstream_without_a_port() {
    let output = Folder::empty().run("init --upstream no-port", 2);
    assert!(output.contains("--upstream"));
}

#[test]
fn check_and_serve_give_every_config_error_its_place() {
    let folder = Folder::with_config(
        "auth:
  mode: enforcing
  trusted_proxys: []
routes:
  - path: /fine
  - path: /a/{*rest}/b
  - path: /b
    cost: lots
    use_case: undeclared
keys:
  - {id: both, workspace: acme, token: a-secret-token, token_env: ALSO}
",
    );
    let output = folder.run("check --config keyward.yaml", 1);
    for (place, mention) in [
        ("keyward.yaml:2:3: auth.mode: ", "enforce"),
        ("keyward.yaml:3:3: auth.trusted_proxys: ", "trusted_proxies"),
        ("keyward.yaml:6:5: routes[1].path: ", ""),
        ("keyward.yaml:8:5: routes[2].cost: ", ""),
        ("keyward.yaml:9:5: routes[2].use_case: ", "undeclared"),
        ("keyward.yaml:11:", "token_env"),
    ] {
        assert!(
            output
                .lines()
                .any(|line| line.starts_with(place) && line.contains(mention)),
            "{place}\n{output}"
        );
    }
    assert!(!output.contains("a-secret-token"), "{output}");
    let refused = folder.run(
        "serve --grpc-addr 127.0.0.1:0 --admin-addr 127.0.0.1:0 --ops-addr 127.0.0.1:0",
        1,
    );
    assert!(
        refused.contains("keyward.yaml:2:3: auth.mode: "),
        "{refused}"
    );
}

#[test]
fn check_names_the_line_of_malformed_yaml() {
    let folder = Folder::empty();
    for (broken, line) in [
        ("routes:\n  - {path: /a]\n", 2),
        ("auth: {}\nroutes: []\nauth: {}\n", 3),
    ] {
        folder.write("broken.yaml", broken);
        let output = folder.run("check --config broken.yaml", 1);
        assert!(output.contains(&format!("broken.yaml:{line}:")));
    }
}

#[test]
fn check_names_a_config_file_that_is_missing() {
    let output = Folder::empty().run("check --config absent.yaml", 1);
    assert!(output.contains("absent.yaml"));
}

/// The text with CRLF line ends: plain, and after a byte order mark in UTF-16 and UTF-8.
fn windows_encodings(text: &str) -> [Vec<u8>; 4] {
    let crlf = text.replace('\n', "\r\n");
    let with_bom = format!("\u{feff}{crlf}");
    [
        crlf.into_bytes(),
        with_bom.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        with_bom.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        with_bom.into_bytes(),
    ]
}

#[test]
fn a_config_reads_the_same_however_it_was_saved() {
    let folder = Folder::empty();
    for (text, code) in [
        ("routes:\n  - path: /a # café\n", 0),
        ("routes:\n  - path: /a\n    cost: lots\n", 1),
    ] {
        folder.write("keyward.yaml", text);
        let clean = folder.run("check --config keyward.yaml", code);
        for bytes in windows_encodings(text) {
            folder.write("keyward.yaml", bytes);
            assert_eq!(folder.run("check --config keyward.yaml", code), clean);
        }
    }
}

#[test]
fn migrate_makes_the_database_and_can_be_repeated() {
    let folder = Folder::with_config("routes: []");
    folder.run("migrate --data-dir data", 0);
    assert!(folder.path("data/keyward.db").exists());

    let mut keyward = Keyward::start_in(&folder, "--data-dir data");
    keyward.workspace("acme", json!({}));
    assert!(keyward.stop("TERM").success());
    folder.run("migrate --data-dir data", 0);
    keyward.start_again();
    keyward.admin.get("/v1/workspaces/acme").ok();
}
