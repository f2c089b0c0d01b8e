//! An Envoy with Keyward inside it, running the config that `keyward init --wiring module` writes.

use std::path::Path;
use std::process::Command;

use super::process::Process;
use super::{Folder, Port, envoy};

/// What Envoy logs once its listeners take connections.
pub const LISTENING: &str = "all dependencies initialized";

/// Writes the folder's `envoy.yaml`, from `init` with these flags, after `edit` has changed it.
pub fn write_config(
    folder: &Folder,
    listen: &Port,
    flags: &str,
    edit: impl FnOnce(String) -> String,
) {
    let scratch = Folder::empty();
    let init = format!("init . --wiring module --listen {} {flags}", listen.addr);
    scratch.run(&init, 0);
    folder.write("envoy.yaml", edit(scratch.read("envoy.yaml")));
}

/// `flags` are those of `keyward serve`, which the module takes as variables.
pub(super) fn start(folder: &Folder, flags: &str) -> Process {
    let words: Vec<&str> = flags.split_whitespace().collect();
    let folder = words.chunks(2).fold(folder.clone(), |folder, flag| {
        let name = flag[0].trim_start_matches('-').replace('-', "_");
        folder.env(&format!("KEYWARD_{}", name.to_uppercase()), flag[1])
    });
    let mut process = spawn(&folder, "--disable-hot-restart");
    wait_until_listening(&mut process);
    process
}

pub fn wait_until_listening(process: &mut Process) {
    process.wait_for("Envoy to listen", |process| {
        process.log().contains(LISTENING).then_some(())
    });
}

/// Runs Envoy on the folder's `envoy.yaml`, with further arguments of its own.
pub fn spawn(folder: &Folder, arguments: &str) -> Process {
    spawn_under(Command::new(envoy::binary()), folder, arguments)
}

/// The same, where `command` ends in Envoy's binary.
pub fn spawn_under(mut command: Command, folder: &Folder, arguments: &str) -> Process {
    let built = Path::new(env!("CARGO_BIN_EXE_keyward")).parent().unwrap();
    assert!(
        built.join("libkeyward_envoy.so").exists(),
        "these tests need the module: run scripts/test, which builds it"
    );
    command
        .env("ENVOY_DYNAMIC_MODULES_SEARCH_PATH", built)
        .args(["--concurrency", "2", "--log-level", "warn"])
        .args([
            "--component-log-level",
            "main:info,config:info",
            "-c",
            "envoy.yaml",
        ])
        .args(arguments.split_whitespace());
    folder.enter(&mut command);
    Process::spawn("envoy", &mut command)
}
