//! A real Envoy, running the config that `keyward init` writes.

use std::env;
use std::fmt::Display;
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;

use super::process::Process;
use super::{Client, Folder, Port};

/// A way in which somebody's own Envoy config may differ from the shipped one.
#[derive(Clone, Copy, Debug)]
pub enum Tweak {
    /// Headers reach ext_authz as a map of text instead of a list of byte strings.
    HeadersAsMap,
    /// A gRPC error from ext_authz lets the request through.
    FailOpen,
    /// No rate limit filters and no context extensions, as under a plain Istio policy.
    AuthzOnly,
    /// Every rate limit call fails, because it names another domain.
    WrongDomain,
    /// The config that `init` wrote in release 0.1.0, with the same addresses.
    FirstRelease,
    /// Both access logs go to the replica at this address.
    LogsTo(SocketAddr),
}

impl Tweak {
    fn apply(self, config: &str) -> String {
        let replace = |config: &str, old: &str, new: &str| {
            assert!(config.contains(old), "{self:?} needs {old:?} in envoy.yaml");
            config.replace(old, new)
        };
        let between = |start: &str, end: &str| {
            &config[config.find(start).unwrap()..config.find(end).unwrap()]
        };
        match self {
            Self::HeadersAsMap => replace(
                config,
                "encode_raw_headers: true",
                "encode_raw_headers: false",
            ),
            Self::FailOpen => replace(
                config,
                "failure_mode_allow: false",
                "failure_mode_allow: true",
            ),
            Self::AuthzOnly => {
                let context_extensions = between("typed_per_filter_config:", "routes:");
                let later_filters = between(
                    "- name: keyward.quota\n",
                    "- name: envoy.filters.http.router",
                );
                config
                    .replace(context_extensions, "")
                    .replace(later_filters, "")
            }
            Self::WrongDomain => replace(config, "domain: keyward", "domain: elsewhere"),
            Self::FirstRelease => {
                with_addresses_of(config, include_str!("../../fixtures/0.1.0/envoy.yaml"))
            }
            Self::LogsTo(addr) => {
                let logs = between("access_log:\n", "  clusters:\n");
                let elsewhere = replace(logs, "cluster_name: keyward", "cluster_name: logs");
                Envoy::with_cluster(&config.replace(logs, &elsewhere), "logs", addr)
            }
        }
    }
}

/// Has Envoy wait for Keyward for as long as a test does. With the shipped timeouts, a busy machine
/// would turn an answer into a 503, or let a request pass uncounted.
pub(super) fn with_long_timeouts(config: &str) -> String {
    config
        .replace(" timeout: 2s\n", " timeout: 40s\n")
        .replace(" timeout: 1s\n", " timeout: 40s\n")
        .replace("max_interval: 10s", "max_interval: 40s")
}

/// In both configs, an address's line ends with a comment that names the flag which sets it.
fn with_addresses_of(config: &str, template: &str) -> String {
    let fill = |line| match str::split_once(line, "} # ") {
        Some((start, flag)) if start.contains("socket_address") => config
            .lines()
            .find(|own| own.ends_with(&format!("}} # {flag}")))
            .unwrap(),
        _ => line,
    };
    template.lines().map(fill).collect::<Vec<_>>().join("\n")
}

pub struct Envoy {
    /// With the module, it is [`Keyward`](super::Keyward)'s.
    pub(super) process: Option<Process>,
    pub port: Port,
    pub client: Client,
}

impl Envoy {
    /// Runs the shipped config with these changes, and with long timeouts.
    pub fn start(keyward: impl Display, upstream: impl Display, tweaks: &[Tweak]) -> Self {
        Self::edited(keyward, upstream, |config| {
            let tweaked = tweaks
                .iter()
                .fold(config, |config, tweak| tweak.apply(&config));
            with_long_timeouts(&tweaked)
        })
    }

    /// Runs the shipped config after `edit` has changed it.
    pub fn edited(
        keyward: impl Display,
        upstream: impl Display,
        edit: impl FnOnce(String) -> String,
    ) -> Self {
        Self::from_init(
            &format!("--upstream {upstream} --grpc-addr {keyward}"),
            edit,
        )
    }

    /// Runs what `keyward init` writes with these flags, after `edit` has changed it.
    pub fn from_init(flags: &str, edit: impl FnOnce(String) -> String) -> Self {
        let folder = Folder::empty();
        let port = Port::reserve();
        folder.run(&format!("init . --listen {} {flags}", port.addr), 0);
        folder.write("envoy.yaml", edit(folder.read("envoy.yaml")));
        Self::run(&folder.path("envoy.yaml"), port)
    }

    /// Adds a cluster like Keyward's own, at another address.
    pub fn with_cluster(config: &str, name: &str, addr: SocketAddr) -> String {
        let start = config.rfind("  - name: keyward\n").unwrap();
        let end = config.rfind("port_value: ").unwrap();
        let cluster = &config[start..end];
        format!(
            "{config}{}port_value: {}}}\n",
            cluster.replace("name: keyward", &format!("name: {name}")),
            addr.port()
        )
    }

    /// Runs a config that listens on `port`.
    pub fn run(config: &Path, port: Port) -> Self {
        let mut command = Command::new(binary());
        command
            .args(["--concurrency", "1", "--disable-hot-restart"])
            .args(["--log-level", "warn", "-c"])
            .arg(config);
        let mut process = Process::spawn("envoy", &mut command);
        process.wait_for("Envoy to listen", |_| TcpStream::connect(port.addr).ok());
        Self {
            process: Some(process),
            ..Self::at(port)
        }
    }

    /// One whose process is another's to stop.
    pub(super) fn at(port: Port) -> Self {
        Self {
            process: None,
            client: Client::new(port.addr),
            port,
        }
    }
}

pub fn binary() -> PathBuf {
    env::var_os("ENVOY").map(PathBuf::from).unwrap_or_else(|| {
        let installed = Path::new(env!("CARGO_MANIFEST_DIR")).join(".tools/envoy");
        assert!(
            installed.exists(),
            "these tests need Envoy: run scripts/test, or set ENVOY to its path"
        );
        installed
    })
}
