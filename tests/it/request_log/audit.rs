//! The audit log's filters take what an admin would type.

use serde_json::{Value, json};

use super::{SETUP, every_page};
use crate::harness::console::between;
use crate::harness::{ACME, ADMIN_TOKEN, Issuer, Key, Keyward, Visitor, start_with_tenants};

/// In `acme`, the admin token makes the key `Deploy`, that makes `Shop`, and the person `ada`
/// gives `Shop` credits, revokes it and adds a role.
fn start_with_history() -> (Keyward, Key, Key) {
    let issuer = Issuer::start();
    let keyward = start_with_tenants(SETUP, &issuer, "");
    keyward.key_in("labs", json!({"name": "Shop"}));
    let deploy = keyward.key_in("acme", json!({"name": "Deploy", "permissions": ["admin"]}));
    let as_deploy = keyward.admin.with_bearer(&deploy.secret);
    let shop = as_deploy.post(&format!("{ACME}/keys"), json!({"name": "Shop"}));
    let shop = Key::issued("acme", &shop.created());

    let token = issuer.sign(json!({"sub": "ada", "org": "corp", "role": "owner"}));
    let ada = keyward.admin.with_bearer(&token);
    let grant = json!({"amount": 5, "key_id": shop.id, "idempotency_key": "a"});
    ada.post(&format!("{ACME}/credits"), grant).created();
    ada.request("POST", &format!("{}/revoke", shop.path)).ok();
    ada.put(&format!("{ACME}/roles/support"), json!({})).ok();
    (keyward, deploy, shop)
}

/// The actions of the entries that the query finds, read a few at a time.
fn actions(keyward: &Keyward, log: &str, query: &str) -> String {
    let entries = every_page(&keyward.admin, &format!("{log}/audit?limit=2&{query}"));
    let actions = entries
        .iter()
        .map(|entry| entry["action"].as_str().unwrap());
    actions.collect::<Vec<_>>().join(" ")
}

#[test]
fn filters_take_ids_names_and_kinds_and_combine() {
    let (keyward, deploy, shop) = start_with_history();
    let prefix = &shop.secret[..10];
    let by_ada = "role.created key.revoked credits.granted";
    let about_shop = "key.revoked credits.granted key.created";
    let about_keys = "key.revoked key.created key.created";
    for (query, expected) in [
        ("actor=user:ada".into(), by_ada),
        ("actor=+ada+".into(), by_ada),
        ("actor=ad".into(), ""),
        ("actor=admin-token".into(), "key.created workspace.created"),
        (format!("actor=key:{}", deploy.id), "key.created"),
        (format!("actor={}", deploy.id), "key.created"),
        ("actor=deploy".into(), "key.created"),
        ("action=key.revoked".into(), "key.revoked"),
        ("action=key".into(), about_keys),
        ("action=Key.*".into(), about_keys),
        (format!("target={}", shop.id), about_shop),
        (format!("target={prefix}"), about_shop),
        ("target=shop".into(), about_shop),
        ("target=sho".into(), ""),
        ("target=%25".into(), ""),
        ("target=support".into(), "role.created"),
        ("target=Shop&actor=ada&action=key".into(), "key.revoked"),
    ] {
        assert_eq!(actions(&keyward, ACME, &query), expected, "{query}");
    }
    for (query, expected) in [
        ("action=org", "org.created org.created"),
        ("target=globex&actor=admin-token", "workspace.created"),
        ("action=key", ""),
    ] {
        assert_eq!(actions(&keyward, "/v1", query), expected, "{query}");
    }
}

#[test]
fn both_ends_of_a_range_are_included() {
    let (keyward, ..) = start_with_history();
    // The last millisecond of 1 March 2026, and the first of the next day.
    keyward.query("UPDATE audit SET at = 1772409599999 WHERE action = 'credits.granted'");
    keyward.query("UPDATE audit SET at = 1772409600000 WHERE action = 'role.created'");
    for (query, expected) in [
        ("to=2026-03-01", "credits.granted"),
        ("from=2026-03-02&to=2026-03-02", "role.created"),
        (
            "from=2026-03-01T23:59:59.999Z&to=2026-03-02T00:00:00Z",
            "role.created credits.granted",
        ),
        ("actor=ada&from=2026-03-03", "key.revoked"),
    ] {
        assert_eq!(actions(&keyward, ACME, query), expected, "{query}");
    }
}

#[test]
fn a_name_is_found_among_many_that_hold_it_unless_too_many_keys_share_it() {
    let (keyward, ..) = start_with_history();
    let row = |n: u32| {
        let name = if n < 21 {
            "Twin".into()
        } else {
            format!("Deploy {n}")
        };
        json!({"name": name, "sha256": format!("{n:064x}")})
    };
    let rows: Vec<Value> = (0..130).map(row).collect();
    let import = format!("{ACME}/keys/import");
    keyward.admin.post(&import, json!({"keys": rows})).ok();

    assert_eq!(actions(&keyward, ACME, "target=deploy"), "key.created");
    let twins = keyward.admin.get(&format!("{ACME}/audit?target=Twin"));
    twins.invalid(&["target"]);
}

#[test]
fn each_bad_filter_is_named() {
    let keyward = Keyward::start_on(SETUP, "routes: []");
    let ask = |query: &str| keyward.admin.get(&format!("/v1/audit?{query}"));
    ask("actor=&action=x&target=%00&to=soon").invalid(&["actor", "action", "target", "to"]);
    ask("from=2027-01-02&to=2027-01-01").invalid(&["from"]);
    let reason = ask("action=key.revoke").answers(400).reason();
    assert!(reason.ends_with("Did you mean `key.revoked`?"), "{reason}");
}

#[test]
fn a_rows_actor_and_target_lead_to_their_filters_in_the_console() {
    let (keyward, deploy, shop) = start_with_history();
    let visitor = Visitor::sign_in(&keyward, ADMIN_TOKEN);
    let log = "/console/w/acme/audit";
    let shown = |url: &str| {
        let page = visitor.get(url).answers(200).body;
        between(&page, "<code class=\"tight\">", "<").join(" ")
    };

    let page = visitor.get(log).answers(200).body;
    let by_deploy = super::link(&page, "key: Deploy");
    assert_eq!(by_deploy, format!("{log}?actor=key%3A{}", deploy.id));
    assert_eq!(shown(&by_deploy), "key.created");
    let about_shop = "key.revoked credits.granted key.created";
    assert_eq!(shown(&super::link(&page, "Shop")), about_shop);
    assert_eq!(
        shown(&format!("{log}?action=role&actor=&to=")),
        "role.created"
    );

    let pasted = visitor.get(&format!("{log}?target={shop}")).answers(303);
    let by_prefix = format!("{log}?target={}", &shop.secret[..10]);
    assert_eq!(pasted.header("location"), Some(&*by_prefix));
    let refused = visitor.get(&format!("{log}?from=soon")).answers(400).body;
    assert!(refused.contains("Expected a date") && refused.contains("value=\"soon\""));
}
