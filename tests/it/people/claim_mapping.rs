//! Lists of roles, and claims that are mapped to roles and organizations.

use serde_json::{Value, json};

use super::{person, start_with_support_role};
use crate::console::sign_in_request;
use crate::harness::{ACME, Folder, Issuer, Keyward};

fn config(issuer: &Issuer, fields: &str) -> String {
    format!("admin: {{jwt: {{{}, {fields}}}}}", issuer.trust())
}

/// The organization and the roles that a token comes to, or why it is refused.
fn outcome(keyward: &Keyward, issuer: &Issuer, claims: Value) -> String {
    let response = person(keyward, issuer, claims).get("/v1/me").send();
    if response.status == 200 {
        let me = response.json();
        return json!([me["org"], me["roles"]]).to_string();
    }
    response.assert_problem(401, "key_invalid");
    response.reason()
}

#[test]
fn several_roles_give_all_that_each_gives_and_no_more() {
    let issuer = Issuer::start();
    let keyward = start_with_support_role(&issuer);
    keyward.site("acme", "shop");
    let grants = json!({"grants": [{"sites": ["shop"], "permissions": ["orders:read"]}]});
    keyward
        .admin
        .put(&format!("{ACME}/roles/shop"), grants)
        .ok();
    let with = |roles| person(&keyward, &issuer, json!({"org": "corp", "role": roles}));
    let keys = format!("{ACME}/keys");
    let key_with = |role| json!({"name": "k", "role": role, "permissions": []});

    let all = with(json!(["viewer", "unknown", 7, "support", "shop"]));
    for role in ["viewer", "shop"] {
        all.post(&keys, key_with(role)).created();
        with(json!(["support", "unknown"]))
            .post(&keys, key_with(role))
            .refused(403, "insufficient_permissions");
    }
    all.post(&keys, key_with("developer"))
        .refused(403, "insufficient_permissions");
    all.get(&format!("{ACME}/sites"))
        .refused(403, "insufficient_permissions");

    let owner = with(json!(["developer", "owner"]));
    owner.get(&format!("{ACME}/sites")).ok();
    assert_eq!(owner.get("/v1/me").ok()["role"], "owner");
}

#[test]
fn with_a_mapping_only_what_it_lists_counts() {
    let issuer = Issuer::start();
    let mapping = "orgs: {example.com: corp}, roles: {/ops: [viewer, support], leads: admin}";
    let keyward = Keyward::start(&config(&issuer, mapping));
    for (org, role, expected) in [
        (
            json!("example.com"),
            json!("leads"),
            r#"["corp",["admin"]]"#,
        ),
        (
            json!(["example.com"]),
            json!(["admin", "/ops", "/ops"]),
            r#"["corp",["support","viewer"]]"#,
        ),
        (json!("example.com"), json!("admin"), "gives no role"),
        (
            json!("example.com"),
            json!(["owner", "Leads", "leads ", ["leads"], "x leads"]),
            "gives no role",
        ),
        (json!("corp"), json!("leads"), "no organization"),
        (json!("example.com "), json!("leads"), "no organization"),
        (json!(["example.com", "x"]), json!("leads"), "one string"),
    ] {
        let found = outcome(&keyward, &issuer, json!({"org": org, "role": role}));
        assert!(found.contains(expected), "{org} {role}: {found}");
    }
}

#[test]
fn an_empty_mapping_lets_nobody_in() {
    let issuer = Issuer::start();
    for (mapping, cause) in [("roles: {}", "no role"), ("orgs: {}", "no organization")] {
        let keyward = Keyward::start(&config(&issuer, mapping));
        let found = outcome(&keyward, &issuer, json!({"org": "corp", "role": "admin"}));
        assert!(found.contains(cause), "{found}");
    }
}

#[test]
fn a_fixed_organization_is_only_for_those_with_a_mapped_role() {
    let issuer = Issuer::start();
    let mapping = "org: corp, claims: {role: groups}, roles: {leads: admin}";
    let keyward = Keyward::start(&config(&issuer, mapping));
    for (claims, expected) in [
        (
            json!({"org": "rival", "groups": ["leads"]}),
            r#"["corp",["admin"]]"#,
        ),
        (json!({"role": "admin"}), "no usable claim `groups`"),
        (json!({"groups": ["admin"]}), "gives no role"),
        (
            json!({"_claim_names": {"groups": "src1"}}),
            "too many groups",
        ),
        (json!({"hasgroups": true}), "too many groups"),
    ] {
        let found = outcome(&keyward, &issuer, claims);
        assert!(found.contains(expected), "{expected}: {found}");
    }
}

#[test]
fn each_step_of_a_claims_path_may_hold_dots() {
    let issuer = Issuer::start();
    let names = "claims: {org: 'https://app.test/meta.org', role: resource_access.app.test.roles}";
    let keyward = Keyward::start(&config(&issuer, names));
    let claims = json!({
        "https://app.test/meta": {"org": "corp"},
        "resource_access": {"app": {"roles": ["admin"]}, "app.test": {"roles": ["viewer"]}},
    });
    assert_eq!(outcome(&keyward, &issuer, claims), r#"["corp",["viewer"]]"#);
}

#[test]
fn a_mapping_that_would_check_less_than_it_seems_to_is_an_error() {
    let issuer = Issuer::start();
    for (fields, cause) in [
        ("org: corp", "Give `roles` too"),
        (
            "org: corp, roles: {a: admin}, orgs: {b: corp}",
            "not be checked",
        ),
        (
            "org: corp, roles: {a: admin}, claims: {org: hd}",
            "not be checked",
        ),
        ("roles: null", "admin.jwt.roles"),
        ("roles: {a: []}", "admin.jwt.roles.a"),
        (
            "orgs: {example.com: Not A Slug}",
            "admin.jwt.orgs.example.com",
        ),
    ] {
        let output = Folder::with_config(&config(&issuer, fields)).run("check", 1);
        assert!(output.contains(cause), "{fields}: {output}");
        assert!(output.contains("keyward.yaml:1"), "{fields}: {output}");
    }
}

#[test]
fn a_workspace_claim_under_something_that_is_no_object_is_refused() {
    let issuer = Issuer::start();
    let keyward = Keyward::start(&config(&issuer, "claims: {workspace: app.tenant.ws}"));
    for (app, expected) in [
        (json!({"tenant": [{"ws": "w1"}]}), "not an object"),
        (json!({"tenant": r#"{"ws":"w1"}"#}), "not an object"),
        (json!([{"tenant": {"ws": "w1"}}]), "not an object"),
        (json!(false), "not an object"),
        (json!({"tenant": {"ws": "w1"}}), "corp"),
        (json!({"tenant": {"ws": null}}), "corp"),
        (json!({"tenant": null}), "corp"),
        (json!({}), "corp"),
    ] {
        let claims = json!({"org": "corp", "role": "admin", "app": app});
        let found = outcome(&keyward, &issuer, claims);
        assert!(found.contains(expected), "{app}: {found}");
    }
}

#[test]
fn a_token_with_too_many_groups_is_refused_for_its_size() {
    let issuer = Issuer::start();
    let keyward = Keyward::start(&config(&issuer, "roles: {leads: admin}"));
    let in_groups = |count: usize| {
        let mut groups: Vec<_> = (0..count).map(|index| format!("{index:036}")).collect();
        groups.push("leads".into());
        json!({"org": "corp", "role": groups})
    };
    assert_eq!(
        outcome(&keyward, &issuer, in_groups(250)),
        r#"["corp",["admin"]]"#
    );
    let reason = outcome(&keyward, &issuer, in_groups(400));
    assert!(reason.contains("the most is 16384"), "{reason}");

    let page = sign_in_request(&keyward, &issuer.sign(in_groups(250)), "").send();
    assert!(page.body.contains("a session holds up to 11000"));
}

#[test]
fn an_address_under_another_name_must_be_verified_too() {
    let issuer = Issuer::start();
    let namespaced = "https://example.com/email";
    for (name, flag, value, expected) in [
        (namespaced, "email_verified", json!(false), "not verified"),
        (namespaced, "email_verified", json!(null), "not verified"),
        (namespaced, "email_verified", json!(true), "admin"),
        (
            namespaced,
            "https://example.com/email_verified",
            json!(true),
            "admin",
        ),
        ("upn", "email_verified", json!("false"), "not verified"),
        ("upn", "email_verified", json!(null), "admin"),
    ] {
        let mapping = format!("claims: {{role: '{name}'}}, roles: {{ada@example.com: admin}}");
        let keyward = Keyward::start(&config(&issuer, &mapping));
        let address = "ada@example.com";
        let claims = json!({"org": "corp", "email": address, name: address, flag: value});
        let found = outcome(&keyward, &issuer, claims);
        assert!(found.contains(expected), "{name} {flag} {value}: {found}");
    }
}

#[test]
fn a_wildcard_or_a_misspelt_built_in_role_is_a_warning() {
    let issuer = Issuer::start();
    for (fields, warning) in [
        ("roles: {'*': admin}", "no wildcard"),
        ("orgs: {'*.example.com': corp}", "no wildcard"),
        ("roles: {leads: admn}", "Did you mean `admin`?"),
        (
            "roles: {leads: [support, veiwer]}",
            "Did you mean `viewer`?",
        ),
    ] {
        let output = Folder::with_config(&config(&issuer, fields)).run("check", 0);
        assert!(output.contains(warning), "{fields}: {output}");
        assert!(output.contains("keyward.yaml:1"), "{fields}: {output}");
    }
    let own_roles = config(&issuer, "roles: {leads: [admin, reviewer, devops]}");
    Folder::with_config(&own_roles).run("check --strict", 0);
}
