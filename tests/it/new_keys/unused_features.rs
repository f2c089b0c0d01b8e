//! The console's forms offer only what the config's routes use, and lose nothing that they hide.

use serde_json::json;

use super::form::{KEYS, NEW_KEY, start};
use crate::harness::console::form_fields;
use crate::harness::{ACME, Visitor};

const PET_SHOP: &str = "routes: [{path: /pets, permission: 'pets:read'}]";

fn profile_fields(visitor: &Visitor, page: &str) -> Vec<String> {
    let page = visitor
        .get(&format!("/console/w/acme/profiles/{page}"))
        .answers(200);
    let names = form_fields(&page).into_iter().map(|(name, _)| name);
    names
        .filter_map(|name| Some(name.strip_prefix("profile.")?.split_once('.')?.1.to_owned()))
        .collect()
}

#[test]
fn a_pet_shop_is_offered_no_use_case_profile_or_site() {
    let (stack, visitor) = start(PET_SHOP);
    let key = format!("{KEYS}/{}", stack.key(json!({})).id);
    let content = |url: &str| {
        let page = visitor.get(url).answers(200).body;
        page.split_once("<main").unwrap().1.to_lowercase()
    };
    let roles = "/console/w/acme/roles";
    let edit = format!("{key}/edit");
    let new_role = format!("{roles}/new");
    for url in [
        NEW_KEY,
        &key,
        &edit,
        roles,
        &new_role,
        "/console/plans",
        "/console/plans/new",
    ] {
        let page = content(url);
        for word in [
            "use case",
            "active_match_data",
            "profile",
            "sites",
            "redirect",
        ] {
            assert!(!page.contains(word), "{word} at {url}");
        }
    }
    for page in ["historical", "historical/new", "live", "live/new"] {
        let page = content(&format!("/console/w/acme/profiles/{page}"));
        assert!(!page.contains("player") && !page.contains("leaderboards"));
    }
}

#[test]
fn a_profile_is_offered_the_types_of_the_routes_and_what_it_restricts_already() {
    let (stack, visitor) = start(
        "profiles: {historical: {types: [pet, owner, unused]}}
routes: [{path: /pets, data_type: pet, nested: {/owner: owner}}, {path: /feed, live: true}]",
    );
    assert_eq!(profile_fields(&visitor, "historical/new"), ["pet", "owner"]);
    assert_eq!(profile_fields(&visitor, "live/new"), [""; 0]);

    let document = json!({"version": 1, "enabled": true, "identity_redaction": {"deviceId": true}});
    let profiles = format!("{ACME}/profiles/historical");
    let made = stack
        .admin()
        .post(&profiles, json!({"name": "p", "profile": document}))
        .created();
    let edit = format!("historical/{}/edit", made["id"].as_str().unwrap());
    assert_eq!(
        profile_fields(&visitor, &edit),
        ["pet", "owner", "deviceId"]
    );
}

#[test]
fn an_edit_keeps_what_its_form_hides() {
    let (stack, visitor) = start(PET_SHOP);
    let admin = stack.admin();
    let key = stack.key(json!({
        "use_cases": {"auth": true, "data_api": false},
        "live_scope": "team",
        "historical_profile": "none",
        "redirect_uris": ["https://pets.example/back"],
    }));
    stack
        .keyward
        .put_plan("small", json!({"max_sites": 2, "max_keys": 1}));
    let site = json!({"id": "shop", "name": "Shop", "require_key": true});
    admin.post(&format!("{ACME}/sites"), site).created();
    let role = json!({"grants": [{"sites": ["shop"], "permissions": ["a:b"]}]});
    admin.put(&format!("{ACME}/roles/clerk"), role).ok();

    let key_path = format!("keys/{}", key.id);
    let in_acme = |path: &str| (format!("/console/w/acme/{path}"), format!("{ACME}/{path}"));
    let plan = (
        "/console/plans/small".to_owned(),
        "/v1/plans/small".to_owned(),
    );
    for ((page, item), field, typed, stored) in [
        (in_acme(&key_path), "name", "b", json!("b")),
        (in_acme("sites/shop"), "name", "b", json!("b")),
        (in_acme("roles/clerk"), "permissions", "c:d", json!(["c:d"])),
        (plan, "max_keys", "9", json!(9)),
    ] {
        let mut expected = admin.get(&item).ok();
        expected[field] = stored;
        let fields = [(field, typed), ("_confirmed", "yes")];
        visitor
            .submit(&format!("{page}/edit"), &fields)
            .answers(303);
        assert_eq!(admin.get(&item).ok(), expected);
    }
}
