//! A thousand requests at once, over three replicas, get exactly the limit.

use serde_json::json;

use crate::harness::clock::{self, DAY, MINUTE};
use crate::harness::{Client, Folder, Key, Keyward, Postgres, Redis, Request, Stack};

const CROWD: usize = 1_000;
const CONFIG: &str = "
limits:
  key:        {per: key, limits: {day: 101}}
  subscriber: {per: subscriber, limits: {day: 102}}
  workspace:  {per: workspace, limits: {day: 103}}
  org:        {per: org, limits: {day: 104}}
  ip:         {per: ip, limits: {day: 105}}
  key_and_ip: {per: key_and_ip, limits: {day: 106}}
  global:     {per: global, limits: {day: 107}}
  bucket:     {per: org, limits: {day: 1, burst: 108}}
  slots:      {per: global, limits: {concurrent: 109}}
routes:
  - {path: /key, limit: key}
  - {path: /subscriber, limit: subscriber}
  - {path: /workspace, limit: workspace}
  - {path: /org, limit: org}
  - {path: /ip, limit: ip}
  - {path: /key_and_ip, limit: key_and_ip}
  - {path: /global, limit: global}
  - {path: /bucket, limit: bucket}
  - {path: /slots, limit: slots}";

#[test]
fn on_one_redis() {
    let redis = Redis::start();
    assert_crowds_get_exactly_the_limit(&redis.url(), "service");
}

#[test]
fn on_a_cluster() {
    let (_shards, url) = Redis::cluster();
    assert_crowds_get_exactly_the_limit(&url, "inline");
}

fn assert_crowds_get_exactly_the_limit(redis_url: &str, mode: &str) {
    clock::wait_for_room_in_window(DAY, 3 * MINUTE);
    let config = format!("quota: {{mode: {mode}, redis_timeout: 20s}}{CONFIG}");
    let postgres = Postgres::new();
    let replicas = [(); 3].map(|()| {
        let folder = Folder::with_config(&config)
            .env("KEYWARD_DATABASE_URL", postgres.url())
            .env("KEYWARD_REDIS_URL", redis_url);
        Stack::in_front_of(Keyward::start_in(&folder, ""), &[])
    });
    let keyward = &replicas[0].keyward;
    for slug in ["acme", "labs"] {
        keyward.workspace(slug, json!({"limits": {"day": 1_000_000}}));
    }
    keyward
        .admin
        .put("/v1/workspaces/acme/subscribers/ann", json!({}))
        .send();
    let [ann, anns_other] = [(); 2].map(|()| keyward.key_in("acme", json!({"subscriber": "ann"})));
    let [acme, labs] = ["acme", "labs"].map(|slug| keyward.key_in(slug, json!({})));
    let clients = replicas
        .each_ref()
        .map(|stack| Client::http2(stack.envoy.port.addr));

    let scenarios: [(&str, [&Key; 2], usize); 9] = [
        ("/key", [&acme, &acme], 101),
        ("/subscriber", [&ann, &anns_other], 102),
        ("/workspace", [&ann, &acme], 103),
        ("/org", [&acme, &labs], 104),
        ("/ip", [&acme, &labs], 105),
        ("/key_and_ip", [&acme, &acme], 106),
        ("/global", [&acme, &labs], 107),
        ("/bucket", [&acme, &labs], 108),
        ("/slots", [&acme, &labs], 109),
    ];
    let mut admitted_of_labs = 0;
    for (path, keys, limit) in scenarios {
        // No admitted response ends before every request has its answer.
        let feeds: Vec<_> = (0..CROWD).map(|_| replicas[0].upstream.feed()).collect();
        let request = |(number, feed)| {
            let client: &Client = &clients[number % 3];
            client.get(path).key(keys[number % 2]).body_from(feed)
        };
        let statuses = Request::send_at_once(feeds.iter().enumerate().map(request));
        let count = |wanted| statuses.iter().filter(|status| **status == wanted).count();
        assert_eq!((count(200), count(429)), (limit, CROWD - limit), "{path}");
        if keys[1].id == labs.id {
            let of_labs = statuses.iter().skip(1).step_by(2);
            admitted_of_labs += of_labs.filter(|status| **status == 200).count();
        }
    }
    // Nothing that a refused request took from the plan stayed taken.
    let quota = keyward.admin.get(&format!("{}/quota", labs.path)).ok();
    assert_eq!(quota["windows"][0]["used"], admitted_of_labs);
}
