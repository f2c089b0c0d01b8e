//! Tests of how mistakes in the config are reported.

use super::*;

fn mistakes(yaml: &str) -> Vec<String> {
    Config::from_yaml(yaml)
        .err()
        .unwrap()
        .iter()
        .map(|mistake| mistake.render(Path::new("k.yaml")))
        .collect()
}

#[test]
fn every_mistake_is_named_with_its_place() {
    let yaml =
        "auth:\n  mod: shadow\nroutes:\n  - path: /a\n    permission:\n  - {methods: [GET]}\n";
    let expected = [
        "k.yaml:2:3: auth.mod: This field is not known. Did you mean `mode`?",
        "k.yaml:5:5: routes[0].permission: Expected a string.",
        "k.yaml:6:5: routes[1].path: This field is required.",
    ];
    assert_eq!(mistakes(yaml), expected);
}

#[test]
fn a_check_that_would_never_run_is_a_mistake() {
    let found = mistakes("routes: [{path: /a, access: public, permission: 'a:b'}]");
    assert_eq!(
        found,
        ["k.yaml:1:37: routes[0].permission: This applies only to routes with `access: key`."]
    );
}

#[test]
fn settings_for_keys_and_records_that_could_not_work_are_mistakes() {
    for (yaml, expected) in [
        (
            "auth: {schemes: ['Api Key']}",
            "auth.schemes[0]: Expected 1 to 64",
        ),
        ("auth: {schemes: [], headers: []}", "no way to send a key"),
        (
            "routes: [{path: /a, data_type: timeline, nested: {'/b[*]': timeline}}]",
            "Expected a JSON pointer",
        ),
        (
            "routes: [{path: /a, data_type: timeline, nested: {/b/: timeline}}]",
            "Expected a JSON pointer",
        ),
        ("auth: {cookie: 'a=b'}", "auth.cookie: Expected 1 to 128"),
        (
            "auth: {request_id_header: Content-Length}",
            "auth.request_id_header: This response header has a meaning",
        ),
        (
            "key_formats: {secret: 'sk_{tenant}_'}",
            "key_formats.secret: Expected 1 to 64",
        ),
        (
            "key_defaults: {use_cases: {data_apy: true}}",
            "Did you mean `data_api`?",
        ),
        (
            "key_defaults: {org_wide: true}",
            "key_defaults.org_wide: This field is not known.",
        ),
        (
            "profiles: {aggregate_types: [leaderboard]}",
            "Did you mean `leaderboards`?",
        ),
        (
            "routes: [{path: /a, require_any_header: [X-Api-Key]}]",
            "A key header is removed",
        ),
        (
            "routes: [{path: /a, nested: {/b: timeline}}]",
            "routes[0].nested: This needs `data_type`.",
        ),
        (
            "routes: [{path: /a, data_type: timeline, nested: {b: timeline}}]",
            "Expected a JSON pointer",
        ),
        (
            "routes: [{path: /a, data_type: timeline, nested: {/b: matchPlayer}}]",
            "Did you mean `matchPlayers`?",
        ),
    ] {
        let found = mistakes(yaml);
        assert!(
            found.len() == 1 && found[0].contains(expected),
            "{yaml}: {found:?}"
        );
    }
}

#[test]
fn an_empty_file_is_a_mistake() {
    assert_eq!(mistakes("# nothing\n"), ["k.yaml: The file is empty."]);
}

#[test]
fn a_repeated_key_is_a_mistake() {
    assert_eq!(
        mistakes("routes: []\nroutes: []"),
        ["k.yaml:2:1: The key `routes` appears twice."]
    );
}

#[test]
fn a_value_that_yaml_takes_for_syntax_is_told_to_be_quoted() {
    for (yaml, quoted) in [
        ("routes: [{path: /pet/{petId}}]", "\"/pet/{petId}\""),
        (
            "routes:\n  - {path: /a/{x}/b/{*rest}, cost: 2}",
            "\"/a/{x}/b/{*rest}\"",
        ),
        ("routes:\n  - {path: /{*rest}}", "\"/{*rest}\""),
        (
            "routes:\n  - path: /a\n    hosts: [*.example.com]",
            "\"*.example.com\"",
        ),
    ] {
        let found = mistakes(yaml);
        assert!(
            found[0].contains("quotes") && found[0].contains(quoted),
            "{found:?}"
        );
    }
}

#[test]
fn a_value_that_could_be_a_secret_is_not_repeated() {
    assert!(!mistakes("keys: [{token: /se{cret}}]")[0].contains("cret"));
}

#[test]
fn aliases_and_merge_keys_are_expanded() {
    let routes = "routes:\n  - &base {path: /a, cost: 3}\n  - {<<: *base, path: /b}";
    let config = Config::from_yaml(routes).unwrap();
    let merged = &config.policy.routes.routes()[1];
    assert_eq!(merged.template.text, "/b");
    assert_eq!(merged.cost, 3);
}

#[test]
fn aliases_cannot_multiply_without_bound() {
    let level = |n: usize| {
        format!(
            "a{n}: &a{n} [{}]\n",
            vec![format!("*a{}", n - 1); 10].join(",")
        )
    };
    let bomb = format!("a0: &a0 x\n{}", (1..12).map(level).collect::<String>());
    assert!(mistakes(&bomb)[0].contains("too large once its aliases are expanded"));
}
