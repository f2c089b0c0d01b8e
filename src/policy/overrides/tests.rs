//! Tests of finding overrides in headers, queries and bodies.

use super::*;
use crate::config::Config;

fn found(config: &str, target: &str, headers: &[(&str, &str)], body: &str) -> RequestOverrides {
    let request = Request {
        method: b"POST",
        host: b"api.test",
        target: target.as_bytes(),
        headers: headers
            .iter()
            .map(|(name, value)| (name.as_bytes(), value.as_bytes()))
            .collect(),
        body: body.as_bytes(),
        ..Request::default()
    };
    RequestOverrides::find(&request, &Config::from_yaml(config).unwrap().policy)
}

fn methods(overrides: &RequestOverrides) -> Vec<&str> {
    overrides
        .methods
        .iter()
        .map(|found| &*found.method)
        .collect()
}

#[test]
fn every_spelling_of_the_parameter_is_found() {
    for query in [
        "_method=DELETE",
        "a=1&_METHOD=delete",
        "a=1;_method=DELETE",
        "%5Fmethod=%44ELETE",
        "_m%65thod=DELETE",
        ".method=DELETE",
        "+_method=+DELETE%00",
        "_method%00x=DELETE",
        "_method[]=DELETE",
        "\u{feff}_method=DELETE",
        "?_method=DELETE",
        "[_method]=DELETE",
        "_HttpMethod=DELETE",
        "$httpMethod=DELETE",
        "x-http-method-override=DELETE",
        "_method=POST&_method=DELETE&_method=DELETE",
    ] {
        assert_eq!(
            methods(&found("routes: []", &format!("/a?{query}"), &[], "")),
            ["DELETE"],
            "{query}"
        );
    }
}

#[test]
fn an_apis_own_parameters_are_not_overrides() {
    for query in [
        "method=DELETE",
        "pay_method=DELETE",
        "_method=card",
        "_method=",
        "_method",
        "q=_method%3DDELETE",
    ] {
        assert!(
            found("routes: []", &format!("/a?{query}"), &[], "").is_empty(),
            "{query}"
        );
    }
}

#[test]
fn a_method_that_only_a_route_lists_is_an_override() {
    let config = "routes: [{path: /a, methods: CARD}]";
    let overrides = found(config, "/a?_method=card", &[], "");
    assert_eq!(methods(&overrides), ["CARD"]);
}

#[test]
fn a_form_is_searched() {
    let part = |disposition: &str| {
        format!("--b\r\nContent-Disposition: form-data; {disposition}\r\n\r\nput\r\n--b--")
    };
    for (content_type, body) in [
        (
            "application/x-www-form-urlencoded",
            "a=1&_method=put".to_owned(),
        ),
        ("", "_method=put".to_owned()),
        ("multipart/form-data; boundary=b", part("name=\"_method\"")),
        ("Multipart/Mixed; boundary=b", part("NAME=_method")),
        (
            "multipart/form-data; boundary=b",
            part("name=\"_\\method\"\r\nContent-Type: text/plain"),
        ),
        (
            "multipart/form-data; boundary=b",
            part("name*=utf-8''%5Fmethod"),
        ),
    ] {
        assert_eq!(
            methods(&found(
                "routes: []",
                "/a",
                &[("content-type", content_type)],
                &body
            )),
            ["PUT"],
            "{body}"
        );
    }
}

#[test]
fn json_is_searched_only_where_the_config_says_so() {
    let json = [
        ("content-type", "application/json"),
        ("content-length", "17"),
    ];
    let body = r#"{"_method":"PUT"}"#;
    assert!(found("auth: {body_overrides: [form]}", "/a", &json, body).is_empty());
    let whole = found("auth: {body_overrides: [json]}", "/a", &json, body);
    assert_eq!(methods(&whole), ["PUT"]);
    assert!(!whole.has_unread_body);
}

#[test]
fn a_body_counts_as_unread_only_where_the_config_says_that_it_matters() {
    let unsent = [("content-length", "99")];
    assert!(found("auth: {body_overrides: [form]}", "/a", &unsent, "").has_unread_body);
    assert!(found("routes: []", "/a", &unsent, "").is_empty());
}

#[test]
fn a_header_gives_the_host_and_the_target_that_it_stands_for() {
    let config = "routes: [{path: /a, hosts: api.test}]";
    for (header, value, expected) in [
        ("X_Original_URL", "/b?c", Some("api.test /b?c")),
        (
            "x-rewrite-url",
            "HTTPS://other.test/b",
            Some("other.test /b"),
        ),
        ("x-original-url", "/b,/c", Some("api.test ")),
        ("x-original-uri", "http://api.test/v1/a?b,c", None),
        ("script_name", "/v1/", Some("api.test /a?b,c")),
        ("script_name", "/%761", Some("api.test ")),
        ("x-forwarded-prefix", "/gateway", None),
        (
            "x-forwarded-host",
            "api.test, other.test",
            Some("other.test /v1/a?b,c"),
        ),
        (
            "forwarded",
            "for=192.0.2.1;Host=\"other.test\"",
            Some("other.test /v1/a?b,c"),
        ),
    ] {
        let targets = found(config, "/v1/a?b,c", &[(header, value)], "").targets;
        let shown = targets
            .iter()
            .map(|to| format!("{} {}", to.host.escape_ascii(), to.target.escape_ascii()));
        assert_eq!(
            shown.collect::<Vec<_>>(),
            Vec::from_iter(expected),
            "{header}: {value}"
        );
    }
}

#[test]
fn another_host_is_no_override_where_no_route_lists_a_host() {
    let headers = [("x-forwarded-host", "other.test")];
    assert!(found("routes: [{path: /a}]", "/a", &headers, "").is_empty());
}

#[test]
fn a_long_list_costs_one_override() {
    let targets = found(
        "routes: []",
        "/a/b",
        &[("x-forwarded-prefix", &"/a,".repeat(10_000))],
        "",
    )
    .targets;
    assert!(targets.len() == 1 && targets[0].target.is_empty());
}

#[test]
fn a_method_field_that_may_be_encoded_counts_as_unread() {
    let is_unread = |config, name: &str, value: &str| {
        let body = format!("--b\r\nContent-Disposition: form-data; {name}\r\n\r\n{value}\r\n--b--");
        let length = body.len().to_string();
        let headers = [
            ("content-type", "multipart/form-data; boundary=b"),
            ("content-length", &length),
        ];
        found(config, "/a", &headers, &body).has_unread_body
    };
    let honouring = "auth: {body_overrides: [form]}";
    assert!(is_unread("routes: []", "name=_method", "P\0U\0T\0"));
    assert!(!is_unread("routes: []", "name=_method", "card"));
    assert!(is_unread(honouring, "name=_method", "UFVU"));
    assert!(is_unread(honouring, "name*0=_me; name*1=thod", "PUT"));
    assert!(!is_unread(honouring, "name=_method", "put"));
    assert!(!is_unread(honouring, "name=a; filename*=utf-8''b", "c d"));
}
