use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::config::Config;
use crate::policy::seeded;

fn table(routes: Value) -> RouteTable {
    Config::from_yaml(&json!({"routes": routes}).to_string())
        .unwrap()
        .policy
        .routes
}

fn find(table: &RouteTable, path: &str) -> Result<usize, Code> {
    table
        .find(b"GET", b"api.test", path.as_bytes())
        .map(|found| {
            table
                .routes
                .iter()
                .position(|route| std::ptr::eq(route, found.route))
                .unwrap()
        })
        .map_err(|problem| problem.code)
}

fn guarded() -> RouteTable {
    let guarded = |path| json!({"path": path, "permission": "guarded"});
    table(
        json!([guarded("/admin/{*rest}"), guarded("/v1/jobs:run"), guarded("/caf\u{e9}"), {"path": "/{*rest}"}]),
    )
}

#[test]
fn no_spelling_slips_past_a_route_to_a_catch_all() {
    for path in [
        "/ADMIN/x",
        "/CAF%C3%89",
        "/v1/job%C5%BF:run",
        "//admin/x",
        "/admin;v=1/x",
        "/;/admin",
        "/admin%2Fx",
        "/admin%252fx",
        "/admin\\x",
        "/admin%5Cx",
        "/%2561dmin",
        "/admin%3Bx/y",
        "/v1/jobs%3Arun",
        "/v1/jobs:run%0a",
        "/v1/jobs:run%250A",
        "/v1/jobs:run/%0A",
        "/%20admin%20/x",
        "/admin./x",
        "/v1//jobs:run",
        "/v1/jobs:run//",
        "/x/../admin",
        "/x/%2e%2E/admin",
        "/x/..;/admin",
        "/x/.%252e/admin",
        "/x/a;b%2f..%2fadmin",
        "/x/..%20/admin",
        "/./admin",
        "/x%00",
        "/x#y",
        "*",
        "",
        "/%25252525252e",
    ] {
        assert_eq!(find(&guarded(), path), Err(Code::AmbiguousPath), "{path}");
    }
}

#[test]
fn a_path_with_one_meaning_is_matched() {
    for (path, route) in [
        ("/%61dmin", 0),
        ("/admin/", 0),
        ("/admin/A%2Fb//c;d", 0),
        ("/v1/jobs:run/", 1),
        ("/caf%c3%a9", 2),
        ("/", 3),
        ("/adminx", 3),
        ("/100%", 3),
        ("/v1/jobs:run/...", 3),
        ("/admin/a%20./b.", 0),
        ("/a/..b/...", 3),
    ] {
        assert_eq!(find(&guarded(), path), Ok(route), "{path}");
    }
    assert_eq!(
        find(
            &table(json!([{"path": "/projects/{id}"}])),
            "/projects/a%2Fb"
        ),
        Ok(0)
    );
}

#[test]
fn a_reading_may_not_name_another_tenant() {
    let table = table(json!([{"path": "/{kind}/{site}/{*rest}"}]));
    assert_eq!(find(&table, "/a%2Ftheirs/mine/x"), Err(Code::AmbiguousPath));
    assert_eq!(
        table
            .find(b"GET", b"", b"/a/M%69ne/x%2Fy")
            .unwrap()
            .params
            .site
            .as_deref(),
        Some("Mine")
    );
}

#[test]
fn readings_may_land_on_routes_that_differ_in_nothing_but_their_paths() {
    let find_with = |rule: Value| {
        let mut other = json!({"path": "/{*rest}", "permission": ["b", "a"]});
        other
            .as_object_mut()
            .unwrap()
            .extend(rule.as_object().unwrap().clone());
        find(
            &table(json!([{"path": "/projects/{id}/issues", "permission": ["a", "b"]}, other])),
            "/projects/a%2Fb/issues",
        )
    };
    assert_eq!(find_with(json!({"methods": "GET"})), Ok(0));
    for rule in [
        json!({"permission": "a"}),
        json!({"cost": 2}),
        json!({"track_usage": false}),
        json!({"data_type": "timeline"}),
        json!({"path": "/projects/{workspace}/{*rest}"}),
    ] {
        assert_eq!(find_with(rule.clone()), Err(Code::AmbiguousPath), "{rule}");
    }
}

#[test]
fn hosts_ignore_case_and_port() {
    let table =
        table(json!([{"path": "/", "hosts": ["API.example.com", "*.example.org", "[::1]"]}]));
    let matches = |host: &str| table.find(b"GET", host.as_bytes(), b"/").is_ok();
    assert!(
        [
            "api.EXAMPLE.com:8443",
            "api.example.com.",
            "a.b.example.org",
            "[::1]:80"
        ]
        .into_iter()
        .all(matches)
    );
    assert!(
        ![
            "example.org",
            ".example.org",
            "notexample.org",
            "x.api.example.com",
            ""
        ]
        .into_iter()
        .any(matches)
    );
}

/// What a template means, with no index.
fn plainly_matches(template: &[String], open: bool, path: &[String]) -> bool {
    let fits = if open {
        path.len() >= template.len()
    } else {
        path.len() == template.len()
    };
    fits && template
        .iter()
        .zip(path)
        .all(|(part, segment)| match part.strip_prefix('?') {
            Some(suffix) => segment
                .strip_suffix(suffix)
                .is_some_and(|value| !value.is_empty()),
            None => part == segment,
        })
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn the_tries_agree_with_a_scan(
        routes in prop::collection::vec((prop::collection::vec("a|b|\\?|\\?b|\\?ab", 0..4), any::<bool>(), 0..3, 0..3), 1..12),
        path in prop::collection::vec("a|b|c|ab|cab", 0..5),
    ) {
        let config = routes.iter().map(|(parts, open, method, host)| {
            let spell = |(at, part): (usize, &String)| part.replace('?', &format!("{{p{at}}}"));
            let parts: Vec<_> = parts.iter().enumerate().map(spell).chain(open.then(|| "{*rest}".into())).collect();
            let mut route = json!({"path": format!("/{}", parts.join("/"))});
            if *method > 0 {
                route["methods"] = json!([if *method == 1 { "GET" } else { "PUT" }]);
            }
            if *host > 0 {
                route["hosts"] = json!([if *host == 1 { "*.test" } else { "other.test" }]);
            }
            route
        });
        let expected = routes.iter().position(|(parts, open, method, host)| *method < 2 && *host < 2 && plainly_matches(parts, *open, &path));
        prop_assert_eq!(find(&table(config.collect()), &format!("/{}", path.join("/"))), expected.ok_or(Code::RouteNotMapped));
    }

    #[test]
    fn what_a_lenient_upstream_reads_as_admin_never_gets_another_route(
        path in "/(admin|ADMIN|%61dmin|x|/|\\\\|%2[fF]|%252f|%5c|;|;x|\\.\\.|%2e){1,6}",
    ) {
        let decode = |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        let lenient = decode(&decode(&path)).replace('\\', "/").to_lowercase();
        let mut stack = Vec::new();
        for segment in lenient.split('/').filter_map(|segment| segment.split(';').next()) {
            match segment {
                "" | "." => {}
                ".." => drop(stack.pop()),
                _ => stack.push(segment),
            }
        }
        if let Ok(route) = find(&guarded(), &path) {
            prop_assert_eq!(route == 0, stack.first() == Some(&"admin"));
        }
    }
}
