//! Limits that the config sets on routes. Clients must see the same wherever they are counted.

use serde_json::{Value, json};

use crate::harness::clock::{self, MINUTE};
use crate::harness::{
    Folder, Key, Keyward, LONG_REDIS_TIMEOUT, Redis, Request, Stack, Tweak, wait_until,
};

pub const CONFIG: &str = r#"
auth: {trusted_proxies: [127.0.0.1]}
limits:
  search:   {limits: {day: 3}}
  customer: {per: subscriber, limits: {day: 3}}
  exports:  {per: workspace, limits: {day: 4}}
  company:  {per: org, limits: {day: 3}}
  signup:   {per: ip, limits: {2d: 2}}
  visitor:  {per: key_and_ip, limits: {day: 2}}
  fragile:  {per: global, limits: {week: 5}}
  trial:    {mode: shadow, limits: {day: 1}}
  alone:    {per: org, limits: {concurrent: 1}}
routes:
  - {path: /search, limit: search, cost: 5}
  - {path: /suggest, limit: search, cost: 0}
  - {path: /export, limit: [search, exports]}
  - {path: /customer, limit: customer}
  - {path: /company, limit: company}
  - {path: /signup, methods: [POST], access: public, limit: signup}
  - {path: /signup, access: public}
  - {path: /visit, limit: visitor}
  - {path: /fragile, limit: [fragile, visitor]}
  - {path: /trial, limit: [trial, search]}
  - {path: /alone, limit: [alone, visitor]}
  - {path: "/pets/{id}/photo", limits: {day: 2}}
  - {path: "/pets/{id}/video", limits: {day: 2}}
  - {path: /x}"#;

#[test]
fn they_hold_through_the_rate_limit_service() {
    let stack = Stack::start(CONFIG);
    assert_scenarios(&stack);
    let refused_there = "keyward_rate_limit_calls_total{code=\"rate_limited\"}";
    assert!(stack.keyward.metric(refused_there) > 10.0);
}

#[test]
fn they_hold_inline() {
    let config = format!("quota: {{mode: inline}}{CONFIG}");
    assert_scenarios(&Stack::tweaked(&config, &[Tweak::WrongDomain]));
}

#[test]
fn they_hold_behind_the_envoy_config_of_the_first_release() {
    assert_scenarios(&Stack::tweaked(CONFIG, &[Tweak::FirstRelease]));
}

/// The rate limit filters would fail if they were called. That shows that no descriptor is sent
/// which a replica of the first release could not read.
fn assert_scenarios_in_redis(url: &str) {
    let folder = Folder::with_config(&format!("{LONG_REDIS_TIMEOUT}{CONFIG}"));
    let keyward = Keyward::start_in(&folder.env("KEYWARD_REDIS_URL", url), "");
    let stack = Stack::around(keyward, &[Tweak::WrongDomain]);
    assert_scenarios(&stack);
    let log = stack.keyward.log();
    assert!(!log.contains("Redis"), "{log}");
}

#[test]
fn they_hold_in_one_redis_under_the_documented_acl_and_every_key_expires() {
    let user = "user app on >secret ~keyward:* +get +set +mget +psetex +time +eval +evalsha +ping";
    let redis = Redis::configured(Folder::empty(), user);
    assert_scenarios_in_redis(&format!("redis://app:secret@{}", redis.port.addr));
    let keyspace = redis.cli("INFO keyspace");
    let count = |name: &str| {
        keyspace
            .split(name)
            .nth(1)
            .unwrap()
            .split(',')
            .next()
            .unwrap()
    };
    assert_eq!(count("keys="), count("expires="));
}

#[test]
fn they_hold_under_sentinel() {
    let (_servers, url) = Redis::with_sentinel();
    assert_scenarios_in_redis(&url);
}

#[test]
fn they_hold_in_a_cluster() {
    let (_shards, url) = Redis::cluster();
    assert_scenarios_in_redis(&url);
}

/// The scenarios share a stack, to keep the number of Envoys down. Each has keys of its own.
pub fn assert_scenarios(stack: &Stack) {
    two_routes_that_name_one_limit_share_it(stack);
    the_short_form_is_the_routes_own(stack);
    a_refusal_by_one_limit_spends_no_other(stack);
    a_counter_survives_a_rotation(stack);
    a_subscribers_keys_share_its_counter(stack);
    the_workspaces_of_an_organization_share_its_counter(stack);
    a_public_route_is_limited_by_address(stack);
    one_visitor_cannot_spend_a_publishable_keys_quota(stack);
    a_global_limit_keeps_nothing_of_a_refused_request(stack);
    a_limit_in_shadow_mode_refuses_nothing(stack);
    a_bucket_admits_its_burst(stack);
    a_slot_and_a_window_are_taken_together_or_not_at_all(stack);
}

/// How many of `attempts` requests pass. The rest must be refused by the limit of this name.
#[track_caller]
pub fn admitted(attempts: usize, limit: &str, request: impl Fn() -> Request) -> usize {
    let mut passed = 0;
    for _ in 0..attempts {
        let response = request().send();
        if response.status == 200 {
            passed += 1;
        } else {
            response.assert_problem(429, "rate_limited");
            assert_eq!(response.json()["limit"], limit, "{response}");
            assert!(response.number("retry-after") > 0);
        }
    }
    passed
}

/// The first of a key's limits that has this name.
#[track_caller]
pub fn state_of(stack: &Stack, key: &Key, name: &str) -> Value {
    let quota = stack.admin().get(&format!("{}/quota", key.path)).ok();
    let mut windows = quota["windows"].as_array().unwrap().iter();
    let state = windows.find(|state| state["name"] == name);
    state
        .unwrap_or_else(|| panic!("no {name} in {quota}"))
        .clone()
}

/// apache/apisix#12946
fn two_routes_that_name_one_limit_share_it(stack: &Stack) {
    let key = stack.key(json!({}));
    assert_eq!(stack.get("/search").key(&key).answers(200).quota(), (3, 2));
    assert_eq!(admitted(5, "search", || stack.get("/suggest").key(&key)), 2);
    assert_eq!(admitted(1, "search", || stack.get("/search").key(&key)), 0);
    // The plan alone counts the cost.
    assert_eq!(state_of(stack, &key, "plan")["used"], 5);

    let other = stack.key(json!({}));
    assert_eq!(
        admitted(5, "search", || stack.get("/search").key(&other)),
        3
    );
}

fn the_short_form_is_the_routes_own(stack: &Stack) {
    let key = stack.key(json!({}));
    for (path, expected) in [
        ("/pets/1/photo", 2),
        ("/pets/2/photo", 0),
        ("/pets/1/video", 2),
    ] {
        assert_eq!(admitted(3, "route", || stack.get(path).key(&key)), expected);
    }
}

fn a_refusal_by_one_limit_spends_no_other(stack: &Stack) {
    stack
        .keyward
        .workspace("exporter", json!({"limits": {"3d": 100}}));
    let [a, b] = [(); 2].map(|()| stack.keyward.key_in("exporter", json!({})));
    assert_eq!(admitted(5, "search", || stack.get("/export").key(&a)), 3);
    assert_eq!(admitted(5, "exports", || stack.get("/export").key(&b)), 1);
    assert_eq!(admitted(5, "search", || stack.get("/suggest").key(&b)), 2);
    assert_eq!(state_of(stack, &b, "plan")["used"], 1);

    let spent = stack.key(json!({"limits": {"day": 1}}));
    assert_eq!(admitted(3, "plan", || stack.get("/export").key(&spent)), 1);
    assert_eq!(state_of(stack, &spent, "search")["used"], 1);
}

fn a_counter_survives_a_rotation(stack: &Stack) {
    let key = stack.key(json!({}));
    assert_eq!(admitted(2, "search", || stack.get("/search").key(&key)), 2);
    let rotated = stack
        .admin()
        .post(&format!("{}/rotate", key.path), json!({}))
        .ok();
    let key = Key::issued("acme", &rotated);
    assert_eq!(admitted(3, "search", || stack.get("/search").key(&key)), 1);
}

fn a_subscribers_keys_share_its_counter(stack: &Stack) {
    stack
        .admin()
        .put("/v1/workspaces/acme/subscribers/ann", json!({}))
        .send();
    let holders = [json!("ann"), json!("ann"), json!(null), json!(null)];
    let keys = holders.map(|subscriber| stack.key(json!({"subscriber": subscriber})));
    let counts = keys.map(|key| admitted(2, "customer", || stack.get("/customer").key(&key)));
    assert_eq!(counts, [2, 1, 2, 2]);
}

fn the_workspaces_of_an_organization_share_its_counter(stack: &Stack) {
    stack
        .admin()
        .post("/v1/orgs", json!({"slug": "corp"}))
        .created();
    for slug in ["east", "west"] {
        let fields = json!({"slug": slug, "name": slug, "org": "corp", "plan": "acme"});
        stack.admin().post("/v1/workspaces", fields).created();
    }
    let keys = ["east", "west", "acme"].map(|slug| stack.keyward.key_in(slug, json!({})));
    let counts = keys.map(|key| admitted(2, "company", || stack.get("/company").key(&key)));
    assert_eq!(counts, [2, 1, 2]);
}

fn a_public_route_is_limited_by_address(stack: &Stack) {
    for (address, expected) in [
        ("203.0.113.1", 2),
        ("::ffff:203.0.113.1", 0),
        ("203.0.113.2", 2),
        ("2001:db8:0:1::1", 2),
        ("2001:db8:0:1:ffff::2", 0),
        ("2001:db8:0:2::1", 2),
        ("nonsense", 2),
        ("more-nonsense", 0),
    ] {
        let sign_up = || stack.request("POST", "/signup").forwarded_for(address);
        assert_eq!(admitted(3, "signup", sign_up), expected, "{address}");
    }
}

fn one_visitor_cannot_spend_a_publishable_keys_quota(stack: &Stack) {
    let [key, other] = [(); 2].map(|()| stack.key(json!({"type": "publishable"})));
    for (key, address) in [
        (&key, "203.0.113.1"),
        (&key, "203.0.113.2"),
        (&other, "203.0.113.1"),
    ] {
        let visit = || stack.get("/visit").key(key).forwarded_for(address);
        assert_eq!(admitted(4, "visitor", visit), 2);
    }
    assert_eq!(state_of(stack, &key, "plan")["used"], 4);
}

/// In a cluster, these three counters have three hash tags.
fn a_global_limit_keeps_nothing_of_a_refused_request(stack: &Stack) {
    let [a, b, c] = [(); 3].map(|()| stack.key(json!({})));
    assert_eq!(admitted(4, "visitor", || stack.get("/fragile").key(&a)), 2);
    assert_eq!(admitted(4, "visitor", || stack.get("/fragile").key(&b)), 2);
    assert_eq!(admitted(4, "fragile", || stack.get("/fragile").key(&c)), 1);
    assert_eq!(state_of(stack, &c, "plan")["used"], 1);
    assert_eq!(admitted(4, "visitor", || stack.get("/visit").key(&c)), 1);
}

fn a_limit_in_shadow_mode_refuses_nothing(stack: &Stack) {
    let key = stack.key(json!({}));
    assert_eq!(admitted(3, "trial", || stack.get("/trial").key(&key)), 3);
    let refusal = stack.get("/trial").key(&key).refused(429, "rate_limited");
    assert_eq!(refusal.quota(), (3, 0));
    let state = state_of(stack, &key, "trial");
    assert_eq!(
        (&state["used"], &state["mode"]),
        (&json!(3), &json!("shadow"))
    );
    let series = "keyward_limits_exceeded_total{limit=\"trial\",outcome=\"shadow\"}";
    assert_eq!(stack.keyward.metric(series), 2.0);
}

fn a_bucket_admits_its_burst(stack: &Stack) {
    stack
        .keyward
        .workspace("bursty", json!({"limits": {"hour": 6, "burst": 8}}));
    let key = stack.keyward.key_in("bursty", json!({}));
    assert_eq!(stack.get("/x").key(&key).answers(200).quota(), (8, 7));
    assert_eq!(admitted(10, "plan", || stack.get("/x").key(&key)), 7);
    let refusal = stack.get("/x").key(&key).refused(429, "rate_limited");
    assert!(
        (500..=600).contains(&refusal.number("retry-after")),
        "{refusal}"
    );
}

fn a_slot_and_a_window_are_taken_together_or_not_at_all(stack: &Stack) {
    let [spent, first, second] = [(); 3].map(|()| stack.key(json!({})));
    assert_eq!(
        admitted(2, "visitor", || stack.get("/visit").key(&spent)),
        2
    );
    assert_eq!(
        admitted(3, "visitor", || stack.get("/alone").key(&spent)),
        0
    );

    let feed = stack.upstream.feed();
    let stream = stack.get("/alone").key(&first).body_from(&feed).open();
    assert_eq!(admitted(3, "alone", || stack.get("/alone").key(&second)), 0);
    drop((stream, feed));
    wait_until("the slot", || state_of(stack, &first, "alone")["used"] == 0);
    assert_eq!(
        stack.get("/alone").key(&second).answers(200).quota(),
        (2, 1)
    );
}

#[test]
fn an_override_of_the_method_or_the_path_escapes_no_limit() {
    let stack = Stack::start(CONFIG);
    let disguised = || {
        stack
            .get("/signup")
            .header("x-http-method-override", "POST")
    };
    assert_eq!(admitted(3, "signup", disguised), 2);

    let key = stack.key(json!({}));
    let rewritten = stack
        .get("/x")
        .key(&key)
        .header("x-original-url", "/suggest");
    assert_eq!(rewritten.passes().header("x-original-url"), None);
}

#[test]
fn a_preflight_takes_nothing_from_its_request_and_a_browser_can_read_a_public_routes_refusal() {
    let stack = Stack::start(CONFIG);
    let from_page = |method| {
        stack
            .request(method, "/signup")
            .origin("https://app.example.com")
    };
    for _ in 0..2 {
        from_page("OPTIONS")
            .header("access-control-request-method", "POST")
            .passes();
        let response = from_page("POST").answers(200);
        assert_eq!(response.header("access-control-allow-origin"), None);
    }
    let refusal = from_page("POST").refused(429, "rate_limited");
    assert_eq!(
        refusal.header("access-control-allow-origin"),
        Some("https://app.example.com")
    );
}

#[test]
fn a_reload_that_reorders_the_routes_resets_nothing() {
    let before = "limits: {a: {limits: {day: 2}}}\nroutes: [{path: /a, limit: a}, \
                  {path: /b, methods: [GET, PUT], limits: {day: 2}}]";
    let after = "limits: {z: {limits: {day: 9}}, a: {limits: {day: 3}}}\nroutes: [{path: /z, limit: z}, \
                 {path: /b, methods: [put, GET], limits: {day: 3}}, {path: /moved, limit: a}]";
    let stack = Stack::start(before);
    let key = stack.key(json!({}));
    assert_eq!(admitted(3, "a", || stack.get("/a").key(&key)), 2);
    assert_eq!(admitted(3, "route", || stack.get("/b").key(&key)), 2);

    stack.keyward.folder.write("keyward.yaml", after);
    wait_until("the reload", || {
        stack.get("/z").key(&key).send().status == 200
    });
    assert_eq!(admitted(3, "a", || stack.get("/moved").key(&key)), 1);
    assert_eq!(admitted(3, "route", || stack.get("/b").key(&key)), 1);
}

#[test]
fn a_cost_that_can_never_fit_is_not_told_to_retry() {
    let stack = Stack::start(CONFIG);
    let key = stack.key(json!({"limits": {"day": 4}}));
    let refusal = stack
        .get("/search")
        .key(&key)
        .refused(403, "cost_exceeds_limit");
    assert_eq!(refusal.json()["limit"], "plan");
    assert_eq!(refusal.header("retry-after"), None);
    assert_eq!(stack.get("/suggest").key(&key).answers(200).quota(), (3, 2));
}

#[test]
fn a_cost_above_several_limits_is_told_the_lowest() {
    let stack = Stack::start(CONFIG);
    let key = stack.key(json!({"limits": {"minute": 3, "day": 4}}));
    let refusal = stack
        .get("/search")
        .key(&key)
        .refused(403, "cost_exceeds_limit");
    assert!(refusal.reason().contains("3 per minute"), "{refusal}");
}

#[test]
fn a_named_limit_changes_no_bill() {
    let stack = Stack::start(CONFIG);
    let key = stack.key(json!({}));
    assert_eq!(admitted(4, "search", || stack.get("/search").key(&key)), 3);
    assert_eq!(stack.billed_for(4), 15);
}

#[test]
fn the_ietf_fields_list_every_limit_and_replace_the_upstreams() {
    let stack = Stack::start(
        "quota: {headers: [x-ratelimit, ietf]}\nlimits: {search: {limits: {minute: 10}}}\n\
         routes: [{path: /search, limit: search}]",
    );
    let plan = json!({"limits": {"minute": 60, "concurrent": 4}, "shared_limits": {"minute": 90, "burst": 30}});
    stack.keyward.put_plan("acme", plan);
    let key = stack.key(json!({}));
    clock::wait_for_room_in_window(MINUTE, MINUTE / 12);
    let request = stack
        .get("/search")
        .key(&key)
        .origin("https://app.example.com");
    let response = request
        .upstream_sets("ratelimit", "\"theirs\";r=1")
        .answers(200);

    let policy = "\"minute\";q=60;w=60, \"concurrent\";q=4;qu=\"concurrent-requests\", \
                  \"workspace-minute\";q=30;w=20, \"search-minute\";q=10;w=60";
    assert_eq!(response.header("ratelimit-policy"), Some(policy));
    let left = format!(
        "\"search-minute\";r=9;t={}",
        response.number("x-ratelimit-reset")
    );
    assert_eq!(response.header("ratelimit"), Some(&*left));
    assert!(response.lists("access-control-expose-headers", "RateLimit-Policy"));
}

#[test]
fn explain_shows_the_limits_of_a_route_with_or_without_a_key() {
    let stack = Stack::start(CONFIG);
    let key = stack.key(json!({}));
    let explain = |method: &str, path: &str| {
        let question =
            json!({"key_id": key.id, "method": method, "path": path, "ip": "203.0.113.1"});
        stack
            .admin()
            .post("/v1/workspaces/acme/explain", question)
            .ok()
    };
    let allowed = explain("GET", "/export");
    let limits = allowed["limits"].as_array().unwrap().iter();
    let shown: Vec<_> = limits
        .map(|state| json!([state["name"], state["scope"], state["source"]]))
        .collect();
    let expected = json!([
        ["plan", "key", "plan"],
        ["search", "key", "config"],
        ["exports", "workspace", "config"]
    ]);
    assert_eq!(json!(shown), expected);

    admitted(2, "signup", || {
        stack
            .request("POST", "/signup")
            .forwarded_for("203.0.113.1")
    });
    let refused = explain("POST", "/signup");
    assert_eq!(
        (&refused["code"], &refused["limit"]),
        (&json!("rate_limited"), &json!("signup"))
    );
    let steps = refused["steps"].as_array().unwrap();
    assert_eq!(steps[2]["outcome"], "skipped");
    assert_eq!(steps.last().unwrap()["outcome"], "failed");
}

#[test]
fn a_request_with_a_plan_and_two_named_limits_is_one_call_to_redis() {
    let redis = Redis::start();
    let folder = Folder::with_config(&format!("{LONG_REDIS_TIMEOUT}{CONFIG}"));
    let stack = Stack::around(
        Keyward::start_in(&folder.env("KEYWARD_REDIS_URL", redis.url()), ""),
        &[],
    );
    let key = stack.key(json!({}));
    stack.get("/export").key(&key).passes();
    redis.cli("CONFIG RESETSTAT");
    stack.get("/export").key(&key).passes();
    assert!(
        redis
            .cli("INFO commandstats")
            .contains("cmdstat_evalsha:calls=1,")
    );
}

#[test]
fn a_forged_preflight_is_no_way_around_a_limit() {
    let stack = Stack::start(CONFIG);
    let preflight = || {
        let request = stack.request("OPTIONS", "/signup").origin("https://a.test");
        request.header("access-control-request-method", "POST")
    };
    assert_eq!(admitted(25, "signup", preflight), 20);
    assert_eq!(admitted(5, "signup", || preflight().json("{}")), 2);
}

#[test]
fn another_spelling_of_a_path_gets_no_second_counter() {
    let stack = Stack::start(
        "routes: [{path: /search, limits: {day: 1}}, {path: '/{*rest}', limits: {day: 1}}]",
    );
    let key = stack.key(json!({}));
    for path in ["/Search", "//search"] {
        stack.get(path).key(&key).refused(400, "ambiguous_path");
    }
}
