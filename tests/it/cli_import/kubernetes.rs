//! Kubernetes Secrets, as Authorino, Envoy Gateway and Kong's Ingress Controller use them.

use serde_json::{Value, json};

use super::{assert_only_these_work, import_saying, keys};
use crate::SETUP;
use crate::harness::start_with_shell;

fn secret(name: &str, labels: Value, entries: Value) -> Value {
    let metadata = json!({"name": name, "namespace": "shop", "labels": labels});
    json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": entries})
}

#[test]
fn only_the_secrets_that_a_gateway_took_keys_from_are_read() {
    let (keyward, shell) = start_with_shell(SETUP);
    let file = include_str!("samples/secrets.yaml");
    let expected = [
        "k.yaml:11: warning: `friend`: Authorino took this key only where",
        "(`group=friends`)",
        "k.yaml:11: warning: `friend`: The key has a line break",
        "k.yaml:22: warning: `mobile`: Envoy Gateway took this key only on the routes",
        "k.yaml:32: note: `more-clients`: An earlier Secret of the policy has this client",
        "note: `mail-provider`: No policy or label",
        "note: `certificate`: This Secret is not of the type `Opaque`",
    ];
    import_saying(&shell, "k.yaml", file, 0, &expected);
    assert_only_these_work(
        &keyward,
        &shell,
        &["secret-of-friend", "secret-of-mobile", "secret-of-web"],
    );
}

#[test]
fn an_auth_config_in_the_file_decides_by_its_selector() {
    let (keyward, shell) = start_with_shell(SETUP);
    let holder = |name: &str, group: &str, tier: &str| {
        let labels =
            json!({"authorino.kuadrant.io/managed-by": "authorino", "group": group, "tier": tier});
        secret(name, labels, json!({"api_key": format!("secret-{name}")}))
    };
    let mut elsewhere = holder("elsewhere", "friends", "gold");
    elsewhere["metadata"]["namespace"] = "other".into();
    let selector = json!({
        "matchLabels": {"group": "friends"},
        "matchExpressions": [{"key": "tier", "operator": "NotIn", "values": ["banned"]}],
    });
    let config = json!({
        "kind": "AuthConfig",
        "metadata": {"namespace": "shop"},
        "spec": {"authentication": {"keys": {"apiKey": {"selector": selector}}}},
    });
    let items = [
        holder("friend", "friends", "gold"),
        holder("former", "alumni", "gold"),
        holder("banned", "friends", "banned"),
        elsewhere,
        config,
    ];
    let list = json!({"apiVersion": "v1", "kind": "List", "items": items});
    import_saying(
        &shell,
        "k.json",
        format!("{list:#}"),
        0,
        &["Imported 1 key."],
    );
    assert_only_these_work(&keyward, &shell, &["secret-friend"]);
}

#[test]
fn without_a_policy_a_secret_is_read_if_it_is_alone_or_chosen() {
    let (keyward, shell) = start_with_shell(SETUP);
    let plain = |name, entries| secret(name, json!({}), entries).to_string();
    let first = plain("first", json!({"web": "secret-1"}));
    let second = plain("second", json!({"app": "secret-2"}));
    let database = plain(
        "db",
        json!({"username": "postgres", "password": "secret-3"}),
    );
    let all = format!("{first}\n{second}\n{database}");
    for (flags, content, code, said) in [
        ("", &first, 0, "Would import 1 key."),
        ("", &database, 1, "has an entry such as `password`"),
        (
            "",
            &first.replace("Secret", "SECRET"),
            1,
            "The `kind` of this is not `Secret`",
        ),
        ("", &all, 1, "give --secret NAME or --all-secrets"),
        ("--all-secrets", &all, 0, "Would import 2 keys."),
        ("--secret third", &all, 1, "The file has no Secret `third`."),
    ] {
        import_saying(
            &shell,
            &format!("k.json --dry-run {flags}"),
            content,
            code,
            &[said],
        );
    }
    import_saying(
        &shell,
        "k.json --secret shop/second",
        all,
        0,
        &["Imported 1 key."],
    );
    assert_only_these_work(&keyward, &shell, &["secret-2"]);
}

#[test]
fn a_value_that_is_plain_or_still_encrypted_is_refused() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let file = "apiVersion: v1\nkind: Secret\nmetadata: {name: clients}\n\
                data:\n  web: secret-1\n\
                stringData:\n  app: ENC[AES256_GCM,data:c2VjcmV0,type:str]\n  cli: secret-2\n";
    let expected = [
        "k.yaml:5: `web`: This is not base64.",
        "k.yaml:7: `app`: key: This looks like the name of a secret",
    ];
    import_saying(&shell, "k.yaml", file, 1, &expected);
    assert!(keys(&shell).is_empty());
}

#[test]
fn of_kongs_credentials_only_the_key_of_key_auth_is_read() {
    let (keyward, shell) = start_with_shell(SETUP);
    let labelled = |name: &str, kind: &str| {
        let entries = json!({"key": format!("secret-{name}"), "ttl": "86400000"});
        secret(name, json!({"konghq.com/credential": kind}), entries)
    };
    let older = |name: &str, kind: &str| {
        let entries = json!({"kongCredType": kind, "key": format!("secret-{name}")});
        secret(name, json!({}), entries)
    };
    let items = [
        labelled("new", "key-auth"),
        older("old", "key-auth"),
        labelled("issuer", "jwt"),
        older("signer", "hmac-auth"),
        labelled("unused", "key-auth"),
        json!({"kind": "KongConsumer", "credentials": ["new", "old", "issuer", "signer"]}),
    ];
    let list = json!({"apiVersion": "v1", "kind": "List", "items": items}).to_string();
    let chosen = "k.json --dry-run --secret old,issuer";
    import_saying(&shell, chosen, &list, 0, &["Would import 1 key."]);
    let expected = [
        "`new`: Kong took this key only while",
        "`new`: The `ttl` is not carried over",
        "`issuer`: This credential of Kong's is not of the type `key-auth`",
        "`unused`: No KongConsumer",
    ];
    import_saying(&shell, "k.json", &list, 0, &expected);
    assert_only_these_work(&keyward, &shell, &["secret-new", "secret-old"]);
}

#[test]
fn a_programs_settings_are_read_only_if_chosen_and_then_with_warnings() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let app = |entries| secret("app", json!({}), entries).to_string();
    for entries in [
        json!({"STRIPE_KEY": "secret-1"}),
        json!({"web": "secret-1", "stage": "production"}),
    ] {
        for args in ["k.json", "k.json --all-secrets"] {
            import_saying(
                &shell,
                args,
                app(entries.clone()),
                1,
                &["holds a word, a host or a URL"],
            );
        }
    }
    let file = app(json!({"STRIPE_KEY": "secret-1", "SMTP_HOST": "smtp.example.com"}));
    let expected = [
        "warning: `STRIPE_KEY`: This is named like an environment variable",
        "warning: `SMTP_HOST`: This looks like a word or an address",
    ];
    import_saying(&shell, "k.json --dry-run --secret app", file, 0, &expected);
    assert!(keys(&shell).is_empty());
}
