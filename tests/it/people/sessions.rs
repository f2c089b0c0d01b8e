//! Ending the console's sessions.

use serde_json::json;

use crate::console::sign_in_request;
use crate::harness::console::cookies_of;
use crate::harness::{
    ACME, ADMIN_TOKEN, Browser, Condition, Fleet, Issuer, Keyward, LONG_REDIS_TIMEOUT, Setup,
    Visitor, wait_until,
};

const PAGE: &str = "/console/w/acme/keys";
const SIGN_OUT: &str = "/console/sign-out";

#[test]
fn signing_out_ends_every_copy_of_a_session_on_every_replica() {
    let issuer = Issuer::start();
    let config = format!("{LONG_REDIS_TIMEOUT}admin: {{jwt: {{{}}}}}", issuer.trust());
    let fleet = Fleet::<2>::start(&config);
    let [first, second] = fleet.replicas.each_ref().map(|stack| &stack.keyward);
    let key = first.key_in("acme", json!({"permissions": ["admin"]}));
    let jwt = issuer.sign(json!({"org": "default", "role": "admin"}));

    for token in [ADMIN_TOKEN, &key.secret, &jwt] {
        let [owner, other_browser] = [(); 2].map(|()| Visitor::sign_in(first, token));
        let copy = owner.on(second);
        let form = copy.form(&format!("{PAGE}/new"), &[("name", "late")]);

        owner.post(SIGN_OUT, &[]).answers(303);
        for request in [owner.get(PAGE), copy.get(PAGE), form(&copy)] {
            let response = request.answers(303);
            let location = response.header("location").unwrap();
            assert!(location.starts_with("/console/sign-in"), "{location}");
        }
        other_browser.on(second).get(PAGE).answers(200);
    }
}

#[test]
fn without_its_database_a_replica_neither_honours_a_session_nor_claims_to_have_ended_it() {
    let fleet = Fleet::<1>::start(LONG_REDIS_TIMEOUT);
    let keyward = &fleet.replicas[0].keyward;
    let visitor = Visitor::sign_in(keyward, ADMIN_TOKEN);

    fleet.links[0].set(Condition::Cut);
    visitor.get(PAGE).answers(503);
    let failed = visitor.post(SIGN_OUT, &[]).answers(503);
    assert!(failed.body.contains("You are still signed in"));
    assert_eq!(cookies_of(&failed), "");

    fleet.links[0].set(Condition::Healthy);
    wait_until("the database", || visitor.get(PAGE).send().status == 200);
    wait_until("the sign-out", || {
        visitor.post(SIGN_OUT, &[]).send().status == 303
    });
    visitor.get(PAGE).answers(303);
}

#[test]
fn signing_in_again_ends_the_session_that_the_browser_had() {
    let keyward = Keyward::start("routes: []");
    let earlier = Visitor::sign_in(&keyward, ADMIN_TOKEN);
    let again = |token| sign_in_request(&keyward, token, "").header("cookie", &earlier.cookie);

    again("mistyped").answers(403);
    earlier.get("/console/plans").answers(200);
    again(ADMIN_TOKEN).answers(303);
    earlier.get("/console/plans").answers(303);
}

#[test]
fn an_actor_keeps_their_newest_hundred_sessions() {
    for setup in [Setup::Sqlite, Setup::Postgres] {
        let keyward = Keyward::start_on(setup, "routes: []");
        keyward.workspace("acme", json!({}));
        let key = keyward.key_in("acme", json!({"permissions": ["admin"]}));
        let of_another_actor = Visitor::sign_in(&keyward, &key.secret);
        let sessions: Vec<_> = (0..103)
            .map(|_| Visitor::sign_in(&keyward, ADMIN_TOKEN))
            .collect();

        sessions[2].get(PAGE).answers(303);
        sessions[10].get(PAGE).answers(200);
        of_another_actor.get(PAGE).answers(200);
        assert!(keyward.query("SELECT actor FROM console_sessions").len() <= 101);
    }
}

#[test]
fn a_namesake_in_another_organization_ends_nobodys_session() {
    let issuer = Issuer::start();
    let keyward = Keyward::start(&format!("admin: {{jwt: {{{}}}}}", issuer.trust()));
    keyward
        .admin
        .post("/v1/orgs", json!({"slug": "rival"}))
        .created();
    let [ours, theirs] = ["default", "rival"]
        .map(|org| issuer.sign(json!({"sub": "ada", "org": org, "role": "admin"})));
    let visitor = Visitor::sign_in(&keyward, &ours);
    for _ in 0..101 {
        Visitor::sign_in(&keyward, &theirs);
    }
    visitor.get("/console/plans").answers(200);
}

#[test]
fn a_session_that_was_refused_does_not_come_back_with_its_key() {
    let keyward = Keyward::start("routes: []");
    keyward.workspace("acme", json!({}));
    let key = keyward.key_in("acme", json!({"permissions": ["admin"]}));
    let visitor = Visitor::sign_in(&keyward, &key.secret);

    keyward.revoke(&key);
    visitor.get(PAGE).answers(303);
    keyward
        .admin
        .post(&format!("{}/restore", key.path), json!({}))
        .ok();
    visitor.get(PAGE).answers(303);
}

#[test]
fn a_key_of_a_suspended_workspace_can_still_sign_out() {
    let keyward = Keyward::start("routes: []");
    keyward.workspace("acme", json!({}));
    let key = keyward.key_in("acme", json!({"permissions": ["admin"]}));
    let visitor = Visitor::sign_in(&keyward, &key.secret);

    keyward
        .admin
        .patch(ACME, json!({"status": "suspended"}))
        .ok();
    let page = visitor.get(PAGE).answers(403).body;
    assert!(
        page.contains("is suspended") && page.contains(SIGN_OUT),
        "{page}"
    );
    visitor.post(SIGN_OUT, &[]).answers(303);
    visitor.get(PAGE).answers(303);
}

#[test]
fn a_link_from_another_site_opens_its_page_for_somebody_who_is_signed_in() {
    let keyward = Keyward::start("routes: []");
    let browser = Browser::start();
    let follow_link = || {
        browser.open("data:text/html,A page with no site of its own");
        browser.run(&format!(
            "location = '{}/console/plans'",
            keyward.admin_url()
        ));
    };

    follow_link();
    browser.at("Sign in to Keyward");
    browser.fill(
        "Admin token, JWT or secret key",
        &format!("{ADMIN_TOKEN}\n"),
    );
    browser.at("Plans");
    follow_link();
    browser.at("Plans");
}
