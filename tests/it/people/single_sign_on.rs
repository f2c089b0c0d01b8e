//! Signing in to the console at an OpenID provider.

use serde_json::{Value, json};

use super::provider::{
    CLIENT_SECRET, CONFIDENTIAL, MAPPING, Provider, folder_with, name_of, refusal, reload,
    start_request,
};
use crate::harness::{
    ADMIN_TOKEN, Browser, Client, Keyward, LONG_REDIS_TIMEOUT, Postgres, Redis, Visitor,
};

pub fn operator() -> Value {
    json!({"claims": {
        "sub": "u1",
        "email": "ada@example.com",
        "email_verified": true,
        "groups": ["everyone", "operators"],
    }})
}

#[test]
fn an_operator_signs_in_works_and_signs_out_in_a_browser() {
    let keyward = Keyward::start_in(&folder_with("routes: []"), "");
    let url = keyward.admin_url();
    let provider = Provider::redirecting_to(&format!("{url}/console/oidc/callback"));
    reload(&keyward, &provider.config(CONFIDENTIAL, MAPPING));

    let browser = Browser::start();
    browser.open(&format!("{url}/console/orgs/new"));
    browser.at("Sign in to Keyward");
    browser.click("Continue with single sign-on");
    browser.at("Provider");
    browser.fill("Account", &format!("{}\n", operator()));
    browser.at("New organization");
    assert_eq!(browser.texts(".who span"), ["admin:ada@example.com"]);
    assert_eq!(browser.run("return document.cookie"), "");
    browser.click("Sign out");
    browser.at("Sign in to Keyward");

    // The provider still knows the browser, and sends it straight back.
    browser.open(&format!("{url}/console/plans"));
    browser.click("Continue with single sign-on");
    browser.at("Plans");
    assert_eq!(keyward.query("SELECT actor FROM console_sessions").len(), 1);
    assert_eq!(browser.console_errors(), [""; 0]);
}

#[test]
fn a_sign_in_begins_on_one_replica_and_ends_on_another_under_the_persons_name() {
    let provider = Provider::start();
    let postgres = Postgres::new();
    let redis = Redis::start();
    let config = provider.config(CONFIDENTIAL, MAPPING) + LONG_REDIS_TIMEOUT;
    let [first, second] = [(); 2].map(|()| {
        let folder = folder_with(&config)
            .env("KEYWARD_DATABASE_URL", postgres.url())
            .env("KEYWARD_REDIS_URL", redis.url());
        Keyward::start_in(&folder, "")
    });

    let callback = provider.authorize(&first, "/console/plans", &operator());
    let response = callback.to(&second).answers(200);
    assert_eq!(response.header("refresh"), Some("0; url=/console/plans"));
    for cookie in response.all("set-cookie") {
        assert!(cookie.contains("; HttpOnly; ") && cookie.contains("; Secure; "));
    }
    let visitor = Visitor::with_cookies_of(&first, &response);
    visitor
        .submit("/console/orgs/new", &[("slug", "corp"), ("name", "Corp")])
        .answers(303);
    let audit = first.admin.get("/v1/audit").ok();
    assert_eq!(audit["items"][0]["actor"], "admin:ada@example.com");

    visitor.post("/console/sign-out", &[]).answers(303);
    visitor.on(&second).get("/console/plans").answers(303);
    assert!(refusal(callback.to(&first), 403).contains("invalid_grant"));
}

#[test]
fn claims_decide_who_a_person_is_and_what_they_reach() {
    let provider = Provider::start();
    let keyward = provider.start_keyward();

    // The library gives `groups` and `workspace` at userinfo only.
    let lead = json!({"claims": {"sub": "u2", "groups": ["leads"], "workspace": "acme"}});
    let lead = provider.sign_in(&keyward, &lead);
    assert_eq!(name_of(&lead), "user:u2");
    lead.get("/console/w/acme/keys").answers(200);
    lead.get("/console/w/labs/keys").answers(404);
    lead.get("/console/audit").answers(403);

    let mut signed_as_staff = operator();
    signed_as_staff["id_token"] = json!({"groups": ["staff"]});
    let staff = provider.sign_in(&keyward, &signed_as_staff);
    assert_eq!(name_of(&staff), "user:ada@example.com");
    staff.get("/console/w/acme/keys").answers(403);

    let mut unverified = operator();
    unverified["claims"]["email_verified"] = false.into();
    let mut verified_for_another = operator();
    verified_for_another["id_token"] = json!({"email": "grace@example.com"});
    for account in [unverified, verified_for_another] {
        assert_eq!(name_of(&provider.sign_in(&keyward, &account)), "admin:u1");
    }

    let stranger = json!({"claims": {"sub": "u3", "groups": ["everyone", "admin"]}});
    let reason = provider.refusal(&keyward, &stranger, 403);
    assert!(reason.contains("gives no role"), "{reason}");

    // Far more than cookies could hold.
    let mut busy = operator();
    let groups = busy["claims"]["groups"].as_array_mut().unwrap();
    groups.extend((0..1_000).map(|n| json!(format!("{n:036}"))));
    assert!(provider.sign_in(&keyward, &busy).cookie.len() < 300);
}

#[test]
fn a_session_outlasts_its_id_token_for_eight_hours() {
    let provider = Provider::start();
    let folder = folder_with(&provider.config(CONFIDENTIAL, MAPPING)).with_fake_clock();
    let keyward = Keyward::start_in(&folder, "");
    let visitor = provider.sign_in(&keyward, &operator());
    let abandoned = provider.authorize(&keyward, "", &operator());

    folder.set_clock_ahead(8 * 3600 - 600);
    visitor.get("/console/plans").answers(200);
    assert!(refusal(abandoned.to(&keyward), 403).contains("took too long"));
    folder.set_clock_ahead(8 * 3600);
    visitor.get("/console/plans").answers(303);

    Visitor::sign_in(&keyward, ADMIN_TOKEN);
    let actors = keyward.query("SELECT actor FROM console_sessions");
    assert_eq!(actors, ["admin-token"]);
}

#[test]
fn a_reload_applies_to_sessions_and_sign_ins_that_are_under_way() {
    let provider = Provider::start();
    let keyward = provider.start_keyward();
    let visitor = provider.sign_in(&keyward, &operator());
    let under_way = provider.authorize(&keyward, "", &operator());

    let demoted = "claims: {role: groups}, org: default, roles: {operators: viewer}";
    reload(&keyward, &provider.config(CONFIDENTIAL, demoted));
    assert_eq!(name_of(&visitor), "user:ada@example.com");
    visitor.get("/console/audit").answers(403);

    reload(&keyward, &provider.config("client_id: public", MAPPING));
    visitor.get("/console/plans").answers(303);
    assert!(refusal(under_way.to(&keyward), 403).contains("was changed"));
    let of_public_client = provider.sign_in(&keyward, &operator());
    of_public_client.get("/console/audit").answers(200);

    reload(&keyward, "routes: []");
    of_public_client.get("/console/plans").answers(303);
    start_request(&keyward, "").answers(404);
    under_way.to(&keyward).answers(404);
    let page = Client::new(keyward.addr("admin")).get("/console/sign-in");
    assert!(!page.answers(200).body.contains("single sign-on"));
}

#[test]
fn a_secret_in_a_file_is_read_at_each_sign_in_and_never_shown() {
    let provider = Provider::start();
    let client = "client_id: posting, client_secret_file: secret, client_auth: client_secret_post";
    let folder = folder_with(&provider.config(client, MAPPING));
    folder.write("secret", "an-outdated-secret");
    let keyward = Keyward::start_in(&folder.clone().env("KEYWARD_LOG", "debug"), "");
    assert!(
        provider
            .refusal(&keyward, &operator(), 403)
            .contains("invalid_client")
    );

    folder.write("secret", format!("{CLIENT_SECRET}\n"));
    provider.sign_in(&keyward, &operator());
    let requests = provider.process.log();
    assert!(requests.contains("token request with authorization: false"));
    assert!(!requests.contains("token request with authorization: true"));

    folder.write("secret", "");
    provider.refusal(&keyward, &operator(), 503);
    keyward.logged("client_secret_file");
    for secret in ["an-outdated-secret", "s3cr3t", "eyJ"] {
        assert!(!keyward.log().contains(secret), "{secret}");
    }
}

#[test]
fn the_request_has_pkce_and_the_configured_scopes_and_leads_back_only_into_the_console() {
    let provider = Provider::start();
    let mapping = format!("{MAPPING}, parameters: {{prompt: login}}");
    let keyward = Keyward::start_in(&folder_with(&provider.config(CONFIDENTIAL, &mapping)), "");

    let page = Client::new(keyward.addr("admin")).get("/console/sign-in");
    let link = "href=\"https://keyward.example.com/console/oidc/start?";
    assert!(page.answers(200).body.contains(link));
    let start = start_request(&keyward, "").answers(303);
    for parameter in [
        "&code_challenge_method=S256",
        "&scope=openid+email+profile+groups",
        "&prompt=login",
    ] {
        assert!(start.header("location").unwrap().contains(parameter));
    }
    let too_long = format!("/console/{}", "a".repeat(4_000));
    for next in [
        "//other.test/console/",
        "https://other.test",
        "/console/%5Cother.test",
        "/console/%0D%0Aa:b",
        &too_long,
    ] {
        let response = provider.authorize(&keyward, next, &operator()).to(&keyward);
        let response = response.answers(200);
        assert_eq!(response.header("refresh"), Some("0; url=/console"));
    }
}
