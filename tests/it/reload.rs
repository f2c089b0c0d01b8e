//! A config that changes under a running server.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde_json::json;

use crate::harness::{Folder, Keyward, Stack, wait_until};

fn with_route(path: &str) -> String {
    format!("routes: [{{path: /always}}, {{path: {path}, access: public}}]")
}

/// Publishes a config as Kubernetes updates a mounted ConfigMap. The file is a link through the
/// link `data`, which is swapped for one to the new version's folder.
fn publish(folder: &Folder, version: &str, config: &str) {
    fs::create_dir(folder.path(version)).unwrap();
    folder.write(&format!("{version}/config.yaml"), config);
    symlink(version, folder.path("next")).unwrap();
    fs::rename(folder.path("next"), folder.path("data")).unwrap();
}

#[test]
fn a_good_config_applies_without_dropping_a_request_and_a_bad_one_is_kept_out() {
    let folder = Folder::with_config("");
    publish(&folder, "v1", &with_route("/one"));
    symlink("data/config.yaml", folder.path("config.yaml")).unwrap();
    let stack = Stack::around(Keyward::start_in(&folder, "--config config.yaml"), &[]);
    let key = stack.key(json!({}));
    let done = AtomicBool::new(false);
    let failing = || {
        stack
            .keyward
            .metric("keyward_reload_failing{what=\"config\"}")
    };

    std::thread::scope(|scope| {
        scope.spawn(|| {
            // Bounded, so that it also ends if an assertion below fails.
            for _ in 0..20_000 {
                if done.load(SeqCst) {
                    break;
                }
                stack.get("/always").key(&key).passes();
            }
        });
        publish(&folder, "v2", &with_route("/two"));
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
