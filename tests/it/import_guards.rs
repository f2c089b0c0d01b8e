//! An import neither finds out other people's keys nor brings dead ones back.

use std::ops::Range;

use serde_json::{Value, json};

use super::SETUP;
use crate::harness::{
    ACME, Client, Key, Keyward, Request, Stack, eventually, sha256_hex, wait_until,
};
use crate::lifecycle::rotate;
use crate::rest::list;

const GLOBEX: &str = "/v1/workspaces/globex";
const WEAK: &str = "guess-4321";

fn rows<S: AsRef<str>>(secrets: impl IntoIterator<Item = S>) -> Vec<Value> {
    secrets
        .into_iter()
        .map(|secret| json!({"name": "k", "sha256": sha256_hex(secret.as_ref())}))
        .collect()
}

fn guesses(numbers: Range<usize>) -> Vec<Value> {
    rows(numbers.map(|number| format!("guess-{number}")))
}

fn import(caller: &Client, workspace: &str, query: &str, rows: &[Value]) -> Request {
    caller.post(
        &format!("{workspace}/keys/import{query}"),
        json!({"keys": rows}),
    )
}

fn manager_of(keyward: &Keyward, slug: &str) -> Client {
    keyward.client_with_key(slug, json!({"permissions": ["keys:manage"]}))
}

/// Acme has the weak key, and the client manages Globex, which has no cap on its keys.
fn two_tenants(config: &str) -> (Keyward, Client) {
    let keyward = Keyward::start_on(SETUP, config);
    keyward.workspace("acme", json!({}));
    keyward.workspace("globex", json!({}));
    import(&keyward.admin, ACME, "", &rows([WEAK])).ok();
    let globex = manager_of(&keyward, "globex");
    (keyward, globex)
}

#[test]
fn a_large_dry_run_says_nothing_of_other_tenants_and_is_audited() {
    let (keyward, globex) = two_tenants("routes: []");
    for batch in 0..5 {
        let answer = import(
            &globex,
            GLOBEX,
            "?dry_run=true",
            &guesses(batch * 1_000..(batch + 1) * 1_000),
        )
        .ok();
        assert_eq!(answer, json!({"imported": 1_000, "skipped": 0}));
    }
    let newest = |log: &str| keyward.admin.get(log).ok()["items"][0].clone();
    let own = newest(&format!("{GLOBEX}/audit"));
    assert_eq!(own["action"], "import.checked");
    assert_eq!(
        own["changes"],
        json!({"hashes": {"from": null, "to": 1_000}})
    );
    let platform = newest("/v1/audit");
    assert_eq!(platform["target"], "globex");
    assert_eq!(platform["changes"]["taken"]["to"], 1);
}

#[test]
fn small_dry_runs_are_answered_only_within_the_gateways_allowance() {
    let (_keyward, globex) = two_tenants("auth: {guessing: {lookups_per_second: 1}}");
    import(&globex, GLOBEX, "?dry_run=true", &guesses(4_320..4_330)).invalid(&["keys[1].sha256"]);
    import(&globex, GLOBEX, "?dry_run=true", &guesses(0..90)).ok();
    import(&globex, GLOBEX, "?dry_run=true", &guesses(4_300..4_390)).ok();
}

#[test]
fn a_bad_row_does_not_turn_a_real_import_into_a_dry_run_that_tells() {
    let (keyward, globex) = two_tenants("routes: []");
    let mut batch = guesses(4_000..4_999);
    batch.push(json!({"name": "k"}));
    import(&globex, GLOBEX, "", &batch).invalid(&["keys[999].sha256"]);
    assert_eq!(
        list(&keyward.admin, &format!("{GLOBEX}/audit"), "action")[0],
        "import.refused"
    );
}

#[test]
fn a_large_import_goes_through_and_names_a_taken_hash_only_after_the_gateways_time() {
    let (_keyward, globex) = two_tenants("auth: {guessing: {lookups_per_second: 400}}");
    assert_eq!(
        import(&globex, GLOBEX, "", &guesses(0..1_000)).ok()["imported"],
        1_000
    );
    let with_weak = || import(&globex, GLOBEX, "", &guesses(4_000..5_000));
    let refusal = with_weak().refused(429, "too_many_failures");
    let random_id = refusal.header("x-keyward-request").unwrap();
    let said = refusal.body.replace(random_id, "");
    assert!(
        (3..=5).contains(&refusal.number("retry-after")) && !said.contains("321"),
        "{refusal}"
    );
    import(&globex, GLOBEX, "", &rows([WEAK])).refused(429, "too_many_failures");
    let named = eventually("the wait", || {
        Some(with_weak().send()).filter(|answer| answer.status != 429)
    });
    assert_eq!(named.json()["field"], "keys[321].sha256");
}

#[test]
fn a_manager_cannot_search_for_a_stronger_key_of_its_own_workspace() {
    let (keyward, _) =
        two_tenants("auth: {guessing: {max_unknown_keys: 20, lookups_per_second: 0}}");
    let stronger = json!({"name": "k", "sha256": sha256_hex("guess-77"), "permissions": ["admin"]});
    import(&keyward.admin, ACME, "", &[stronger]).ok();
    let acme = manager_of(&keyward, "acme");
    assert_eq!(
        import(&acme, ACME, "?dry_run=true", &guesses(0..1_000)).ok()["skipped"],
        0
    );
    assert_eq!(
        import(&acme, ACME, "?dry_run=true", &guesses(4_000..5_000)).ok()["skipped"],
        1
    );

    let report = |number| acme.post("/v1/keys/revoke", json!({"key": format!("guess-{number}")}));
    for number in 0..20 {
        report(number).refused(404, "not_found");
    }
    report(77).refused(429, "too_many_failures");
}

#[test]
fn a_secret_that_has_ended_starts_again_only_in_its_own_workspace_or_by_the_admin_token() {
    let stack = Stack::start_on(SETUP, "routes: [{path: /x}]");
    let admin = stack.admin();
    let keyward = &stack.keyward;
    keyward.workspace("globex", json!({}));
    keyward.workspace("doomed", json!({}));
    admin.put(&format!("{ACME}/subscribers/s"), json!({})).ok();
    let rotated_out = stack.key(json!({}));
    let subscribed = stack.key(json!({"subscriber": "s"}));
    let deleted = rotate(&stack, &rotated_out, 0);
    let of_doomed = keyward.key_in("doomed", json!({}));
    for path in [
        &deleted.path,
        &format!("{ACME}/subscribers/s"),
        "/v1/workspaces/doomed",
    ] {
        admin.delete(path).answers(204);
    }

    let globex = manager_of(keyward, "globex");
    for ended in [&deleted, &rotated_out, &subscribed, &of_doomed] {
        import(&globex, GLOBEX, "", &rows([&ended.secret])).invalid(&["keys[0].sha256"]);
        stack.get("/x").key(ended).refused(401, "key_invalid");
    }
    let works_as = |key: &Key| {
        stack
            .get("/x")
            .key(key)
            .passes()
            .header("x-keyward-workspace")
            .unwrap()
            .to_owned()
    };
    import(
        &manager_of(keyward, "acme"),
        ACME,
        "",
        &rows([&deleted.secret]),
    )
    .ok();
    import(admin, GLOBEX, "", &rows([&of_doomed.secret])).ok();
    assert_eq!(
        [works_as(&deleted), works_as(&of_doomed)],
        ["acme", "globex"]
    );
}

#[test]
fn a_static_key_that_left_the_config_stays_its_workspaces() {
    let (keyward, globex) = two_tenants("keys: [{id: ci, token: a-static-token, workspace: acme}]");
    wait_until("the static key to be stored as a former secret", || {
        keyward.query("SELECT CAST(count(*) AS TEXT) FROM former_secrets") == ["1"]
    });
    keyward.folder.write("keyward.yaml", "routes: []");
    keyward.logged("reloaded the config");
    import(&globex, GLOBEX, "", &rows(["a-static-token"])).invalid(&["keys[0].sha256"]);
    import(
        &manager_of(&keyward, "acme"),
        ACME,
        "",
        &rows(["a-static-token"]),
    )
    .ok();
}

#[test]
fn a_static_key_that_a_reload_adds_cannot_be_imported_once_it_is_gone() {
    let (keyward, globex) = two_tenants("routes: []");
    keyward.folder.write(
        "keyward.yaml",
        "keys: [{id: ci, token: a-static-token, workspace: acme}]",
    );
    wait_until("the static key to be stored as a former secret", || {
        keyward.query("SELECT CAST(count(*) AS TEXT) FROM former_secrets") == ["1"]
    });
    keyward.folder.write("keyward.yaml", "routes: []");
    wait_until("the second reload", || {
        keyward.log().matches("reloaded the config").count() == 2
    });

    import(&globex, GLOBEX, "", &rows(["a-static-token"])).invalid(&["keys[0].sha256"]);
}

#[test]
fn a_row_that_is_off_is_stored_as_revoked_or_revokes_the_key_that_is_there() {
    let stack = Stack::start_on(SETUP, "routes: [{path: /x}]");
    import(stack.admin(), ACME, "", &rows(["was-on"])).ok();
    stack.get("/x").key("was-on").passes();
    let mut off = rows(["was-on", "never-on", "long-gone"]);
    for row in &mut off {
        row["status"] = "revoked".into();
    }
    off[2]["expires_at"] = "2020-01-01T00:00:00Z".into();
    assert_eq!(
        import(stack.admin(), ACME, "", &off).ok(),
        json!({"imported": 2, "skipped": 1, "revoked": 3})
    );
    for secret in ["was-on", "never-on", "long-gone"] {
        stack.get("/x").key(secret).refused(401, "key_revoked");
    }
}

#[test]
fn the_hash_of_a_placeholder_is_not_imported() {
    let keyward = Keyward::start_on(SETUP, "routes: []");
    keyward.workspace("acme", json!({}));
    import(&keyward.admin, ACME, "", &rows(["[REDACTED]", "********"]))
        .invalid(&["keys[0].sha256", "keys[1].sha256"]);
}

#[test]
fn an_expired_row_stores_nothing_and_names_only_the_workspaces_own_key() {
    let (keyward, globex) = two_tenants("routes: []");
    import(&globex, GLOBEX, "", &rows(["still-here"])).ok();
    let mut batch = rows(["long-gone", "still-here", WEAK, "still-good"]);
    for row in &mut batch[..3] {
        row["expires_at"] = "2020-01-01T00:00:00Z".into();
    }
    let newest_first = list(&keyward.admin, &format!("{GLOBEX}/keys"), "id");
    let answer = import(&globex, GLOBEX, "", &batch).ok();
    let expired =
        json!([{"index": 0}, {"index": 1, "active_key_id": newest_first[0]}, {"index": 2}]);
    assert_eq!(
        answer,
        json!({"imported": 1, "skipped": 1, "expired": expired})
    );
    let plans = |secret| keyward.admin.with_bearer(secret).get("/v1/plans");
    plans("long-gone").refused(401, "key_invalid");
    plans("still-here").ok();
}
