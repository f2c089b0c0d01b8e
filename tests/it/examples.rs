//! Each config in `docs/examples/` runs end to end, set up by the REST calls in its own comments.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::harness::clock::{MINUTE, SECOND, wait_for_room_in_window};
use crate::harness::{ACME, Folder, Issuer, Keyward, Stack};

const EVALS_KEY: &str = "a-long-random-text-for-the-evals";

struct Example {
    stack: Stack,
    /// The answers to the calls, by the name of what each made.
    created: BTreeMap<String, Value>,
}

impl Example {
    /// A call is a comment of the form `#   METHOD PATH BODY`, which may go on in lines that are
    /// indented further. `<name>` in a body stands for the id of what an earlier call created.
    fn start(config: &str) -> Self {
        let keyward =
            Keyward::start_in(&Folder::with_config(config).env("EVALS_KEY", EVALS_KEY), "");
        let mut created: BTreeMap<String, Value> = BTreeMap::new();
        for call in config
            .replace("\n#     ", " ")
            .lines()
            .filter_map(|line| line.strip_prefix("#   "))
        {
            let [method, path, body] = call.splitn(3, ' ').collect::<Vec<_>>()[..] else {
                panic!("{call}")
            };
            let mut body = body.to_owned();
            for (name, answer) in &created {
                body = body.replace(
                    &format!("<{name}>"),
                    answer["id"].as_str().unwrap_or_default(),
                );
            }
            let answer = keyward
                .admin
                .request(method, path)
                .json(body)
                .answers(if method == "PUT" { 200 } else { 201 })
                .json();
            created.insert(answer["name"].as_str().unwrap_or_default().into(), answer);
        }
        Self {
            stack: Stack::in_front_of(keyward, &[]),
            created,
        }
    }

    /// The secret of the key with this name, which must have this prefix.
    #[track_caller]
    fn key(&self, name: &str, prefix: &str) -> &str {
        let key = self.created[name]["key"].as_str().unwrap();
        assert_eq!(key.strip_prefix(prefix).map(str::len), Some(49), "{name}");
        key
    }
}

#[test]
fn web_analytics() {
    let example = Example::start(include_str!("../../docs/examples/web-analytics.yaml"));
    let stack = &example.stack;
    let [collector, dashboard] =
        ["collector", "dashboard"].map(|name| example.key(name, "sk_acme_"));
    let post = |path, token| {
        stack
            .post(path, json!({}))
            .bearer(token)
            .header("x-site-id", "acme-shop")
    };

    let by_site_id = post("/v1/events", "acme-shop").passes();
    assert_eq!(by_site_id.header("x-keyward-auth"), Some("site"));
    let by_key = post("/v1/events", collector).passes();
    assert_eq!(by_key.header("x-keyward-auth"), Some("key"));
    post("/v1/query", dashboard).passes();
    post("/v1/query", collector).refused(403, "insufficient_permissions");
    post("/v1/query", "acme-shop").refused(401, "key_invalid");
    stack
        .get("/v1/sites/acme-shop/reports/daily.csv")
        .bearer(dashboard)
        .passes();
    stack
        .get("/v1/sites/other/reports/daily.csv")
        .bearer(dashboard)
        .refused(404, "not_found");

    stack
        .admin()
        .patch(
            &format!("{ACME}/sites/acme-shop"),
            json!({"require_key": true}),
        )
        .ok();
    post("/v1/events", "acme-shop").refused(401, "key_invalid");
    assert_eq!(stack.billed_for(6), 27);
    let site_usage = format!("{ACME}/sites/acme-shop/usage");
    let report = stack.admin().get(&site_usage).ok();
    assert_eq!(report["statistics"]["total_requests"], 5);
}

#[test]
fn blog_platform_for_an_editor() {
    let example = Example::start(include_str!("../../docs/examples/blog-platform.yaml"));
    let stack = &example.stack;
    let editor = example.key("editor", "ls_");
    stack.post("/blog/posts", json!({})).bearer(editor).passes();
    stack.get("/media/files").bearer(editor).passes();
    stack
        .delete("/media/files/1")
        .bearer(editor)
        .refused(403, "insufficient_permissions");
    stack
        .post("/blog/posts/1:publish", json!({}))
        .bearer(editor)
        .refused(403, "insufficient_permissions");
    stack
        .get("/admin/users")
        .bearer(editor)
        .refused(403, "api_key_not_allowed");
}

#[test]
fn blog_platform_for_a_page_with_a_publishable_key() {
    let example = Example::start(include_str!("../../docs/examples/blog-platform.yaml"));
    let stack = &example.stack;
    let from_page = |method| {
        stack
            .request(method, "/blog/posts")
            .key(example.key("website", "pk_"))
    };
    from_page("GET").origin("https://blog.example.com").passes();
    from_page("POST")
        .origin("https://blog.example.com")
        .refused(403, "read_only_key");
    from_page("GET")
        .origin("https://other.example.com")
        .refused(403, "origin_not_allowed");
    from_page("GET")
        .header("referer", "https://blog.example.com/")
        .refused(403, "origin_not_allowed");
}

#[test]
fn ai_gateway() {
    let example = Example::start(include_str!("../../docs/examples/ai-gateway.yaml"));
    let stack = &example.stack;
    let [app, finance] = ["app", "finance"].map(|name| example.key(name, "kw_sk_"));
    let chat = |key: &str| {
        stack
            .post("/v1/messages", json!({}))
            .header("x-gateway-key", key)
    };

    let seen = chat(app).bearer("the-providers").passes();
    assert_eq!(seen.header("authorization"), Some("Bearer the-providers"));
    assert!(!seen.mentions(app));
    let seen = chat(EVALS_KEY).key("the-providers").passes();
    assert_eq!(seen.header("x-api-key"), Some("the-providers"));
    assert_eq!(seen.header("x-keyward-key-id"), Some("evals"));
    chat(app).refused(403, "header_required");
    chat("").bearer("the-providers").refused(401, "key_missing");
    chat(finance)
        .bearer("the-providers")
        .refused(403, "insufficient_permissions");
    stack
        .get("/analytics/spend")
        .header("x-gateway-key", finance)
        .passes();
}

#[test]
fn ai_gateway_holds_a_key_to_its_budget_and_a_trial_to_its_credit() {
    let example = Example::start(include_str!("../../docs/examples/ai-gateway.yaml"));
    let stack = &example.stack;
    let usage = json!({"usage": {"prompt_tokens": 9_000, "completion_tokens": 1_000}});
    let chat = |name| {
        stack
            .post("/v1/chat/completions", json!({}))
            .header("x-gateway-key", example.key(name, "kw_sk_"))
            .bearer("the-providers")
            .upstream_sets("body", &usage.to_string())
    };
    wait_for_room_in_window(MINUTE, 10 * SECOND);
    for name in ["app", "app", "trial"] {
        assert_eq!(chat(name).ok(), usage);
    }
    chat("app").refused(429, "rate_limited");
    chat("trial").refused(402, "credits_exhausted");
    stack.recorded(5);
    assert_eq!(
        stack.admin().get(&format!("{ACME}/usage/statement")).ok()["total"],
        "49.06"
    );
}

#[test]
fn cloud_control_plane_holds_a_key_to_its_sites_and_addresses() {
    let example = Example::start(include_str!("../../docs/examples/cloud-control-plane.yaml"));
    let stack = &example.stack;
    let call = |method, path: &str, address| {
        stack
            .request(method, path)
            .header("ld-api-key", example.key("ci", "kw_sk_"))
            .forwarded_for(address)
    };
    let deployments =
        |site| format!("/orgs/acme/projects/payments/environments/{site}/deployments");
    call("POST", &deployments("payments-staging"), "203.0.113.9").passes();
    call("GET", &deployments("payments-production"), "203.0.113.9").passes();
    call("GET", "/orgs/globex/templates", "203.0.113.9").passes();
    for (site, address, code) in [
        (
            "payments-production",
            "203.0.113.9",
            "insufficient_permissions",
        ),
        ("payments-staging", "198.51.100.9", "ip_not_allowed"),
        ("somebody-elses", "203.0.113.9", "not_found"),
    ] {
        let refusal = call("POST", &deployments(site), address).send();
        assert_eq!(refusal.json()["code"], code);
        assert_eq!(
            refusal.json()["instance"],
            refusal.header("ld-request").unwrap()
        );
    }
}

#[test]
fn cloud_control_plane_makes_every_key_expire_within_a_year() {
    let example = Example::start(include_str!("../../docs/examples/cloud-control-plane.yaml"));
    let stack = &example.stack;
    assert!(example.created["ci"]["expires_at"].is_string());
    for lifetime in ["2y", "never"] {
        let new_key = json!({"name": "long", "expires_in": lifetime});
        let refusal = stack
            .admin()
            .post("/v1/workspaces/payments/keys", new_key)
            .answers(400);
        assert_eq!(
            refusal.reason(),
            "expires_in: This organization's keys must expire within 365 days."
        );
    }
}

/// The example, with a test issuer in place of the one that it names.
fn start_game_data() -> (Example, Issuer) {
    let issuer = Issuer::start();
    let documented = "jwks_url: \"https://id.example.com/jwks\", \
                      issuer: \"https://id.example.com\", audience: game-data";
    let config = include_str!("../../docs/examples/game-data.yaml");
    assert!(config.contains(documented));
    let example = Example::start(&config.replace(documented, &issuer.trust()));
    (example, issuer)
}

#[test]
fn game_data_for_a_subscriber_under_the_team_profile() {
    let (example, issuer) = start_game_data();
    let viewer = issuer.sign(json!({"sub": "u1", "team": "red", "workspace": "acme"}));
    let get = |path, body: &Value| {
        example
            .stack
            .get(path)
            .key(example.key("coach", "sk_live_"))
            .upstream_sets("body", &body.to_string())
    };
    let matches = json!({"items": [{"matchId": "m1"}]});
    assert_eq!(get("/matches", &matches).ok(), matches);

    let [ours, theirs] = ["red", "blue"].map(|team| json!({"playerId": "u2", "teamId": team}));
    let detail = json!({"matchId": "m1", "players": [ours, theirs]});
    let shown = get("/matches/m1", &detail)
        .header("x-viewer-token", &viewer)
        .ok();
    assert_eq!(shown, json!({"matchId": "m1", "players": [ours]}));
    get("/matches/m1", &detail).refused(403, "viewer_required");
    get("/players/u2/stats", &ours)
        .header("x-viewer-token", &viewer)
        .refused(404, "not_found");
    get("/live", &json!({})).refused(403, "use_case_not_allowed");
}

#[test]
fn game_data_for_a_broadcaster_under_a_live_profile() {
    let (example, _issuer) = start_game_data();
    let stack = &example.stack;
    let key = example.key("broadcaster", "sk_live_");
    stack
        .delete("/matches/m1")
        .key(key)
        .refused(403, "read_only_key");

    let feed = stack.upstream.feed();
    let mut stream = stack
        .get(&format!("/live?api_key={key}"))
        .events_from(&feed)
        .open();
    feed.send(
        "event: sessionLogins\ndata: {}\n\nevent: matchEvents\ndata: {\"eventKey\":\"chat\"}\n\n",
    );
    feed.send("event: matchEvents\ndata: {\"eventKey\":\"goal\",\"playerId\":\"u1\"}\n\n");
    assert_eq!(
        stream.read_until("\n\n"),
        "event: matchEvents\ndata: {\"eventKey\":\"goal\"}\n\n"
    );
}
