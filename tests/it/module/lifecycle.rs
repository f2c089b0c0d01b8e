//! Starting, updating and stopping the Envoy that Keyward is in.

use std::fs;
use std::net::TcpStream;

use serde_json::json;

use crate::concurrency::hold;
use crate::harness::clock::{self, DAY, MINUTE};
use crate::harness::{
    ADMIN_TOKEN, Client, Folder, Key, Keyward, LONG_REDIS_TIMEOUT, Port, Postgres, Process, Redis,
    Setup, Stack, Upstream, module, wait_until,
};

const CONFIG: &str = "routes: [{path: /x}]";

/// A folder with both configs, in which nothing is running yet.
struct Installation {
    folder: Folder,
    listen: Port,
    admin: Port,
    _others: [Port; 2],
    _upstream: Upstream,
}

impl Installation {
    fn new(config: &str) -> Self {
        clock::wait_for_room_in_window(DAY, MINUTE);
        let [listen, admin, grpc, ops] = [(); 4].map(|()| Port::reserve());
        let upstream = Upstream::start();
        let folder = Folder::with_config(config)
            .env("KEYWARD_ADMIN_ADDR", admin.addr)
            .env("KEYWARD_GRPC_ADDR", grpc.addr)
            .env("KEYWARD_OPS_ADDR", ops.addr);
        let flags = format!("--upstream {} --grpc-addr {}", upstream.addr, grpc.addr);
        module::write_config(&folder, &listen, &flags, |config| config);
        Self {
            folder,
            listen,
            admin,
            _others: [grpc, ops],
            _upstream: upstream,
        }
    }

    fn start(&self, arguments: &str) -> Process {
        let mut envoy = module::spawn(&self.folder, arguments);
        module::wait_until_listening(&mut envoy);
        envoy
    }

    /// Expects Envoy to exit with this code, and returns its output.
    #[track_caller]
    fn run(&self, arguments: &str, code: i32) -> String {
        let mut envoy = module::spawn(&self.folder, arguments);
        assert_eq!(envoy.wait().code(), Some(code), "{}", envoy.log());
        envoy.log()
    }

    fn admin(&self) -> Client {
        Client::new(self.admin.addr).with_bearer(ADMIN_TOKEN)
    }

    fn new_key(&self) -> Key {
        let admin = self.admin();
        let plan = json!({"limits": {"day": 100_000}});
        admin.put("/v1/plans/large", plan).ok();
        let workspace = json!({"slug": "acme", "name": "Acme", "plan": "large"});
        admin.post("/v1/workspaces", workspace).created();
        let fields = json!({"name": "a key"});
        Key::issued(
            "acme",
            &admin.post("/v1/workspaces/acme/keys", fields).created(),
        )
    }

    /// Sends a request on a new connection, and returns how many the key's quota has counted.
    fn counted(&self, key: &Key) -> u64 {
        let request = Client::new(self.listen.addr).get("/x").key(key);
        let (limit, remaining) = request.answers(200).quota();
        limit - remaining
    }

    /// The arguments of each Envoy in a series of hot restarts. The port's number is this test's alone.
    fn epoch(&self, number: u32) -> String {
        format!(
            "--base-id {} --restart-epoch {number} --drain-time-s 1 --parent-shutdown-time-s 2",
            self.listen.addr.port()
        )
    }
}

impl Drop for Installation {
    /// Envoy leaves this behind where it may be hot restarted.
    fn drop(&mut self) {
        let id = u32::from(self.listen.addr.port()) * 10;
        let _ = fs::remove_file(format!("/dev/shm/envoy_shared_memory_{id}"));
    }
}

#[test]
fn a_bad_config_stops_envoy_with_the_message_of_check() {
    let installation = Installation::new("routes: [{path: /x, permision: a}]");
    let message = installation.folder.run("check", 1);
    for mode in ["serve", "validate"] {
        let log = installation.run(&format!("--disable-hot-restart --mode {mode}"), 1);
        assert!(log.contains(&message), "{log}");
    }
}

#[test]
fn each_other_mistake_that_stops_envoy_is_named() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    for (name, value, message) in [
        ("KEYWARD_CONFIG", "absent.yaml", "absent.yaml"),
        ("KEYWARD_OPS_ADDR", "no-port", "KEYWARD_OPS_ADDR"),
        ("KEYWARD_ADMIN_ADDR", &taken, "KEYWARD_ADMIN_ADDR"),
        ("KEYWARD_SERVICES", "admin", "must include authz"),
    ] {
        let mut installation = Installation::new(CONFIG);
        installation.folder = installation.folder.clone().env(name, value);
        let log = installation.run("--disable-hot-restart", 1);
        assert!(log.contains(message), "{log}");
    }

    let installation = Installation::new(CONFIG);
    let misspelt = installation.folder.read("envoy.yaml");
    let misspelt = misspelt.replace("keyward_metering:", "keyward_meters:");
    installation.folder.write("envoy.yaml", misspelt);
    let log = installation.run("--disable-hot-restart", 1);
    assert!(log.contains("unknown field `keyward_meters`"), "{log}");
}

#[test]
fn the_module_does_not_miss_a_rate_limit_service() {
    let mut installation = Installation::new(CONFIG);
    installation.folder = (installation.folder.clone()).env("KEYWARD_SERVICES", "authz,shaping");
    let log = installation.start("--disable-hot-restart").log();
    assert!(
        log.contains("listener=ops") && !log.contains("`ratelimit`"),
        "{log}"
    );
}

#[test]
fn validating_envoys_config_leaves_a_running_one_alone() {
    let installation = Installation::new(CONFIG);
    let _running = installation.start("--disable-hot-restart");
    let log = installation.run("--mode validate", 0);
    assert!(log.contains("OK"), "{log}");
}

#[test]
fn sigterm_stores_the_last_requests_and_the_open_ones() {
    let mut stack = Stack::start_on(Setup::Module, CONFIG);
    let key = stack.key(json!({}));
    let _open = hold(&stack, &key, "/x");
    stack.get("/x").key(&key).passes();
    assert!(stack.keyward.stop("TERM").success());
    assert_eq!(
        stack.keyward.query("SELECT count(*) FROM usage_requests"),
        ["2"]
    );
}

#[test]
fn an_edit_of_keyward_yaml_takes_effect() {
    let stack = Stack::start_on(Setup::Module, CONFIG);
    let edited = "routes: [{path: /x, access: public}]";
    stack.keyward.folder.write("keyward.yaml", edited);
    stack.keyward.logged("reloaded the config");
    stack.get("/x").passes();
}

#[test]
fn keyward_runs_on_while_its_listener_is_updated_removed_and_added_again() {
    let installation = Installation::new(CONFIG);
    let folder = &installation.folder;
    let config = folder.read("envoy.yaml");
    let (start, rest) = config.split_once("  listeners:\n  - ").unwrap();
    let (listener, clusters) = rest.split_once("  clusters:\n").unwrap();
    let from_a_file = "dynamic_resources: {lds_config: {path_config_source: {path: ./lds.yaml}}}";
    folder.write(
        "envoy.yaml",
        format!("{start}  clusters:\n{clusters}{from_a_file}"),
    );
    let listeners = format!(
        "resources:\n  - '@type': type.googleapis.com/envoy.config.listener.v3.Listener\n    {listener}"
    );
    // Envoy notices only a file that is moved into place.
    let publish = |listeners: &str| {
        folder.write("draft.yaml", listeners);
        fs::rename(folder.path("draft.yaml"), folder.path("lds.yaml")).unwrap();
    };
    let is_listening = || TcpStream::connect(installation.listen.addr).is_ok();

    publish(&listeners);
    let envoy = installation.start("--disable-hot-restart --drain-time-s 0");
    let key = installation.new_key();
    assert_eq!(installation.counted(&key), 1);

    publish(&listeners.replace(
        "stat_prefix: gateway",
        "server_name: updated\n          stat_prefix: gateway",
    ));
    wait_until("the update", || {
        // With no time to drain, Envoy closes the old listener's connections at once.
        let response = Client::new(installation.listen.addr).get("/x").try_send();
        response.is_ok_and(|response| response.header("server") == Some("updated"))
    });
    assert_eq!(installation.counted(&key), 2);

    publish("resources: []");
    wait_until("the removal", || !is_listening());
    installation.admin().get(&key.path).ok();
    publish(&listeners);
    wait_until("the listener", is_listening);
    assert_eq!(installation.counted(&key), 3);
    assert_eq!(envoy.log().matches("listener=admin").count(), 1);
}

#[test]
fn a_hot_restart_in_a_fleet_refuses_no_request_and_loses_none() {
    let postgres = Postgres::new();
    let redis = Redis::start();
    let mut installation = Installation::new(&format!("{LONG_REDIS_TIMEOUT}{CONFIG}"));
    installation.folder = (installation.folder.clone())
        .env("KEYWARD_DATABASE_URL", postgres.url())
        .env("KEYWARD_REDIS_URL", redis.url());
    let mut old = installation.start(&installation.epoch(0));
    let key = installation.new_key();
    let gateway = || Client::new(installation.listen.addr);

    let _new = module::spawn(&installation.folder, &installation.epoch(1));
    let mut sent = 0;
    wait_until("the old Envoy to stop", || {
        gateway().get("/x").key(&key).passes();
        sent += 1;
        old.log().contains("stopping")
    });
    assert!(old.wait().success());
    assert_eq!(installation.counted(&key), sent + 1);

    wait_until("every request's usage", || {
        let usage = installation
            .admin()
            .get(&format!("{}/usage", key.path))
            .ok();
        usage["statistics"]["total_requests"] == sent + 1
    });
}

#[test]
fn a_second_envoy_of_a_fleet_does_not_share_the_firsts_ports() {
    let postgres = Postgres::new();
    let mut installation = Installation::new(CONFIG);
    installation.folder = (installation.folder.clone()).env("KEYWARD_DATABASE_URL", postgres.url());
    let _first = installation.start("--disable-hot-restart");
    let log = installation.run("--disable-hot-restart", 1);
    assert!(log.contains("the address is in use"), "{log}");
}

#[test]
fn a_hot_restart_on_sqlite_is_refused_and_the_old_envoy_serves_on() {
    let installation = Installation::new(CONFIG);
    let _old = installation.start(&installation.epoch(0));
    let key = installation.new_key();
    let log = installation.run(&installation.epoch(1), 1);
    assert!(log.contains("a hot restart needs PostgreSQL"), "{log}");
    assert_eq!(installation.counted(&key), 1);
}

#[test]
fn serve_opens_what_the_module_has_stored() {
    let mut stack = Stack::start_on(Setup::Module, CONFIG);
    let key = stack.key(json!({"limits": {"day": 5}}));
    stack.get("/x").key(&key).passes();
    stack.keyward.stop("TERM");

    let data = stack.keyward.folder.path("keyward-data");
    let folder = Folder::with_config(CONFIG).env("KEYWARD_DATA_DIR", data.display());
    let over_grpc = Stack::in_front_of(Keyward::start_in(&folder, ""), &[]);
    assert_eq!(over_grpc.get("/x").key(&key).answers(200).quota(), (5, 3));
}
