//! Kong's declarative config and its Admin API.

use std::fs::File;
use std::time::{Duration, SystemTime};

use serde_json::json;

use super::{assert_only_these_work, import_saying, key_named, keys};
use crate::SETUP;
use crate::harness::start_with_shell;

const DECK: &str = include_str!("samples/kong.yaml");

#[test]
fn a_consumers_terms_are_carried_over_and_each_loss_is_named() {
    let (keyward, shell) = start_with_shell(SETUP);
    let expected = [
        "kong.yaml:2: note: Kong's workspace `shop` plays no part.",
        "kong.yaml:21: warning: `alice`: The `deny` list of `ip-restriction` is not carried over.",
        "`alice`: The limit of `rate-limiting` for the window `year` is not carried over.",
        "`alice`: Each ACL group becomes the permission `acl:GROUP`.",
        "`basicauth_credentials` are not imported",
        "warning: `dave`: The plugin `ip-restriction` on the route `refunds` is not carried over.",
        "kong.yaml:72: warning: The plugin `acl` on the route `refunds` is not carried over.",
        "Imported 4 keys. Already there: 0. Off in the file, and so revoked: 1.",
        "Warnings above: 5.",
    ];
    import_saying(&shell, "kong.yaml", DECK, 0, &expected);

    let alice = key_named(&shell, "alice");
    assert_eq!(alice["allowed_ips"], json!(["192.0.2.0/24"]));
    assert_eq!(alice["limits"], json!({"minute": 5}));
    assert_eq!(alice["permissions"], json!(["acl:admin"]));
    assert_eq!(alice["metadata"]["consumer_custom_id"], "4711");
    assert_eq!(
        key_named(&shell, "bob")["limits"],
        json!({"minute": 30, "15m": 200, "hour": 100})
    );
    assert_eq!(
        key_named(&shell, "dave")["expires_at"],
        "2100-01-01T00:00:00Z"
    );
    let plans = |secret| keyward.admin.with_bearer(secret).get("/v1/plans");
    plans("secret-of-bob").ok();
    plans("secret-of-carol").refused(401, "key_revoked");
}

#[test]
fn a_limit_that_is_not_one_keys_own_is_never_passed_off_as_it() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let limit = |config| json!({"name": "rate-limiting", "config": config});
    let deck = json!({
        "_format_version": "3.0",
        "_info": {"select_tags": ["shop"]},
        "consumers": [
            {"username": "pair", "keyauth_credentials": [{"key": "secret-1"}, {"key": "secret-2"}],
             "plugins": [limit(json!({"minute": 5}))]},
            {"username": "by-ip", "keyauth_credentials": [{"key": "secret-3"}],
             "plugins": [limit(json!({"minute": 5, "limit_by": "ip"})),
                         {"name": "request-termination", "config": {"trigger": "x-debug"}}]},
            {"username": "plain", "keyauth_credentials": [{"key": "secret-4", "paused": true}]},
        ],
        "plugins": [limit(json!({"hour": 9})), {"name": "opa", "consumer": "5b0e6f1c"}],
        "routes": [{"name": "search", "plugins": [limit(json!({"hour": 900}))]}],
    });
    let expected = [
        "`pair`: The consumer's keys shared the limits of `rate-limiting`",
        "`by-ip`: `rate-limiting` counts by `ip` and not by key",
        "`by-ip`: The plugin `request-termination` is not carried over.",
        "`plain`: The field `paused` is not known",
        "warning: The plugin `rate-limiting` is not carried over.",
        "warning: The plugin `rate-limiting` on the route `search` is not carried over.",
        "The file does not have the consumer that it names.",
        "The file has only what carries its `select_tags`.",
        "Imported 4 keys. Already there: 0.\n",
    ];
    import_saying(&shell, "kong.json", deck.to_string(), 0, &expected);
    for name in ["by-ip", "plain"] {
        assert_eq!(key_named(&shell, name)["limits"], json!({}), "{name}");
    }
}

#[test]
fn pages_of_the_admin_api_are_joined_and_a_jwt_issuer_is_no_key() {
    let (keyward, shell) = start_with_shell(SETUP);
    let pages = [
        json!({"data": [{"key": "secret-1", "consumer": {"id": "c1"}, "ttl": null, "tags": null}],
               "next": "/key-auths?offset=WyJ4Il0"}),
        json!({"data": [{"key": "secret-2", "consumer": {"id": "c2"}}], "next": null}),
        json!({"data": [{"key": "the-issuer", "secret": "secret-3", "consumer": {"id": "c1"}}]}),
        json!({"data": [{"id": "c1", "username": "alice"}, {"id": "c2", "username": "secret-2"}]}),
        json!({"data": [{"name": "ip-restriction", "consumer": {"id": "c1"}, "route": null,
                         "protocols": ["http", "https"], "config": {"allow": ["127.0.0.1"]}}]}),
    ];
    let pages = pages.map(|page| page.to_string());
    let lacks = [
        "More pages of `keyauth_credentials` follow this one",
        "warning: The file has nothing from `/plugins`.",
    ];
    import_saying(&shell, "k.json --dry-run", &pages[0], 0, &lacks);

    import_saying(
        &shell,
        "k.json",
        pages.concat(),
        0,
        &["so it is passed over"],
    );
    assert_only_these_work(&keyward, &shell, &["secret-1", "secret-2"]);
    assert_eq!(
        key_named(&shell, "alice")["allowed_ips"],
        json!(["127.0.0.1"])
    );
    assert!(!json!(keys(&shell)).to_string().contains("secret-"));
}

#[test]
fn a_ttl_counts_from_when_the_file_was_written() {
    let (keyward, shell) = start_with_shell(SETUP);
    let credential = |key, ttl| json!({"key": key, "ttl": ttl, "consumer": {"id": "c1"}});
    let page = json!({"data": [credential("secret-1", 3_600), credential("secret-2", 86_400)]});
    shell.write("k.json", page.to_string());
    let two_hours_ago = SystemTime::now() - Duration::from_secs(7_200);
    let file = File::open(shell.path("k.json")).unwrap();
    file.set_modified(two_hours_ago).unwrap();
    let output = shell.run("keys import k.json", 0);
    assert!(output.contains("Expired, and so skipped: 1."), "{output}");
    assert!(output.contains("`ttl` is counted from"), "{output}");
    assert_only_these_work(&keyward, &shell, &["secret-2"]);
}

#[test]
fn a_template_or_a_reference_does_not_become_a_key() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let deck = r#"_format_version: "3.0"
consumers:
- username: a
  keyauth_credentials:
  - key: ${{ env "DECK_KEY" }}
  - key: "{vault://env/key}"
  - key: $KEY
  - tags: [generated]
  - {key: secret-1, ttl: soon}
  - key: secret-2
"#;
    let expected = [
        "k.yml:5: `a`: key: This is a template.",
        "k.yml:6: `a`: key: This looks like the name of a secret",
        "k.yml:7: `a`: key: This is a placeholder",
        "k.yml:8: `a`: key: There is none",
        "k.yml:9: `a`: ttl: Expected a number of seconds.",
        "5 problems",
    ];
    import_saying(&shell, "k.yml", deck, 1, &expected);
    assert!(keys(&shell).is_empty());
}

#[test]
fn a_file_that_does_not_parse_is_not_quoted() {
    let (_keyward, shell) = start_with_shell(SETUP);
    for (file, content, problem) in [
        (
            "a.yaml",
            "consumers:\n  secret-1: a\n  secret-1: b\n",
            "a.yaml:3: This field is given twice.",
        ),
        (
            "b.yaml",
            "consumers:\n- key: *.secret-1\n",
            "b.yaml:2: YAML reads",
        ),
        (
            "c.yaml",
            "secret-1\n",
            "c.yaml:1: Expected Kong's declarative config",
        ),
        (
            "d.json",
            "{\"data\": []}\n{\"data\": [secret-1]}",
            "d.json:2: This is not valid JSON",
        ),
        (
            "e.json",
            "{\n\"data\": [\n{\"key\": \"secret-1\"},\n{\"key\": \"secret-2",
            "e.json:4: This is not valid JSON",
        ),
    ] {
        import_saying(&shell, file, content, 1, &[problem]);
    }
}

#[test]
fn a_file_of_consumers_alone_needs_a_plan_that_allows_their_limits() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let deck = |hour| {
        let plugin = json!({"name": "rate-limiting", "config": {"hour": hour}});
        let keys = json!([{"key": "secret-1"}]);
        let consumer = json!({"username": "a", "keyauth_credentials": keys, "plugins": [plugin]});
        json!({"consumers": [consumer]}).to_string()
    };
    let too_high = "k.json:1: `a`: limits.hour: The plan allows at most 1000. Put the workspace";
    import_saying(&shell, "k.json", deck(1_001), 1, &[too_high]);
    let alone = "k.json:1: warning: The file has no services, routes or global plugins.";
    import_saying(&shell, "k.json", deck(1_000), 0, &[alone]);
}
