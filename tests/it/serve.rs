//! `serve`: settings, the admin token, and what stops it from starting.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::harness::{ADMIN_TOKEN, Folder, Keyward, Port};

pub const ANY_PORTS: &str =
    "--grpc-addr 127.0.0.1:0 --admin-addr 127.0.0.1:0 --ops-addr 127.0.0.1:0";

#[track_caller]
fn assert_ends_in_one_sentence(output: &str, mentions: &[&str]) {
    let last = output.lines().last().unwrap();
    for text in mentions {
        assert!(last.contains(text), "{output}");
    }
    assert!(!output.contains("panicked"), "{output}");
}

#[test]
fn with_nothing_set_it_serves_and_makes_an_admin_token() {
    let folder = Folder::empty();
    let mut keyward = Keyward::start_in(&folder, "");
    keyward.ops.get("/healthz").answers(200);
    keyward.ops.get("/readyz").answers(200);

    let file = "keyward-data/admin-token";
    let token = folder.read(file).trim().to_owned();
    assert!(token.len() >= 24);
    let permissions = fs::metadata(folder.path(file)).unwrap().permissions();
    assert_eq!(permissions.mode() & 0o777, 0o600);
    keyward.logged(file);
    let log = keyward.log();
    assert!(!log.contains(&token), "{log}");
    assert!(!log.contains('\x1b'), "{log}");

    assert!(keyward.stop("INT").success());
    keyward.start_again();
    keyward.admin.with_bearer(&token).get("/v1/plans").ok();

    let other = Keyward::start_in(&Folder::empty(), "");
    other
        .admin
        .with_bearer(&token)
        .get("/v1/plans")
        .refused(401, "key_invalid");
}

#[test]
fn the_admin_token_may_come_from_a_file() {
    let folder = Folder::empty().env("KEYWARD_ADMIN_TOKEN_FILE", "token");
    assert_ends_in_one_sentence(&folder.run(&format!("serve {ANY_PORTS}"), 1), &["token"]);
    folder.write("token", format!("{ADMIN_TOKEN}\n"));
    Keyward::start_in(&folder, "").admin.get("/v1/plans").ok();
    assert!(!folder.path("keyward-data/admin-token").exists());
}

#[test]
fn a_short_admin_token_is_refused_and_not_shown() {
    let output = Folder::empty()
        .env("KEYWARD_ADMIN_TOKEN", "much-too-brief")
        .run(&format!("serve {ANY_PORTS}"), 1);
    assert_ends_in_one_sentence(&output, &["24"]);
    assert!(!output.contains("much-too-brief"), "{output}");
}

#[test]
fn a_flag_beats_the_environment_which_beats_the_file() {
    let [file, env, flag, loser] = [(); 4].map(|()| Port::reserve());
    let config = format!(
        "data_dir: state\ngrpc_addr: {}\nadmin_addr: {1}\nops_addr: {1}",
        file.addr, loser.addr
    );
    let folder = Folder::with_config(&config)
        .env("KEYWARD_ADMIN_ADDR", env.addr)
        .env("KEYWARD_OPS_ADDR", loser.addr);

    let keyward = Keyward::start_exactly(&folder, &format!("--ops-addr {}", flag.addr));
    assert_eq!(
        ["grpc", "admin", "ops"].map(|listener| keyward.addr(listener)),
        [file.addr, env.addr, flag.addr]
    );
    assert!(folder.path("state").is_dir());
    assert!(!folder.path("keyward-data").exists());
}

#[test]
fn a_taken_port_or_data_folder_is_one_sentence() {
    let first = Keyward::start("routes: []");

    let taken = first.addr("admin").to_string();
    let flags = format!("--grpc-addr 127.0.0.1:0 --admin-addr {taken} --ops-addr 127.0.0.1:0");
    assert_ends_in_one_sentence(
        &Folder::empty().run(&format!("serve {flags}"), 1),
        &[&taken, "in use"],
    );
    assert_ends_in_one_sentence(
        &first.folder.run(&format!("serve {ANY_PORTS}"), 1),
        &["keyward-data", "nother"],
    );
    first.admin.get("/v1/plans").ok();
}
