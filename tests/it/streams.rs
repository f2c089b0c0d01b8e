//! Event streams: they are shaped, they follow their key, and nothing gets past when Keyward goes
//! away.

use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use super::SETUP;
use crate::harness::clock::since_epoch;
use crate::harness::{
    ACME, Feed, Fleet, Issuer, Key, LONG_REDIS_TIMEOUT, Stack, Stream, wait_until,
};
use crate::lifecycle::rotate;
use crate::profiles::{document, profile};

const ROUTES: &str = "routes: [{path: /live, live: true, use_case: data_api}]";

fn event(name: &str, data: &str) -> String {
    format!("event: {name}\ndata: {data}\n\n")
}

/// Returns once the stream is flowing.
fn connect(stack: &Stack, key: &Key, viewer: &str) -> (Feed, Stream) {
    let feed = stack.upstream.feed();
    let mut stream = stack
        .get("/live")
        .key(key)
        .header("x-viewer-token", viewer)
        .events_from(&feed)
        .open();
    feed.send(": hi\n");
    assert_eq!(stream.read_until("\n"), ": hi\n");
    (feed, stream)
}

#[test]
fn events_are_filtered_delayed_and_redacted_by_the_profile_of_the_moment() {
    let issuer = Issuer::start();
    let stack = Stack::start_on(
        SETUP,
        &format!("profiles: {{viewer: {{{}}}}}\n{ROUTES}", issuer.trust()),
    );
    let rules = json!({
        "visibility_by_type": {"playerEvents": "self"},
        "identity_redaction": {"teamId": true},
        "delays_seconds": {"matchEnd": 3600},
    });
    let id = profile(&stack, "live", rules);
    let key = stack.key(json!({"live_profile": id}));
    let expiry = since_epoch().as_secs() + 5;
    let viewer = issuer.sign(json!({"workspace": "acme", "exp": expiry}));
    let (feed, mut stream) = connect(&stack, &key, &viewer);

    let mine = event("playerEvents", r#"{"playerId":"u1"}"#);
    let sent = [
        event("matchEnd", r#"{"teamId":1,"n":1}"#),
        event("playerEvents", r#"{"playerId":"u2"}"#),
        event("other", "{}"),
        mine.clone(),
    ]
    .concat();
    for piece in sent.replace('\n', "\r\n").as_bytes().chunks(7) {
        feed.send(piece);
    }
    assert_eq!(stream.read_until("\n\n"), mine);
    wait_until("the viewer's token to expire", || {
        since_epoch().as_secs() >= expiry
    });
    feed.send(mine + &event("matchStart", r#"{"teamId":1}"#));
    assert_eq!(stream.read_until("\n\n"), event("matchStart", "{}"));

    assert_eq!(
        stack.keyward.metric("keyward_shaping_dropped_events_total"),
        1.0
    );

    // The upstream is done, and what is held still comes out, by the new profile.
    drop(feed);
    stack
        .admin()
        .patch(
            &format!("{ACME}/profiles/live/{id}"),
            json!({"profile": document(json!({"delays_seconds": {"matchEnd": 1}}))}),
        )
        .ok();
    assert_eq!(stream.rest(), event("matchEnd", r#"{"teamId":1,"n":1}"#));
}

#[test]
fn a_live_route_that_sends_no_events_is_refused_only_under_a_profile() {
    let stack = Stack::start_on(SETUP, ROUTES);
    let delaying = profile(&stack, "live", json!({"delays_seconds": {"matchEnd": 1}}));
    let key = stack.key(json!({"live_profile": delaying}));
    stack
        .get("/live")
        .key(&key)
        .refused(502, "unshapeable_response");
    stack.get("/live").key(stack.key(json!({}))).passes();
}

#[test]
fn a_stream_ends_with_its_key_on_any_replica() {
    let fleet = Fleet::<2>::start_on(SETUP, &format!("{LONG_REDIS_TIMEOUT}{ROUTES}"));
    let [a, b] = &fleet.replicas;
    let edit = |key: &Key, change| a.admin().patch(&key.path, change).ok();
    let endings: [&dyn Fn(&Key); 5] = [
        &|key| drop(a.keyward.revoke(key)),
        &|key| drop(rotate(a, key, 0)),
        &|key| drop(a.admin().delete(&key.path).answers(204)),
        &|key| drop(edit(key, json!({"use_cases": {"data_api": false}}))),
        &|key| drop(edit(key, json!({"allowed_ips": ["203.0.113.7"]}))),
    ];
    let (bystander_feed, mut bystander) = connect(b, &a.key(json!({})), "");
    for end in endings {
        let key = a.key(json!({}));
        let (feed, stream) = connect(b, &key, "");
        end(&key);
        feed.send(event("matchEnd", "{}"));
        assert_eq!(stream.rest(), "");
    }

    // These are idle, so only the clock can end them.
    let expiry = Timestamp::now() + SignedDuration::from_secs(4);
    let expiring = a.key(json!({"expires_at": expiry.to_string()}));
    let overlapping = a.key(json!({}));
    let open = [&expiring, &overlapping].map(|key| connect(b, key, ""));
    rotate(a, &overlapping, 1);
    for (_feed, stream) in open {
        assert_eq!(stream.rest(), "");
    }
    bystander_feed.send("data: anything\n\n");
    assert_eq!(bystander.read_until("\n\n"), "data: anything\n\n");
}

#[test]
fn stopping_keyward_in_mid_stream_leaks_nothing() {
    for signal in ["TERM", "KILL"] {
        let mut stack = Stack::start_on(SETUP, ROUTES);
        let rules = json!({"identity_redaction": {"playerId": true}});
        let key = stack.key(json!({"live_profile": profile(&stack, "live", rules)}));
        let (feed, mut stream) = connect(&stack, &key, "");
        let secret = event("matchEnd", r#"{"playerId":"secret"}"#);
        feed.send(&secret);
        stream.read_until("\n\n");
        let rest = std::thread::scope(|scope| {
            let reading = scope.spawn(|| stream.rest());
            let stopping = scope.spawn(|| stack.keyward.stop(signal));
            while !reading.is_finished() || !stopping.is_finished() {
                feed.send(&secret);
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
            assert_eq!(stopping.join().unwrap().success(), signal == "TERM");
            reading.join().unwrap()
        });
        assert!(!rest.contains("secret"), "{rest}");
    }
}

#[test]
fn a_refusal_in_a_shaped_responses_place_has_the_quota_and_cors_headers() {
    let stack = Stack::start_on(SETUP, "routes: [{path: /stats, data_type: playerStats}]");
    let key = stack.key(json!({"historical_profile": "none", "limits": {"day": 5}}));
    let hidden = stack
        .get("/stats")
        .key(&key)
        .origin("https://app.test")
        .refused(404, "not_found");
    assert_eq!(hidden.quota(), (5, 4));
    assert_eq!(
        hidden.header("access-control-allow-origin"),
        Some("https://app.test")
    );
    assert!(hidden.lists("access-control-expose-headers", "x-ratelimit-remaining"));
    assert!(hidden.lists("vary", "origin"));
    let shown = stack.get("/stats").key(&key).upstream_sets("body", "[]");
    assert_eq!(shown.answers(200).quota(), (5, 3));
}

#[test]
fn a_workspace_that_holds_back_all_it_can_leaves_room_for_another() {
    let stack = Stack::start_on(
        SETUP,
        "routes:
  - {path: /live, live: true, use_case: data_api}
  - {path: /stats, data_type: playerStats}",
    );
    let rules = json!({"delays_seconds": {"matchEnd": 3600}});
    let delayed = stack.key(json!({"live_profile": profile(&stack, "live", rules)}));
    // Fields that events do not have are held too, and are the cheapest to shape.
    let large = format!(
        "event: matchEnd\ndata: {{}}\npadding: {}\n\n",
        "x".repeat(15 << 20)
    );
    let mut streams = Vec::new();
    let mut held = 0;
    for _ in 0..46 {
        let (feed, mut stream) = connect(&stack, &delayed, "");
        feed.send(format!("{large}: held\n"));
        let is_held = stream.has_more();
        streams.push((feed, stream));
        if !is_held {
            break;
        }
        held += 1;
    }
    assert_eq!(held, 17, "half of 512 MiB");

    stack.keyward.workspace("globex", json!({}));
    let other = stack
        .keyward
        .key_in("globex", json!({"historical_profile": "none"}));
    let feed = stack.upstream.feed();
    let request = stack.get("/stats").key(&other).body_from(&feed);
    feed.send(format!("[\"{}\"]", "x".repeat(15 << 20)));
    drop(feed);
    assert_eq!(request.answers(200).body, "[]");
}
