//! Suspending a customer, and letting them back in.

use serde_json::json;

use super::SETUP;
use crate::harness::{
    ACME, ADMIN_TOKEN, Fleet, Issuer, LONG_REDIS_TIMEOUT, Stack, Visitor, sha256_hex,
    start_with_tenants,
};

const CONFIG: &str = r#"
keys: [{id: deploy, workspace: acme, sha256: SHA}]
routes:
  - {path: /x}
  - {path: /site, site: {require_api_key: none}}
  - {path: "/w/{workspace}"}
  - {path: "/live/{workspace}", live: true}
"#;
const STATIC_KEY: &str = "a-static-key-of-the-workspace-acme";

fn config() -> String {
    CONFIG.replace("SHA", &sha256_hex(STATIC_KEY))
}

fn set_status(stack: &Stack, slug: &str, status: &str) {
    let path = format!("/v1/workspaces/{slug}");
    let saved = stack.admin().patch(&path, json!({"status": status})).ok();
    assert_eq!(saved["status"], status);
}

/// Puts `acme` and a new workspace `labs` into one organization.
fn add_sibling(stack: &Stack) {
    let admin = stack.admin();
    admin.post("/v1/orgs", json!({"slug": "corp"})).created();
    admin.patch(ACME, json!({"org": "corp"})).ok();
    let labs = json!({"slug": "labs", "name": "Labs", "org": "corp"});
    admin.post("/v1/workspaces", labs).created();
}

#[test]
fn every_credential_of_a_suspended_workspace_is_refused_until_it_is_resumed() {
    let stack = Stack::start_on(SETUP, &config());
    add_sibling(&stack);
    stack.keyward.site("acme", "shop");
    stack
        .admin()
        .put(&format!("{ACME}/subscribers/s1"), json!({}))
        .ok();
    let secret = stack.key(json!({}));
    let publishable = stack.key(json!({"type": "publishable"}));
    let subscribers = stack.key(json!({"subscriber": "s1"}));
    let own_wide = stack.key(json!({"org_wide": true}));
    let siblings = stack.keyward.key_in("labs", json!({"org_wide": true}));
    let requests = || {
        [
            stack.get("/x").key(&secret),
            stack.get("/x").key(&publishable),
            stack.get("/x").key(&subscribers),
            stack.get("/x").key(STATIC_KEY),
            stack.get("/site").bearer("shop"),
            stack.get("/w/labs").key(&own_wide),
            stack.get("/w/acme").key(&siblings),
        ]
    };
    for request in requests() {
        request.passes();
    }

    set_status(&stack, "acme", "suspended");
    for request in requests() {
        let refusal = request.refused(403, "workspace_suspended");
        assert_eq!(refusal.reason(), "The workspace `acme` is suspended.");
    }
    stack.get("/w/labs").key(&siblings).passes();

    set_status(&stack, "acme", "active");
    for request in requests() {
        request.passes();
    }
}

#[test]
fn a_request_that_a_suspension_refuses_is_recorded_and_costs_nothing() {
    let stack = Stack::start_on(SETUP, &config());
    let key = stack.key(json!({"limits": {"day": 5}}));
    set_status(&stack, "acme", "suspended");
    stack
        .get("/x")
        .key(&key)
        .refused(403, "workspace_suspended");
    assert_eq!(stack.billed_for(1), 0);

    let question = json!({"key_id": key.id, "path": "/x"});
    let told = stack
        .admin()
        .post(&format!("{ACME}/explain"), question)
        .ok();
    assert_eq!(told["code"], "workspace_suspended");
    set_status(&stack, "acme", "active");
    assert_eq!(stack.get("/x").key(&key).answers(200).quota(), (5, 4));
}

#[test]
fn a_suspension_ends_live_streams_on_every_replica() {
    let fleet = Fleet::<2>::start_on(SETUP, &format!("{LONG_REDIS_TIMEOUT}{}", config()));
    let [admin, streaming] = &fleet.replicas;
    add_sibling(admin);
    let own = admin.key(json!({}));
    let siblings = admin.keyward.key_in("labs", json!({"org_wide": true}));
    let open = |path, key| {
        let feed = streaming.upstream.feed();
        let mut stream = streaming.get(path).key(key).events_from(&feed).open();
        feed.send(": hi\n");
        stream.read_until("\n");
        (feed, stream)
    };
    let ended = [open("/live/acme", &own), open("/live/acme", &siblings)];
    let (feed, mut going_on) = open("/live/labs", &siblings);

    set_status(admin, "acme", "suspended");
    for (_feed, stream) in ended {
        assert_eq!(stream.rest(), "");
    }
    feed.send("data: more\n\n");
    going_on.read_until("more");
}

#[test]
fn only_the_admin_token_sets_or_lifts_a_suspension() {
    let stack = Stack::start_on(SETUP, &config());
    add_sibling(&stack);
    let fields = json!({"permissions": ["admin"], "org_wide": true});
    let own = stack.keyward.client_with_key("acme", fields.clone());
    let siblings = stack.keyward.client_with_key("labs", fields);
    own.patch(ACME, json!({"status": "suspended"}))
        .refused(403, "insufficient_permissions");
    own.patch(ACME, json!({"status": "active"})).ok();

    set_status(&stack, "acme", "suspended");
    own.get(ACME).refused(403, "workspace_suspended");
    siblings
        .patch(ACME, json!({"status": "active"}))
        .refused(403, "insufficient_permissions");
    let renamed = siblings.patch(ACME, json!({"name": "Renamed"})).ok();
    assert_eq!(renamed["status"], "suspended");
    stack
        .admin()
        .patch(ACME, json!({"status": "paused"}))
        .invalid(&["status"]);
}

#[test]
fn an_organizations_owner_reads_a_suspended_workspaces_bill_and_cannot_delete_it() {
    let issuer = Issuer::start();
    let keyward = start_with_tenants(SETUP, &issuer, "");
    let token = issuer.sign(json!({"org": "corp", "role": "owner"}));
    let owner = keyward.admin.with_bearer(&token);
    keyward
        .admin
        .patch(ACME, json!({"status": "suspended"}))
        .ok();

    owner.get(&format!("{ACME}/usage/statement")).ok();
    owner.delete(ACME).refused(403, "workspace_suspended");
    keyward.admin.delete(ACME).answers(204);
}

#[test]
fn applying_a_manifest_leaves_a_suspension_as_it_is() {
    let stack = Stack::start_on(SETUP, &config());
    let mut manifest = stack.admin().get("/v1/manifest").ok();
    set_status(&stack, "acme", "suspended");
    manifest["workspaces"]["acme"]["name"] = json!("Renamed");
    stack.admin().put("/v1/manifest", manifest).ok();

    let workspace = stack.admin().get(ACME).ok();
    assert_eq!(workspace["name"], "Renamed");
    assert_eq!(workspace["status"], "suspended");
}

#[test]
fn an_admin_suspends_and_resumes_a_workspace_in_the_console() {
    let stack = Stack::start_on(SETUP, &config());
    let key = stack.key(json!({}));
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    let keys_page = || visitor.get("/console/w/acme/keys").answers(200).body;

    visitor
        .submit("/console/w/acme/settings/suspend", &[])
        .answers(303);
    stack
        .get("/x")
        .key(&key)
        .refused(403, "workspace_suspended");
    assert!(keys_page().contains("This workspace is suspended."));

    visitor
        .submit("/console/w/acme/settings/resume", &[])
        .answers(303);
    stack.get("/x").key(&key).passes();
    assert!(!keys_page().contains("This workspace is suspended."));
}
