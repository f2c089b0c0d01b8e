//! A config made of an OpenAPI document.

use serde_json::json;

use crate::cli_admin::assert_contains_all;
use crate::harness::{Folder, Stack};

const SHOP: &str = "openapi: 3.1.0
info: {title: Shop, version: '1'}
servers:
  - url: https://shop.example/api/v2
security:
  - key: ['orders:read']
components:
  securitySchemes:
    key: {type: apiKey, in: header, name: X-Shop-Key}
x-keyward:
  limits: {search: {limits: {day: 1}}}
paths:
  /orders/{id}:
    get: {}
    delete:
      security: [{key: ['orders:delete']}]
  /orders/status:
    get: {security: []}
  /search:
    get:
      x-keyward: {limit: search}
  /teams/{workspace}:
    get: {}
";

const SHOP_CONFIG: &str = r#"strict: true
auth:
  headers: [x-shop-key]
  schemes: [bearer]
limits:
  search: {limits: {day: 1}}
routes:
  - {path: /api/v2/orders/status, methods: [GET], access: public}
  - {path: "/api/v2/orders/{id}", methods: [GET], permission: "orders:read"}
  - {path: "/api/v2/orders/{id}", methods: [DELETE], permission: "orders:delete"}
  - {path: /api/v2/search, methods: [GET], permission: "orders:read", limit: search}
  - {path: "/api/v2/teams/{workspace:any}", methods: [GET], permission: "orders:read"}
"#;

fn folder_with(document: impl AsRef<[u8]>) -> Folder {
    let folder = Folder::empty();
    folder.write("api.yaml", document);
    folder
}

#[test]
fn a_document_becomes_a_config_that_passes_a_strict_check() {
    let folder = folder_with(SHOP);
    let config = folder.run("routes from-openapi api.yaml", 0);
    assert_eq!(config, SHOP_CONFIG);
    folder.write("keyward.yaml", config);
    folder.run("check --strict", 0);
}

#[test]
fn the_config_that_init_makes_of_a_document_guards_its_operations() {
    let folder = folder_with(SHOP);
    folder.run(
        "init --openapi api.yaml --base-path /v1 --bind workspace",
        0,
    );
    folder.run("check --strict", 0);
    let stack = Stack::start(&folder.read("keyward.yaml"));
    let key = stack.key(json!({"permissions": ["orders:read"]}));
    let send = |method, path| {
        stack
            .request(method, path)
            .header("x-shop-key", &key.secret)
    };

    stack.get("/v1/orders/status").passes();
    stack.get("/v1/orders/7").refused(401, "key_missing");
    send("GET", "/v1/orders/7").passes();
    send("DELETE", "/v1/orders/7").refused(403, "insufficient_permissions");
    send("PUT", "/v1/orders/7").refused(403, "route_not_mapped");
    send("GET", "/v1/teams/acme").passes();
    send("GET", "/v1/teams/globex").refused(404, "not_found");
    send("GET", "/v1/search").passes();
    send("GET", "/v1/search").refused(429, "rate_limited");
}

#[test]
fn json_is_read_as_programs_and_windows_write_it() {
    let json = "{\r\n\t\"openapi\": \"3.0.3\",\r\n\t\"info\": {\"title\": \"\\ud83d\\ude80\"},\r\n\
                \t\"paths\": {\"\\/a\": {\"get\": {}}}\r\n}";
    let utf16 = "\u{feff}".encode_utf16().chain(json.encode_utf16());
    let utf16: Vec<u8> = utf16.flat_map(u16::to_le_bytes).collect();
    for bytes in [json.as_bytes(), &utf16] {
        let config = folder_with(bytes).run("routes from-openapi api.yaml", 0);
        assert!(
            config.ends_with("- {path: /a, methods: [GET]}\n"),
            "{config}"
        );
    }
}

#[test]
fn a_mistake_names_its_line_and_init_writes_nothing() {
    let folder = folder_with(SHOP.replace("{limit: search}", "{limit: search, cots: 2}"));
    assert_eq!(
        folder.run("init --openapi api.yaml", 1),
        "api.yaml:21:34: paths./search.get.x-keyward.cots: This field is not known. \
         Did you mean `cost`?\n"
    );
    assert!(!folder.path("keyward.yaml").exists());
    assert!(!folder.path("envoy.yaml").exists());
}

#[test]
fn what_a_route_cannot_say_is_warned_of_once() {
    let either = "[{key: [a]}, {key: [b]}]";
    let document = SHOP.replace("get: {}", &format!("get: {{security: {either}}}"));
    let output = folder_with(document).run("routes from-openapi api.yaml", 0);
    let warning = "warning: api.yaml:14:11: paths./orders/{id}.get.security: Any of several";
    assert_contains_all(&output, &[warning, "Other such places: 1."]);
    assert_eq!(output.matches("warning").count(), 1);
}

#[test]
fn swagger_is_refused_by_name() {
    let output = folder_with("swagger: '2.0'").run("routes from-openapi api.yaml", 1);
    assert_contains_all(&output, &["api.yaml:1:1: swagger: This is Swagger 2.0."]);
}

#[test]
fn keywards_own_document_becomes_a_config() {
    let folder = folder_with(include_str!("../../docs/openapi.json"));
    folder.run("init --openapi api.yaml", 0);
    folder.run("check --strict", 0);
    let config = folder.read("keyward.yaml");
    let position = |path| config.find(path).unwrap();
    assert!(position("/keys/import\"") < position("/keys/{id}\""));
}
