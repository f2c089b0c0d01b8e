//! The `curl` command beside a new key passes, or is left out with a reason.

use std::process::Command;

use serde_json::json;

use super::form::{KEYS, NEW_KEY, start, without_tags};
use crate::harness::console::between;
use crate::harness::{Response, Stack};

/// Runs the page's command against the stack, and returns the status line.
fn run_command(stack: &Stack, page: &Response) -> String {
    let shown = between(&page.body, "id=\"new-command\">", "</pre>");
    let [command] = shown[..] else {
        panic!("no command, because {:?}", reason(page));
    };
    let address = format!("http://{}", stack.envoy.port.addr);
    let command = command
        .replace("&amp;", "&")
        .replace("https://api.example.com", &address);
    let output = Command::new("sh")
        .args(["-c", &format!("{command} --noproxy '*'")])
        .output();
    let answer = String::from_utf8(output.unwrap().stdout).unwrap();
    answer.lines().next().unwrap_or_default().into()
}

fn reason(page: &Response) -> Vec<String> {
    let reasons = between(&page.body, "There is no command to try. ", "</p>");
    reasons.into_iter().map(without_tags).collect()
}

#[test]
fn the_command_has_whatever_the_route_and_the_key_require() {
    let (stack, visitor) = start(
        "routes:
  - {path: '/o/{org}/w/{workspace}/s/{site}/{id}:view/{*rest}', permission: 'a:path'}
  - {path: /site, site: {require_api_key: require}, permission: 'a:site'}
  - {path: /host, hosts: '*.shop.example', permission: 'a:host'}
  - {path: /headers, require_headers: [x-a], require_any_header: [x-b, x-c], permission: 'a:headers'}
  - {path: /redirect, redirect_uri_param: back, permission: 'a:redirect'}",
    );
    stack.keyward.site("acme", "shop");
    for permission in ["a:path", "a:site", "a:host", "a:headers", "a:redirect"] {
        let fields = [
            ("name", "a"),
            ("permissions", permission),
            ("allowed_origins", "*.shop.example"),
            ("allowed_ips", "127.0.0.0/8"),
            ("redirect_uris", "https://shop.example/it's?a=1&b=2"),
        ];
        let page = visitor.submit(NEW_KEY, &fields).answers(200);
        assert_eq!(
            run_command(&stack, &page),
            "HTTP/1.1 200 OK",
            "{permission}"
        );
    }
}

#[test]
fn the_command_puts_the_key_where_the_config_looks() {
    for place in [
        "schemes: [basic]",
        "schemes: [], query_param: k",
        "schemes: [], cookie: k",
    ] {
        let (stack, visitor) = start(&format!(
            "auth: {{headers: [], {place}}}\nroutes: [{{path: /a}}]"
        ));
        let page = visitor.submit(NEW_KEY, &[("name", "a")]).answers(200);
        assert_eq!(run_command(&stack, &page), "HTTP/1.1 200 OK", "{place}");
    }
}

#[test]
fn a_command_that_would_fail_or_change_data_is_left_out() {
    let (stack, visitor) = start(
        "routes:
  - {path: /orders, methods: [DELETE], permission: 'a:delete'}
  - {path: /site, site: {require_api_key: require}, permission: 'a:site'}",
    );
    for (permission, expected) in [
        ("", "This key can call no route."),
        (
            "a:delete",
            "None of this key's routes takes GET, and any other request could change data.",
        ),
        ("a:site", "This route needs the X-Site-Id header."),
    ] {
        let fields = [("name", "a"), ("permissions", permission)];
        let page = visitor.submit(NEW_KEY, &fields).answers(200);
        assert_eq!(reason(&page), [expected]);
        assert!(!page.body.contains("curl"));
    }
    let revoked = stack.key(json!({}));
    stack.keyward.revoke(&revoked);
    let page = visitor.submit(&format!("{KEYS}/{}/rotate", revoked.id), &[]);
    assert_eq!(reason(&page.answers(200)), ["This key is revoked."]);
}
