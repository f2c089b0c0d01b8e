//! People who have the admin token's power.

use serde_json::json;

use super::{create_workspace, person};
use crate::harness::{ACME, Issuer, Keyward};

fn start(issuer: &Issuer, fields: &str) -> Keyward {
    Keyward::start(&format!("admin: {{jwt: {{{}, {fields}}}}}", issuer.trust()))
}

#[test]
fn a_platform_admin_does_what_the_admin_token_does_under_their_own_name() {
    let issuer = Issuer::start();
    let keyward = start(&issuer, "platform_admins: {groups: [operators, sre]}");
    let admin = person(&keyward, &issuer, json!({"groups": ["everyone", "sre"]}));

    let me = admin.get("/v1/me").ok();
    assert_eq!([&me["actor"], &me["sub"]], ["admin:u1", "u1"]);
    admin.put("/v1/plans/pro", json!({})).ok();
    for slug in ["corp", "other"] {
        admin.post("/v1/orgs", json!({"slug": slug})).created();
    }
    let acme = json!({"slug": "acme", "name": "Acme", "org": "corp", "plan": "pro"});
    admin.post("/v1/workspaces", acme).created();
    for filter in ["", "?actor=u1", "?actor=admin:u1"] {
        let audit = admin.get(&format!("/v1/audit{filter}")).ok();
        assert_eq!(audit["items"][0]["actor"], "admin:u1", "{filter}");
    }

    // Neither of these keys is a tenant's, so neither holds the workspace in its organization.
    let key = json!({"name": "k", "org_wide": true});
    for maker in [&admin, &keyward.admin] {
        maker.post(&format!("{ACME}/keys"), key.clone()).created();
    }
    admin.patch(ACME, json!({"org": "other"})).ok();
}

#[test]
fn a_platform_admin_has_a_listed_value_in_every_listed_claim() {
    let issuer = Issuer::start();
    let admins = "platform_admins: {hd: example.com, email: ada@example.com}";
    let keyward = start(&issuer, admins);
    let me_with = |name: &str, value| {
        let mut claims =
            json!({"hd": "example.com", "email": "ada@example.com", "email_verified": true});
        claims[name] = value;
        // The config does not say that these claims mean anything.
        claims["org"] = "default".into();
        claims["role"] = "admin".into();
        person(&keyward, &issuer, claims).get("/v1/me")
    };

    assert_eq!(me_with("sub", json!("7")).ok()["actor"], "admin:7");
    for (name, value, cause) in [
        ("hd", json!(null), "`hd`"),
        ("hd", json!("example.com.test"), "platform_admins"),
        ("email", json!("Ada@example.com"), "platform_admins"),
        ("email_verified", json!(false), "not verified"),
        ("email_verified", json!(null), "not verified"),
    ] {
        let reason = me_with(name, value).refused(401, "key_invalid").reason();
        assert!(reason.contains(cause), "{name}: {reason}");
    }
}

#[test]
fn other_people_keep_to_their_organization() {
    let issuer = Issuer::start();
    let fields = "platform_admins: {role: operators}, org: default, roles: {leads: admin}";
    let keyward = start(&issuer, fields);
    let lead = person(&keyward, &issuer, json!({"role": ["leads"]}));
    create_workspace(&lead, "acme").created();
    lead.put("/v1/plans/pro", json!({}))
        .refused(403, "insufficient_permissions");
}
