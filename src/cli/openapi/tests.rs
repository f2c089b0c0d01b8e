use super::{Findings, GeneratedConfig, OpenApiOptions};
use crate::cli::yaml::render_inline;
use crate::config::YamlTree;

const SCHEMES: &str = "components: {securitySchemes: {
  key: {type: apiKey, in: header, name: X-Shop-Key},
  app: {type: apiKey, in: header, name: X-App-Id},
  query: {type: apiKey, in: query, name: api_key},
  session: {type: apiKey, in: cookie, name: sid},
  basic: {type: http, scheme: Basic},
  oauth: {type: oauth2}}}";

struct Outcome {
    auth: String,
    routes: Vec<String>,
    notes: String,
    mistakes: String,
}

fn generate_with(document: &str, options: &OpenApiOptions) -> Outcome {
    let tree = YamlTree::parse(&format!("openapi: 3.1.0\n{SCHEMES}\n{document}")).unwrap();
    let mut findings = Findings::default();
    let config = GeneratedConfig::generate(&tree.value, options, &mut findings);
    let routes = config.as_ref().map(|config| &config.routes);
    Outcome {
        routes: routes
            .into_iter()
            .flatten()
            .map(|route| render_inline(route).replace('"', ""))
            .collect(),
        auth: config.map_or(String::new(), |config| render_inline(&config.auth.into())),
        notes: format!("{:?}", findings.notes),
        mistakes: format!("{:?}", findings.mistakes),
    }
}

fn generate(document: &str) -> Outcome {
    generate_with(document, &OpenApiOptions::default())
}

fn binding(names: &[&str]) -> OpenApiOptions {
    OpenApiOptions {
        base_path: None,
        bind: names.iter().map(|name| name.parse().unwrap()).collect(),
    }
}

/// The routes of a document with one GET on each path.
fn paths(listed: &[&str], options: &OpenApiOptions) -> Vec<String> {
    let items: Vec<String> = listed
        .iter()
        .map(|path| format!("'{path}': {{get: {{}}}}"))
        .collect();
    let outcome = generate_with(&format!("paths: {{{}}}", items.join(", ")), options);
    let strip = |route: &String| {
        route
            .replace("{path: ", "")
            .replace(", methods: [GET]}", "")
    };
    outcome.routes.iter().map(strip).collect()
}

/// The one route of a document whose one operation has this `security`.
fn with_security(security: &str) -> Outcome {
    generate(&format!("paths: {{/a: {{get: {{security: {security}}}}}}}"))
}

#[test]
fn the_base_path_is_the_first_servers() {
    for (server, expected) in [
        ("{url: 'https://api.example.com'}", "/a"),
        ("{url: 'https://api.example.com:8443/v1/'}", "/v1/a"),
        ("{url: '//api.example.com/v1'}", "/v1/a"),
        ("{url: api.example.com/v1}", "/v1/a"),
        ("{url: 10.0.0.1/v1}", "/v1/a"),
        ("{url: '{{host}}/v1'}", "/v1/a"),
        ("{url: /api//v1}", "/api/v1/a"),
        ("{url: ./v1}", "/v1/a"),
        ("{url: v1.2}", "/v1.2/a"),
        (
            "{url: '{root}/v{n}', variables: {root: {default: 'http://h/x'}, n: {default: 2}}}",
            "/x/v2/a",
        ),
        ("{url: 'https://h/{tenant}'}", "/{tenant}/a"),
    ] {
        let outcome = generate(&format!(
            "servers: [{server}]\npaths: {{/a: {{get: {{}}}}}}"
        ));
        assert_eq!(
            outcome.routes,
            [format!("{{path: {expected}, methods: [GET]}}")],
            "{server}"
        );
    }
}

#[test]
fn an_operations_own_servers_come_first() {
    let outcome = generate(
        "servers: [{url: /v1}, {url: /beta}]
paths: {/a: {servers: [{url: /v2}], get: {}, put: {servers: [{url: /v3}]}}, /b: {get: {}}}",
    );
    assert_eq!(
        outcome.routes,
        [
            "{path: /v1/b, methods: [GET]}",
            "{path: /v2/a, methods: [GET]}",
            "{path: /v3/a, methods: [PUT]}"
        ]
    );
    assert!(outcome.notes.contains("--base-path"), "{}", outcome.notes);
}

#[test]
fn what_matches_less_comes_first() {
    let listed = [
        "/{a}/{b}",
        "/u/{p+}",
        "/u/{id}",
        "/u/{id}.gz",
        "/u/{id}.tar.gz",
        "/u/me",
        "/u",
    ];
    assert_eq!(
        paths(&listed, &OpenApiOptions::default()),
        [
            "/u",
            "/u/me",
            "/u/{id}.tar.gz",
            "/u/{id}.gz",
            "/u/{id}",
            "/u/{*p}",
            "/{a}/{b}"
        ]
    );
}

#[test]
fn other_spellings_of_a_path_are_translated() {
    for (path, expected) in [
        ("/", "/"),
        (
            "/a/{org}/{Site}/{workspace}",
            "/a/{org:any}/{Site:any}/{workspace:any}",
        ),
        ("/a/{user.id}/{id}/{id}", "/a/{user_id}/{id}/{id2}"),
        ("/a/:id", "/a/{id}"),
        ("/a/*", "/a/{*rest}"),
        ("/$default", "/{*rest}"),
        ("/{id=*}", "/{id}"),
        ("/a/{file:path}", "/a/{*file}"),
        ("/a/{site+}", "/a/{*rest}"),
        (
            "/v1/{name=shelves/*/books/*}:move",
            "/v1/shelves/{name}/books/{name2}:move",
        ),
        ("/a/{base}...{head}", "/a/{base}"),
        ("/a/r{id}.json", "/a/{id}.json"),
        ("/a?beta=true", "/a"),
        ("/a{?page}", "/a"),
        ("/a//b/#Action", "/a/b"),
    ] {
        assert_eq!(
            paths(&[path], &OpenApiOptions::default()),
            [expected],
            "{path}"
        );
    }
}

#[test]
fn a_parameter_is_bound_only_when_asked() {
    let path = ["/{org}/{workspace}/{tenant}/{site}"];
    assert_eq!(
        paths(&path, &binding(&["org", "workspace=tenant"])),
        ["/{org}/{workspace_id}/{workspace}/{site:any}"]
    );
}

#[test]
fn a_binding_that_would_check_nothing_is_a_mistake() {
    for (path, expected) in [
        ("/{id}", "No path has a parameter `org`"),
        ("/o-{org}", "begin one segment"),
        ("/{name}.{org}", "begin one segment"),
        ("/{org=orgs/*}", "begin one segment"),
        ("/{org+}", "begin one segment"),
    ] {
        let outcome = generate_with(
            &format!("paths: {{'{path}': {{get: {{}}}}}}"),
            &binding(&["org"]),
        );
        assert!(outcome.mistakes.contains(expected), "{}", outcome.mistakes);
    }
}

#[test]
fn a_path_in_x_keyward_must_bind_what_its_operation_would() {
    let document =
        |path| format!("paths: {{'/a/{{t}}': {{get: {{x-keyward: {{path: '{path}'}}}}}}}}");
    let options = binding(&["workspace=t"]);
    let unbound = generate_with(&document("/a/{t}/{*rest}"), &options);
    assert!(unbound.mistakes.contains("a `path` with `{workspace}`"));
    let bound = generate_with(&document("/a/{workspace}/{*rest}"), &options);
    assert_eq!(bound.routes.len(), 1);
}

#[test]
fn a_route_that_is_more_open_than_its_operation_is_warned_of() {
    let kinds = "paths: {/a: {get: {security: [{key: []}]}, delete: {security: [{basic: []}]}}}";
    assert!(
        generate(kinds)
            .notes
            .contains("takes `basic` here and not `key`")
    );
    let listed = "paths: {'/{page}': {get: {security: [], \
                  parameters: [{in: path, name: page, schema: {enum: [about]}}]}}}";
    assert!(generate(listed).notes.contains("listed or not"));
}

#[test]
fn security_becomes_access_and_permissions() {
    for (security, rules, note) in [
        ("[]", ", access: public", ""),
        ("[{}, {key: []}]", ", access: public", "optional"),
        ("[{key: []}]", "", "[]"),
        ("[{key: [a, b]}]", ", permission: [a, b]", "[]"),
        ("[{key: [a, b]}, {basic: [b]}]", ", permission: b", "[]"),
        (
            "[{key: [a]}, {key: [b]}]",
            ", permission: a",
            "It asks for the first",
        ),
        ("[{oauth: [a]}, {key: []}]", "", "any key passes"),
        ("[{session: []}, {key: [a]}]", ", permission: a", "[]"),
        (
            "[{key: ['read all']}]",
            ", permission: read_20all",
            "no valid permission",
        ),
        ("[{key: [admin]}]", ", permission: admin", "own REST API"),
        (
            "[{app: [], key: []}]",
            ", require_headers: [x-app-id]",
            "needed together",
        ),
    ] {
        let outcome = with_security(security);
        assert_eq!(
            outcome.routes,
            [format!("{{path: /a, methods: [GET]{rules}}}")],
            "{security}"
        );
        assert!(
            outcome.notes.contains(note),
            "{security}: {}",
            outcome.notes
        );
    }
}

#[test]
fn an_operation_without_security_needs_a_key_and_is_warned_of() {
    let outcome = generate("paths: {/a: {get: {}}}");
    assert_eq!(outcome.routes, ["{path: /a, methods: [GET]}"]);
    assert!(outcome.notes.contains("makes it public"));
}

#[test]
fn security_that_cannot_be_read_opens_nothing() {
    for security in ["null", "{}", "none", "[key]", "[null]", "[{key: a}]"] {
        let outcome = with_security(security);
        assert!(
            outcome.mistakes.contains("paths./a.get.security"),
            "{security}"
        );
    }
}

#[test]
fn auth_has_the_places_of_the_schemes_in_use() {
    assert_eq!(
        with_security("[{app: [], key: []}, {query: []}, {basic: []}]").auth,
        "{headers: [x-shop-key], schemes: [basic], query_param: api_key}"
    );
}

#[test]
fn an_operation_inherits_the_documents_security_and_methods_share_a_route() {
    let outcome = generate(
        "security: [{key: [w]}]
paths: {/a: {get: {security: []}, put: {}, delete: {}, head: {security: [{key: [h]}]}}}",
    );
    assert_eq!(
        outcome.routes,
        [
            "{path: /a, methods: [HEAD], permission: h}",
            "{path: /a, methods: [GET], access: public}",
            "{path: /a, methods: [PUT, DELETE], permission: w}",
        ]
    );
}

#[test]
fn operations_that_a_route_cannot_tell_apart_need_what_both_do() {
    for (open, guarded, expected) in [
        ("/a/{x}", "/a/{y}/", &["/a/{x}"][..]),
        ("/a?list", "/a?acl", &["/a"]),
        ("/a", "/A", &["/a", "/A"]),
        ("/{x}.{ext}", "/{id}", &["/{x}"]),
        ("/{ref+}", "/{ref+}/acl", &["/{ref}/acl", "/{*ref}"]),
        (
            "/v{n}/status",
            "/{tenant}/{thing}",
            &["/{n}/status", "/{tenant}/{thing}"],
        ),
    ] {
        let outcome = generate(&format!(
            "paths: {{'{open}': {{get: {{security: []}}}}, \
             '{guarded}': {{get: {{security: [{{key: [p]}}]}}}}}}"
        ));
        let route = |path| format!("{{path: {path}, methods: [GET], permission: p}}");
        assert_eq!(
            outcome.routes,
            expected.iter().map(route).collect::<Vec<_>>()
        );
        assert!(outcome.notes.contains("what both do"), "{open}");
    }
}

#[test]
fn x_keyward_adds_fields_and_comes_before_security() {
    let outcome = generate(
        "security: [{key: [p]}]
x-keyward: {limits: {search: {limits: {minute: 5}}}}
paths:
  /a:
    x-keyward: {cost: 2}
    get: {x-keyward: {limit: search, permission: q}}
    put: {x-keyward: {cost: 1, access: session}}
  /b: {x-keyward: {limits: {day: 1}}, get: {}, put: {}}",
    );
    assert_eq!(
        outcome.routes,
        [
            "{path: /a, methods: [GET], permission: q, cost: 2, limit: search}",
            "{path: /a, methods: [PUT], access: session, cost: 1}",
            "{path: /b, methods: [GET], permission: p, limits: {day: 1}}",
            "{path: /b, methods: [PUT], permission: p, limits: {day: 1}}",
        ]
    );
}

#[test]
fn references_are_followed() {
    let outcome = generate(
        "x-file: {name: file, in: path, x-multi-segment: true}
paths:
  '/a/{file}': {parameters: [{$ref: '#/x-file'}], get: {security: []}}
  '/b/{file}': {$ref: '#/paths/~1a~1%7Bfile%7D', x-amazon-apigateway-any-method: {}}",
    );
    assert_eq!(
        outcome.routes,
        [
            "{path: /a/{*file}, methods: [GET], access: public}",
            "{path: /b/{*file}, methods: [GET], access: public}",
            "{path: /b/{*file}}",
        ]
    );
}

#[test]
fn a_mistake_is_named_at_its_place_in_the_document() {
    for (document, path, reason) in [
        ("paths: {}", "paths", "no operations"),
        (
            "paths: {/a: {get: {Securty: []}}}",
            "paths./a.get.Securty",
            "`security`?",
        ),
        (
            "paths: {/a: {x-keyward: {access: public}, get: {security: [{key: []}]}}}",
            "paths./a.get.security",
            "would replace",
        ),
        ("paths: {a: {get: {}}}", "paths.a", "starts with"),
        (
            "paths: {/a: {$ref: a.yaml}}",
            "paths./a.$ref",
            "another file",
        ),
        (
            "paths: {/a: {get: {$ref: '#/b'}}}",
            "paths./a.get.$ref",
            "nothing at",
        ),
        (
            "paths: {/a: {$ref: '#/paths/~1a'}}",
            "paths./a.$ref",
            "back to itself",
        ),
        (
            "paths: {/a: {security: [], get: {}}}",
            "paths./a.security",
            "each operation",
        ),
        (
            "paths: {/a: {get: {x-keyward: {cots: 2}}}}",
            "paths./a.get.x-keyward.cots",
            "`cost`",
        ),
        (
            "paths: {/a: {get: {x-keyward: {limit: l}}}}",
            "paths./a.get.x-keyward.limit",
            "its top",
        ),
        (
            "x-keyward: {keys: []}\npaths: {/a: {get: {}}}",
            "x-keyward.keys",
            "may hold only",
        ),
    ] {
        let mistakes = generate(document).mistakes;
        assert!(
            mistakes.contains(&format!("\"{path}\"")),
            "{document}: {mistakes}"
        );
        assert!(mistakes.contains(reason), "{document}: {mistakes}");
    }
}
