//! Every operation of the OpenAPI document, called by every kind of caller.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::DATABASE;
use crate::harness::{
    ACME, Client, Issuer, Keyward, assert_snapshot, sha256_hex, start_with_tenants,
};

/// The weakest caller who may.
#[derive(Clone, Copy, Debug, PartialEq)]
enum May {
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

const KEYS: May = May::Key("keys:manage");
const USAGE: May = May::Key("analytics:read");
const ADMIN: May = May::Key("admin");

/// In an order in which each can succeed. `W` is the workspace, and `{leaked}` a key's plaintext.
fn table() -> Vec<(&'static str, May, Value)> {
    let none = Value::Null;
    vec![
        ("GET /v1/me", May::People, none.clone()),
        ("GET /v1/audit", May::Root, none.clone()),
        ("GET /v1/plans", May::Anyone, none.clone()),
        ("PUT /v1/plans/{name}", May::Root, json!({})),
        ("GET /v1/plans/{name}", May::Anyone, none.clone()),
        ("DELETE /v1/plans/{name}", May::Root, none.clone()),
        ("GET /v1/orgs", May::Anyone, none.clone()),
        ("POST /v1/orgs", May::Root, json!({"slug": "thing"})),
        ("GET /v1/orgs/{slug}", May::OrgMember, none.clone()),
        ("PATCH /v1/orgs/{slug}", May::Root, json!({"name": "n"})),
        ("DELETE /v1/orgs/{slug}", May::Root, none.clone()),
        ("GET /v1/workspaces", May::AnyAdmin, none.clone()),
        (
            "POST /v1/workspaces",
            May::OrgOwner,
            json!({"slug": "new", "name": "n", "org": "corp"}),
        ),
        ("GET W", ADMIN, none.clone()),
        ("PATCH W", ADMIN, json!({"name": "n"})),
        ("GET W/audit", ADMIN, none.clone()),
        ("POST W/sites", ADMIN, json!({"id": "thing"})),
        ("GET W/sites", ADMIN, none.clone()),
        ("GET W/sites/{id}", ADMIN, none.clone()),
        ("GET W/sites/{id}/usage", USAGE, none.clone()),
        ("PATCH W/sites/{id}", ADMIN, json!({"name": "n"})),
        ("DELETE W/sites/{id}", ADMIN, none.clone()),
        ("PUT W/roles/{name}", ADMIN, json!({})),
        ("GET W/roles", ADMIN, none.clone()),
        ("GET W/roles/{name}", ADMIN, none.clone()),
        ("DELETE W/roles/{name}", ADMIN, none.clone()),
        ("PUT W/subscribers/{id}", KEYS, json!({})),
        ("GET W/subscribers", KEYS, none.clone()),
        ("GET W/subscribers/{id}", KEYS, none.clone()),
        ("DELETE W/subscribers/{id}", KEYS, none.clone()),
        ("GET W/keys", KEYS, none.clone()),
        ("POST W/keys", KEYS, json!({"name": "n"})),
        (
            "POST W/keys/import",
            KEYS,
            json!({"keys": [{"name": "n", "sha256": sha256_hex("legacy")}]}),
        ),
        ("GET W/keys/{id}", KEYS, none.clone()),
        ("PATCH W/keys/{id}", KEYS, json!({"name": "n"})),
        ("GET W/keys/{id}/quota", KEYS, none.clone()),
        ("GET W/keys/{id}/usage", USAGE, none.clone()),
        ("GET W/usage", USAGE, none.clone()),
        ("GET W/usage/daily", USAGE, none.clone()),
        ("GET W/usage/billing", USAGE, none.clone()),
        ("POST W/usage/erase", ADMIN, json!({"ip": "203.0.113.7"})),
        ("GET /v1/usage/billing", May::Root, none.clone()),
        ("GET /v1/usage/dead-letters", May::Root, none.clone()),
        ("POST /v1/usage/dead-letters/retry", May::Root, none.clone()),
        (
            "POST W/profiles/{kind}",
            ADMIN,
            json!({"name": "n", "profile": {"version": 1, "enabled": true}}),
        ),
        ("GET W/profiles/{kind}", ADMIN, none.clone()),
        ("PUT W/profiles/{kind}/default", ADMIN, json!({"id": "all"})),
        ("GET W/profiles/{kind}/{id}", ADMIN, none.clone()),
        ("PATCH W/profiles/{kind}/{id}", ADMIN, json!({"name": "n"})),
        ("DELETE W/profiles/{kind}/{id}", ADMIN, none.clone()),
        (
            "POST W/explain",
            KEYS,
            json!({"key_id": "{key}", "path": "/"}),
        ),
        ("POST /v1/keys/revoke", KEYS, json!({"key": "{leaked}"})),
        ("POST W/keys/{id}/restore", KEYS, none.clone()),
        ("POST W/keys/{id}/rotate", KEYS, none.clone()),
        ("POST W/keys/{id}/revoke", KEYS, none.clone()),
        ("DELETE W/keys/{id}", KEYS, none.clone()),
        ("DELETE W", May::WorkspaceOwner, none),
    ]
}

#[test]
fn every_operation_answers_each_caller_as_it_should() {
    let issuer = Issuer::start();
    let keyward = start_with_tenants(DATABASE, &issuer, "");
    let nobody = Client::new(keyward.addr("admin"));
    let key = |workspace, fields| nobody.with_bearer(&keyward.key_in(workspace, fields).secret);
    let person = |org, role| nobody.with_bearer(&issuer.sign(json!({"org": org, "role": role})));
    let holding = |workspace, permission| key(workspace, json!({"permissions": [permission]}));
    let publishable = key(
        "acme",
        json!({"type": "publishable", "permissions": ["analytics:read"]}),
    );
    let (weak, neighbour, stranger) = (
        holding("acme", "blog:read"),
        holding("labs", "admin"),
        person("rival", "owner"),
    );
    let target = keyward.key_in("acme", json!({}));

    let profile = json!({"name": "n", "profile": {"version": 1, "enabled": true}});
    let profile = keyward
        .admin
        .post(&format!("{ACME}/profiles/live"), profile)
        .created();

    let mut covered = BTreeSet::new();
    for (signature, may, body) in table() {
        let template = signature.replace(" W", " /v1/workspaces/{slug}");
        let (method, path) = template.split_once(' ').unwrap();
        let path = path
            .replace("/v1/workspaces/{slug}", ACME)
            .replace("keys/{id}", &format!("keys/{}", target.id));
        let path = path.replace(
            "{slug}",
            if may == May::OrgMember {
                "corp"
            } else {
                "thing"
            },
        );
        let path = path.replace(
            "{kind}/{id}",
            &format!("live/{}", profile["id"].as_str().unwrap()),
        );
        let path = path
            .replace("{id}", "thing")
            .replace("{name}", "thing")
            .replace("{kind}", "live");
        let body = body
            .to_string()
            .replace("{key}", &target.id)
            .replace("{leaked}", &target.secret);
        let call = |client: &Client| match &*body {
            "null" => client.request(method, &path),
            json => client.request(method, &path).json(json),
        };

        let (ok, hidden, lacks, no_keys) = (
            (200, ""),
            (404, "not_found"),
            (403, "insufficient_permissions"),
            (403, "api_key_not_allowed"),
        );
        let (refusals, allowed) = match may {
            May::Anyone => ([ok, ok, ok], weak.clone()),
            May::People => ([no_keys, no_keys, ok], person("corp", "viewer")),
            May::OrgMember => ([ok, ok, hidden], person("corp", "viewer")),
            May::OrgOwner => (
                [no_keys, no_keys, (400, "validation_failed")],
                person("corp", "owner"),
            ),
            May::Root if path.starts_with("/v1/orgs/") => ([hidden; 3], keyward.admin.clone()),
            May::Root => ([lacks; 3], keyward.admin.clone()),
            May::Key(permission) => ([lacks, hidden, hidden], holding("acme", permission)),
            May::AnyAdmin => ([lacks, ok, ok], holding("acme", "admin")),
            May::WorkspaceOwner => ([no_keys, no_keys, hidden], person("corp", "owner")),
        };
        call(&nobody).refused(401, "key_missing");
        call(&publishable).refused(403, "api_key_not_allowed");
        for (caller, (status, code)) in [&weak, &neighbour, &stranger].into_iter().zip(refusals) {
            let response = if status == 200 {
                call(caller).answers(200)
            } else {
                call(caller).refused(status, code)
            };
            assert!(!response.body.contains("acme"), "{response}");
        }
        let response = call(&allowed).send();
        assert!(response.status < 300, "{response}");
        covered.insert(template);
    }

    let document = nobody.get("/openapi.json").ok();
    let methods = |(path, item): (&String, &Value)| {
        item.as_object()
            .unwrap()
            .keys()
            .map(|method| format!("{} {path}", method.to_uppercase()))
            .collect::<Vec<_>>()
    };
    assert_eq!(
        covered,
        document["paths"]
            .as_object()
            .unwrap()
            .iter()
            .flat_map(methods)
            .collect()
    );
}

#[test]
fn the_openapi_document_is_pinned_and_its_page_needs_nothing_from_outside() {
    let keyward = Keyward::start_on(DATABASE, "routes: []");
    let nobody = Client::new(keyward.addr("admin"));
    let document = nobody.get("/openapi.json").answers(200).body;
    assert_snapshot("docs/openapi.json", &document);

    let page = nobody.get("/docs").answers(200).body;
    assert!(
        page.contains("/v1/workspaces/{slug}/keys/{id}/rotate") && page.contains("overlap_seconds")
    );
    assert!(!page.contains("<script") && !page.contains("=\"http"));
    nobody.get("/docs.css").answers(200);
    for reference in document.split("#/components/schemas/").skip(1) {
        let name = reference.split('"').next().unwrap();
        assert!(
            page.contains(&format!("id=\"schema-{name}\"")),
            "{name} is referred to and not defined"
        );
    }
}
