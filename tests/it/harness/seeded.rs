//! Servers that already hold the data which the tests of several files start from.

use serde_json::json;

use super::{Folder, Issuer, Keyward, Setup};

/// A server that trusts `issuer` for admins, with the workspaces `acme` and `labs` in the
/// organization `corp`, and `globex` in `rival`.
pub fn start_with_tenants(setup: Setup, issuer: &Issuer, config: &str) -> Keyward {
    let config = format!("admin: {{jwt: {{{}}}}}\n{config}", issuer.trust());
    let keyward = Keyward::start_on(setup, &config);
    keyward.put_plan("default", json!({}));
    for org in ["corp", "rival"] {
        let fields = json!({"slug": org});
        keyward.admin.post("/v1/orgs", fields).created();
    }
    for (slug, org) in [("acme", "corp"), ("labs", "corp"), ("globex", "rival")] {
        let fields = json!({"slug": slug, "name": slug, "org": org});
        keyward.admin.post("/v1/workspaces", fields).created();
    }
    keyward
}

/// A server with the workspace `acme`, and a shell that is pointed at both.
pub fn start_with_shell(setup: Setup) -> (Keyward, Folder) {
    let config = r#"routes: [{path: /orders, permission: "orders:read"}]"#;
    let keyward = Keyward::start_on(setup, config);
    keyward.workspace("acme", json!({"limits": {"hour": 1000}}));
    let shell = keyward.shell().env("KEYWARD_WORKSPACE", "acme");
    (keyward, shell)
}
