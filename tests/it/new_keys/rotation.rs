//! Renewing a key, and ending its previous secret, in the console.

use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use super::form::{KEYS, start};
use super::{lifetime_in_days, newest_key};
use crate::console_forms::shown_secret;
use crate::harness::{Visitor, wait_until};

const ROUTES: &str = "routes: [{path: /x}]";

#[test]
fn the_keys_page_shows_the_previous_secret_until_its_button_ends_it() {
    let (stack, visitor) = start(ROUTES);
    let old = stack.key(json!({"expires_in": "30d"}));
    let url = format!("{KEYS}/{}", old.id);
    let page = || visitor.get(&url).answers(200).body;
    let rotated = visitor
        .submit(&format!("{url}/rotate"), &[("overlap_seconds", "86400")])
        .answers(200);
    assert_eq!(lifetime_in_days(&newest_key(&stack)), Some(30));
    assert!(page().contains("has not been used since the rotation"));
    stack.get("/x").key(&old).passes();
    wait_until("its use", || page().contains("It was last used"));

    let end = format!("{url}/end-previous-secret");
    assert!(page().contains(&end));
    visitor.submit(&end, &[]).answers(303);
    stack.get("/x").key(&old).refused(401, "key_invalid");
    stack.get("/x").key(shown_secret(&rotated)).passes();
    assert!(!page().contains("previous secret"));
}

#[test]
fn an_expiring_or_expired_key_leads_to_its_renewal() {
    let (stack, visitor) = start(ROUTES);
    let expiry = Timestamp::now() + SignedDuration::from_secs(2);
    let expired = stack.key(json!({"expires_at": expiry.to_string()}));
    let expiring = stack.key(json!({"expires_in": "3d"}));
    let lasting = stack.key(json!({"expires_in": "30d"}));
    wait_until("the expiry", || Timestamp::now() > expiry);
    let page = |id: &str| visitor.get(&format!("{KEYS}/{id}")).answers(200).body;
    assert!(!page(&lasting.id).contains("Renew"));

    for key in [expired, expiring] {
        let renew = format!("{KEYS}/{}/rotate?renew=yes", key.id);
        assert!(page(&key.id).contains(&renew));
        let renewed = visitor.submit(&renew, &[]).answers(200);
        stack.get("/x").key(shown_secret(&renewed)).passes();
        assert_eq!(
            lifetime_in_days(&stack.admin().get(&key.path).ok()),
            Some(90)
        );
    }
}

#[test]
fn a_key_is_not_offered_its_own_renewal() {
    let (stack, _) = start(ROUTES);
    let key = stack.key(json!({"role": "owner", "expires_in": "3d"}));
    let visitor = Visitor::sign_in(&stack.keyward, &key.secret);
    let url = format!("{KEYS}/{}", key.id);

    let page = visitor.get(&url).answers(200).body;
    assert!(page.contains("This key expires in 3 days.") && !page.contains("Renew"));
    let form = visitor
        .get(&format!("{url}/rotate?renew=yes"))
        .answers(200)
        .body;
    assert!(form.contains("overlap_seconds") && !form.contains("expires_in"));
}
