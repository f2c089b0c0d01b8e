//! A config that changes under a running server.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde_json::json;

use crate::harness::{Folder, Keyward, Stack, assert_snapshot, wait_until};

fn with_route(path: &str) -> String {
    format!("routes: [{{path: /always}}, {{path: {path}, access: public}}]")
}

#[test]
fn a_good_config_applies_without_dropping_a_request_and_a_bad_one_is_kept_out() {
    // As Kubernetes mounts a ConfigMap: the file is a link through a link that is swapped.
    let folder = Folder::with_config("");
    let publish = |version: &str, config: &str| {
        fs::create_dir(folder.path(version)).unwrap();
        folder.write(&format!("{version}/config.yaml"), config);
        symlink(version, folder.path("next"))
            .and_then(|()| fs::rename(folder.path("next"), folder.path("data")))
            .unwrap();
    };
    publish("v1", &with_route("/one"));
    symlink("data/config.yaml", folder.path("config.yaml")).unwrap();
    let stack = Stack::around(Keyward::start_in(&folder, "--config config.yaml"), &[]);
    let (key, done) = (stack.key(json!({})), AtomicBool::new(false));
    let failing = || {
        stack
            .keyward
            .metric("keyward_reload_failing{what=\"config\"}")
    };

    std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..20_000)
                .take_while(|_| !done.load(SeqCst))
                .for_each(|_| drop(stack.get("/always").key(&key).passes()))
        });
        publish("v2", &with_route("/two"));
        wait_until("the swap", || stack.get("/two").send().status == 200);
        stack.get("/one").refused(403, "route_not_mapped");

        for (bad, cause) in [
            ("", "The file is empty"),
            (
                "routes: [{path: /x, acess: public}]",
                "config.yaml:1:21: routes[0].acess",
            ),
        ] {
            folder.write("config.yaml", bad);
            assert!(stack.keyward.logged(cause).contains("kept the old config"));
            assert_eq!(failing(), 1.0);
            stack.get("/two").passes();
        }
        folder.write(
            "config.yaml",
            format!("ops_addr: '127.0.0.1:1'\n{}", with_route("/three")),
        );
        wait_until("the edit", || failing() == 0.0);
        stack.get("/three").passes();
        stack.keyward.logged("only after a restart");

        let reloads = || stack.keyward.log().matches("reloaded the config").count();
        wait_until("the log", || reloads() == 2);
        stack.keyward.signal("HUP");
        wait_until("the signal", || reloads() == 3);
        done.store(true, SeqCst);
    });
}

#[test]
fn the_configs_schema_is_pinned() {
    let schema = Folder::empty().run("schema", 0);
    assert_snapshot("docs/config.schema.json", &schema);
    let schema: serde_json::Value = serde_json::from_str(&schema).unwrap();
    assert_eq!(
        (
            &schema["additionalProperties"],
            &schema["properties"]["grpc_addr"]["type"]
        ),
        (&json!(false), &json!("string"))
    );
}
