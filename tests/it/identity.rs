//! What the upstream is told, and where a key must never show.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::SETUP;
use crate::harness::{ADMIN_TOKEN, Folder, Keyward, Request, Stack, wait_until};

const CONFIG: &str = r#"
auth: {query_param: api_key}
routes:
  - {path: /open, access: public}
  - {path: /account, access: session}
  - {path: /guarded, permission: "never:granted"}
  - {path: /x}"#;

/// Adds identity headers of the client's own making, all with the value `forged`.
pub fn forge_identity(request: Request) -> Request {
    let names = [
        "x-keyward-workspace",
        "x-keyward-workspace",
        "X-Keyward-Role",
        "x-keyward-site",
        "x-keyward-permissions",
        "x-keyward-meta-tier",
        "x-keyward-anything",
        "x_keyward_org",
        "x-keyward_key-id",
    ];
    names
        .into_iter()
        .fold(request, |request, name| request.header(name, "forged"))
}

#[test]
fn the_upstream_gets_keywards_identity_headers_and_no_others() {
    for stack in Stack::in_both_encodings(SETUP, CONFIG) {
        let key = stack.key(
            json!({"role": "viewer", "permissions": ["blog:*"], "metadata": {"app": "Café, 100%"}}),
        );

        let seen = forge_identity(stack.get("/x").key(&key))
            .header("connection", "x-keyward-org")
            .passes();
        assert!(!seen.mentions("forged"), "{seen:?}");
        assert_eq!(seen.header("x-keyward-org"), Some("default"));
        assert_eq!(seen.header("x-keyward-workspace"), Some("acme"));
        assert_eq!(seen.header("x-keyward-key-id"), Some(key.id.as_str()));
        assert_eq!(seen.header("x-keyward-auth"), Some("key"));
        assert_eq!(seen.header("x-keyward-role"), Some("viewer"));
        assert_eq!(seen.header("x-keyward-site"), None);
        let permissions = seen.header("x-keyward-permissions").unwrap();
        let mut permissions: Vec<_> = permissions.split(',').collect();
        permissions.sort_unstable();
        assert_eq!(permissions, ["analytics:read", "blog:*"]);
        let app = seen.header("x-keyward-meta-app").unwrap();
        assert!(app.is_ascii(), "{app}");
        let decoded = percent_encoding::percent_decode_str(app).decode_utf8();
        assert_eq!(decoded.unwrap(), "Café, 100%");

        // A key with no role and no permissions leaves no gap for the client to fill.
        let seen = forge_identity(stack.get("/x").key(stack.key(json!({})))).passes();
        assert!(!seen.mentions("forged"), "{seen:?}");
        assert_eq!(seen.header("x-keyward-role"), None);

        for path in ["/open", "/account"] {
            let seen = forge_identity(stack.get(path)).passes();
            assert!(seen.identity_headers().is_empty(), "{seen:?}");
        }
    }
}

fn list_files_recursively(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(list_files_recursively(&path));
        } else {
            files.push(path);
        }
    }
    files
}

#[test]
fn no_key_shows_in_a_log_an_error_or_the_data_folder() {
    let folder = Folder::with_config(CONFIG)
        .env("KEYWARD_LOG", "trace")
        .set_up_for(SETUP);
    let mut stack = Stack::around(Keyward::start_in(&folder, ""), &[]);
    let key = stack.key(json!({}));
    let unknown = "a-key-for-some-other-system";
    let mut written = Vec::new();

    for secret in [&key.secret, unknown] {
        for path in ["/x", "/guarded", "/account", "/unmapped", "/a/../x"] {
            let query = format!("{path}?api_key={secret}");
            for request in [
                stack.get(path).key(secret),
                stack.get(path).bearer(secret),
                stack.get(&query),
            ] {
                let response = request.send();
                if response.status != 200 {
                    written.push(("a refusal".to_owned(), response.body));
                }
            }
        }
    }
    let refusal = stack
        .get("/guarded")
        .key(&key)
        .refused(403, "insufficient_permissions");
    let line = stack
        .keyward
        .logged(refusal.header("x-keyward-request").unwrap());
    assert!(line.contains("insufficient_permissions"), "{line}");
    wait_until("usage to be stored", || {
        stack.keyward.total_requests(&key) >= 7
    });

    // A clean stop would tidy away the write-ahead log, which is worth searching too.
    stack.keyward.stop("KILL");
    written.push(("the log".to_owned(), stack.keyward.log()));
    for path in list_files_recursively(&folder.path("keyward-data")) {
        let text = String::from_utf8_lossy(&fs::read(&path).unwrap()).into_owned();
        written.push((path.display().to_string(), text));
    }
    for (place, text) in written {
        for secret in [&key.secret[20..], unknown, ADMIN_TOKEN] {
            assert!(!text.contains(secret), "{place} holds {secret}");
        }
    }
}

#[test]
fn the_largest_identity_that_is_accepted_fits_through_envoy() {
    let stack = Stack::start_on(SETUP, "routes: [{path: /x}]");
    let longest_permissions = |count: usize, mark: char| {
        (0..count)
            .map(|n| format!("{mark}{n:0>126}"))
            .collect::<Vec<_>>()
    };
    let put_role = |count| {
        stack.admin().put(
            "/v1/workspaces/acme/roles/big",
            json!({"permissions": longest_permissions(count, 'r')}),
        )
    };
    put_role(129).invalid(&["permissions"]);
    put_role(128).ok();
    let metadata = json!({"a": "\u{1f511}".repeat(256)});
    let key = stack.key(json!({
        "role": "big",
        "permissions": longest_permissions(256, 'k'),
        "metadata": metadata,
        "expires_at": "9999-12-31T23:59:59Z",
    }));
    stack.get("/x").key(&key).passes();
    stack
        .admin()
        .patch(
            &key.path,
            json!({"metadata": {"a": metadata["a"], "b": metadata["a"]}}),
        )
        .invalid(&["metadata"]);
}

#[test]
fn a_key_behind_many_bearer_tokens_is_refused_on_a_session_route() {
    let stack = Stack::start_on(SETUP, CONFIG);
    let key = stack.key(json!({}));
    let crowded = ["a", "b", "c", "d", "e"]
        .into_iter()
        .fold(stack.get("/account"), |request, token| {
            request.bearer(token)
        });
    crowded.bearer(&key).refused(403, "api_key_not_allowed");
}

#[test]
fn the_request_id_takes_its_configured_name_on_every_answer() {
    let stack = Stack::start_on(
        SETUP,
        "auth: {request_id_header: LD-Request}\nroutes: [{path: /x}]",
    );
    let key = stack.key(json!({"limits": {"day": 1}}));
    let passed = stack
        .get("/x")
        .key(&key)
        .origin("https://app.example.com")
        .answers(200);
    assert!(passed.lists("access-control-expose-headers", "ld-request"));
    for response in [passed, stack.admin().get("/v1/me").answers(200)] {
        assert_eq!(response.header("ld-request").map(str::len), Some(32));
        assert_eq!(response.header("x-keyward-request"), None);
    }
    for refusal in [
        stack.get("/x").answers(401),
        stack.get("/x").key(&key).answers(429),
        stack.admin().get("/v2").answers(404),
    ] {
        assert_eq!(
            refusal.json()["instance"],
            refusal.header("ld-request").unwrap()
        );
        assert_eq!(refusal.header("x-keyward-request"), None);
    }
}
