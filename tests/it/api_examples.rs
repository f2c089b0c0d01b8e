//! The examples of the OpenAPI document are what a real server takes and gives.
//!
//! To add one, put its request into `src/rest/examples/requests.json`, at the point of the story
//! where it makes sense. After that, or after a change to a response, run this twice:
//!
//! ```sh
//! UPDATE_SNAPSHOTS=1 scripts/test --test it -- api_examples openapi_document
//! ```
//!
//! The first run records the responses. The second builds them into the server and its document.

use std::process::Command;
use std::{env, fs};

use serde_json::{Map, Value, json};

use crate::harness::{
    ADMIN_TOKEN, Key, Keyward, Receiver, Response, Stack, assert_snapshot, clock, wait_until,
};

const REQUESTS: &str = "src/rest/examples/requests.json";
const RESPONSES: &str = "src/rest/examples/responses.json";
const CONFIG: &str = "
auth: {trusted_proxies: [127.0.0.1]}
use_cases: {exports: false}
meters: {tokens: {from: openai, reserve: 1000}}
profiles: {historical: {types: [order, refund], redactable_fields: [email]}}
routes:
  - {path: '/orders/{id}', methods: [GET], permission: 'orders:read', data_type: order}
  - {path: '/orders/{id}', methods: [DELETE], permission: 'orders:delete'}
  - {path: '/sites/{site}/assistant', methods: [POST], meter: tokens}
";
/// How many requests [`send_traffic`] sends.
const TRAFFIC: u64 = 25;

/// An operation of the OpenAPI document.
pub struct Operation {
    pub id: String,
    method: String,
    path: String,
    pub spec: Value,
}

pub fn operations(keyward: &Keyward) -> Vec<Operation> {
    let document = keyward.admin.get("/openapi.json").ok();
    let mut operations = Vec::new();
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, spec) in methods.as_object().unwrap() {
            operations.push(Operation {
                id: spec["operationId"].as_str().unwrap().into(),
                method: method.to_uppercase(),
                path: path.clone(),
                spec: spec.clone(),
            });
        }
    }
    operations
}

fn read_json(file: &str) -> Value {
    let text = fs::read_to_string(format!("{}/{file}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    serde_json::from_str(&text).unwrap()
}

#[test]
fn every_operation_has_an_example() {
    let keyward = Keyward::start("routes: []");
    for Operation { id, spec, .. } in operations(&keyward) {
        let command = spec["x-codeSamples"][0]["source"].as_str();
        let command = command.unwrap_or_else(|| panic!("add {id} to {REQUESTS}"));
        let rest = command.replace("$KEYWARD_", "");
        assert!(!rest.contains('$'), "{id}: {command}");

        let responses = spec["responses"].as_object().unwrap().iter();
        let successes = responses.filter(|(status, _)| status.starts_with('2'));
        let messages = successes.map(|(_, response)| response);
        for message in messages.chain([&spec["requestBody"]]) {
            if let Some(content) = message["content"].get("application/json") {
                assert!(content.get("example").is_some(), "{id}: {content}");
            }
        }
    }
}

#[test]
fn each_request_is_taken_and_its_answer_has_the_shape_that_is_shown() {
    clock::wait_for_room_in_window(clock::DAY, clock::MINUTE);
    let receiver = Receiver::start();
    let webhook = receiver.wanting("key.created");
    let keyward = Keyward::start(&format!("{CONFIG}webhooks: [{webhook}]"));
    let stack = Stack::in_front_of(keyward, &[]);
    let operations = operations(&stack.keyward);
    add_dead_letter(&stack.keyward);

    let bad_slug = json!({"name": "Acme", "slug": "Acme Ltd"});
    let problem = stack.admin().post("/v1/workspaces", bad_slug).answers(400);
    let mut answers = json!({"Problem": problem.json()});
    for (id, request) in read_json(REQUESTS).as_object().unwrap() {
        let operation = operations.iter().find(|operation| operation.id == *id);
        let operation = operation.unwrap_or_else(|| panic!("there is no operation {id}"));
        let response = send(&stack, operation, &resolve(request, &answers));
        assert!(response.status < 300, "{id}: {response}");
        if response.status != 204 {
            answers[id] = response.json();
        }
        if id == "grantCredits" {
            send_traffic(&stack, &Key::issued("acme", &answers["createKey"]));
            let deliveries = || stack.admin().get("/v1/webhooks/deliveries").ok();
            wait_until("the webhook", || {
                deliveries()["items"][0]["status"] == "delivered"
            });
        }
    }

    let difference = find_difference(&read_json(RESPONSES), &answers, "");
    // Ids and times differ on each run, so the file is left alone while its shapes hold.
    if difference.is_some() && env::var_os("UPDATE_SNAPSHOTS").is_some() {
        assert_snapshot(RESPONSES, &for_publication(&answers, &receiver));
    } else {
        assert_eq!(difference, None, "run with UPDATE_SNAPSHOTS=1");
    }
}

#[test]
fn the_curl_commands_run_in_a_shell() {
    let keyward = Keyward::start(CONFIG);
    let operations = operations(&keyward);
    let run = |id: &str| -> Value {
        let operation = operations.iter().find(|operation| operation.id == id);
        let command = &operation.unwrap().spec["x-codeSamples"][0]["source"];
        let output = Command::new("sh")
            .args(["-c", command.as_str().unwrap()])
            .env("KEYWARD_URL", keyward.admin_url())
            .env("KEYWARD_ADMIN_TOKEN", ADMIN_TOKEN)
            .env("no_proxy", "*")
            .output();
        serde_json::from_slice(&output.unwrap().stdout).unwrap_or_default()
    };

    assert_eq!(run("putPlan")["max_keys"], 25);
    assert_eq!(run("createOrganization")["slug"], "acme-group");
    assert_eq!(run("createWorkspace")["plan"], "pro");
    assert_eq!(run("editWorkspace")["name"], "Acme's shop");
    assert_eq!(run("applyManifest")["dry_run"], true);
    run("deleteWorkspace");
    assert_eq!(run("getWorkspace")["code"], "not_found");
}

/// Replaces each string such as `$createKey/id` with that part of an earlier answer.
fn resolve(value: &Value, answers: &Value) -> Value {
    match value {
        Value::String(text) if text.starts_with('$') => {
            let found = answers.pointer(&text.replacen('$', "/", 1));
            found.unwrap_or_else(|| panic!("no {text}")).clone()
        }
        Value::Object(fields) => {
            let resolve_field =
                |(name, field): (&String, _)| (name.clone(), resolve(field, answers));
            Value::Object(fields.iter().map(resolve_field).collect::<Map<_, _>>())
        }
        other => other.clone(),
    }
}

fn send(stack: &Stack, operation: &Operation, example: &Value) -> Response {
    let mut target = operation.path.clone();
    for (name, value) in example["path"].as_object().into_iter().flatten() {
        target = target.replace(&format!("{{{name}}}"), value.as_str().unwrap());
    }
    let mut separator = '?';
    for (name, value) in example["query"].as_object().into_iter().flatten() {
        target += &format!("{separator}{name}={}", value.to_string().trim_matches('"'));
        separator = '&';
    }
    let request = stack.admin().request(&operation.method, &target);
    let request = request.forwarded_for("198.51.100.24");
    match example.get("body") {
        Some(body) => request.json(body.to_string()).send(),
        None => request.send(),
    }
}

/// As the server makes one of a spool file that it cannot read.
fn add_dead_letter(keyward: &Keyward) {
    let now = clock::since_epoch().as_millis();
    let id = format!("damaged-{now:015}-{:016x}.segment", rand::random::<u64>());
    keyward.query(&format!(
        "INSERT INTO usage_dead_letters (id, at, entries, reason, batch) \
         VALUES ('{id}', {now}, 0, 'the spool file is damaged', x'00')"
    ));
}

/// Reads, metered writes at a site, and a refusal, so that each report has something to show.
fn send_traffic(stack: &Stack, key: &Key) {
    let call = |method, path| {
        let request = stack.request(method, path).key(key);
        let request = request.header("user-agent", "acme-checkout/2.4");
        request.forwarded_for("203.0.113.7")
    };
    let answer = json!({"usage": {"prompt_tokens": 3_120, "completion_tokens": 840}});
    for _ in 0..18 {
        call("GET", "/orders/1042").answers(200);
    }
    for _ in 0..6 {
        call("POST", "/sites/storefront/assistant")
            .json("{}")
            .upstream_sets("body", &answer.to_string())
            .answers(200);
    }
    call("DELETE", "/orders/1042").answers(403);
    wait_until("the usage", || stack.keyward.total_requests(key) == TRAFFIC);
    let ledger = || stack.admin().get("/v1/workspaces/acme/credits/ledger").ok();
    wait_until("the use of credits", || ledger()["items"][1].is_object());
}

/// The first place at which two values differ in their fields or types, or in a flag.
///
/// The order of a list may depend on timing, so each item needs a like one anywhere in the other.
fn find_difference(shown: &Value, actual: &Value, path: &str) -> Option<String> {
    let is_alike = match (shown, actual) {
        (Value::Object(one), Value::Object(other)) => {
            return one.keys().chain(other.keys()).find_map(|name| {
                let path = format!("{path}/{name}");
                match (one.get(name), other.get(name)) {
                    (Some(shown), Some(actual)) => find_difference(shown, actual, &path),
                    _ => Some(format!("{path} is in only one of the two")),
                }
            });
        }
        (Value::Array(one), Value::Array(other)) => covers(one, other) && covers(other, one),
        (Value::String(_), Value::String(_)) | (Value::Number(_), Value::Number(_)) => true,
        _ => shown == actual,
    };
    (!is_alike).then(|| format!("{path} is shown as {shown}, and is {actual}"))
}

fn covers(some: &[Value], others: &[Value]) -> bool {
    let has_like = |item| {
        let mut candidates = others.iter();
        candidates.any(|other| find_difference(item, other, "").is_none())
    };
    some.iter().all(has_like)
}

/// Without this run's port, and without a key that a scanner of secrets would report.
fn for_publication(answers: &Value, receiver: &Receiver) -> String {
    let mut shortened = answers.clone();
    shorten_series(&mut shortened);
    let mut text =
        format!("{shortened:#}\n").replace(&receiver.url, "https://hooks.example.com/keyward");
    for id in ["createKey", "rotateKey"] {
        let key = answers[id]["key"].as_str().unwrap();
        let padding = "x".repeat(key.len() - 17);
        text = text.replace(key, &format!("{}EXAMPLE{padding}", &key[..10]));
    }
    text
}

/// Keeps the last two of a report's days or hours.
fn shorten_series(value: &mut Value) {
    match value {
        Value::Array(items) if items.len() >= 24 => *items = items.split_off(items.len() - 2),
        Value::Object(fields) => fields.values_mut().for_each(shorten_series),
        _ => {}
    }
}
