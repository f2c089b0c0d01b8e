//! Runs `commands.txt` through a recording proxy, and holds what was sent against the OpenAPI
//! document and against `--help`.

use std::collections::{BTreeMap, BTreeSet};

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::recorder::{Call, Recorder};
use super::terminal::Terminal;
use crate::harness::{Keyward, Receiver, sha256_hex};

const CONFIG: &str = "
use_cases: {exports: false}
meters: {rows: {from: {header: x-rows}, reserve: 1}}
limits: {search: {per: key, limits: {minute: 100}}}
routes: [{path: /open}, {path: /rows, meter: rows, limit: search, use_case: exports}]";

const SHARED_FLAGS: [(&str, &str); 7] = [
    (
        "{terms}",
        "--limit=day=100 --shared-limit=day=500 --named-limit=search:minute=50 --max-keys=9 \
         --max-subscribers=9 --max-sites=9 --subscriber-plans=basic --algorithm=sliding \
         --mode=shadow --refund=5xx --currency=USD --base-price=49.00 --price=rows:0.50,per=10",
    ),
    (
        "{settings}",
        "--description=Shop --role=clerk --permission=orders:read --read-only --use-case=exports \
         --allowed-origin=https://shop.example --allowed-ip=192.0.2.0/24 --limit=day=5 \
         --redirect-uri=https://shop.example/back --named-limit=search:minute=5 --metadata=app=a \
         --historical-profile=none --live-profile=none --live-scope=none \
         --profile-overrides=overrides.json {overrides}",
    ),
    (
        "{overrides}",
        "--override-limit=day=200 --override-shared-limit=day=900 \
         --override-named-limit=search:minute=70 --override-until=2099-01-01T00:00:00Z",
    ),
    (
        "{cleared}",
        "description,role,permissions,allowed_origins,allowed_ips,redirect_uris,limits,\
         named_limits,overrides,metadata,historical_profile,live_profile,profile_overrides",
    ),
    (
        "{requests}",
        "--key=ci --instance=0123456789abcdef0123456789abcdef --status=429 \
         --refusal=rate_limited {days}",
    ),
    ("{days}", "--from=2026-01-01 --to=2026-01-31"),
    // An empty cursor is that of the first page.
    ("{page}", "--limit=1 --cursor="),
];

/// Where to read the id that a word in braces stands for.
const IDS: [(&str, &str, &str); 3] = [
    ("{profile}", "/v1/workspaces/acme/profiles/live", "id"),
    ("{grant}", "/v1/workspaces/acme/credits/ledger", "grant_id"),
    ("{delivery}", "/v1/webhooks/deliveries", "id"),
];

/// They change no request. `cli_admin.rs`, `tls.rs` and `cli_import` test them.
const FLAGS_THAT_STAY_LOCAL: [&str; 7] = [
    "--help",
    "--url",
    "--ca-file",
    "--json",
    "--sheet",
    "--secret",
    "--all-secrets",
];

/// They repeat a name from the path, or are accepted only so that a reply can be sent back.
const FIELDS_WITHOUT_EFFECT: [&str; 3] = ["putPlan name", "putPlan warnings", "putRole name"];

struct Script {
    keyward: Keyward,
    /// The flags that each command's help offers.
    offered: BTreeMap<String, BTreeSet<String>>,
    leaked_secret: String,
    _receiver: Receiver,
}

impl Script {
    fn start() -> Self {
        let receiver = Receiver::start();
        let webhook = receiver.wanting("key.created");
        let keyward = Keyward::start(&format!("{CONFIG}\nwebhooks: [{webhook}]"));
        keyward.workspace("leaky", json!({}));
        let profile = json!({"version": 1, "enabled": true});
        let key = json!({"name": "old", "type": "publishable", "sha256": sha256_hex("old")});
        for (file, content) in [
            ("overrides.json", json!({"live": profile})),
            ("profile.json", profile),
            ("keys.json", json!([key])),
        ] {
            keyward.folder.write(file, content.to_string());
        }
        Self {
            offered: offered_flags(&Terminal::of(&keyward)),
            leaked_secret: keyward.key_in("leaky", json!({})).secret,
            keyward,
            _receiver: receiver,
        }
    }

    /// Each line's command, and the line. Run one before asking for the next, which may need its id.
    fn lines(&self) -> impl Iterator<Item = (&str, String)> {
        let lines = include_str!("commands.txt").lines();
        let lines = lines.filter(|line| !line.is_empty() && !line.starts_with('#'));
        lines.map(|line| {
            let starts_line =
                |command: &&String| format!("{line} ").starts_with(&format!("{command} "));
            let command = self.offered.keys().rfind(starts_line).unwrap();
            let mut line = self.expand(line);
            let mut words = line.split_whitespace();
            let is_for_all = words.any(|word| word == "--all" || word == "--platform");
            if self.offered[command].contains("--workspace") && !is_for_all {
                line += " --workspace=acme";
            }
            (command.as_str(), line)
        })
    }

    fn expand(&self, line: &str) -> String {
        let mut line = line.to_owned();
        for (word, flags) in SHARED_FLAGS {
            line = line.replace(word, flags);
        }
        for (word, path, field) in IDS {
            if line.contains(word) {
                let list = self.keyward.admin.get(path).ok();
                let mut items = list["items"].as_array().unwrap().iter();
                let item = items.find(|item| item["is_system"] != true).unwrap();
                line = line.replace(word, item[field].as_str().unwrap());
            }
        }
        line
    }

    fn run(&self, terminal: &Terminal, line: &str) {
        let output = terminal.clone().typing(&self.leaked_secret).ok(line);
        if line == "export" {
            self.keyward.folder.write("manifest.yaml", output);
        }
    }
}

/// Of the commands that call the REST API, apart from `doctor`, which has tests of its own.
fn offered_flags(terminal: &Terminal) -> BTreeMap<String, BTreeSet<String>> {
    let mut offered = BTreeMap::new();
    let mut commands = vec![String::new()];
    while let Some(command) = commands.pop() {
        let help = terminal.ok(&format!("{command} -h"));
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        for line in listed.take_while(|line| !line.is_empty()) {
            let name = line.split_whitespace().next().unwrap();
            if name != "help" && name != "doctor" {
                commands.push(format!("{command} {name}").trim().into());
            }
        }
        let flags: BTreeSet<String> = help
            .lines()
            .filter(|line| line.trim_start().starts_with('-'))
            .filter_map(|line| line.split([' ', '[']).find(|word| word.starts_with("--")))
            .map(Into::into)
            .collect();
        if flags.contains("--url") && !help.contains("<COMMAND>") {
            offered.insert(command, flags);
        }
    }
    offered
}

/// Lets through only what changes nothing.
fn refuse_writes(call: &Call) -> Option<Response> {
    let is_dry_run = call.query.contains("dry_run=true");
    let is_read = call.method == "GET" || call.path.ends_with("/explain") || is_dry_run;
    (!is_read).then(|| StatusCode::SERVICE_UNAVAILABLE.into_response())
}

/// Whether a path fits a template such as `/v1/plans/{name}`.
fn fits(template: &str, path: &str) -> bool {
    let mut pairs = template.split('/').zip(path.split('/'));
    template.split('/').count() == path.split('/').count()
        && pairs.all(|(expected, given)| expected.starts_with('{') || expected == given)
}

/// The names of an operation's query parameters, and of its body's fields.
fn inputs_of(document: &Value, operation: &Value) -> Vec<String> {
    let parameters = operation["parameters"].as_array().into_iter().flatten();
    let mut names: Vec<String> = parameters
        .filter(|parameter| parameter["in"] == "query")
        .map(|parameter| parameter["name"].as_str().unwrap().into())
        .collect();
    if let Some(body) = operation.get("requestBody") {
        let reference = body["content"]["application/json"]["schema"]["$ref"].as_str();
        let schema = document.pointer(&reference.unwrap()[1..]).unwrap();
        names.extend(schema["properties"].as_object().unwrap().keys().cloned());
    }
    names
}

fn sends(call: &Call, input: &str) -> bool {
    let mut query = url::form_urlencoded::parse(call.query.as_bytes());
    call.body.get(input).is_some() || query.any(|(name, _)| name == input)
}

#[test]
fn every_operation_has_a_command_and_each_of_its_inputs_a_flag() {
    let script = Script::start();
    let recorder = Recorder::start(&script.keyward);
    for (_, line) in script.lines() {
        script.run(&recorder.terminal, &line);
    }
    let calls = recorder.take();

    let document = script.keyward.admin.get("/openapi.json").ok();
    let mut missing = Vec::new();
    for (template, operations) in document["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            let id = operation["operationId"].as_str().unwrap();
            let reached: Vec<&Call> = calls
                .iter()
                .filter(|call| call.method.eq_ignore_ascii_case(method) && call.status < 300)
                .filter(|call| fits(template, &call.path))
                .collect();
            if reached.is_empty() {
                missing.push(id.to_owned());
            }
            for input in inputs_of(&document, operation) {
                if !reached.iter().any(|call| sends(call, &input)) {
                    missing.push(format!("{id} {input}"));
                }
            }
        }
    }
    missing.retain(|input| !FIELDS_WITHOUT_EFFECT.contains(&input.as_str()));
    assert!(
        missing.is_empty(),
        "no line of commands.txt sends {missing:?}"
    );
}

#[test]
fn every_offered_flag_works_and_changes_what_is_sent() {
    let script = Script::start();
    let terminal = Terminal::of(&script.keyward);
    let rehearsal = Recorder::intercepting(&script.keyward, refuse_writes);
    let sent_by = |line: &str| {
        rehearsal.terminal.run(line);
        rehearsal.take()
    };
    let mut unproven = script.offered.clone();
    for (command, line) in script.lines() {
        let with_all_flags = sent_by(&line);
        let flags = unproven.get_mut(command).unwrap();
        for word in line.split_whitespace() {
            let flag = word.split('=').next().unwrap();
            if !flags.contains(flag) {
                continue;
            }
            let others: Vec<&str> = line
                .split_whitespace()
                .filter(|other| *other != word)
                .collect();
            if sent_by(&others.join(" ")) != with_all_flags {
                flags.remove(flag);
            }
        }
        script.run(&terminal, &line);
    }
    unproven.retain(|_, flags| {
        flags.retain(|flag| !FLAGS_THAT_STAY_LOCAL.contains(&flag.as_str()));
        !flags.is_empty()
    });
    assert!(script.offered["usage billing"].contains("--month"));
    assert!(
        unproven.is_empty(),
        "unused in commands.txt, or without effect: {unproven:?}"
    );
}
