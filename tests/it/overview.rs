//! What an operator sees across all customers.

use serde_json::json;

use super::SETUP;
use crate::harness::Keyward;

#[test]
fn a_pet_shops_routes_use_none_of_the_optional_parts() {
    let routes = r#"routes: [{path: "/pets/{id}"}, {path: "/shops/{site:any}"}]"#;
    let keyward = Keyward::start_on(SETUP, routes);
    assert_eq!(
        keyward.admin.get("/v1/features").ok(),
        json!({"use_cases": [], "profiles": [], "sites": false})
    );
}

#[test]
fn any_secret_key_learns_which_optional_parts_the_routes_use() {
    let routes =
        r#"routes: [{path: "/s/{site}", use_case: auth}, {path: /l, live: true, use_case: auth}]"#;
    let keyward = Keyward::start_on(SETUP, routes);
    keyward.workspace("acme", json!({}));
    let client = keyward.client_with_key("acme", json!({}));
    assert_eq!(
        client.get("/v1/features").ok(),
        json!({"use_cases": ["auth"], "profiles": ["live"], "sites": true})
    );
}
