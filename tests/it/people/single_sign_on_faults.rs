//! Single sign-on with a wrong answer, a provider that fails, or a mistake in the config.

use serde_json::json;

use super::provider::{
    CONFIDENTIAL, Callback, MAPPING, Provider, REDIRECT_URL, folder_with, refusal, reload,
    start_request,
};
use super::single_sign_on::operator;
use crate::harness::{ADMIN_TOKEN, Keyward, Visitor};

#[test]
fn an_id_token_must_be_the_providers_and_for_this_client_and_sign_in() {
    let provider = Provider::start();
    let keyward = provider.start_keyward();
    let with = |changes| {
        let mut account = operator();
        account["id_token"] = changes;
        account
    };

    let shared = json!({"aud": ["keyward", "wiki"], "azp": "keyward"});
    provider.sign_in(&keyward, &with(shared));
    let mut forged = with(json!({}));
    forged["unknown_key"] = true.into();
    for (account, cause) in [
        (with(json!({"nonce": "other"})), "another sign-in"),
        (with(json!({"nonce": null})), "another sign-in"),
        (with(json!({"iss": "https://other.test"})), "another issuer"),
        (with(json!({"aud": "wiki"})), "another audience"),
        (with(json!({"aud": ["keyward", "wiki"]})), "azp"),
        (with(json!({"azp": "wiki"})), "azp"),
        (with(json!({"exp": 1_000})), "expired"),
        (with(json!({"sub": null})), "no subject"),
        (with(json!({"sub": "u9"})), "another person"),
        (forged, "no key of the issuer"),
    ] {
        let reason = provider.refusal(&keyward, &account, 403);
        assert!(reason.contains(cause), "{account}: {reason}");
    }
}

#[test]
fn an_answer_counts_only_in_the_browser_that_asked_and_from_the_provider_that_was_asked() {
    let provider = Provider::start();
    let keyward = provider.start_keyward();
    let [ours, theirs] = [(); 2].map(|()| provider.authorize(&keyward, "", &operator()));
    let refused = |target: String, cookie: &str| {
        let cookie = cookie.into();
        refusal(Callback { target, cookie }.to(&keyward), 403)
    };
    let edited = |from: &str, to: &str| refused(ours.target.replace(from, to), &ours.cookie);

    for reason in [
        refused(ours.target.clone(), ""),
        refused(ours.target.clone(), &theirs.cookie),
        refused(ours.target.clone(), &ours.cookie.replace('=', "=A")),
        edited("state=", "gone="),
        edited("state=", "error=Call+555-0100&state=x"),
    ] {
        assert!(reason.contains("did not begin in this browser"), "{reason}");
    }
    for reason in [edited("iss=", "iss=x"), edited("iss=", "gone=")] {
        assert!(
            reason.contains("not from the identity provider"),
            "{reason}"
        );
    }
    assert!(edited("code=", "gone=").contains("no code"));
    // PKCE makes a code useless in another sign-in.
    let (their_code, _) = theirs.target.split_once('&').unwrap();
    let injected = edited(
        "/console/oidc/callback?code=",
        &format!("{their_code}&gone="),
    );
    assert!(injected.contains("invalid_grant"), "{injected}");

    ours.to(&keyward).answers(200);
}

#[test]
fn a_providers_refusal_or_failure_is_explained_and_tokens_still_work() {
    let mut provider = Provider::start();
    let mut keyward = provider.start_keyward();

    let reason = provider.refusal(&keyward, &json!({"error": "<b>Not assigned</b>"}), 403);
    assert!(reason.ends_with("access_denied: &lt;b&gt;Not assigned&lt;/b&gt;"));

    let mut account = operator();
    account["userinfo"] = 500.into();
    account["id_token"] = json!({"groups": ["operators"]});
    let reason = provider.refusal(&keyward, &account, 503);
    assert!(reason.contains("userinfo endpoint") && reason.contains("500"));
    let config = provider.config(CONFIDENTIAL, &format!("{MAPPING}, userinfo: false"));
    let with_slash = format!("{}/", provider.issuer);
    reload(&keyward, &config.replace(&provider.issuer, &with_slash));
    let reason = refusal(start_request(&keyward, ""), 503);
    assert!(reason.contains(&format!("calls itself <code>{}<", provider.issuer)));
    reload(&keyward, &config);
    let visitor = provider.sign_in(&keyward, &account);

    let under_way = provider.authorize(&keyward, "", &account);
    provider.process.signal("KILL");
    provider.process.wait();
    assert!(refusal(under_way.to(&keyward), 503).contains("token endpoint"));
    keyward.logged("token endpoint failed");

    keyward.stop("TERM");
    keyward.start_again();
    assert!(refusal(start_request(&keyward, ""), 503).contains("discovery document"));
    visitor.on(&keyward).get("/console/audit").answers(200);
    Visitor::sign_in(&keyward, ADMIN_TOKEN);
}

#[test]
fn a_name_that_is_an_email_address_must_be_verified() {
    let provider = Provider::start();
    let mapping =
        "scopes: email groups, claims: {sub: email}, platform_admins: {groups: operators}";
    let keyward = Keyward::start_in(&folder_with(&provider.config(CONFIDENTIAL, mapping)), "");
    let mut account = operator();
    provider.sign_in(&keyward, &account);
    account["claims"]["email_verified"] = false.into();
    let reason = provider.refusal(&keyward, &account, 403);
    assert!(reason.contains("not verified"), "{reason}");
}

#[test]
fn an_address_is_not_verified_by_a_flag_that_came_without_it() {
    let provider = Provider::start();
    let mapping = "platform_admins: {email: ada@example.com}";
    let keyward = Keyward::start_in(&folder_with(&provider.config(CONFIDENTIAL, mapping)), "");
    let only_address = json!({"email": "ada@example.com", "email_verified": null});
    let only_flag = json!({"email": null, "email_verified": true});
    let unverified = json!({"email_verified": false});
    for (id_token, userinfo) in [
        (&only_flag, &unverified),
        (&only_flag, &only_address),
        (&only_address, &only_flag),
    ] {
        let mut account = operator();
        account["id_token"] = id_token.clone();
        account["userinfo"] = userinfo.clone();
        let reason = provider.refusal(&keyward, &account, 403);
        assert!(reason.contains("not verified"), "{account}: {reason}");
    }

    let mut account = operator();
    account["id_token"] = only_address;
    provider.sign_in(&keyward, &account);
}

#[test]
fn odd_fields_beside_the_tokens_do_not_fail_a_sign_in() {
    let provider = Provider::start();
    let keyward = provider.start_keyward();
    let mut account = operator();
    account["tokens"] = json!({"expires_in": "3600", "scope": ["openid"], "token_type": null});
    provider.sign_in(&keyward, &account);
}

#[test]
fn a_mistake_in_the_section_is_named_and_no_secret_is_repeated() {
    let good = json!({
        "issuer": "https://id.example.com",
        "client_id": "keyward",
        "redirect_url": REDIRECT_URL,
        "platform_admins": {"groups": "operators"},
    });
    let check = |section, code| {
        let config = json!({"admin": {"oidc": section}}).to_string();
        folder_with(&config).run("check", code)
    };
    check(good.clone(), 0);
    let discovery = "https://id.example.com/.well-known/openid-configuration";
    for (field, value, advice) in [
        ("issuer", json!(discovery), "Keyward adds it"),
        (
            "issuer",
            json!("https://a:Secret1@id.test"),
            "without a user",
        ),
        ("redirect_url", json!("https://a.test"), "The path must be"),
        ("client_secret", json!("Secret1"), "Did you mean"),
        (
            "client_secret_env",
            json!("Secret1"),
            "No environment variable",
        ),
        ("client_secret_file", json!("Secret1"), "cannot be read"),
        (
            "client_auth",
            json!("client_secret_post"),
            "no secret to send",
        ),
        ("parameters", json!({"state": "x"}), "cannot be set"),
        ("platform_admins", json!({}), "tells people apart"),
        (
            "platform_admins",
            json!({"aud": "keyward"}),
            "tells people apart",
        ),
    ] {
        let mut section = good.clone();
        section[field] = value;
        let output = check(section, 1);
        assert!(output.contains(&format!("admin.oidc.{field}")), "{output}");
        assert!(output.contains(advice), "{output}");
        assert!(!output.contains("Secret1"), "{output}");
    }

    let mut section = good.clone();
    section.as_object_mut().unwrap().remove("platform_admins");
    assert!(check(section, 1).contains("Say who may sign in"));

    let mut section = good;
    section["issuer"] = "https://accounts.google.com".into();
    section["platform_admins"] = json!({"email": "ada@example.com"});
    assert!(check(section, 0).contains("Add `hd`"));
}
