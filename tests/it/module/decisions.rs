//! A request is held until it is decided, and is refused if it cannot be.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::harness::{
    Client, Condition, Fleet, LONG_REDIS_TIMEOUT, Port, Setup, Stack, eventually, wait_until,
};
use crate::route_limits::state_of;

const CONFIG: &str = "routes: [{path: /x}]";

fn start_fleet(config: &str) -> Fleet<1> {
    Fleet::start_on(Setup::Module, &format!("{LONG_REDIS_TIMEOUT}{config}"))
}

#[test]
fn no_part_of_a_request_passes_while_its_key_is_looked_up() {
    let mut fleet = start_fleet(CONFIG);
    let upstream = fleet.replicas[0].use_raw_upstream();
    let [link] = &fleet.links;

    for (number, content_type) in ["application/json", "multipart/form-data"]
        .iter()
        .enumerate()
    {
        link.set(Condition::HoldingLookups);
        let mut client = TcpStream::connect(fleet.replicas[0].envoy.port.addr).unwrap();
        let request = format!(
            "POST /x HTTP/1.1\r\nhost: a\r\nx-api-key: unknown-{number}\r\n\
             content-type: {content_type}\r\ntransfer-encoding: chunked\r\n\r\n\
             9c40\r\n{}\r\n",
            "a".repeat(40_000)
        );
        client.write_all(request.as_bytes()).unwrap();
        wait_until("the look-up", || link.lookups() > number);
        client
            .write_all(b"1\r\nb\r\n0\r\nx-sum: 1\r\n\r\n")
            .unwrap();
        link.set(Condition::Healthy);

        let mut status = [0; 12];
        client.read_exact(&mut status).unwrap();
        assert_eq!(&status, b"HTTP/1.1 401");
    }
    upstream.set_nonblocking(true).unwrap();
    assert!(upstream.accept().is_err(), "the upstream was called");
}

#[test]
fn a_held_body_arrives_whole_once_its_key_is_found() {
    let stack = Stack::start_on(Setup::Module, CONFIG);
    for content_type in ["application/json", "multipart/form-data"] {
        let request = stack.request("POST", "/x").key(stack.key(json!({})));
        let seen = request.body(content_type, vec![b'a'; 3 << 20]).passes();
        assert_eq!(seen.body_bytes, 3 << 20);
    }
}

#[test]
fn a_form_is_decided_although_envoy_buffers_less_than_is_searched() {
    let mut stack = Stack::start_on(Setup::Module, CONFIG);
    stack.rewire("", |config| {
        let limit = "per_connection_buffer_limit_bytes: 4096\n    filter_chains:";
        config.replace("filter_chains:", limit)
    });
    let request = stack.request("POST", "/x").key(stack.key(json!({})));
    let form = request.body("multipart/form-data", vec![b'a'; 100_000]);
    assert_eq!(form.passes().body_bytes, 100_000);
}

#[test]
fn a_cached_key_is_served_while_another_waits_for_the_database() {
    let fleet = start_fleet(CONFIG);
    let [stack] = &fleet.replicas;
    let [link] = &fleet.links;
    let cached = stack.key(json!({}));
    let uncached = [(); 8].map(|()| stack.key(json!({})));
    stack.get("/x").key(&cached).passes();

    link.set(Condition::HoldingLookups);
    let before = link.lookups();
    std::thread::scope(|scope| {
        let waiting = uncached
            .each_ref()
            .map(|key| scope.spawn(move || stack.get("/x").key(key).send()));
        wait_until("the look-ups", || link.lookups() >= before + 4);
        stack.get("/x").key(&cached).passes();
        for request in waiting {
            request.join().unwrap().assert_problem(503, "unavailable");
        }
    });
}

#[test]
fn a_client_that_leaves_before_its_decision_is_recorded_and_holds_nothing() {
    let fleet = start_fleet(
        "
meters: {rows: {from: {header: x-rows}, reserve: 100}}
limits:
  budget: {meter: rows, limits: {day: 1000}}
  exports: {limits: {concurrent: 1}}
routes: [{path: /x, meter: rows, limit: [budget, exports]}]",
    );
    let [stack] = &fleet.replicas;
    let [link] = &fleet.links;
    let key = stack.key(json!({}));

    link.set(Condition::HoldingLookups);
    let mut client = TcpStream::connect(stack.envoy.port.addr).unwrap();
    write!(
        client,
        "GET /x HTTP/1.1\r\nhost: a\r\nx-api-key: {key}\r\n\r\n"
    )
    .unwrap();
    wait_until("the look-up", || link.lookups() > 0);
    client.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(client.read(&mut [0]).unwrap(), 0);
    link.set(Condition::Healthy);

    assert_eq!(stack.metered("rows", 1), (0, 0));
    assert_eq!(stack.billed_for(1), 0);
    assert_eq!(state_of(stack, &key, "budget")["used"], 0);
    assert_eq!(state_of(stack, &key, "exports")["used"], 0);
}

#[test]
fn in_a_fleet_a_headers_meter_is_settled_before_the_next_request() {
    let fleet = start_fleet(
        "
meters: {rows: {from: {header: x-rows}, reserve: 100}}
limits: {budget: {meter: rows, limits: {day: 100}}}
routes: [{path: /x, meter: rows, limit: budget}]",
    );
    let [stack] = &fleet.replicas;
    let key = stack.key(json!({}));
    for _ in 0..40 {
        stack
            .get("/x")
            .key(&key)
            .upstream_sets("x-rows", "1")
            .passes();
    }
}

#[test]
fn a_meters_header_counts_although_an_earlier_filter_hides_it_from_the_client() {
    let mut stack = Stack::start_on(
        Setup::Module,
        "meters: {rows: {from: {header: x-rows}, reserve: 100}}\nroutes: [{path: /x, meter: rows}]",
    );
    let hiding = "http_filters:
          - name: hide
            typed_config:
              '@type': type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
              mutations: {response_mutations: [{remove: x-rows}]}";
    stack.rewire("", |config| config.replace("http_filters:", hiding));
    let request = stack.get("/x").key(stack.key(json!({})));
    let response = request.upstream_sets("x-rows", "7").answers(200);
    assert_eq!(response.header("x-rows"), None);
    assert_eq!(stack.metered("rows", 1), (7, 0));
}

#[test]
fn a_refused_grpc_call_has_the_refusals_status() {
    let stack = Stack::start_on(Setup::Module, CONFIG);
    let client = Client::http2(stack.envoy.port.addr);
    for content_type in ["application/grpc", "application/grpc+proto"] {
        let refusal = client
            .request("POST", "/x")
            .body(content_type, "")
            .answers(200);
        assert_eq!(refusal.header("grpc-status"), Some("16"));
        assert_eq!(refusal.header("x-keyward-code"), Some("key_missing"));
    }
}

#[test]
fn a_client_cannot_choose_its_address_where_envoy_believes_x_forwarded_for() {
    let mut stack = Stack::start_on(Setup::Module, CONFIG);
    let office = stack.key(json!({"allowed_ips": ["203.0.113.0/24", "2001:db8::/32"]}));
    // The module is not told of either change.
    for believing in ["false", "true\n          xff_num_trusted_hops: 1"] {
        stack.rewire("", |config| {
            let changed = format!("use_remote_address: {believing}");
            config.replace("use_remote_address: true", &changed)
        });
        for claim in ["203.0.113.7", "203.0.113.7:443", "[2001:db8::1]:443"] {
            let request = stack.get("/x").key(&office).forwarded_for(claim);
            let refusal = request.refused(403, "ip_not_allowed");
            assert!(refusal.reason().contains("127.0.0.1"), "{refusal}");
        }
    }
}

#[test]
fn envoys_own_503_has_the_id_that_the_request_is_logged_under() {
    let mut stack = Stack::start_on(Setup::Module, CONFIG);
    let nowhere = Port::reserve();
    stack.rewire(&format!("--upstream {}", nowhere.addr), |config| config);
    let request = stack.get("/x").key(stack.key(json!({})));
    let refusal = request.refused(503, "unavailable");

    let logged = eventually("the request's row", || {
        let log = stack.admin().get("/v1/workspaces/acme/requests").ok();
        log["items"].get(0).cloned()
    });
    assert_eq!(logged["instance"], refusal.json()["instance"]);
}

#[test]
fn a_json_body_is_searched_where_the_upstream_honours_it() {
    let stack = Stack::start_on(
        Setup::Module,
        "
auth: {body_overrides: [json]}
routes: [{path: /x, methods: DELETE, permission: 'x:delete'}, {path: /x}]",
    );
    let key = stack.key(json!({}));
    let post = |body| stack.post("/x", body).key(&key);
    post(json!({"name": "rex"})).passes();
    post(json!({"_method": "DELETE"})).refused(403, "insufficient_permissions");
    post(json!({"padding": "a".repeat(40_000)}))
        .header("x-envoy-auth-partial-body", "false")
        .refused(403, "insufficient_permissions");
}

#[test]
fn without_the_shaping_filter_no_restricted_key_is_served() {
    let mut stack = Stack::start_on(
        Setup::Module,
        "routes: [{path: /x, data_type: playerStats}]",
    );
    stack.rewire("", |config| {
        config.replace("keyward_shaping: true", "keyward_shaping: false")
    });
    let restricted = stack.key(json!({"historical_profile": "none"}));
    let request = stack.get("/x").key(&restricted);
    request.refused(503, "shaping_not_wired");
}
