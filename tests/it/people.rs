//! People at the REST API, with their identity provider's tokens.

mod claim_mapping;
mod platform_admins;
mod provider;
mod recipes;
mod sessions;
mod single_sign_on;
mod single_sign_on_faults;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{EncodingKey, Header};
use serde_json::{Value, json};

use crate::SETUP;
use crate::harness::clock::since_epoch;
use crate::harness::{ACME, Client, Folder, Issuer, Keyward, Request, start_with_tenants};
use crate::rest::list;

/// A client of the REST API whose token has these claims.
fn person(keyward: &Keyward, issuer: &Issuer, claims: Value) -> Client {
    keyward.admin.with_bearer(&issuer.sign(claims))
}

fn create_workspace(caller: &Client, slug: &str) -> Request {
    caller.post("/v1/workspaces", json!({"slug": slug, "name": slug}))
}

#[test]
fn issuer_audience_expiry_and_tenant_claims_are_all_checked() {
    let issuer = Issuer::start();
    let keyward = start_with_tenants(SETUP, &issuer, "");
    let me = |token: &str| keyward.admin.with_bearer(token).get("/v1/me");
    let with =
        |name: &str, value| issuer.sign(json!({"org": "corp", "role": "owner", name: value}));
    let now = since_epoch().as_secs();

    me(&with("aud", json!(["other", "keyward"]))).ok();
    assert_eq!(me(&with("role", json!(["viewer"]))).ok()["role"], "viewer");
    me(&with("exp", json!(now - 1))).refused(401, "key_expired");
    for (claim, value) in [
        ("iss", json!("https://other.test")),
        ("iss", json!(null)),
        ("aud", json!("other")),
        ("aud", json!(null)),
        ("exp", json!(null)),
        ("exp", json!("never")),
        ("nbf", json!(now + 3600)),
        ("sub", json!("two\nlines")),
        ("org", json!(null)),
        ("workspace", json!("")),
        ("workspace", json!(["acme", "labs"])),
        ("role", json!([])),
    ] {
        me(&with(claim, value)).refused(401, "key_invalid");
    }
}

#[test]
fn a_token_must_be_signed_with_the_issuers_private_key() {
    let issuer = Issuer::start();
    let keyward = start_with_tenants(SETUP, &issuer, "");
    let me = |token: &str| keyward.admin.with_bearer(token).get("/v1/me");
    let claims = Issuer::claims(json!({"org": "corp", "role": "owner"}));
    me(&issuer.sign(claims.clone())).ok();

    let [head, body] = [json!({"alg": "none"}), claims.clone()]
        .map(|part| URL_SAFE_NO_PAD.encode(part.to_string()));
    me(&format!("{head}.{body}.")).refused(401, "key_invalid");
    me(&Issuer::start().sign(claims.clone())).refused(401, "key_invalid");
    let secret = [7; 32];
    issuer.publish(Some(
        json!({"keys": [{"kty": "oct", "k": URL_SAFE_NO_PAD.encode(secret)}]}),
    ));
    let shared = jsonwebtoken::encode(
        &Header::default(),
        &claims,
        &EncodingKey::from_secret(&secret).unwrap(),
    );
    me(&shared.unwrap()).refused(401, "key_invalid");
}

#[test]
fn the_issuers_keys_are_cached_follow_a_rotation_and_outlast_an_outage() {
    let mut issuer = Issuer::start();
    let keyward = start_with_tenants(SETUP, &issuer, "");
    let me = |token: &str| keyward.admin.with_bearer(token).get("/v1/me");
    let owner = json!({"org": "corp", "role": "owner"});

    let old = issuer.sign(owner.clone());
    for _ in 0..5 {
        me(&old).ok();
    }
    assert_eq!(issuer.fetches(), 1);
    issuer.rotate();
    let new = issuer.sign(owner.clone());
    me(&new).ok();
    me(&old).refused(401, "key_invalid");

    issuer.rotate();
    issuer.publish(None);
    me(&issuer.sign(owner.clone())).refused(503, "unavailable");
    me(&new).ok();
    issuer.publish(Some(issuer.jwks()));
    me(&issuer.sign(owner)).ok();
}

#[test]
fn keys_may_come_from_a_file_and_claims_may_have_other_names() {
    let issuer = Issuer::start();
    let folder = Folder::with_config(
        "admin: {jwt: {jwks_file: jwks.json, issuer: 'https://id.test', audience: keyward,
                       claims: {org: 'https://app.test/org', role: access.role}}}",
    );
    folder.write("jwks.json", issuer.jwks().to_string());
    let keyward = Keyward::start_in(&folder, "");
    let token = issuer.sign(
        json!({"https://app.test/org": "default", "access": {"role": "viewer"}, "role": "owner"}),
    );
    let me = keyward.admin.with_bearer(&token).get("/v1/me").ok();
    assert_eq!(me["actor"], "user:u1");
    assert_eq!(me["org"], "default");
    assert_eq!(me["role"], "viewer");
}

#[test]
fn a_person_reaches_their_organization_or_their_workspace() {
    let issuer = Issuer::start();
    let keyward = start_with_tenants(SETUP, &issuer, "");
    let owner = person(&keyward, &issuer, json!({"org": "corp", "role": "owner"}));
    let lead_claims = json!({"org": "corp", "role": "admin", "workspace": "acme"});
    let lead = person(&keyward, &issuer, lead_claims);

    assert_eq!(list(&owner, "/v1/workspaces", "slug"), ["acme", "labs"]);
    assert_eq!(list(&lead, "/v1/workspaces", "slug"), ["acme"]);
    assert_eq!(list(&owner, "/v1/orgs", "slug"), ["corp"]);
    lead.get("/v1/workspaces/labs").refused(404, "not_found");
    let mismatched = json!({"org": "rival", "role": "owner", "workspace": "acme"});
    person(&keyward, &issuer, mismatched)
        .get(ACME)
        .refused(404, "not_found");
    create_workspace(&lead, "more").refused(403, "insufficient_permissions");
    assert_eq!(create_workspace(&owner, "more").created()["org"], "corp");
    owner
        .post(
            "/v1/workspaces",
            json!({"slug": "x", "name": "x", "org": "rival"}),
        )
        .invalid(&["org"]);
}

#[test]
fn an_owner_cannot_change_a_workspaces_plan_key_cap_or_organization() {
    let issuer = Issuer::start();
    let keyward = start_with_tenants(SETUP, &issuer, "");
    let owner = person(&keyward, &issuer, json!({"org": "corp", "role": "owner"}));
    for field in [
        json!({"plan": "default"}),
        json!({"max_keys": 9}),
        json!({"org": "rival"}),
    ] {
        owner
            .patch(ACME, field)
            .refused(403, "insufficient_permissions");
    }
}

/// `acme` has the role `support`, which manages keys.
fn start_with_support_role(issuer: &Issuer) -> Keyward {
    let keyward = start_with_tenants(SETUP, issuer, "");
    keyward
        .admin
        .put(
            &format!("{ACME}/roles/support"),
            json!({"permissions": ["keys:manage"]}),
        )
        .ok();
    keyward
}

#[test]
fn a_person_with_a_workspaces_own_role_has_its_permissions_there_and_nowhere_else() {
    let issuer = Issuer::start();
    let keyward = start_with_support_role(&issuer);
    let support = person(&keyward, &issuer, json!({"org": "corp", "role": "support"}));
    support.get(&format!("{ACME}/keys")).ok();
    support
        .get(&format!("{ACME}/sites"))
        .refused(403, "insufficient_permissions");
    support
        .get("/v1/workspaces/labs/keys")
        .refused(403, "insufficient_permissions");
}

#[test]
fn a_person_whose_power_ends_at_a_workspace_cannot_make_an_org_wide_key() {
    let issuer = Issuer::start();
    let keyward = start_with_support_role(&issuer);
    let support = person(&keyward, &issuer, json!({"org": "corp", "role": "support"}));
    let lead_claims = json!({"org": "corp", "role": "admin", "workspace": "acme"});
    let lead = person(&keyward, &issuer, lead_claims);
    for caller in [&support, &lead] {
        caller
            .post(
                &format!("{ACME}/keys"),
                json!({"name": "k", "org_wide": true}),
            )
            .refused(403, "insufficient_permissions");
    }
}

/// Upstreams know tenants by these names, so nobody inherits one.
#[test]
fn a_slug_or_site_id_that_was_in_use_is_not_given_to_another_organization() {
    let issuer = Issuer::start();
    let keyward = start_with_tenants(
        SETUP,
        &issuer,
        "keys: [{id: s, token: static-token, workspace: named-in-config}]",
    );
    let owner = person(&keyward, &issuer, json!({"org": "corp", "role": "owner"}));
    let rival = person(&keyward, &issuer, json!({"org": "rival", "role": "owner"}));
    create_workspace(&owner, "more").created();
    for (workspace, site) in [("more", "gone"), ("acme", "dropped")] {
        keyward.site(workspace, site);
    }
    owner.delete("/v1/workspaces/more").answers(204);
    owner.delete(&format!("{ACME}/sites/dropped")).answers(204);
    for slug in ["more", "named-in-config"] {
        create_workspace(&rival, slug).refused(409, "slug_taken");
        create_workspace(&keyward.admin, slug).created();
    }
    for id in ["gone", "dropped"] {
        rival
            .post("/v1/workspaces/globex/sites", json!({"id": id}))
            .refused(409, "site_id_taken");
    }
    owner
        .post(&format!("{ACME}/sites"), json!({"id": "dropped"}))
        .created();
    keyward.site("globex", "gone");
}
