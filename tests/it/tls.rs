//! TLS on the admin port, and mutual TLS between Envoy and Keyward.

use crate::harness::{ADMIN_TOKEN, Authority, Envoy, Folder, Keyward, Upstream, wait_until};

const CONFIG: &str = "
routes: [{path: /open, access: public}]
tls:
  grpc: {cert_file: server.crt, key_file: server.key, client_ca_file: ca.crt}
  admin: {cert_file: server.crt, key_file: server.key}";

#[test]
fn only_a_client_with_a_certificate_gets_in_and_renewals_need_no_restart() {
    let (folder, upstream) = (Folder::with_config(CONFIG), Upstream::start());
    assert!(
        folder
            .run("serve --ops-addr 127.0.0.1:0", 1)
            .contains("ca.crt")
    );
    let (ca, other) = (
        Authority::new(&folder, "ca"),
        Authority::new(&folder, "other"),
    );
    ["server", "envoy"]
        .into_iter()
        .for_each(|name| ca.issue(&folder, name));
    other.issue(&folder, "stranger");
    let keyward = Keyward::start_in(&folder, "");

    // The example in the docs, with each of Keyward's clusters under it.
    let example = include_str!("../../docs/security.md")
        .split("```yaml\n")
        .nth(2)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    let example = example
        .replace("/etc/envoy/", &folder.path("").to_string_lossy())
        .replace("keyward.internal", "localhost");
    let without_certificate: Vec<_> = example
        .lines()
        .filter(|line| {
            !line.contains("tls_certificates") && !line.contains("/envoy.")
                || line.contains("@type")
        })
        .collect();
    for (socket, status) in [
        (example.clone(), 200),
        (
            example
                .replace("/envoy.crt", "/stranger.crt")
                .replace("/envoy.key", "/stranger.key"),
            503,
        ),
        (without_certificate.join("\n"), 503),
        (String::new(), 503),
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

    let list = |ca: &str, code| {
        folder.run(
            &format!(
                "plans list --url https://{} --ca-file {ca}",
                keyward.addr("admin")
            ),
            code,
        )
    };
    let failing = || keyward.metric("keyward_reload_failing{what=\"certificates\"}");
    assert!(list("ca.crt", 0).contains("default") && list("other.crt", 3).contains("certificate"));
    let mut sign_in = std::process::Command::new("curl");
    sign_in.args([
        "--disable",
        "--silent",
        "--include",
        "--noproxy",
        "*",
        "--data",
        &format!("token={ADMIN_TOKEN}"),
        "--cacert",
    ]);
    let answer = sign_in
        .arg(folder.path("ca.crt"))
        .arg(format!("https://{}/console/sign-in", keyward.addr("admin")))
        .output()
        .unwrap();
    assert!(
        String::from_utf8_lossy(&answer.stdout).contains("SameSite=Strict; Secure"),
        "{answer:?}"
    );

    folder.write("server.crt", folder.read("stranger.crt"));
    assert!(
        keyward
            .logged("kept the old certificates")
            .contains("server.key")
    );
    assert_eq!(failing(), 1.0);
    list("ca.crt", 0);
    folder.write("server.key", folder.read("stranger.key"));
    wait_until("the renewal", || failing() == 0.0);
    list("other.crt", 0);
}
