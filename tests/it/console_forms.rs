//! The console's forms do what the REST API does.

use serde_json::{Value, json};

use super::DATABASE;
use crate::harness::console::{between, filled_in};
use crate::harness::{ACME, ADMIN_TOKEN, Response, Stack, Visitor};

const KEYS: &str = "/console/w/acme/keys";

fn start() -> (Stack, Visitor) {
    let stack = Stack::start_on(
        DATABASE,
        "routes: [{path: /orders, permission: 'shop:read'}]",
    );
    let visitor = Visitor::sign_in(&stack.keyward, ADMIN_TOKEN);
    (stack, visitor)
}

fn secret(page: &Response) -> &str {
    between(&page.body, "id=\"new-key\">", "<")[0]
}

/// The error that stands beside a field.
fn error_at<'a>(page: &'a Response, field: &str) -> &'a str {
    between(
        between(&page.body, &format!("id=\"f-{field}-notes\""), "</div>")[0],
        "class=\"error\">",
        "</p>",
    )[0]
}

#[test]
fn a_form_with_errors_comes_back_filled_in_with_each_beside_its_field() {
    let (stack, visitor) = start();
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
    let kept = filled_in(&page);
    assert!(
        sent.iter()
            .all(|(name, value)| kept.contains(&(name.to_string(), value.to_string()))),
        "{kept:?}"
    );
    assert_eq!(stack.admin().get(ACME).ok()["key_count"], 0);
}

#[test]
fn a_key_is_made_once_and_then_edited_rotated_revoked_restored_and_deleted() {
    let (stack, visitor) = start();
    let fields = [
        ("name", "Checkout"),
        ("permissions", "shop:read"),
        ("permissions", "a:b, c:*"),
        ("metadata", "app = till"),
        ("expires_in", "never"),
    ];
    let create = visitor.form(&format!("{KEYS}/new"), &fields);
    let first = secret(&create(&visitor).answers(200)).to_owned();
    assert!(!create(&visitor).answers(409).body.contains(&first[10..]));
    assert_eq!(
        stack
            .get("/orders")
            .key(&first)
            .passes()
            .header("x-keyward-permissions"),
        Some("shop:read,a:b,c:*")
    );
    let [key] = &stack.admin().get(&format!("{ACME}/keys")).ok()["items"]
        .as_array()
        .unwrap()
        .clone()[..]
    else {
        panic!()
    };
    let id = key["id"].as_str().unwrap();
    let (step, stored) = (
        |name: &str| format!("{KEYS}/{id}/{name}"),
        || stack.admin().get(&format!("{ACME}/keys/{id}")).ok(),
    );

    let review = visitor
        .submit(
            &step("edit"),
            &[("allowed_ips", "203.0.113.7"), ("use_cases.auth", "on")],
        )
        .answers(200);
    assert_eq!(
        between(&review.body, "<strong>", "<"),
        ["auth", "Addresses"]
    );
    assert_eq!(stored()["allowed_ips"], json!([]));
    let mut confirmed = filled_in(&review);
    confirmed.push(("_confirmed".into(), "yes".into()));
    visitor
        .post(
            &step("edit"),
            &confirmed
                .iter()
                .map(|(name, value)| (&**name, &**value))
                .collect::<Vec<_>>(),
        )
        .answers(303);
    stack
        .get("/orders")
        .key(&first)
        .refused(403, "ip_not_allowed");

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

    let rotate = visitor.form(&step("rotate"), &[("overlap_seconds", "0")]);
    let second = secret(&rotate(&visitor).answers(200)).to_owned();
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
        .map(|entry| &entry["action"].as_str().unwrap()[4..])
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

#[test]
fn every_other_resource_is_made_saved_unchanged_and_deleted() {
    let (stack, visitor) = start();
    let cases: [(_, _, &[(&str, &str)], _, _); 6] = [
        (
            "plans",
            "/v1/plans",
            &[
                ("name", "pro"),
                ("shared_limits.day", "5"),
                ("mode", "shadow"),
            ],
            "/shared_limits",
            json!({"day": 5}),
        ),
        (
            "orgs",
            "/v1/orgs",
            &[("slug", "corp"), ("name", "Corp"), ("plan", "pro")],
            "/plan",
            json!("pro"),
        ),
        (
            "w/acme/sites",
            "W/sites",
            &[("id", "new"), ("name", "New"), ("require_key", "on")],
            "/require_key",
            json!(true),
        ),
        (
            "w/acme/roles",
            "W/roles",
            &[("name", "help"), ("grants", "new: a:b c:d")],
            "/grants/0/permissions",
            json!(["a:b", "c:d"]),
        ),
        (
            "w/acme/subscribers",
            "W/subscribers",
            &[("id", "a|b"), ("status", "suspended")],
            "/status",
            json!("suspended"),
        ),
        (
            "w/acme/profiles/live",
            "W/profiles/live",
            &[
                ("name", "Late"),
                ("profile.delays_seconds.matchEnd", "30"),
                ("profile.identity_redaction.teamId", "true"),
                ("profile.filters", r#"{"deny_event_keys": ["a"]}"#),
            ],
            "/profile/delays_seconds",
            json!({"matchEnd": 30}),
        ),
    ];
    let mut made = Vec::new();
    for (section, collection, fields, pointer, expected) in cases {
        visitor
            .submit(&format!("/console/{section}/new"), fields)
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
        let (page, item) = (
            format!("/console/{section}/{id}"),
            format!("{}/{id}", collection.replace('W', ACME)),
        );
        let before = stack.admin().get(&item).ok();
        assert_eq!(before.pointer(pointer), Some(&expected));
        visitor.submit(&format!("{page}/edit"), &[]).answers(303);
        assert_eq!(stack.admin().get(&item).ok(), before);
        made.push((page, item));
    }
    assert_eq!(
        error_at(
            &visitor
                .submit("/console/plans/new", &[("name", "pro")])
                .answers(400),
            "name"
        ),
        "There is already such a plan."
    );
    visitor
        .submit("/console/plans/pro/delete", &[])
        .answers(409);
    visitor
        .submit("/console/w/acme/profiles/live/default", &[("id", "team")])
        .answers(303);
    assert_eq!(
        stack
            .admin()
            .get(&format!("{ACME}/profiles/live/team"))
            .ok()["is_default"],
        true
    );
    for (page, item) in made.iter().rev() {
        visitor.submit(&format!("{page}/delete"), &[]).answers(303);
        stack.admin().get(item).refused(404, "not_found");
    }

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
    let (stack, visitor) = start();
    let document = json!({"version": 1, "enabled": true, "identity_redaction": {"deviceId": true, "playerId": false}});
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
        assert_eq!(
            [
                &stored()["visibility_by_type"],
                &stored()["identity_redaction"]
            ],
            [&expected, &document["identity_redaction"]]
        );
    }

    stack.keyward.folder.write(
        "keyward.yaml",
        "profiles: {historical: {redactable_fields: [playerId]}}",
    );
    stack.keyward.logged("reloaded the config");
    assert!(
        edit("none")
            .answers(400)
            .body
            .contains("profile.identity_redaction.deviceId")
    );

    let stale = visitor.form("/console/w/acme/profiles/historical/default", &[]);
    stack
        .admin()
        .put(
            &format!("{ACME}/profiles/historical/default"),
            json!({"id": "none"}),
        )
        .ok();
    stale(&visitor).answers(409);
}

#[test]
fn explain_shows_each_check() {
    let (stack, visitor) = start();
    stack.key(json!({"allowed_ips": ["203.0.113.7"], "permissions": ["shop:read"]}));
    let ask = |ip| {
        visitor.submit(
            "/console/w/acme/explain",
            &[("path", "/orders"), ("ip", ip)],
        )
    };
    let refused = ask("198.51.100.1").answers(200).body;
    assert!(refused.contains("Refused with 403 ip_not_allowed."));
    assert_eq!(
        ["Passed", "Failed", "Skipped"].map(|word| refused.matches(&format!(">{word}<")).count()),
        [5, 1, 9]
    );
    assert!(ask("203.0.113.7").answers(200).body.contains("Allowed."));
    assert_eq!(
        error_at(&ask("here").answers(400), "ip"),
        "Expected an IPv4 or IPv6 address."
    );
}
