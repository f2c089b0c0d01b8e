//! What a release stored opens in every later one, and its flags and its config schema stay.
//!
//! Each folder of `tests/fixtures/` was written by one release, and is never changed. To add one
//! for this release, run these tests with `NEW_FIXTURE=<version>`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use serde_json::{Value, json};

use crate::harness::postgres::query;
use crate::harness::{
    ACME, Condition, Folder, Key, Keyward, Link, Postgres, Stack, assert_snapshot, wait_until,
};

const CONFIG: &str = "
usage: {raw_retention_days: 36500, rollup_retention_days: 36500}
limits: {stats: {limits: {day: 100}}}
routes:
  - {path: '/sites/{site}', permission: 'a:b'}
  - {path: /stats, data_type: playerStats, limit: stats}";
/// Fields that change with the date, and so are not compared.
const VOLATILE_FIELDS: [&str; 5] = ["last_24h", "last_7d", "last_30d", "hourly", "next_cursor"];

fn fixtures_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures")
}

/// What a key gets from the gateway, as fixtures store it: the status of a plain route, the status
/// of a shaped one, and the shaped body with its pseudonym, or null if it was refused.
fn probe(stack: &Stack, key: &str) -> Value {
    let shaped = stack
        .get("/stats")
        .key(key)
        .upstream_sets("body", r#"[{"playerId":"p","teamId":1}]"#)
        .send();
    let plain = stack.get("/sites/web").key(key).send();
    let shaped_body = if shaped.status == 200 {
        Some(shaped.body)
    } else {
        None
    };
    json!([plain.status, shaped.status, shaped_body])
}

/// Stores one of everything. Returns what the REST API and the gateway then say.
fn populate(stack: &Stack) -> Value {
    create_resources(stack);
    let keys = create_keys(stack);
    let probes: BTreeMap<_, _> = keys
        .iter()
        .map(|key| (&key.secret, probe(stack, &key.secret)))
        .collect();
    let usage = || stack.admin().get(&format!("{ACME}/usage")).ok();
    wait_until("usage", || usage()["statistics"]["total_requests"] == 8);

    let day = usage()["daily"][29]["date"].as_str().unwrap().to_owned();
    let answers = read_rest_answers(stack, &keys[0], &day);
    json!({"answers": answers, "keys": probes, "month": day[..7], "former_secrets": 1})
}

/// A plan, an organization, a suspended workspace, a site, a role, a subscriber and a balance.
fn create_resources(stack: &Stack) {
    let admin = stack.admin();
    stack.keyward.put_plan(
        "acme",
        json!({
            "limits": {"15m": 500, "month": 900, "burst": 400},
            "shared_limits": {"day": 9_000, "concurrent": 50},
            "named_limits": {"stats": {"week": 300}},
            "max_sites": 5,
            "subscriber_plans": ["default"],
            "algorithm": "sliding",
            "refund": ["5xx"],
            "currency": "EUR",
            "base_price": "9.90",
            "prices": {"requests": {"included": 1, "per": 2, "price": "0.5"}},
        }),
    );
    admin
        .post(
            "/v1/orgs",
            json!({"slug": "corp", "plan": "acme", "max_key_lifetime_days": 365}),
        )
        .created();
    stack.keyward.workspace("paused", json!({}));
    let suspension = json!({"status": "suspended"});
    admin.patch("/v1/workspaces/paused", suspension).ok();
    let overrides = json!({"shared_limits": {"day": 9_500}, "until": "2999-01-01T00:00:00Z"});
    let settings = json!({"key_prefix": "fixture", "billing_day": 15, "overrides": overrides});
    admin.patch(ACME, settings).ok();
    stack.keyward.site("acme", "web");
    admin
        .put(
            &format!("{ACME}/roles/reader"),
            json!({"grants": [{"sites": ["web"], "permissions": ["a:*"]}]}),
        )
        .ok();
    admin
        .put(
            &format!("{ACME}/subscribers/ana"),
            json!({"plan": "default"}),
        )
        .ok();
    let grant = json!({"amount": 900, "idempotency_key": "a", "expires_at": "2999-01-01T00:00:00Z", "note": "Zoë"});
    admin.post(&format!("{ACME}/credits"), grant).created();
}

/// Keys in every state, and their profiles. The first key has every field set.
fn create_keys(stack: &Stack) -> [Key; 5] {
    let admin = stack.admin();
    let profile = json!({
        "version": 1,
        "enabled": true,
        "identity_redaction": {"playerId": "hash", "teamId": true},
    });
    let profile = admin
        .post(
            &format!("{ACME}/profiles/historical"),
            json!({"name": "Masked", "profile": profile}),
        )
        .created();
    admin
        .put(
            &format!("{ACME}/profiles/live/default"),
            json!({"id": "team"}),
        )
        .ok();
    let full = stack.key(json!({
        "name": "Zoë",
        "description": "a\nb",
        "role": "reader",
        "allowed_ips": ["127.0.0.0/8"],
        "limits": {"hour": 50, "2h": 60},
        "named_limits": {"stats": {"day": 20}},
        "overrides": {"limits": {"month": 950}},
        "expires_in": "99y",
        "metadata": {"app": "x"},
        "use_cases": {"auth": true},
        "redirect_uris": ["app://back"],
        "historical_profile": profile["id"],
    }));
    let subscribed = stack.key(json!({
        "subscriber": "ana",
        "profile_overrides": {"live": {"version": 1, "enabled": false}},
    }));
    let revoked = stack.key(json!({"type": "publishable", "allowed_origins": ["*.example.com"]}));
    let old = stack.key(json!({"permissions": ["a:b"]}));
    stack.keyward.revoke(&revoked);
    let rotated = Key::issued(
        "acme",
        &admin.post(&format!("{}/rotate", old.path), json!({})).ok(),
    );
    admin.delete(&stack.key(json!({})).path).answers(204);
    [full, subscribed, revoked, old, rotated]
}

/// The REST API's answers by path, with the reports for this day.
fn read_rest_answers(stack: &Stack, key: &Key, day: &str) -> BTreeMap<String, Value> {
    let workspace = [
        "",
        "/keys",
        "/sites",
        "/roles",
        "/subscribers",
        "/profiles/historical",
        "/profiles/live",
        "/audit",
        "/credits",
        "/credits/ledger",
    ]
    .map(|rest| format!("{ACME}{rest}"));
    let reports = [
        format!("{ACME}/usage"),
        format!("{ACME}/usage/daily"),
        format!("{}/usage", key.path),
    ]
    .map(|path| format!("{path}?from={day}&to={day}"));
    let platform = [
        "/v1/plans".into(),
        "/v1/orgs".into(),
        "/v1/workspaces/paused".into(),
        "/v1/audit".into(),
        format!("/v1/usage/billing?month={}", &day[..7]),
        format!("/v1/usage/statements?month={}", &day[..7]),
    ];
    workspace
        .into_iter()
        .chain(reports)
        .chain(platform)
        .map(|path| (path.clone(), stack.admin().get(&path).ok()))
        .collect()
}

/// Asserts that `actual` has all that `expected` has. A later release may add fields.
#[track_caller]
fn assert_includes(actual: &Value, expected: &Value, at: &str) {
    match (actual, expected) {
        (_, Value::Object(fields)) => {
            for (name, field) in fields {
                if !VOLATILE_FIELDS.contains(&name.as_str()) {
                    assert_includes(&actual[name], field, &format!("{at}.{name}"));
                }
            }
        }
        (Value::Array(found), Value::Array(items)) if found.len() == items.len() => {
            for (found, item) in found.iter().zip(items) {
                assert_includes(found, item, at);
            }
        }
        _ => assert_eq!(actual, expected, "{at}"),
    }
}

fn read_json(file: PathBuf) -> Value {
    serde_json::from_slice(&fs::read(file).unwrap()).unwrap()
}

#[track_caller]
fn assert_answers(keyward: &Keyward, expected: &Value) {
    for (path, answer) in expected["answers"].as_object().unwrap() {
        assert_includes(&keyward.admin.get(path).ok(), answer, path);
    }
}

fn count_old_days(keyward: &Keyward) -> usize {
    keyward.query("SELECT key_id FROM usage_days").len()
}

fn assert_opens_whole(folder: &Folder, expected: &Value) -> Stack {
    let keyward = Keyward::start_in(folder, "");
    assert_answers(&keyward, expected);
    wait_until("the conversion", || count_old_days(&keyward) == 0);
    assert_answers(&keyward, expected);
    let stack = Stack::in_front_of(keyward, &[]);
    let count_rows = |table: &str| {
        let sql = format!("SELECT CAST(count(*) AS TEXT) FROM {table}");
        stack.keyward.query(&sql)
    };
    assert_eq!(count_rows("usage_requests"), ["8"]);
    let former_secrets = expected["former_secrets"].as_u64().unwrap_or(0).to_string();
    assert_eq!(count_rows("former_secrets"), [former_secrets]);
    stack
}

fn assert_keys_work(stack: &Stack, expected: &Value) {
    for (key, answers) in expected["keys"].as_object().unwrap() {
        assert_eq!(probe(stack, key), *answers);
    }
}

fn releases() -> Vec<PathBuf> {
    let all: Vec<_> = fs::read_dir(fixtures_folder())
        .unwrap()
        .map(|release| release.unwrap().path())
        .collect();
    assert!(!all.is_empty());
    all
}

/// Creates the folder that `NEW_FIXTURE` names, if it is set.
fn create_fixture_folder() -> Option<PathBuf> {
    let folder = fixtures_folder().join(env::var("NEW_FIXTURE").ok()?);
    fs::create_dir_all(&folder).unwrap();
    Some(folder)
}

fn write_sqlite_fixture(release: &Path) {
    let mut stack = Stack::start(CONFIG);
    let expected = populate(&stack);
    fs::write(release.join("sqlite.json"), format!("{expected}\n")).unwrap();
    stack.keyward.stop("TERM");
    let database = stack.keyward.folder.path("keyward-data/keyward.db");
    fs::copy(database, release.join("keyward.db")).unwrap();
}

#[test]
fn an_embedded_database_of_each_release_opens_whole() {
    if let Some(release) = create_fixture_folder() {
        write_sqlite_fixture(&release);
    }
    for release in releases() {
        let expected = read_json(release.join("sqlite.json"));
        let folder = Folder::with_config(CONFIG);
        fs::create_dir(folder.path("keyward-data")).unwrap();
        let database = folder.path("keyward-data/keyward.db");
        fs::copy(release.join("keyward.db"), database).unwrap();
        let stack = assert_opens_whole(&folder, &expected);
        assert_keys_work(&stack, &expected);
    }
}

fn folder_with_database(url: String) -> Folder {
    Folder::with_config(CONFIG).env("KEYWARD_DATABASE_URL", url)
}

/// The database as plain SQL, without comments or `psql` commands.
fn dump(postgres: &Postgres) -> String {
    let output = Command::new("pg_dump")
        .args(["--inserts", "--no-owner", &postgres.superuser_url()])
        .output()
        .unwrap();
    String::from_utf8(output.stdout)
        .unwrap()
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with("--") && !line.starts_with('\\'))
        .flat_map(|line| [line, "\n"])
        .collect()
}

/// Writes a dump, and a spool with two requests that the dump lacks.
fn write_postgres_fixture(release: &Path) {
    let postgres = Postgres::new();
    let link = Link::new();
    let folder = folder_with_database(postgres.url_via(link.addr));
    let mut stack = Stack::around(Keyward::start_in(&folder, ""), &[]);
    let expected = populate(&stack);
    fs::write(release.join("postgres.json"), format!("{expected}\n")).unwrap();
    fs::write(release.join("postgres.sql"), dump(&postgres)).unwrap();

    link.set(Condition::Cut);
    send_two_requests(&stack, &expected);
    let spooled = r#"keyward_usage_entries_total{outcome="spooled"}"#;
    wait_until("the spool", || stack.keyward.metric(spooled) == 2.0);
    stack.keyward.stop("TERM");
    fs::create_dir(release.join("spool")).unwrap();
    copy_files(&folder.path("keyward-data/spool"), &release.join("spool"));
}

fn billed_requests(stack: &Stack, month: &str) -> u64 {
    let path = format!("{ACME}/usage/billing?month={month}");
    let bill = stack.admin().get(&path).ok();
    let items = bill["items"].as_array().unwrap();
    items
        .iter()
        .map(|item| item["requests"].as_u64().unwrap())
        .sum()
}

#[test]
fn a_postgres_database_and_a_spool_of_each_release_open_whole() {
    if let Some(release) = create_fixture_folder() {
        write_postgres_fixture(&release);
    }
    for release in releases() {
        let expected = read_json(release.join("postgres.json"));
        let postgres = Postgres::new();
        let sql = fs::read_to_string(release.join("postgres.sql")).unwrap();
        query(&postgres.url(), &sql).unwrap();
        let folder = folder_with_database(postgres.url());
        let stack = assert_opens_whole(&folder, &expected);

        fs::create_dir_all(folder.path("keyward-data/spool")).unwrap();
        copy_files(&release.join("spool"), &folder.path("keyward-data/spool"));
        let month = expected["month"].as_str().unwrap();
        wait_until("the replay", || billed_requests(&stack, month) == 10);
        assert_keys_work(&stack, &expected);
    }
}

/// The first release's database, and what it must read as.
fn first_release_on_postgres() -> (Postgres, Value) {
    let release = fixtures_folder().join("0.1.0");
    let postgres = Postgres::new();
    let sql = fs::read_to_string(release.join("postgres.sql")).unwrap();
    query(&postgres.url(), &sql).unwrap();
    (postgres, read_json(release.join("postgres.json")))
}

#[test]
fn what_a_replica_of_the_first_release_stores_during_an_upgrade_is_kept() {
    let (postgres, expected) = first_release_on_postgres();
    postgres.query(
        "CREATE TABLE stored_once AS SELECT * FROM usage_days;
         INSERT INTO replicas VALUES (1, 1000000, 'infinity')",
    );
    let folder = folder_with_database(postgres.url());
    assert!(
        folder
            .run("migrate", 0)
            .contains("A replica of release 0.1.0 is running")
    );
    let mut keyward = Keyward::start_in(&folder, "");
    assert_answers(&keyward, &expected);
    assert_ne!(count_old_days(&keyward), 0);

    postgres.query("DELETE FROM replicas WHERE id = 1");
    wait_until("the conversion", || count_old_days(&keyward) == 0);
    assert_answers(&keyward, &expected);

    // It had been cut off. It finds no rows, and so makes them anew.
    postgres.query("INSERT INTO usage_days SELECT * FROM stored_once");
    let path = format!("{ACME}/usage?from=2026-12-01&to=2026-12-31");
    let total =
        |keyward: &Keyward| keyward.admin.get(&path).ok()["statistics"]["total_requests"].clone();
    assert_eq!(total(&keyward), 16);
    keyward.stop("TERM");
    keyward.start_again();
    wait_until("the conversion", || count_old_days(&keyward) == 0);
    assert_eq!(total(&keyward), 16);
}

#[test]
fn an_interrupted_conversion_goes_on_where_it_stopped() {
    let (postgres, expected) = first_release_on_postgres();
    postgres.query(
        "INSERT INTO usage_days SELECT day, workspace_id, 'z' || 10000 + n, subscriber, summary
         FROM usage_days, generate_series(1, 1200) n WHERE key_id = '';
         CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'cut'; END $$;
         CREATE TRIGGER fail BEFORE DELETE ON usage_days
         FOR EACH ROW WHEN (OLD.key_id = 'z11100') EXECUTE FUNCTION fail()",
    );
    let total = postgres.query("SELECT key_id FROM usage_days").len();
    let folder = folder_with_database(postgres.url());
    assert!(folder.run("migrate", 1).contains(&format!("total={total}")));
    postgres.query("DROP TRIGGER fail ON usage_days");
    let converted = format!("Rows of daily usage converted: {}.", total - 1_000);
    assert!(folder.run("migrate", 0).contains(&converted));

    let sums = "SELECT count(*) || ' ' || sum(requests) FROM usage_sums WHERE key_id LIKE 'z%'";
    assert_eq!(postgres.query_view(sums), ["1200 9600"]);
    assert_answers(&Keyward::start_in(&folder, ""), &expected);
}

/// Uses a key that is cached, so that it needs no database.
fn send_two_requests(stack: &Stack, expected: &Value) {
    let (key, answers) = expected["keys"]
        .as_object()
        .unwrap()
        .iter()
        .find(|(_, answers)| answers[0] == 200)
        .unwrap();
    assert_eq!(probe(stack, key), *answers);
}

fn copy_files(from: &Path, to: &Path) {
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        // Renamed into place, since a server may be reading the folder.
        fs::copy(file.path(), to.join("draft")).unwrap();
        fs::rename(to.join("draft"), to.join(file.file_name())).unwrap();
    }
}

/// The name of the variable in a line of help that holds `[env: NAME=]`, or nothing.
fn parse_env_variable(line: &str) -> &str {
    match line.split_once("[env: ") {
        Some((_, rest)) => rest.split(['=', ']']).next().unwrap(),
        None => "",
    }
}

#[test]
fn every_command_and_flag_stays() {
    let folder = Folder::empty();
    let mut commands = vec![String::new()];
    let mut lines: Vec<String> = Vec::new();
    while let Some(command) = commands.pop() {
        let help = folder.run(&format!("{command} -h"), 0);
        let mut section = "";
        for line in help.lines() {
            let name = line.trim().split("  ").next().unwrap();
            let variable = parse_env_variable(line);
            if !line.starts_with(' ') {
                section = line;
            } else if section == "Commands:" && name != "help" {
                commands.push(format!("{command} {name}"));
            } else if name.starts_with(['-', '<', '[']) && name != "-h, --help" {
                lines.push(format!("keyward{command} {name} {variable}"));
            } else if let Some(flag) = lines.last_mut() {
                // A long flag has its description, and so its variable, on the next line.
                flag.push_str(variable);
            }
        }
        lines.push(format!("keyward{command}"));
    }
    lines.sort();
    let snapshot: String = lines
        .iter()
        .flat_map(|line| [line.trim_end(), "\n"])
        .collect();
    assert_snapshot("tests/snapshots/flags.txt", &snapshot);
}

#[test]
fn the_configs_schema_is_pinned() {
    let schema = Folder::empty().run("schema", 0);
    assert_snapshot("docs/config.schema.json", &schema);
    let schema: Value = serde_json::from_str(&schema).unwrap();
    assert_eq!(schema["additionalProperties"], false);
    assert_eq!(schema["properties"]["grpc_addr"]["type"], "string");
}
