//! What a release stored opens in every later one, and its flags stay.
//!
//! Each folder of `tests/fixtures/` was written by one release, and is never changed. To add one for this release, run
//! these tests with `NEW_FIXTURE=<version>`.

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
routes: [{path: '/sites/{site}', permission: 'a:b'}, {path: /stats, data_type: playerStats}]";
/// They change with the date.
const PASSING: [&str; 5] = ["last_24h", "last_7d", "last_30d", "hourly", "next_cursor"];

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures")
}

/// What a key gets from the gateway: each status, and the shaped body with its pseudonym.
fn probe(stack: &Stack, key: &str) -> Value {
    let shaped = stack
        .get("/stats")
        .key(key)
        .upstream_sets("body", r#"[{"playerId":"p","teamId":1}]"#)
        .send();
    json!([
        stack.get("/sites/web").key(key).send().status,
        shaped.status,
        Some(shaped.body).filter(|_| shaped.status == 200)
    ])
}

/// One of everything. Returns what the REST API and the gateway then say.
fn furnish(stack: &Stack) -> Value {
    let admin = stack.admin();
    stack.keyward.put_plan(
        "acme",
        json!({"limits": {"month": 900}, "shared_limits": {"day": 9_000}, "algorithm": "sliding"}),
    );
    admin
        .post(
            "/v1/orgs",
            json!({"slug": "corp", "plan": "acme", "max_key_lifetime_days": 365}),
        )
        .created();
    admin.patch(ACME, json!({"key_prefix": "fixture"})).ok();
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
    let profile = json!({"version": 1, "enabled": true, "identity_redaction": {"playerId": "hash", "teamId": true}});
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
    let [full, subscribed, revoked, old] = [
        json!({"name": "Zoë", "description": "a\nb", "role": "reader", "allowed_ips": ["127.0.0.0/8"], "limits": {"hour": 50}, "expires_in": "99y",
               "metadata": {"app": "x"}, "use_cases": {"auth": true}, "redirect_uris": ["app://back"], "historical_profile": profile["id"]}),
        json!({"subscriber": "ana", "profile_overrides": {"live": {"version": 1, "enabled": false}}}),
        json!({"type": "publishable", "allowed_origins": ["*.example.com"]}),
        json!({"permissions": ["a:b"]}),
    ].map(|fields| stack.key(fields));
    stack.keyward.revoke(&revoked);
    let rotated = Key::issued(
        "acme",
        &admin.post(&format!("{}/rotate", old.path), json!({})).ok(),
    );
    admin.delete(&stack.key(json!({})).path).answers(204);
    let keys: BTreeMap<_, _> = [&full, &subscribed, &revoked, &old, &rotated]
        .map(|key| (key.secret.clone(), probe(stack, &key.secret)))
        .into();
    let today = || admin.get(&format!("{ACME}/usage")).ok();
    wait_until("usage", || today()["statistics"]["total_requests"] == 8);

    let day = today()["daily"][29]["date"].as_str().unwrap().to_owned();
    let own = [
        "",
        "/keys",
        "/sites",
        "/roles",
        "/subscribers",
        "/profiles/historical",
        "/profiles/live",
        "/audit",
    ]
    .map(|rest| format!("{ACME}{rest}"));
    let reports = [
        format!("{ACME}/usage"),
        format!("{ACME}/usage/daily"),
        format!("{}/usage", full.path),
    ]
    .map(|path| format!("{path}?from={day}&to={day}"));
    let platform = [
        "/v1/plans".into(),
        "/v1/orgs".into(),
        "/v1/audit".into(),
        format!("/v1/usage/billing?month={}", &day[..7]),
    ];
    let answers: BTreeMap<_, _> = own
        .into_iter()
        .chain(reports)
        .chain(platform)
        .map(|path| (path.clone(), admin.get(&path).ok()))
        .collect();
    json!({"answers": answers, "keys": keys, "month": day[..7], "former_secrets": 1})
}

/// A later release may add fields.
#[track_caller]
fn assert_holds(actual: &Value, expected: &Value, at: &str) {
    match (actual, expected) {
        (_, Value::Object(fields)) => {
            let lasting = fields
                .iter()
                .filter(|(name, _)| !PASSING.contains(&name.as_str()));
            lasting.for_each(|(name, field)| {
                assert_holds(&actual[name], field, &format!("{at}.{name}"))
            });
        }
        (Value::Array(found), Value::Array(items)) if found.len() == items.len() => {
            found
                .iter()
                .zip(items)
                .for_each(|(found, item)| assert_holds(found, item, at));
        }
        _ => assert_eq!(actual, expected, "{at}"),
    }
}

fn read(file: PathBuf) -> Value {
    serde_json::from_slice(&fs::read(file).unwrap()).unwrap()
}

fn assert_opens_whole(folder: &Folder, expected: &Value) -> Stack {
    let keyward = Keyward::start_in(folder, "");
    for (path, answer) in expected["answers"].as_object().unwrap() {
        assert_holds(&keyward.admin.get(path).ok(), answer, path);
    }
    let stack = Stack::in_front_of(keyward, &[]);
    assert_eq!(
        stack
            .keyward
            .query("SELECT CAST(count(*) AS TEXT) FROM usage_requests"),
        ["8"]
    );
    let former_secrets = expected["former_secrets"].as_u64().unwrap_or(0).to_string();
    assert_eq!(
        stack
            .keyward
            .query("SELECT CAST(count(*) AS TEXT) FROM former_secrets"),
        [former_secrets]
    );
    stack
}

fn assert_keys_work(stack: &Stack, expected: &Value) {
    expected["keys"]
        .as_object()
        .unwrap()
        .iter()
        .for_each(|(key, answers)| assert_eq!(probe(stack, key), *answers));
}

fn releases() -> Vec<PathBuf> {
    let all: Vec<_> = fs::read_dir(fixtures())
        .unwrap()
        .map(|release| release.unwrap().path())
        .collect();
    assert!(!all.is_empty());
    all
}

fn new_fixture() -> Option<PathBuf> {
    env::var("NEW_FIXTURE")
        .ok()
        .map(|version| fixtures().join(version))
        .inspect(|folder| fs::create_dir_all(folder).unwrap())
}

#[test]
fn an_embedded_database_of_each_release_opens_whole() {
    if let Some(release) = new_fixture() {
        let mut stack = Stack::start(CONFIG);
        fs::write(
            release.join("sqlite.json"),
            format!("{}\n", furnish(&stack)),
        )
        .unwrap();
        stack.keyward.stop("TERM");
        fs::copy(
            stack.keyward.folder.path("keyward-data/keyward.db"),
            release.join("keyward.db"),
        )
        .unwrap();
    }
    for release in releases() {
        let (folder, expected) = (
            Folder::with_config(CONFIG),
            read(release.join("sqlite.json")),
        );
        fs::create_dir(folder.path("keyward-data")).unwrap();
        fs::copy(
            release.join("keyward.db"),
            folder.path("keyward-data/keyward.db"),
        )
        .unwrap();
        assert_keys_work(&assert_opens_whole(&folder, &expected), &expected);
    }
}

#[test]
fn a_postgres_database_and_a_spool_of_each_release_open_whole() {
    let on = |url: String| Folder::with_config(CONFIG).env("KEYWARD_DATABASE_URL", url);
    if let Some(release) = new_fixture() {
        let (postgres, link) = (Postgres::new(), Link::new());
        let mut stack = Stack::around(Keyward::start_in(&on(postgres.url_via(link.addr)), ""), &[]);
        let expected = furnish(&stack);
        fs::write(release.join("postgres.json"), format!("{expected}\n")).unwrap();
        let dump = Command::new("pg_dump")
            .args(["--inserts", "--no-owner", &postgres.superuser_url()])
            .output()
            .unwrap();
        let dump = String::from_utf8(dump.stdout).unwrap();
        let statements = dump
            .lines()
            .filter(|line| !line.is_empty() && !line.starts_with("--") && !line.starts_with('\\'));
        fs::write(
            release.join("postgres.sql"),
            statements.flat_map(|line| [line, "\n"]).collect::<String>(),
        )
        .unwrap();

        link.set(Condition::Cut);
        send_two(&stack, &expected);
        wait_until("the spool", || {
            stack
                .keyward
                .metric("keyward_usage_entries_total{outcome=\"spooled\"}")
                == 2.0
        });
        stack.keyward.stop("TERM");
        fs::create_dir(release.join("spool")).unwrap();
        copy_files(
            &stack.keyward.folder.path("keyward-data/spool"),
            &release.join("spool"),
        );
    }
    for release in releases() {
        let (postgres, expected) = (Postgres::new(), read(release.join("postgres.json")));
        query(
            &postgres.url(),
            &fs::read_to_string(release.join("postgres.sql")).unwrap(),
        )
        .unwrap();
        let folder = on(postgres.url());
        let stack = assert_opens_whole(&folder, &expected);

        fs::create_dir_all(folder.path("keyward-data/spool")).unwrap();
        copy_files(&release.join("spool"), &folder.path("keyward-data/spool"));
        wait_until("the replay", || {
            let bill = stack
                .admin()
                .get(&format!(
                    "{ACME}/usage/billing?month={}",
                    expected["month"].as_str().unwrap()
                ))
                .ok();
            bill["items"]
                .as_array()
                .unwrap()
                .iter()
                .map(|item| item["requests"].as_u64().unwrap())
                .sum::<u64>()
                == 10
        });
        assert_keys_work(&stack, &expected);
    }
}

/// With a key that is cached.
fn send_two(stack: &Stack, expected: &Value) {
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

#[test]
fn every_command_and_flag_stays() {
    let (folder, mut waiting, mut lines) = (Folder::empty(), vec![String::new()], Vec::new());
    while let Some(command) = waiting.pop() {
        let (help, mut section) = (folder.run(&format!("{command} -h"), 0), "");
        for line in help.lines() {
            let name = line.trim().split("  ").next().unwrap();
            let variable = line
                .split_once("[env: ")
                .map_or("", |(_, rest)| rest.split(['=', ']']).next().unwrap());
            match section {
                _ if !line.starts_with(' ') => section = line,
                "Commands:" if name != "help" => waiting.push(format!("{command} {name}")),
                _ if name.starts_with(['-', '<', '[']) && name != "-h, --help" => {
                    lines.push(format!("keyward{command} {name} {variable}"))
                }
                _ => lines
                    .last_mut()
                    .into_iter()
                    .for_each(|last: &mut String| last.push_str(variable)),
            }
        }
        lines.push(format!("keyward{command}"));
    }
    lines.sort();
    assert_snapshot(
        "tests/snapshots/flags.txt",
        &lines
            .iter()
            .flat_map(|line| [line.trim_end(), "\n"])
            .collect::<String>(),
    );
}
