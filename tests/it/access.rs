//! Every operation of the OpenAPI document, called by every kind of caller.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::SETUP;
use crate::harness::{
    ACME, Client, Issuer, Key, Keyward, Receiver, assert_snapshot, sha256_hex, start_with_tenants,
};

/// The weakest caller who may use an operation.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Access {
    Anyone,
    People,
    OrgMember,
    OrgOwner,
    Root,
    /// A key of the workspace with this permission.
    Key(&'static str),
    /// As `Key("admin")`, for what it reaches.
    AnyAdmin,
    /// A person who is the workspace's admin.
    WorkspaceOwner,
}

const KEYS: Access = Access::Key("keys:manage");
const USAGE: Access = Access::Key("analytics:read");
const ADMIN: Access = Access::Key("admin");

/// Each operation with its access and its body, in an order in which each can succeed. `W` is the
/// workspace, `{key}` a key's id, and `{leaked}` that key's plaintext.
fn operations() -> Vec<(&'static str, Access, Value)> {
    vec![
        ("GET /v1/me", Access::People, Value::Null),
        ("GET /v1/audit", Access::Root, Value::Null),
        ("GET /v1/gateway", Access::Root, Value::Null),
        ("GET /v1/features", Access::Anyone, Value::Null),
        ("GET /v1/overview", Access::AnyAdmin, Value::Null),
        ("GET /v1/overview/workspaces", Access::AnyAdmin, Value::Null),
        (
            "GET /v1/overview/expiring-keys",
            Access::AnyAdmin,
            Value::Null,
        ),
        ("GET /v1/manifest", Access::Root, Value::Null),
        ("PUT /v1/manifest", Access::Root, json!({})),
        ("GET /v1/plans", Access::Anyone, Value::Null),
        ("PUT /v1/plans/{name}", Access::Root, json!({})),
        ("GET /v1/plans/{name}", Access::Anyone, Value::Null),
        ("PATCH /v1/plans/{name}", Access::Root, json!({})),
        ("DELETE /v1/plans/{name}", Access::Root, Value::Null),
        ("GET /v1/orgs", Access::Anyone, Value::Null),
        ("POST /v1/orgs", Access::Root, json!({"slug": "thing"})),
        ("GET /v1/orgs/{slug}", Access::OrgMember, Value::Null),
        ("PATCH /v1/orgs/{slug}", Access::Root, json!({"name": "n"})),
        ("DELETE /v1/orgs/{slug}", Access::Root, Value::Null),
        ("GET /v1/workspaces", Access::AnyAdmin, Value::Null),
        (
            "POST /v1/workspaces",
            Access::OrgOwner,
            json!({"slug": "new", "name": "n", "org": "corp"}),
        ),
        ("GET W", ADMIN, Value::Null),
        ("PATCH W", ADMIN, json!({"name": "n"})),
        ("GET W/audit", ADMIN, Value::Null),
        ("POST W/sites", ADMIN, json!({"id": "thing"})),
        ("GET W/sites", ADMIN, Value::Null),
        ("GET W/sites/{id}", ADMIN, Value::Null),
        ("GET W/sites/{id}/usage", USAGE, Value::Null),
        ("PATCH W/sites/{id}", ADMIN, json!({"name": "n"})),
        ("DELETE W/sites/{id}", ADMIN, Value::Null),
        ("PUT W/roles/{name}", ADMIN, json!({})),
        ("GET W/roles", ADMIN, Value::Null),
        ("GET W/roles/{name}", ADMIN, Value::Null),
        ("DELETE W/roles/{name}", ADMIN, Value::Null),
        ("PUT W/subscribers/{id}", KEYS, json!({})),
        ("GET W/subscribers", KEYS, Value::Null),
        ("GET W/subscribers/{id}", KEYS, Value::Null),
        ("DELETE W/subscribers/{id}", KEYS, Value::Null),
        ("GET W/keys", KEYS, Value::Null),
        ("POST W/keys", KEYS, json!({"name": "n"})),
        (
            "POST W/keys/import",
            KEYS,
            json!({"keys": [{"name": "n", "sha256": sha256_hex("legacy")}]}),
        ),
        ("GET W/keys/{id}", KEYS, Value::Null),
        ("PATCH W/keys/{id}", KEYS, json!({"name": "n"})),
        ("GET W/keys/{id}/quota", KEYS, Value::Null),
        ("GET W/keys/{id}/usage", USAGE, Value::Null),
        ("GET W/usage", USAGE, Value::Null),
        ("GET W/usage/daily", USAGE, Value::Null),
        ("GET W/requests", USAGE, Value::Null),
        ("GET /v1/requests", Access::AnyAdmin, Value::Null),
        ("GET W/usage/billing", USAGE, Value::Null),
        ("GET W/usage/meters", USAGE, Value::Null),
        ("GET W/usage/statement", USAGE, Value::Null),
        ("GET /v1/usage/statements", Access::Root, Value::Null),
        (
            "POST W/credits",
            ADMIN,
            json!({"amount": 1, "key_id": "{key}", "idempotency_key": "a"}),
        ),
        ("GET W/credits", USAGE, Value::Null),
        ("GET W/credits/ledger", USAGE, Value::Null),
        ("DELETE W/credits/grants/{id}", ADMIN, Value::Null),
        ("DELETE W/credits", ADMIN, Value::Null),
        ("GET /v1/webhooks/deliveries", Access::Root, Value::Null),
        (
            "POST /v1/webhooks/deliveries/{id}/retry",
            Access::Root,
            Value::Null,
        ),
        ("POST W/usage/erase", ADMIN, json!({"ip": "203.0.113.7"})),
        ("GET /v1/usage/billing", Access::Root, Value::Null),
        ("GET /v1/usage/dead-letters", Access::Root, Value::Null),
        (
            "POST /v1/usage/dead-letters/retry",
            Access::Root,
            Value::Null,
        ),
        (
            "POST W/profiles/{kind}",
            ADMIN,
            json!({"name": "n", "profile": {"version": 1, "enabled": true}}),
        ),
        ("GET W/profiles/{kind}", ADMIN, Value::Null),
        ("PUT W/profiles/{kind}/default", ADMIN, json!({"id": "all"})),
        ("GET W/profiles/{kind}/{id}", ADMIN, Value::Null),
        ("PATCH W/profiles/{kind}/{id}", ADMIN, json!({"name": "n"})),
        ("DELETE W/profiles/{kind}/{id}", ADMIN, Value::Null),
        (
            "POST W/explain",
            KEYS,
            json!({"key_id": "{key}", "path": "/"}),
        ),
        ("POST /v1/keys/revoke", KEYS, json!({"key": "{leaked}"})),
        ("POST W/keys/{id}/restore", KEYS, Value::Null),
        ("POST W/keys/{id}/rotate", KEYS, Value::Null),
        ("DELETE W/keys/{id}/previous-secret", KEYS, Value::Null),
        ("POST W/keys/{id}/revoke", KEYS, Value::Null),
        ("DELETE W/keys/{id}", KEYS, Value::Null),
        ("DELETE W", Access::WorkspaceOwner, Value::Null),
    ]
}

/// What a caller gets, other than the one for whom an operation is meant.
#[derive(Clone, Copy)]
enum Outcome {
    Answered,
    Refused(u16, &'static str),
}

const OK: Outcome = Outcome::Answered;
const HIDDEN: Outcome = Outcome::Refused(404, "not_found");
const FORBIDDEN: Outcome = Outcome::Refused(403, "insufficient_permissions");
const NO_KEYS: Outcome = Outcome::Refused(403, "api_key_not_allowed");
const INVALID: Outcome = Outcome::Refused(400, "validation_failed");

/// The outcomes for, in order: a key of the workspace with an unrelated permission, an admin key of
/// a neighbouring workspace, and the owner of another organization.
fn outcomes_for_others(access: Access, path: &str) -> [Outcome; 3] {
    match access {
        Access::Anyone => [OK; 3],
        Access::People => [NO_KEYS, NO_KEYS, OK],
        Access::OrgMember => [OK, OK, HIDDEN],
        Access::OrgOwner => [NO_KEYS, NO_KEYS, INVALID],
        Access::Root if path.starts_with("/v1/orgs/") => [HIDDEN; 3],
        Access::Root => [FORBIDDEN; 3],
        Access::Key(_) => [FORBIDDEN, HIDDEN, HIDDEN],
        Access::AnyAdmin => [FORBIDDEN, OK, OK],
        Access::WorkspaceOwner => [NO_KEYS, NO_KEYS, HIDDEN],
    }
}

/// Fills in the parameters of a path. What the operations create and delete is called `thing`.
fn fill_path(
    template: &str,
    access: Access,
    key: &Key,
    profile_id: &str,
    delivery_id: &str,
) -> String {
    let org = match access {
        Access::OrgMember => "corp",
        _ => "thing",
    };
    template
        .replace("/v1/workspaces/{slug}", ACME)
        .replace("keys/{id}", &format!("keys/{}", key.id))
        .replace("{slug}", org)
        .replace("{kind}/{id}", &format!("live/{profile_id}"))
        .replace("deliveries/{id}", &format!("deliveries/{delivery_id}"))
        .replace("{id}", "thing")
        .replace("{name}", "thing")
        .replace("{kind}", "live")
}

/// Each operation of the OpenAPI document, as `METHOD /path`.
fn documented_operations(client: &Client) -> BTreeSet<String> {
    let document = client.get("/openapi.json").ok();
    let mut operations = BTreeSet::new();
    for (path, item) in document["paths"].as_object().unwrap() {
        for method in item.as_object().unwrap().keys() {
            operations.insert(format!("{} {path}", method.to_uppercase()));
        }
    }
    operations
}

#[test]
fn every_operation_answers_each_caller_as_it_should() {
    let issuer = Issuer::start();
    let receiver = Receiver::start();
    let webhooks = format!("webhooks: [{}]", receiver.wanting("key.created"));
    let keyward = start_with_tenants(SETUP, &issuer, &webhooks);
    let nobody = Client::new(keyward.addr("admin"));
    let person = |org, role| nobody.with_bearer(&issuer.sign(json!({"org": org, "role": role})));
    let key_holding = |workspace, permission| {
        keyward.client_with_key(workspace, json!({"permissions": [permission]}))
    };
    let publishable = keyward.client_with_key(
        "acme",
        json!({"type": "publishable", "permissions": ["analytics:read"]}),
    );
    let weak = key_holding("acme", "blog:read");
    let neighbour = key_holding("labs", "admin");
    let stranger = person("rival", "owner");

    let target = keyward.key_in("acme", json!({}));
    let profile = json!({"name": "n", "profile": {"version": 1, "enabled": true}});
    let profile = keyward
        .admin
        .post(&format!("{ACME}/profiles/live"), profile)
        .created();
    let (delivery_id, _) = receiver.attempts(1).remove(0);

    let mut covered = BTreeSet::new();
    for (signature, access, body) in operations() {
        let operation = signature.replace(" W", " /v1/workspaces/{slug}");
        let (method, template) = operation.split_once(' ').unwrap();
        let mut path = fill_path(
            template,
            access,
            &target,
            profile["id"].as_str().unwrap(),
            &delivery_id,
        );
        if signature == "DELETE W/credits/grants/{id}" {
            let balances = keyward.admin.get(&format!("{ACME}/credits")).ok();
            path = path.replace(
                "thing",
                balances["items"][0]["grants"][0]["id"].as_str().unwrap(),
            );
        }
        if signature == "DELETE W/credits" {
            path += &format!("?key_id={}", target.id);
        }
        let body = body
            .to_string()
            .replace("{key}", &target.id)
            .replace("{leaked}", &target.secret);
        let call = |client: &Client| match body.as_str() {
            "null" => client.request(method, &path),
            json => client.request(method, &path).json(json),
        };
        let allowed = match access {
            Access::Anyone => weak.clone(),
            Access::People | Access::OrgMember => person("corp", "viewer"),
            Access::OrgOwner | Access::WorkspaceOwner => person("corp", "owner"),
            Access::Root => keyward.admin.clone(),
            Access::Key(permission) => key_holding("acme", permission),
            Access::AnyAdmin => key_holding("acme", "admin"),
        };

        call(&nobody).refused(401, "key_missing");
        call(&publishable).refused(403, "api_key_not_allowed");
        let others = [&weak, &neighbour, &stranger];
        for (caller, outcome) in others.into_iter().zip(outcomes_for_others(access, &path)) {
            let response = match outcome {
                Outcome::Answered => call(caller).answers(200),
                Outcome::Refused(status, code) => call(caller).refused(status, code),
            };
            assert!(!response.body.contains("acme"), "{response}");
        }
        let response = call(&allowed).send();
        assert!(response.status < 300, "{response}");
        covered.insert(operation);
    }
    assert_eq!(covered, documented_operations(&nobody));
}

#[test]
fn the_openapi_document_is_pinned() {
    let keyward = Keyward::start_on(SETUP, "routes: []");
    let nobody = Client::new(keyward.addr("admin"));
    let document = nobody.get("/openapi.json").answers(200).body;
    assert_snapshot("docs/openapi.json", &document);
}
