//! The console's forms do what the REST API does.

use serde_json::{Value, json};

use super::SETUP;
use crate::harness::console::{between, form_fields};
use crate::harness::{ACME, ADMIN_TOKEN, Response, Stack, Visitor};

const KEYS: &str = "/console/w/acme/keys";
const EVERY_FEATURE: &str = "
routes:
  - {path: /orders, permission: 'shop:read'}
  - {path: /login, use_case: auth}
  - {path: /events, site: {require_api_key: tag}}
  - {path: /timeline, data_type: timeline}
  - {path: /live, live: true}";

fn start_signed_in() -> (Stack, Visitor) {
    let stack = Stack::start_on(SETUP, EVERY_FEATURE);
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    (stack, visitor)
}

pub fn shown_secret(page: &Response) -> &str {
    between(&page.body, "id=\"new-key\">", "<")[0]
}

/// The error that stands beside a field.
fn error_at<'a>(page: &'a Response, field: &str) -> &'a str {
    let notes = between(&page.body, &format!("id=\"f-{field}-notes\""), "</div>")[0];
    between(notes, "class=\"error\">", "</p>")[0]
}

#[test]
fn a_form_with_errors_comes_back_form_fields_with_each_beside_its_field() {
    let (stack, visitor) = start_signed_in();
    let sent = [
        ("name", ""),
        ("allowed_ips", "10.0.0.1\nnowhere"),
        ("limits.day", "9999999"),
        ("limits.hour", "many"),
        ("profile_overrides", "{"),
        ("type", "publishable"),
    ];
    let page = visitor.submit(&format!("{KEYS}/new"), &sent).answers(400);

    assert_eq!(error_at(&page, "name"), "Expected 1 to 100 characters.");
    assert!(
        error_at(&page, "allowed_ips").starts_with("<code>nowhere</code> Expected an IP address")
    );
    assert_eq!(
        error_at(&page, "limits.day"),
        "The plan allows at most 1000000."
    );
    assert!(error_at(&page, "limits.hour").starts_with("Expected a whole number"));
    assert!(error_at(&page, "profile_overrides").starts_with("This is not JSON"));
    let kept = form_fields(&page);
    assert!(
        sent.iter()
            .all(|(name, value)| kept.contains(&(name.to_string(), value.to_string()))),
        "{kept:?}"
    );
    assert_eq!(stack.admin().get(ACME).ok()["key_count"], 0);
}

#[test]
fn a_key_is_made_once_and_then_edited_rotated_revoked_restored_and_deleted() {
    let (stack, visitor) = start_signed_in();
    let fields = [
        ("name", "Checkout"),
        ("permissions", "shop:read"),
        ("permissions", "a:b, c:*"),
        ("metadata", "app = till"),
        ("expires_in", "never"),
    ];
    let create = visitor.form(&format!("{KEYS}/new"), &fields);
    let first = shown_secret(&create(&visitor).answers(200)).to_owned();
    assert!(!create(&visitor).answers(409).body.contains(&first[10..]));
    assert_eq!(
        stack
            .get("/orders")
            .key(&first)
            .passes()
            .header("x-keyward-permissions"),
        Some("shop:read,a:b,c:*")
    );
    let listed = stack.admin().get(&format!("{ACME}/keys")).ok();
    let [key] = listed["items"].as_array().unwrap().as_slice() else {
        panic!("not exactly one key: {listed}")
    };
    let id = key["id"].as_str().unwrap();
    let step = |name: &str| format!("{KEYS}/{id}/{name}");
    let stored = || stack.admin().get(&format!("{ACME}/keys/{id}")).ok();

    // An edit is shown for review, and is stored only when it is confirmed.
    let review = visitor
        .submit(
            &step("edit"),
            &[("allowed_ips", "203.0.113.7"), ("use_cases.auth", "on")],
        )
        .answers(200);
    let changes = between(&review.body, "<table>", "</table>")[0];
    assert_eq!(between(changes, "<strong>", "<"), ["auth", "Addresses"]);
    assert_eq!(stored()["allowed_ips"], json!([]));
    let mut confirmed = form_fields(&review);
    confirmed.push(("_confirmed".into(), "yes".into()));
    visitor.post_owned(&step("edit"), &confirmed).answers(303);
    stack
        .get("/orders")
        .key(&first)
        .refused(403, "ip_not_allowed");

    // A form that was opened before somebody else's edit is refused.
    let stale = visitor.form(&step("edit"), &[("name", "Renamed"), ("_confirmed", "yes")]);
    stack
        .admin()
        .patch(&format!("{ACME}/keys/{id}"), json!({"allowed_ips": []}))
        .ok();
    assert!(
        stale(&visitor)
            .answers(409)
            .body
            .contains("Somebody changed this")
    );

    // Sending the same form twice rotates once.
    let rotate = visitor.form(&step("rotate"), &[("overlap_seconds", "0")]);
    let second = shown_secret(&rotate(&visitor).answers(200)).to_owned();
    rotate(&visitor).answers(409);
    stack.get("/orders").key(&first).refused(401, "key_invalid");
    visitor
        .submit("/console/leak", &[("key", &second)])
        .answers(303);
    stack
        .get("/orders")
        .key(&second)
        .refused(401, "key_revoked");
    for (name, status) in [
        ("restore", 200),
        ("revoke", 401),
        ("restore", 200),
        ("delete", 401),
    ] {
        visitor.submit(&step(name), &[]).answers(303);
        stack.get("/orders").key(&second).answers(status);
    }

    let audit = stack.admin().get(&format!("{ACME}/audit")).ok();
    let entries: Vec<&Value> = audit["items"]
        .as_array()
        .unwrap()
        .iter()
        .rev()
        .filter(|entry| entry["target"] == id)
        .collect();
    let actions: Vec<_> = entries
        .iter()
        .map(|entry| {
            entry["action"]
                .as_str()
                .unwrap()
                .strip_prefix("key.")
                .unwrap()
        })
        .collect();
    assert_eq!(
        actions.join(" "),
        "created updated updated rotated revoked restored revoked restored deleted"
    );
    assert!(
        entries
            .iter()
            .all(|entry| entry["actor"] == "admin-token" && entry["ip"] == "127.0.0.1")
    );
    assert_eq!(
        entries[1]["changes"]
            .as_object()
            .unwrap()
            .keys()
            .collect::<Vec<_>>(),
        ["use_cases", "allowed_ips"]
    );
}

/// A kind of resource, and how to create one in the console.
struct Resource {
    /// Its pages, under `/console/`.
    section: &'static str,
    /// Its list in the REST API.
    collection: &'static str,
    fields: &'static [(&'static str, &'static str)],
    /// A JSON pointer into the created resource, and the value that `fields` must leave there.
    pointer: &'static str,
    expected: Value,
}

/// One of each kind, in an order in which they can be created.
fn resources() -> [Resource; 6] {
    [
        Resource {
            section: "plans",
            collection: "/v1/plans",
            fields: &[
                ("name", "pro"),
                ("shared_limits.day", "5"),
                ("mode", "shadow"),
            ],
            pointer: "/shared_limits",
            expected: json!({"day": 5}),
        },
        Resource {
            section: "orgs",
            collection: "/v1/orgs",
            fields: &[("slug", "corp"), ("name", "Corp"), ("plan", "pro")],
            pointer: "/plan",
            expected: json!("pro"),
        },
        Resource {
            section: "w/acme/sites",
            collection: "/v1/workspaces/acme/sites",
            fields: &[("id", "new"), ("name", "New"), ("require_key", "on")],
            pointer: "/require_key",
            expected: json!(true),
        },
        Resource {
            section: "w/acme/roles",
            collection: "/v1/workspaces/acme/roles",
            fields: &[("name", "help"), ("grants", "new: a:b c:d")],
            pointer: "/grants/0/permissions",
            expected: json!(["a:b", "c:d"]),
        },
        Resource {
            section: "w/acme/subscribers",
            collection: "/v1/workspaces/acme/subscribers",
            fields: &[("id", "a|b"), ("status", "suspended")],
            pointer: "/status",
            expected: json!("suspended"),
        },
        Resource {
            section: "w/acme/profiles/live",
            collection: "/v1/workspaces/acme/profiles/live",
            fields: &[
                ("name", "Late"),
                ("profile.delays_seconds.matchEnd", "30"),
                ("profile.identity_redaction.teamId", "true"),
                ("profile.filters", r#"{"deny_event_keys": ["a"]}"#),
            ],
            pointer: "/profile/delays_seconds",
            expected: json!({"matchEnd": 30}),
        },
    ]
}

#[test]
fn every_other_resource_is_made_saved_unchanged_and_deleted() {
    let (stack, visitor) = start_signed_in();
    let mut made = Vec::new();
    for resource in resources() {
        let section = resource.section;
        visitor
            .submit(&format!("/console/{section}/new"), resource.fields)
            .answers(303);
        let list = visitor
            .get(&format!("/console/{section}"))
            .answers(200)
            .body;
        let links = between(&list, &format!("href=\"/console/{section}/"), "\"");
        let id = links
            .iter()
            .filter_map(|link| link.strip_suffix("/delete"))
            .next_back()
            .unwrap();
        let page = format!("/console/{section}/{id}");
        let item = format!("{}/{id}", resource.collection);
        let before = stack.admin().get(&item).ok();
        assert_eq!(before.pointer(resource.pointer), Some(&resource.expected));
        visitor.submit(&format!("{page}/edit"), &[]).answers(303);
        assert_eq!(stack.admin().get(&item).ok(), before);
        made.push((page, item));
    }
    for (page, item) in made.iter().rev() {
        visitor.submit(&format!("{page}/delete"), &[]).answers(303);
        stack.admin().get(item).refused(404, "not_found");
    }
}

#[test]
fn a_plan_in_use_is_neither_made_again_nor_deleted() {
    let (stack, visitor) = start_signed_in();
    stack.keyward.put_plan("pro", json!({}));
    stack
        .admin()
        .post("/v1/orgs", json!({"slug": "corp", "plan": "pro"}))
        .created();

    let page = visitor
        .submit("/console/plans/new", &[("name", "pro")])
        .answers(400);
    assert_eq!(error_at(&page, "name"), "There is already such a plan.");
    visitor
        .submit("/console/plans/pro/delete", &[])
        .answers(409);
}

#[test]
fn a_default_profile_is_chosen_unless_somebody_chose_another_meanwhile() {
    let (stack, visitor) = start_signed_in();
    visitor
        .submit("/console/w/acme/profiles/live/default", &[("id", "team")])
        .answers(303);
    let team = stack
        .admin()
        .get(&format!("{ACME}/profiles/live/team"))
        .ok();
    assert_eq!(team["is_default"], true);

    let stale = visitor.form("/console/w/acme/profiles/historical/default", &[]);
    let default = format!("{ACME}/profiles/historical/default");
    stack.admin().put(&default, json!({"id": "none"})).ok();
    stale(&visitor).answers(409);
}

#[test]
fn a_workspace_is_made_edited_and_deleted_only_with_its_slug_typed() {
    let (stack, visitor) = start_signed_in();
    visitor
        .submit(
            "/console/workspaces/new",
            &[("slug", "labs"), ("name", "Labs")],
        )
        .answers(303);
    visitor
        .submit("/console/w/labs/settings", &[("max_keys", "7")])
        .answers(303);
    visitor
        .submit("/console/w/labs/settings/delete", &[("slug", "acme")])
        .answers(400);
    assert_eq!(stack.admin().get("/v1/workspaces/labs").ok()["max_keys"], 7);
    visitor
        .submit("/console/w/labs/settings/delete", &[("slug", "labs")])
        .answers(303);
    stack
        .admin()
        .get("/v1/workspaces/labs")
        .refused(404, "not_found");
}

#[test]
fn saving_a_profile_never_drops_or_replaces_what_its_form_did_not_show() {
    let (stack, visitor) = start_signed_in();
    let document = json!({
        "version": 1,
        "enabled": true,
        "identity_redaction": {"deviceId": true, "playerId": false},
    });
    let made = stack
        .admin()
        .post(
            &format!("{ACME}/profiles/historical"),
            json!({"name": "p", "profile": document}),
        )
        .created();
    let item = format!("profiles/historical/{}", made["id"].as_str().unwrap());
    let edit = |level| {
        visitor.submit(
            &format!("/console/w/acme/{item}/edit"),
            &[("profile.visibility_by_type.timeline", level)],
        )
    };
    let stored = || stack.admin().get(&format!("{ACME}/{item}")).ok()["profile"].take();
    for (level, expected) in [("none", json!({"timeline": "none"})), ("", json!({}))] {
        edit(level).answers(303);
        assert_eq!(stored()["visibility_by_type"], expected);
        assert_eq!(
            stored()["identity_redaction"],
            document["identity_redaction"]
        );
    }

    stack.keyward.folder.write(
        "keyward.yaml",
        format!("profiles: {{historical: {{redactable_fields: [playerId]}}}}{EVERY_FEATURE}"),
    );
    stack.keyward.logged("reloaded the config");
    assert!(
        edit("none")
            .answers(400)
            .body
            .contains("profile.identity_redaction.deviceId")
    );
}

#[test]
fn a_meters_price_is_set_changed_and_removed_in_its_own_fields() {
    let (stack, visitor) = start_signed_in();
    let save = |fields| visitor.submit("/console/plans/default/edit", fields);
    let prices = || stack.admin().get("/v1/plans/default").ok()["prices"].take();

    let refused = save(&[("currency", "USD"), ("prices.requests.per", "1000")]).answers(400);
    assert_eq!(
        error_at(&refused, "prices.requests.price"),
        "This field is required."
    );
    save(&[("currency", "USD"), ("prices.requests.price", "0.50")]).answers(303);
    save(&[("prices.requests.included", "20")]).answers(303);
    assert_eq!(
        prices(),
        json!({"requests": {"included": 20, "per": 1, "price": "0.50"}})
    );

    let emptied = ["price", "per", "included"].map(|term| format!("prices.requests.{term}"));
    let emptied = emptied.each_ref().map(|name| (name.as_str(), ""));
    visitor
        .submit("/console/plans/default/edit", &emptied)
        .answers(303);
    assert_eq!(prices(), Value::Null);
}

#[test]
fn explain_shows_each_check() {
    let (stack, visitor) = start_signed_in();
    stack.key(json!({"allowed_ips": ["203.0.113.7"], "permissions": ["shop:read"]}));
    let ask = |ip| {
        visitor.submit(
            "/console/w/acme/explain",
            &[("path", "/orders"), ("ip", ip)],
        )
    };
    let refused = ask("198.51.100.1").answers(200).body;
    let verdict = between(&refused, "id=\"verdict\"", "</p>")[0];
    assert!(
        verdict.contains("Refused with 403 ip_not_allowed.</strong> This key"),
        "{verdict}"
    );
    assert_eq!(
        ["Passed", "Failed", "Skipped"].map(|word| refused.matches(&format!(">{word}<")).count()),
        [5, 1, 10]
    );
    assert!(ask("203.0.113.7").answers(200).body.contains("Allowed."));
    assert_eq!(
        error_at(&ask("here").answers(400), "ip"),
        "Expected an IPv4 or IPv6 address."
    );
}
