//! What the console's form for a key starts with, and what it says of the key's routes.

use serde_json::json;

use super::newest_key;
use crate::console_forms::shown_secret;
use crate::harness::console::{between, form_fields};
use crate::harness::{ACME, ADMIN_TOKEN, Stack, Visitor};

pub const KEYS: &str = "/console/w/acme/keys";
pub const NEW_KEY: &str = "/console/w/acme/keys/new";
const ROUTES: &str = "
routes:
  - {path: /health, access: public}
  - {path: /orders, methods: [GET], permission: 'shop:orders.read'}
  - {path: /orders, methods: [POST], permission: 'shop:orders.write'}
  - {path: /blog, service: blog}
  - {path: /login, use_case: auth}
  - {path: /secrets, permission: 'admin:read'}
  - {path: '/sites/{site}', permission: 'site:edit'}";

type FormFields<'a> = &'a [(&'a str, &'a str)];

pub fn start(config: &str) -> (Stack, Visitor) {
    let stack = Stack::start(config);
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    (stack, visitor)
}

pub fn without_tags(markup: &str) -> String {
    let texts = markup
        .split('<')
        .map(|part| part.split_once('>').map_or(part, |(_, text)| text));
    texts.collect()
}

/// The routes that a page lists as callable, each with any note.
fn callable(page: &str) -> Vec<String> {
    let before_refused = page.split("It cannot call").next().unwrap();
    let lists = between(before_refused, "<ul class=\"routes\">", "</ul>");
    let items = lists
        .into_iter()
        .flat_map(|list| between(list, "<li>", "</li>"));
    items
        .map(|item| without_tags(&item.replace("<small>", " ")))
        .collect()
}

fn warnings(page: &str) -> Vec<String> {
    let notices = between(page, "<p class=\"notice warn\">", "</p>");
    notices.into_iter().map(without_tags).collect()
}

/// What the button "Update" brings, which a browser without scripts shows.
fn preview(visitor: &Visitor, path: &str, fields: &[(&str, &str)]) -> String {
    let fields = [fields, &[("_preview", "yes")]].concat();
    visitor.submit(path, &fields).answers(200).body
}

#[test]
fn an_untouched_form_makes_a_key_that_can_call_something_and_manage_nothing() {
    for (config, permissions, allowed) in [
        (ROUTES, json!(["blog:read", "shop:orders.read"]), "GET /orders"),
        ("routes: [{path: /a}, {path: /b, permission: 'b:write'}]", json!([]), "GET /a"),
        (
            "routes: [{path: /a, permission: 'keys:manage'}, {path: /b, permission: admin},
                {path: /c, methods: [POST], permission: 'chat:send'}, {path: /d, permission: 'keys:*'}]",
            json!(["chat:send"]),
            "POST /c",
        ),
        (
            "key_defaults: {role: developer}
routes: [{path: /a, permission: 'proxy:write'}, {path: /b, permission: 'b:read'}]",
            json!([]),
            "GET /a",
        ),
    ] {
        let (stack, visitor) = start(config);
        let page = visitor.submit(NEW_KEY, &[("name", "a")]).answers(200);
        let secret = shown_secret(&page);
        assert_eq!(newest_key(&stack)["permissions"], permissions);
        let (method, path) = allowed.split_once(' ').unwrap();
        stack.request(method, path).key(secret).passes();
        let keys = stack.admin().with_bearer(secret).get(&format!("{ACME}/keys"));
        keys.refused(403, "insufficient_permissions");
    }
}

#[test]
fn the_form_and_the_keys_page_list_the_routes_that_the_gateway_lets_through() {
    let (stack, visitor) = start(ROUTES);
    stack.keyward.site("acme", "shop");
    let grants = json!({"grants": [{"sites": ["shop"], "permissions": ["site:edit"]}]});
    stack
        .admin()
        .put(&format!("{ACME}/roles/editor"), grants)
        .ok();
    let requests = [
        ("GET", "/orders", "GET /orders"),
        ("POST", "/orders", "POST /orders"),
        ("GET", "/blog", "/blog"),
        ("GET", "/login", "/login"),
        ("GET", "/secrets", "/secrets"),
        ("GET", "/sites/shop", "/sites/{site}"),
    ];
    let cases: [(FormFields<'_>, &[&str]); 5] = [
        (&[("permissions", "")], &[]),
        (
            &[("permissions", "shop:*")],
            &["GET /orders", "POST /orders"],
        ),
        (
            &[("permissions", "shop:* blog:write"), ("read_only", "on")],
            &["GET /orders", "/blog Only to read."],
        ),
        (
            &[("permissions", "blog:read"), ("use_cases.auth", "on")],
            &["/blog Only to read.", "/login"],
        ),
        (
            &[("permissions", ""), ("role", "editor")],
            &["/sites/{site} Only on some sites."],
        ),
    ];
    for (made, (fields, expected)) in cases.into_iter().enumerate() {
        let fields = [fields, &[("name", "a")]].concat();
        assert_eq!(callable(&preview(&visitor, NEW_KEY, &fields)), expected);
        assert_eq!(stack.admin().get(ACME).ok()["key_count"], made);

        let page = visitor.submit(NEW_KEY, &fields).answers(200);
        for (method, path, route) in requests {
            let status = stack
                .request(method, path)
                .key(shown_secret(&page))
                .send()
                .status;
            let is_listed = expected.iter().any(|listed| listed.starts_with(route));
            assert_eq!(status == 200, is_listed, "{route} with {fields:?}");
        }
        let url = format!("{KEYS}/{}", newest_key(&stack)["id"].as_str().unwrap());
        for url in [format!("{url}/edit"), url] {
            assert_eq!(callable(&visitor.get(&url).answers(200).body), expected);
        }
    }
}

#[test]
fn the_form_warns_of_what_is_likely_a_mistake() {
    let (_stack, visitor) = start(ROUTES);
    assert_eq!(warnings(&visitor.get(NEW_KEY).answers(200).body), [""; 0]);
    let cases: [(FormFields<'_>, &[&str]); 5] = [
        (
            &[("permissions", "shop:order.read")],
            &[
                "This key can call no route. The gateway will refuse all its requests.",
                "No route asks for shop:order.read. Did you mean shop:orders.read?",
            ],
        ),
        (
            &[("permissions", "shop:* blog:posts.edit analytics:read")],
            &[],
        ),
        (
            &[("type", "publishable")],
            &["This publishable key has no origins, so any website can copy it and use it."],
        ),
        (
            &[("type", "publishable"), ("allowed_origins", "shop.example")],
            &[],
        ),
        (
            &[("role", "owner")],
            &["This key can make and revoke other keys."],
        ),
    ];
    for (fields, expected) in cases {
        assert_eq!(warnings(&preview(&visitor, NEW_KEY, fields)), expected);
    }
}

#[test]
fn the_form_says_that_a_key_can_write_where_no_permission_is_asked() {
    let (_stack, visitor) = start(
        "routes: [{path: /a, methods: [DELETE]}, {path: /b}, {path: /c, methods: [GET]},
          {path: /d, permission: 'd:read'}]",
    );
    let page = visitor.get(NEW_KEY).answers(200).body;
    assert!(page.contains("It can write to 2 routes that ask for no permission."));
    let read_only = preview(&visitor, NEW_KEY, &[("read_only", "on")]);
    assert!(!read_only.contains("It can write"));
}

#[test]
fn a_route_whose_reads_go_to_an_earlier_one_is_listed_only_for_writing() {
    let (_stack, visitor) = start(
        "routes: [{path: /o, methods: [GET], permission: 'o:read'}, {path: /o, permission: 'o:write'}]",
    );
    let listed = |fields| callable(&preview(&visitor, NEW_KEY, fields));
    assert_eq!(listed(&[("permissions", "o:write")]), ["/o Only to write."]);
    assert_eq!(
        listed(&[("permissions", "o:write"), ("read_only", "on")]),
        [""; 0]
    );
}

#[test]
fn in_shadow_mode_the_form_says_that_nothing_is_refused() {
    let (_stack, visitor) = start("auth: {mode: shadow}\nroutes: [{path: /a, permission: admin}]");
    let page = without_tags(&visitor.get(NEW_KEY).answers(200).body);
    assert!(page.contains("With shadow, every request gets through."));
}

#[test]
fn a_tenant_learns_of_no_route_that_it_cannot_call() {
    let stack = Stack::start(ROUTES);
    let key = stack.key(json!({"permissions": ["keys:manage", "shop:orders.read"]}));
    let visitor = Visitor::sign_in(&stack.keyward, &key.secret);
    assert_eq!(callable(&preview(&visitor, NEW_KEY, &[])), ["GET /orders"]);
    for typed in ["", "admin", "admin:reed"] {
        let page = preview(&visitor, NEW_KEY, &[("permissions", typed)]);
        assert!(
            !page.contains("/secrets") && !page.contains("admin:read"),
            "{typed}"
        );
    }
}

#[test]
fn a_preview_neither_saves_an_edit_nor_hides_somebody_elses() {
    let (stack, visitor) = start(ROUTES);
    let key = stack.key(json!({}));
    let edit = format!("{KEYS}/{}/edit", key.id);
    let update = visitor.form(&edit, &[("permissions", "blog:write"), ("_preview", "yes")]);
    stack
        .admin()
        .patch(&key.path, json!({"name": "theirs"}))
        .ok();

    let page = update(&visitor).answers(200);
    assert_eq!(callable(&page.body), ["/blog"]);
    visitor.post_owned(&edit, &form_fields(&page)).answers(409);
    assert_eq!(newest_key(&stack)["permissions"], json!([]));
}

#[test]
fn a_fold_opens_for_a_value_or_an_error() {
    let (_stack, visitor) = start(ROUTES);
    let open = |page: &str| -> Vec<String> {
        let form = page.split("<aside").next().unwrap();
        between(form, " open><summary>", "<")
            .into_iter()
            .map(Into::into)
            .collect()
    };
    assert_eq!(open(&visitor.get(NEW_KEY).answers(200).body), [""; 0]);

    let fields = [
        ("permissions", "no!"),
        ("limits.day", "5"),
        ("subscriber", "nobody"),
    ];
    let page = visitor.submit(NEW_KEY, &fields).answers(400);
    assert_eq!(open(&page.body), ["Other permissions", "Limits", "More"]);
}

#[test]
fn ten_thousand_routes_make_a_page_of_bounded_size() {
    let route = |n| format!("- {{path: /r{n}, permission: 's:p{n}.read'}}\n");
    let routes: String = (0..10_000).map(route).collect();
    let (_stack, visitor) = start(&format!("routes:\n{routes}"));

    let page = preview(&visitor, NEW_KEY, &[("permissions", "s:*")]);
    assert!(page.contains("10,000 of 10,000") && page.contains("and 9,900 more"));
    assert!(page.len() < 100_000, "{}", page.len());
}
