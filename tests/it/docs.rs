//! The docs' links lead somewhere, and their examples work.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::console::between;
use crate::harness::{Envoy, Folder, HOOK_SECRET, Keyward, Port, Upstream};

/// The path and the text of each page, at the top and under `docs/`.
fn read_pages() -> impl Iterator<Item = (PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let top_level = [
        "README.md",
        "CHANGELOG.md",
        "CONTRIBUTING.md",
        "SECURITY.md",
    ];
    fs::read_dir(root.join("docs"))
        .unwrap()
        .map(|file| file.unwrap().path())
        .filter(|path| path.extension().is_some_and(|kind| kind == "md"))
        .chain(top_level.map(|name| root.join(name)))
        .map(|path| (path.clone(), fs::read_to_string(path).unwrap()))
}

/// The fragment by which GitHub links to a heading.
fn anchor_of(heading: &str) -> String {
    heading
        .trim_start_matches(['#', ' '])
        .to_lowercase()
        .replace(' ', "-")
        .replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
}

fn has_anchor(page: &Path, anchor: &str) -> bool {
    let text = fs::read_to_string(page).unwrap();
    text.lines()
        .any(|line| line.starts_with('#') && anchor_of(line) == anchor)
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    for (path, text) in read_pages() {
        for link in between(&text, "](", ")") {
            if link.starts_with("http") {
                continue;
            }
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                path.clone()
            } else {
                path.with_file_name(file)
            };
            assert!(target.exists(), "{path:?}: {link}");
            if !anchor.is_empty() {
                assert!(has_anchor(&target, anchor), "{path:?}: {link}");
            }
        }
    }
}

#[test]
fn every_config_example_is_valid() {
    let folder = Folder::empty()
        .env("DEPLOY_KEY", "a-key-for-deploying")
        .env("OIDC_CLIENT_SECRET", "a-client-secret")
        .env("HOOK_SECRET", HOOK_SECRET);
    let schema: serde_json::Value = serde_json::from_str(&folder.run("schema", 0)).unwrap();
    let mut configs = 0;
    for (_, text) in read_pages() {
        for example in between(&text, "```yaml\n", "```") {
            // Other programs' YAML starts with a field that Keyward's config does not have.
            let first_field = example.split(':').next().unwrap();
            if schema["properties"].get(first_field).is_some() {
                folder.write("keyward.yaml", example);
                folder.run("check", 0);
                configs += 1;
            }
        }
    }
    assert!(configs >= 3, "{configs} configs");
}

#[test]
fn every_command_example_parses() {
    let mut commands = 0;
    for (_, text) in read_pages() {
        let script = between(&text, "```sh\n", "```").concat();
        for line in script.replace("\\\n", " ").lines() {
            let Some(rest) = line.strip_prefix("keyward ") else {
                continue;
            };
            let arguments = rest.split(['#', '|', '&', '>']).next().unwrap();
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
    assert!(commands >= 8, "{commands} commands");
}

#[test]
fn the_readmes_steps_get_a_request_through() {
    let steps = between(include_str!("../../README.md"), "```sh\n", "```");
    let folder = Folder::empty();
    let upstream = Upstream::start();
    let listen = Port::reserve();
    let grpc = Port::reserve();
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
    let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
    let output = Command::new("sh")
        .args(["-ec", &script])
        .current_dir(folder.path(""))
        .env_clear()
        .env("PATH", path)
        .env("KEYWARD_URL", keyward.admin_url())
        .output()
        .unwrap();
    assert!(
        String::from_utf8_lossy(&output.stdout).contains(r#"["x-keyward-workspace","acme"]"#),
        "{output:?}"
    );
}
