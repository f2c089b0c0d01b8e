//! TLS on the admin port, and mutual TLS between Envoy and Keyward.

use std::process::Command;

use crate::harness::console::between;
use crate::harness::{
    ADMIN_TOKEN, CertificateAuthority, Envoy, Folder, Keyward, Upstream, wait_until,
};

const CONFIG: &str = "
routes: [{path: /open, access: public}]
tls:
  grpc: {cert_file: server.crt, key_file: server.key, client_ca_file: ca.crt}
  admin: {cert_file: server.crt, key_file: server.key}";

const DOCS: &str = include_str!("../../docs/security.md");

/// The authority `ca` issues the certificates `server` and `envoy`, and `other` issues `stranger`.
fn start_with_certificates() -> Keyward {
    let folder = Folder::with_config(CONFIG);
    let ca = CertificateAuthority::new(&folder, "ca");
    ca.issue(&folder, "server");
    ca.issue(&folder, "envoy");
    CertificateAuthority::new(&folder, "other").issue(&folder, "stranger");
    Keyward::start_in(&folder, "")
}

/// Runs `plans list` over TLS with this authority trusted, and expects this exit code.
#[track_caller]
fn list_plans(keyward: &Keyward, ca_file: &str, code: i32) -> String {
    let url = format!("https://{}", keyward.addr("admin"));
    let args = format!("plans list --url {url} --ca-file {ca_file}");
    keyward.folder.run(&args, code)
}

/// The same transport socket, with the lines of Envoy's own certificate left out.
fn without_client_certificate(socket: &str) -> String {
    let is_kept = |line: &&str| {
        let names_certificate = line.contains("tls_certificates") || line.contains("/envoy.");
        // A type's URL holds `/envoy.` too.
        !names_certificate || line.contains("@type")
    };
    let lines: Vec<_> = socket.lines().filter(is_kept).collect();
    lines.join("\n")
}

#[test]
fn a_missing_certificate_file_stops_start_up_by_name() {
    let output = Folder::with_config(CONFIG).run("serve --ops-addr 127.0.0.1:0", 1);
    assert!(output.contains("ca.crt"));
}

#[test]
fn only_an_envoy_with_a_certificate_from_the_client_ca_gets_in() {
    let keyward = start_with_certificates();
    let upstream = Upstream::start();
    // The transport socket that the docs give, which goes under each of Keyward's clusters.
    let documented = between(DOCS, "```yaml\n", "```")[1]
        .replace("/etc/envoy/", &keyward.folder.path("").to_string_lossy())
        .replace("keyward.internal", "localhost");
    let as_stranger = documented
        .replace("/envoy.crt", "/stranger.crt")
        .replace("/envoy.key", "/stranger.key");
    let anonymous = without_client_certificate(&documented);
    let plain_text = String::new();

    for (socket, status) in [
        (documented, 200),
        (as_stranger, 503),
        (anonymous, 503),
        (plain_text, 503),
    ] {
        let socket: String = socket.lines().map(|line| format!("    {line}\n")).collect();
        let envoy = Envoy::edited(keyward.addr("grpc"), upstream.addr, |config| {
            config.replace(
                "    connect_timeout: 1s\n",
                &format!("    connect_timeout: 1s\n{socket}"),
            )
        });
        envoy.client.get("/open").answers(status);
    }
}

#[test]
fn the_cli_checks_the_admin_ports_certificate() {
    let keyward = start_with_certificates();
    assert!(list_plans(&keyward, "ca.crt", 0).contains("default"));
    assert!(list_plans(&keyward, "other.crt", 3).contains("certificate"));
}

#[test]
fn over_tls_the_consoles_cookie_is_secure() {
    let keyward = start_with_certificates();
    let answer = Command::new("curl")
        .args(["--disable", "--silent", "--include", "--noproxy", "*"])
        .args(["--data", &format!("token={ADMIN_TOKEN}")])
        .arg("--cacert")
        .arg(keyward.folder.path("ca.crt"))
        .arg(format!("https://{}/console/sign-in", keyward.addr("admin")))
        .output()
        .unwrap();
    assert!(
        String::from_utf8_lossy(&answer.stdout).contains("SameSite=Strict; Secure"),
        "{answer:?}"
    );
}

#[test]
fn a_renewed_certificate_is_used_without_a_restart_once_its_key_is_there() {
    let keyward = start_with_certificates();
    let folder = &keyward.folder;
    let failing = || keyward.metric("keyward_reload_failing{what=\"certificates\"}");
    list_plans(&keyward, "ca.crt", 0);

    folder.write("server.crt", folder.read("stranger.crt"));
    let line = keyward.logged("kept the old certificates");
    assert!(line.contains("server.key"));
    assert_eq!(failing(), 1.0);
    list_plans(&keyward, "ca.crt", 0);

    folder.write("server.key", folder.read("stranger.key"));
    wait_until("the renewal", || failing() == 0.0);
    list_plans(&keyward, "other.crt", 0);
}
