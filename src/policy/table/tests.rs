//! Tests of matching, and of the refusal of ambiguous paths.

use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::config::Config;
use crate::policy::seeded_proptest_config;

fn table(routes: Value) -> RouteTable {
    Config::from_yaml(&json!({"routes": routes}).to_string())
        .unwrap()
        .policy
        .routes
}

/// The index of the route that a GET of the path matches.
fn find(table: &RouteTable, path: &str) -> Result<usize, Code> {
    let matched = table
        .find(b"GET", b"api.test", path.as_bytes())
        .map_err(|problem| problem.code)?;
    let is_matched = |route: &Route| std::ptr::eq(route, matched.route);
    Ok(table.routes.iter().position(is_matched).unwrap())
}

/// Three routes that need a permission, and then a catch-all that needs none.
fn guarded() -> RouteTable {
    table(json!([
        {"path": "/admin/{*rest}", "permission": "guarded"},
        {"path": "/v1/jobs:run", "permission": "guarded"},
        {"path": "/caf\u{e9}", "permission": "guarded"},
        {"path": "/{*rest}"},
    ]))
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
}

#[test]
fn an_escaped_slash_is_allowed_where_no_other_route_could_be_meant() {
    let table = table(json!([{"path": "/projects/{id}"}]));
    assert_eq!(find(&table, "/projects/a%2Fb"), Ok(0));
}

#[test]
fn an_interpretation_may_not_name_another_tenant() {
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
fn interpretations_may_match_routes_that_differ_only_in_their_paths() {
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
    for host in [
        "api.EXAMPLE.com:8443",
        "api.example.com.",
        "a.b.example.org",
        "[::1]:80",
    ] {
        assert!(matches(host), "{host}");
    }
    for host in [
        "example.org",
        ".example.org",
        "notexample.org",
        "x.api.example.com",
        "",
    ] {
        assert!(!matches(host), "{host}");
    }
}

/// A route whose meaning is worked out without a trie.
#[derive(Debug)]
struct ModelRoute {
    /// `?` stands for a parameter.
    segments: Vec<String>,
    has_rest: bool,
    method: Option<&'static str>,
    host: Option<&'static str>,
}

impl ModelRoute {
    fn to_config(&self) -> Value {
        let mut segments = Vec::new();
        for (at, segment) in self.segments.iter().enumerate() {
            segments.push(segment.replace('?', &format!("{{p{at}}}")));
        }
        if self.has_rest {
            segments.push("{*rest}".into());
        }
        let mut route = json!({"path": format!("/{}", segments.join("/"))});
        if let Some(method) = self.method {
            route["methods"] = json!([method]);
        }
        if let Some(host) = self.host {
            route["hosts"] = json!([host]);
        }
        route
    }

    /// Whether it matches the request that [`find`] makes.
    fn matches(&self, path: &[String]) -> bool {
        if self.method == Some("PUT") || self.host == Some("other.test") {
            return false;
        }
        let has_right_length = if self.has_rest {
            path.len() >= self.segments.len()
        } else {
            path.len() == self.segments.len()
        };
        let matches = |(part, segment): (&String, &String)| match part.strip_prefix('?') {
            Some(suffix) => segment
                .strip_suffix(suffix)
                .is_some_and(|value| !value.is_empty()),
            None => part == segment,
        };
        has_right_length && self.segments.iter().zip(path).all(matches)
    }
}

prop_compose! {
    fn model_route()(
        segments in prop::collection::vec("a|b|\\?|\\?b|\\?ab", 0..4),
        has_rest in any::<bool>(),
        method in prop::sample::select(vec![None, Some("GET"), Some("PUT")]),
        host in prop::sample::select(vec![None, Some("*.test"), Some("other.test")]),
    ) -> ModelRoute {
        ModelRoute { segments, has_rest, method, host }
    }
}

/// The segments that an upstream sees if it applies every transformation.
fn lenient_segments(path: &str) -> Vec<String> {
    let decode = |text: &str| {
        percent_encoding::percent_decode_str(text)
            .decode_utf8_lossy()
            .into_owned()
    };
    let path = decode(&decode(path)).replace('\\', "/").to_lowercase();
    let mut segments = Vec::new();
    for segment in path.split('/') {
        match segment.split(';').next().unwrap() {
            "" | "." => {}
            ".." => drop(segments.pop()),
            name => segments.push(name.to_owned()),
        }
    }
    segments
}

proptest! {
    #![proptest_config(seeded_proptest_config(500))]

    #[test]
    fn the_tries_agree_with_a_scan(
        routes in prop::collection::vec(model_route(), 1..12),
        path in prop::collection::vec("a|b|c|ab|cab", 0..5),
    ) {
        let table = table(routes.iter().map(ModelRoute::to_config).collect());
        let expected = routes.iter().position(|route| route.matches(&path));
        let found = find(&table, &format!("/{}", path.join("/")));
        prop_assert_eq!(found, expected.ok_or(Code::RouteNotMapped));
    }

    #[test]
    fn what_a_lenient_upstream_reads_as_admin_never_gets_another_route(
        path in "/(admin|ADMIN|%61dmin|x|/|\\\\|%2[fF]|%252f|%5c|;|;x|\\.\\.|%2e){1,6}",
    ) {
        let is_admin = lenient_segments(&path).first().is_some_and(|first| first == "admin");
        if let Ok(route) = find(&guarded(), &path) {
            prop_assert_eq!(route == 0, is_admin);
        }
    }
}
