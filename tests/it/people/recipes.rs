//! The recipes of `docs/identity-providers.md`, each with tokens of its provider's shape.

use serde_json::{Value, json};

use super::provider::{Provider, folder_with, name_of};
use crate::harness::console::between;
use crate::harness::{Client, Folder, Issuer, Keyward, Visitor};

/// The example of this section of `admin` under a provider's heading.
fn documented_config(heading: &str, section: &str) -> &'static str {
    let page = include_str!("../../../docs/identity-providers.md");
    let text = between(page, &format!("\n## {heading}\n"), "\n## ")[0];
    let start = format!("admin:\n  {section}:");
    let mut examples = between(text, "```yaml\n", "```").into_iter();
    examples.find(|yaml| yaml.starts_with(&start)).unwrap()
}

/// A server with a recipe's config, in which only the source of the keys is changed.
struct Recipe {
    keyward: Keyward,
    issuer: Issuer,
    /// Those of an admin of `corp`.
    claims: Value,
}

impl Recipe {
    /// Also checks that these claims make an admin.
    fn start(heading: &str, claims: Value) -> Self {
        let config = documented_config(heading, "jwt");
        let url = between(config, "jwks_url: ", "\n")[0];
        let config = config.replace(&format!("jwks_url: {url}"), "jwks_file: jwks.json");
        let issuer = Issuer::start();
        let folder = Folder::with_config(&config);
        folder.write("jwks.json", issuer.jwks().to_string());
        let keyward = Keyward::start_in(&folder, "");
        keyward.put_plan("default", json!({}));
        let org = json!({"slug": "corp"});
        keyward.admin.post("/v1/orgs", org).created();

        Visitor::sign_in(&keyward, &issuer.sign(claims.clone()));
        let recipe = Self {
            keyward,
            issuer,
            claims,
        };
        let workspace = super::create_workspace(&recipe.with(json!({})), "acme").created();
        assert_eq!(workspace["org"], "corp");
        recipe
    }

    /// A client whose token differs from the admin's in these claims. A null leaves one out.
    fn with(&self, changes: Value) -> Client {
        let mut claims = self.claims.clone();
        for (name, value) in changes.as_object().unwrap() {
            claims[name] = value.clone();
        }
        super::person(&self.keyward, &self.issuer, claims)
    }

    #[track_caller]
    fn assert_viewer(&self, changes: Value) {
        let viewer = self.with(changes);
        assert_eq!(viewer.get("/v1/me").ok()["roles"], json!(["viewer"]));
        super::create_workspace(&viewer, "more").refused(403, "insufficient_permissions");
    }

    #[track_caller]
    fn assert_refused(&self, changes: Value, cause: &str) {
        let refusal = self.with(changes).get("/v1/me").refused(401, "key_invalid");
        assert!(refusal.body.contains(cause), "{}", refusal.body);
    }
}

#[test]
fn keycloak() {
    let recipe = Recipe::start(
        "Keycloak",
        json!({
            "iss": "https://sso.example.com/realms/staff",
            "aud": ["keyward", "account"],
            "sub": "0b7e5c1a-92d4-4f36-8a5b-6e3d1c9f7a20",
            "typ": "Bearer",
            "azp": "portal",
            "realm_access": {"roles": ["default-roles-staff", "offline_access", "admin"]},
            "resource_access": {
                "keyward": {"roles": ["viewer", "admin"]},
                "account": {"roles": ["manage-account", "view-profile"]},
            },
        }),
    );
    recipe.assert_viewer(json!({"resource_access": {"keyward": {"roles": ["viewer"]}}}));
    let of_another_client = json!({"resource_access": {"wiki": {"roles": ["admin"]}}});
    recipe.assert_refused(of_another_client, "resource_access.keyward.roles");
    recipe.assert_refused(json!({"aud": "account"}), "another audience");
}

#[test]
fn auth0() {
    let recipe = Recipe::start(
        "Auth0",
        json!({
            "iss": "https://example.eu.auth0.com/",
            "aud": ["https://keyward.example.com", "https://example.eu.auth0.com/userinfo"],
            "sub": "auth0|65f1c0de4b7a9e2d8c3f5a61",
            "scope": "openid profile",
            "org_id": "org_W3cPq8Zr5TnV1xLd",
            "https://example.com/roles": ["Billing", "Keyward Admin"],
        }),
    );
    recipe.assert_viewer(json!({"https://example.com/roles": ["Keyward Viewer", "admin"]}));
    recipe.assert_refused(json!({"https://example.com/roles": []}), "gives no role");
    recipe.assert_refused(json!({"org_id": "org_other"}), "no organization");
    recipe.assert_refused(json!({"org_id": null}), "org_id");
}

#[test]
fn entra_id() {
    let tenant = "7d1f0c52-3b6a-4e89-9a41-c5e2b8d07f63";
    let person = "e41b9d06-7c25-4a83-b1f9-3d8a60c2e574";
    let recipe = Recipe::start(
        "Entra ID",
        json!({
            "iss": format!("https://login.microsoftonline.com/{tenant}/v2.0"),
            "aud": "2c94e7a1-58d3-4b0f-8e26-91af4d6c3b75",
            "sub": "Qm3xT8vLr0aZk5YpN2wHc7uEj9sBd4gF1iOo6eKqXyA",
            "oid": person,
            "tid": tenant,
            "ver": "2.0",
            "scp": "access_as_user",
            "roles": ["Keyward.Admin"],
            "_claim_names": {"groups": "src1"},
        }),
    );
    assert_eq!(recipe.with(json!({})).get("/v1/me").ok()["sub"], person);
    recipe.assert_viewer(json!({"roles": ["Keyward.Viewer"]}));
    recipe.assert_refused(json!({"roles": null}), "`roles`");
    // All tenants share Microsoft's keys.
    let other = "9188040d-6c67-4c5b-b112-36a304b66dad";
    let issuer = format!("https://login.microsoftonline.com/{other}/v2.0");
    recipe.assert_refused(json!({"iss": issuer, "tid": other}), "another issuer");
}

#[test]
fn okta() {
    let recipe = Recipe::start(
        "Okta",
        json!({
            "ver": 1,
            "iss": "https://example.okta.com/oauth2/default",
            "aud": "api://default",
            "sub": "ada@example.com",
            "cid": "0oa4hq7zt2LmX9cVb5d7",
            "uid": "00u8rk3wn6PsY1eGa5d7",
            "scp": ["openid"],
            "groups": ["Everyone", "keyward-admins"],
        }),
    );
    recipe.assert_viewer(json!({"groups": ["Everyone", "keyward-viewers"]}));
    recipe.assert_refused(json!({"groups": ["Everyone", "admin"]}), "gives no role");
    recipe.assert_refused(json!({"iss": "https://example.okta.com"}), "another issuer");
}

#[test]
fn google() {
    let recipe = Recipe::start(
        "Google",
        json!({
            "iss": "https://accounts.google.com",
            "aud": "123456789012-example.apps.googleusercontent.com",
            "azp": "123456789012-example.apps.googleusercontent.com",
            "sub": "104729361850273649182",
            "hd": "example.com",
            "email": "ada@example.com",
            "email_verified": true,
        }),
    );
    recipe.assert_viewer(json!({"email": "grace@example.com", "iss": "accounts.google.com"}));
    recipe.assert_viewer(json!({"email": "grace@example.com", "email_verified": "true"}));
    recipe.assert_refused(json!({"email": "intern@example.com"}), "gives no role");
    recipe.assert_refused(json!({"hd": null}), "`hd`");
    recipe.assert_refused(json!({"hd": "example.com.test"}), "no organization");
    for flag in [json!(false), json!("false"), json!(null)] {
        recipe.assert_refused(json!({"email_verified": flag}), "not verified");
    }
}

#[test]
fn cognito() {
    let client = "5k2v8n1q7r4t0w3y6b9d2f5h8j";
    let recipe = Recipe::start(
        "Cognito",
        json!({
            "iss": "https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_Ab12Cd34E",
            "aud": null,
            "client_id": client,
            "sub": "52c5a4e4-f0b1-70d3-6e8a-1b9c7d3f2a06",
            "token_use": "access",
            "username": "ada",
            "cognito:groups": ["eu-west-1_Ab12Cd34E_Google", "keyward-admins"],
        }),
    );
    recipe.assert_viewer(json!({"cognito:groups": ["keyward-viewers"]}));
    recipe.assert_refused(json!({"cognito:groups": null}), "cognito:groups");
    recipe.assert_refused(json!({"client_id": "other", "aud": client}), "audience");
    let id_token = json!({"client_id": null, "aud": client, "token_use": "id"});
    recipe.assert_refused(id_token, "no audience in `client_id`");
}

#[test]
fn single_sign_on_with_each_providers_claims() {
    let provider = Provider::start();
    let person = json!({"sub": "u1", "email": "ada@example.com", "email_verified": true});
    let entra = json!({
        "preferred_username": "ada@example.com",
        "email": "ada@example.com",
        "roles": ["Keyward.Operator"],
    });
    let auth0 = json!({"https://example.com/roles": ["Keyward Operator"]});
    for (heading, place, claims) in [
        (
            "Keycloak",
            "id_token",
            json!({"groups": ["/keyward-operators"], "azp": "keyward"}),
        ),
        ("Auth0", "id_token", auth0),
        ("Entra ID", "id_token", entra),
        ("Okta", "userinfo", json!({"groups": ["keyward-operators"]})),
        (
            "Google",
            "id_token",
            json!({"hd": "example.com", "azp": "keyward"}),
        ),
        ("Dex", "id_token", json!({"groups": ["example:platform"]})),
    ] {
        let config = documented_config(heading, "oidc");
        let line = |field: &str| {
            format!(
                "{field}: {}",
                between(config, &format!("{field}: "), "\n")[0]
            )
        };
        let posts_secret = config.contains("client_secret_post");
        let client = if posts_secret { "posting" } else { "keyward" };
        let config = config
            .replace(&line("issuer"), &format!("issuer: {}", provider.issuer))
            .replace(&line("client_id"), &format!("client_id: {client}"));
        let keyward = Keyward::start_in(&folder_with(&config), "");

        let mut account = json!({"claims": person});
        provider.refusal(&keyward, &account, 403);
        account[place] = claims;
        let name = name_of(&provider.sign_in(&keyward, &account));
        assert_eq!(name, "admin:ada@example.com", "{heading}");
    }
}
