//! The docs' links lead somewhere, and their examples work.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::console::between;
use crate::harness::{Envoy, Folder, Keyward, Port, Upstream};

fn pages() -> impl Iterator<Item = (PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let docs = fs::read_dir(root.join("docs"))
        .unwrap()
        .map(|file| file.unwrap().path());
    let pages = docs
        .filter(|path| path.extension().is_some_and(|kind| kind == "md"))
        .chain([root.join("README.md")]);
    pages.map(|path| (path.clone(), fs::read_to_string(path).unwrap()))
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        heading
            .trim_start_matches(['#', ' '])
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    for (path, text) in pages() {
        for link in between(&text, "](", ")")
            .into_iter()
            .filter(|link| !link.starts_with("http"))
        {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                path.clone()
            } else {
                path.with_file_name(file)
            };
            let has_heading = || {
                fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && anchor(line) == wanted)
            };
            assert!(
                target.exists() && (wanted.is_empty() || has_heading()),
                "{path:?}: {link}"
            );
        }
    }
}

#[test]
fn every_config_example_is_valid_and_every_command_parses() {
    let folder = Folder::empty().env("DEPLOY_KEY", "a-key-for-deploying");
    let known: serde_json::Value = serde_json::from_str(&folder.run("schema", 0)).unwrap();
    let (mut configs, mut commands) = (0, 0);
    for (_, text) in pages() {
        for example in between(&text, "```yaml\n", "```") {
            if known["properties"]
                .get(example.split(':').next().unwrap())
                .is_some()
            {
                folder.write("keyward.yaml", example);
                folder.run("check", 0);
                configs += 1;
            }
        }
        for line in between(&text, "```sh\n", "```")
            .concat()
            .replace("\\\n", " ")
            .lines()
        {
            let Some(arguments) = line
                .strip_prefix("keyward ")
                .and_then(|rest| rest.split(['#', '|', '&', '>']).next())
            else {
                continue;
            };
            // A flag that is not known is an error before `--help` is reached.
            let mut shell = Command::new("sh");
            shell.args([
                "-c",
                &format!("\"$0\" {arguments} --help"),
                env!("CARGO_BIN_EXE_keyward"),
            ]);
            assert!(shell.output().unwrap().status.success(), "{line}");
            commands += 1;
        }
    }
    assert!(
        configs >= 3 && commands >= 8,
        "{configs} configs and {commands} commands"
    );
}

#[test]
fn the_readmes_steps_get_a_request_through() {
    let steps = between(include_str!("../../README.md"), "```sh\n", "```");
    let (folder, upstream, [listen, grpc]) = (
        Folder::empty(),
        Upstream::start(),
        [(); 2].map(|()| Port::reserve()),
    );
    folder.run(
        &format!(
            "init --upstream {} --listen {} --grpc-addr {}",
            upstream.addr, listen.addr, grpc.addr
        ),
        0,
    );
    let keyward =
        Keyward::start_exactly(&folder, "--admin-addr 127.0.0.1:0 --ops-addr 127.0.0.1:0");
    let script = steps
        .last()
        .unwrap()
        .replace("127.0.0.1:8080", &listen.addr.to_string());
    let _envoy = Envoy::run(&folder.path("envoy.yaml"), listen);

    let binaries = Path::new(env!("CARGO_BIN_EXE_keyward")).parent().unwrap();
    let mut shell = Command::new("sh");
    shell
        .args(["-ec", &script])
        .current_dir(folder.path(""))
        .env_clear();
    shell.env(
        "PATH",
        format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap()),
    );
    let output = shell
        .env("KEYWARD_URL", keyward.admin_url())
        .output()
        .unwrap();
    assert!(
        String::from_utf8_lossy(&output.stdout).contains(r#"["x-keyward-workspace","acme"]"#),
        "{output:?}"
    );
}
